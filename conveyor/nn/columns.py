"""The edge of a model: from the user's units and NaN to a `Batch`, and back."""

import torch
from torch import Tensor

from conveyor.nn.batch import Batch
from conveyor.nn.part import Part, expect
from conveyor.nn.repair.usual import Sparse

# Inside, a cell lies at most this many allowances out, so that squares stay finite in float32.
FARTHEST = 1e8


class Columns(Part):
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
    """

    centre: Tensor
    scale: Tensor
    limits: Tensor
    bounds: Tensor | None
    counts: Tensor
    active: Tensor
    profile: Tensor
    variable: Tensor

    def __init__(
        self,
        centre: Tensor,
        scale: Tensor,
        limits: Tensor,
        bounds: Tensor | None,
        counts: Tensor,
        active: Tensor,
        profile: Tensor,
        variable: Tensor,
        sparse: Sparse,
    ) -> None:
        super().__init__()
        self.hold(centre=centre, scale=scale, limits=limits, counts=counts, active=active)
        self.hold(profile=profile, variable=variable)
        self.sparse = sparse
        self.register_buffer("bounds", None if bounds is None else bounds.clone())

    def check(self) -> None:
        (width,), (n,) = self.centre.shape, self.active.shape
        expect(self.scale.shape == self.counts.shape == (width,) and self.limits.shape == (2, width))
        expect(self.bounds is None or self.bounds.shape == (2, width))
        expect(self.profile.shape == (4, n) and self.variable.shape == self.sparse.share.shape == (n,))
        active, variable = self.active.tolist(), self.variable.tolist()
        expect(
            active and active == sorted(set(active) & set(range(width))) and set(variable) <= set(range(n))
        )

    @property
    def two_valued(self) -> Tensor:
        """Which of the n columns have only their least and their greatest value."""
        (base, other, *rest), (least, most) = self.sparse.grades, self.profile[:2]
        return (
            (base == least)
            & (other == most)
            & (most > least)
            & (rest[0] == base)
            & ((self.sparse.lift - most + least).abs() < 1e-5 * (most - least))
        )

    def pick(self, cells: Tensor) -> Tensor:
        """The modelled columns, (..., n), of (..., N)."""
        return cells if len(self.active) == len(self.centre) else cells[..., self.active]

    def spread(self, cells: Tensor) -> Tensor:
        """(..., n) as (..., N), with zero in the columns that are not modelled."""
        if len(self.active) == len(self.centre):
            return cells
        blank = cells.new_zeros(*cells.shape[:-1], len(self.centre))
        return blank.scatter(-1, self.active.expand_as(cells), cells)

    def standardise(self, rows: Batch) -> Batch:
        """Rows (rows, N) in the user's units as the neurons take them, (rows, n)."""
        dtype = self.centre.dtype
        values = ((rows.values - self.centre) * rows.known / self.scale).clamp(-FARTHEST, FARTHEST)
        return self.boxed(Batch(self.pick(values).to(dtype), self.pick(rows.known).to(dtype)))

    def boxed(self, batch: Batch) -> Batch:
        """Standardised rows with the bounds attached."""
        if self.bounds is None:
            return batch
        box = self.pick((self.bounds - self.centre) / self.scale)
        return batch._replace(box=box.expand(batch.values.shape[0], *box.shape))

    def restore(self, points: Tensor, dtype: torch.dtype, clip: bool = True) -> Tensor:
        """Standardised points (..., n) in the user's units, (..., N)."""
        wide = torch.promote_types(dtype, points.dtype)
        x = torch.addcmul(self.centre, self.spread(points).to(wide), self.scale)
        return (x.maximum(self.limits[0]).minimum(self.limits[1]) if clip else x).to(dtype)
