"""Standardisation: from the user's units and NaN to a `Batch` of the modelled columns, and back."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import Batch, Context, RawRows
from conveyor.core.module import SerializableModule, check_consistent
from conveyor.core.units import Raw, Standardised
from conveyor.model.statistics.tails import ParetoTails
from conveyor.model.statistics.zero_inflation import ZeroInflation

# A standardised cell is clipped to this magnitude, so that its square stays finite in float32.
MAX_STANDARDISED = 1e8
_MAX_REGRESSORS = 300
_MAX_REGRESSOR_LEVELS = 6


class ColumnStats(NamedTuple):
    """Summary statistics of some columns' known cells, each of shape (columns,)."""

    minimum: Tensor
    maximum: Tensor
    mean: Tensor
    std: Tensor

    def take(self, columns: Tensor) -> "ColumnStats":
        return ColumnStats._make(statistic[columns] for statistic in self)


class Columns(SerializableModule):
    """The standard scaler of a table's N columns, with statistics of the n that are modelled.

        standardised = (x - centre) / scale

    Constant and empty columns are not modelled, and their gaps get `centre`.

    Args:
        centre, scale: (N,). The scale is the paper's allowance.
        clip_range: (2, N), what fills are clipped to, in the user's units.
        box: (2, N), the a priori limits that enter the neurons' projection, or None.
        counts: (N,), the known cells that the fit saw.
        active: (n,), the indices of the modelled columns.
        profile: (4, n), their standardised `ColumnStats`.
        variable: (n,), the first column of each one's variable. The levels of a category share theirs.
        zero_inflation: describes the columns that mostly have one value.
        tails: describes how far out true values go. Models of format 1 have none.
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

    _integer_tensors: ClassVar = dict.fromkeys(("counts", "active", "variable"), torch.int64)
    _limit_tensors = ("clip_range", "box")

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
        self._register_buffers(
            centre=centre,
            scale=scale,
            clip_range=clip_range,
            counts=counts,
            active=active,
            profile=profile,
            variable=variable,
            box=box,
        )
        self.zero_inflation = zero_inflation
        self.register_module("tails", tails)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A pickle of format 1 lacks it.
        self._modules.setdefault("tails", None)

    @property
    def stats(self) -> Standardised[ColumnStats]:
        return ColumnStats(*self.profile.unbind())

    @property
    def observed_range(self) -> Raw[Tensor]:
        """The least and the greatest value that the fit saw, (2, N)."""
        return self.scatter_active(self.profile[:2]) * self.scale + self.centre

    @property
    def variable_sizes(self) -> Tensor:
        """How many columns each modelled column's variable has, (n,)."""
        return self.variable.bincount()[self.variable]

    @property
    def is_constant(self) -> Tensor:
        """A mask (N,) of the columns in which the fit saw one value, more than once."""
        is_modelled = self.scatter_active(torch.ones_like(self.active)) > 0
        return ~is_modelled & (self.counts > 1)

    @property
    def is_level(self) -> Tensor:
        """A mask (n,) of the columns that are one of a category's indicators."""
        return self.variable_sizes > 1

    @property
    def is_first(self) -> Tensor:
        """A mask (n,) with one column for each variable."""
        return self.variable == torch.arange(len(self.variable), device=self.variable.device)

    @property
    def is_binary(self) -> Tensor:
        """A mask (n,) of the columns that have only their least and their greatest value."""
        stats = self.stats
        base, second, third = self.zero_inflation.frequent_values[:3]
        span = stats.maximum - stats.minimum
        has_two_values = (base == stats.minimum) & (second == stats.maximum) & (third == base)
        excess_is_span = (
            self.zero_inflation.mean_excess - stats.maximum + stats.minimum
        ).abs() < 1e-5 * span
        return has_two_values & (span > 0) & excess_is_span

    def regressors(self) -> Tensor:
        """The columns that a small linear model can afford: numbers and small categories, or none."""
        affordable = (self.variable_sizes <= _MAX_REGRESSOR_LEVELS).nonzero()[:, 0]
        return affordable if len(affordable) <= _MAX_REGRESSORS else affordable[:0]

    def select_active(self, cells: Tensor) -> Tensor:
        """The modelled columns (..., n) of (..., N)."""
        return cells if len(self.active) == len(self.centre) else cells[..., self.active]

    def scatter_active(self, cells: Tensor) -> Tensor:
        """A tensor (..., n) as (..., N), with zero in the columns that are not modelled."""
        if len(self.active) == len(self.centre):
            return cells
        zeros = cells.new_zeros(*cells.shape[:-1], len(self.centre))
        return zeros.scatter(-1, self.active.expand_as(cells), cells)

    def standardise_values(self, x: Raw[Tensor]) -> Standardised[Tensor]:
        """Values or limits (..., N), which have no gaps, as (..., n)."""
        return self.select_active((x - self.centre) / self.scale)

    def standardise(self, rows: Raw[Batch]) -> Standardised[Batch]:
        """Rows (rows, N) as (rows, n) in the model's dtype, with the model's box."""
        dtype = self.centre.dtype
        values = (rows.values - self.centre) * rows.known / self.scale
        values = values.clamp(-MAX_STANDARDISED, MAX_STANDARDISED)
        batch = Batch(self.select_active(values).to(dtype), self.select_active(rows.known).to(dtype))
        if self.box is None:
            return batch
        box = self.standardise_values(self.box)
        return batch._replace(box=box.expand(batch.values.shape[0], *box.shape))

    def to_batch(self, x: Raw[Tensor]) -> Standardised[Batch]:
        """Rows (rows, N) with NaN for a gap, standardised."""
        return self.standardise(Batch.from_nan(x))

    def to_context(self, rows: RawRows) -> Context:
        """The context of rows, standardised."""
        if rows.censoring is None:
            return Context(None, rows.panel_features)
        return Context(self.standardise_values(rows.censoring).to(self.centre.dtype), rows.panel_features)

    def restore(self, points: Standardised[Tensor], dtype: torch.dtype) -> Raw[Tensor]:
        """Points (..., n) as (..., N) in the user's units and in this dtype."""
        common_dtype = torch.promote_types(dtype, points.dtype)
        return torch.addcmul(self.centre, self.scatter_active(points).to(common_dtype), self.scale).to(
            dtype
        )

    def errors_in_units(self, errors: Standardised[Tensor]) -> Raw[Tensor]:
        """Errors (n,) as (N,) in the user's units, with NaN for a column that was empty."""
        return (self.scatter_active(errors) * self.scale).masked_fill(self.counts == 0, torch.nan)

    def round_off_noise(self, x: Raw[Tensor]) -> Raw[Tensor]:
        """Rows without the last digits, which standardising disturbed, so that a drawn 0.3 is 0.3 again."""
        digits = 13 if self.centre.dtype == x.dtype == torch.float64 else 5
        magnitude = x.abs().maximum(self.centre.abs()).clamp_min(1e-20)
        factor = 10 ** (digits - magnitude.log10().floor()).clamp(0, 22)
        is_harmless = factor * self.scale > 1e4
        return torch.where(is_harmless, (x * factor).round() / factor, x).to(x.dtype)

    def extra_repr(self) -> str:
        return f"columns={len(self.centre)}, modelled={len(self.active)}"

    def _check(self) -> None:
        (width,) = self.centre.shape
        (n,) = self.active.shape
        check_consistent(self.scale.shape == self.counts.shape == (width,))
        check_consistent(self.clip_range.shape == (2, width))
        check_consistent(self.box is None or self.box.shape == (2, width))
        check_consistent(self.profile.shape == (4, n))
        check_consistent(self.variable.shape == self.zero_inflation.share.shape == (n,))
        check_consistent(self.tails is None or self.tails.median.shape == (n,))
        active = self.active.tolist()
        check_consistent(active and active == sorted(set(active) & set(range(width))))
        check_consistent(set(self.variable.tolist()) <= set(range(n)))
