"""The edge of a model: from the user's units and NaN to a `Batch`, and back."""

from typing import Any

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.base.module import SerializableModule, check_consistent
from conveyor.nn.statistics.tails import ParetoTails
from conveyor.nn.statistics.zero_inflation import ZeroInflation

# Inside, a cell lies at most this many allowances out, so that squares stay finite in float32.
FARTHEST = 1e8
_MOST_LINKED, _MOST_LINKED_LEVELS = 300, 6


class Columns(SerializableModule):
    """What a model knows of each of a table's N columns, and of the n that it models.

    Constant and empty columns are not modelled; their gaps get `centre`.

    Args:
        centre, scale: (N,). Inside, a cell is (x - centre) / scale.
        limits: (2, N), what fills are clipped to, in the user's units.
        bounds: (2, N), the a priori limits that enter the projection, or None.
        counts: (N,), the known cells seen in the fit.
        active: (n,), the modelled columns.
        profile: (4, n), their least and greatest value, mean and standard deviation, inside.
        variable: (n,), the first column of each one's variable. A category's levels share it.
        sparse: what is usual in the columns that mostly have one value.
        tails: how far out true values go. None in format 1.
    """

    centre: Tensor
    scale: Tensor
    clip_range: Tensor
    box: Tensor | None
    counts: Tensor
    active: Tensor
    profile: Tensor
    variable: Tensor
    tails: ParetoTails | None

    def __init__(
        self,
        centre: Tensor,
        scale: Tensor,
        clip_range: Tensor,
        box: Tensor | None,
        counts: Tensor,
        active: Tensor,
        profile: Tensor,
        variable: Tensor,
        zero_inflation: ZeroInflation,
        tails: ParetoTails | None = None,
    ) -> None:
        super().__init__()
        self.register_buffers(
            centre=centre, scale=scale, clip_range=clip_range, counts=counts, active=active
        )
        self.register_buffers(profile=profile, variable=variable)
        self.zero_inflation = zero_inflation
        self.register_buffer("box", None if box is None else box.clone())
        self.register_module("tails", tails)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_modules": {"tails": None} | state["_modules"]})

    def check(self) -> None:
        (width,), (n,) = self.centre.shape, self.active.shape
        check_consistent(
            self.scale.shape == self.counts.shape == (width,) and self.clip_range.shape == (2, width)
        )
        check_consistent(self.box is None or self.box.shape == (2, width))
        check_consistent(
            self.profile.shape == (4, n) and self.variable.shape == self.zero_inflation.share.shape == (n,)
        )
        check_consistent(self.tails is None or self.tails.median.shape == (n,))
        active, variable = self.active.tolist(), self.variable.tolist()
        check_consistent(
            active and active == sorted(set(active) & set(range(width))) and set(variable) <= set(range(n))
        )

    @property
    def is_binary(self) -> Tensor:
        """Which of the n columns have only their least and their greatest value."""
        (base, other, *rest), (least, most) = self.zero_inflation.frequent_values, self.profile[:2]
        return (
            (base == least)
            & (other == most)
            & (most > least)
            & (rest[0] == base)
            & ((self.zero_inflation.mean_excess - most + least).abs() < 1e-5 * (most - least))
        )

    @property
    def is_level(self) -> Tensor:
        """Which of the n columns are one of several that hold a category."""
        return self.variable.bincount()[self.variable] > 1

    @property
    def seen(self) -> Tensor:
        """(2, N): the least and the greatest value that the fit saw, in the user's units."""
        return self.scatter_active(self.profile[:2]) * self.scale + self.centre

    def linked(self) -> Tensor:
        """The columns that a small linear model can afford: numbers, and the levels of small categories."""
        small = self.variable.bincount()[self.variable] <= _MOST_LINKED_LEVELS
        return small.nonzero()[:, 0][: None if small.sum() <= _MOST_LINKED else 0]

    def select_active(self, cells: Tensor) -> Tensor:
        """The modelled columns, (..., n), of (..., N)."""
        return cells if len(self.active) == len(self.centre) else cells[..., self.active]

    def scatter_active(self, cells: Tensor) -> Tensor:
        """(..., n) as (..., N), with zero in the columns that are not modelled."""
        if len(self.active) == len(self.centre):
            return cells
        blank = cells.new_zeros(*cells.shape[:-1], len(self.centre))
        return blank.scatter(-1, self.active.expand_as(cells), cells)

    def standardise(self, rows: Batch) -> Batch:
        """Rows (rows, N) in the user's units as the neurons take them, (rows, n)."""
        dtype = self.centre.dtype
        values = ((rows.values - self.centre) * rows.known / self.scale).clamp(-FARTHEST, FARTHEST)
        return self.boxed(
            Batch(self.select_active(values).to(dtype), self.select_active(rows.known).to(dtype))
        )

    def boxed(self, batch: Batch) -> Batch:
        """Standardised rows with the bounds attached."""
        if self.box is None:
            return batch
        box = self.select_active((self.box - self.centre) / self.scale)
        return batch._replace(box=box.expand(batch.values.shape[0], *box.shape))

    def restore(self, points: Tensor, dtype: torch.dtype, clip_range: Tensor | None) -> Tensor:
        """Standardised points (..., n) in the user's units, (..., N), within `clip_range` (..., 2, N)."""
        wide = torch.promote_types(dtype, points.dtype)
        x = torch.addcmul(self.centre, self.scatter_active(points).to(wide), self.scale)
        return (
            x if clip_range is None else x.maximum(clip_range[..., 0, :]).minimum(clip_range[..., 1, :])
        ).to(dtype)

    def errors_in_units(self, errors: Tensor) -> Tensor:
        """Standardised errors (n,) in the user's units, (N,), with NaN for a column that was empty."""
        return (self.scatter_active(errors) * self.scale).masked_fill(self.counts == 0, torch.nan)

    def round_off_noise(self, filled: Tensor) -> Tensor:
        """Rows without the last digits that standardising disturbed, so that a drawn 0.3 is 0.3 again."""
        digits = 13 if self.centre.dtype == filled.dtype == torch.float64 else 5
        size = filled.abs().maximum(self.centre.abs()).clamp_min(1e-20)
        factor = 10 ** (digits - size.log10().floor()).clamp(0, 22)
        return torch.where(factor * self.scale > 1e4, (filled * factor).round() / factor, filled).to(
            filled.dtype
        )
