"""Rows with gaps as values and a mask, and what a table knows of them beyond their cells."""

from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.core.units import Raw, Standardised, Transformed


class Batch(NamedTuple):
    """Rows with gaps, free of NaN, so that they can enter products.

    Attributes:
        values: (rows, n), zero in the gaps.
        known: (rows, n), one in a known cell and zero in a gap, in the dtype of `values`.
        box: (rows, 2, n), the lower and upper a priori limits of the gaps (§1), if there are any.
        slots: (rows, G), columns among which all of a row's gaps lie. None stands for all n.
    """

    values: Tensor
    known: Tensor
    box: Tensor | None = None
    slots: Tensor | None = None

    @classmethod
    def from_nan(cls, x: Tensor) -> "Batch":
        """The batch of rows with NaN for a gap."""
        return cls(x.nan_to_num(0.0), (x == x).to(x.dtype))

    @classmethod
    def complete(cls, x: Tensor) -> "Batch":
        """The batch of rows that have no gaps."""
        return cls(x, torch.ones_like(x))

    @property
    def rows(self) -> int:
        return self.values.shape[0]

    def with_nan(self) -> Tensor:
        """The rows with NaN for a gap."""
        return self.values.masked_fill(self.known == 0, torch.nan)

    def without_box(self) -> "Batch":
        return self._replace(box=None)

    def take(self, index: Tensor | slice) -> "Batch":
        """Some of the rows."""
        return Batch(self.values[index], self.known[index], _take(self.box, index))

    def to(self, device: torch.device) -> "Batch":
        return Batch._make(None if field is None else field.to(device) for field in self)

    def cast(self, dtype: torch.dtype) -> "Batch":
        """These rows in another floating-point dtype."""
        box = None if self.box is None else self.box.to(dtype)
        return Batch(self.values.to(dtype), self.known.to(dtype), box, self.slots)

    def hide(self, cells: Tensor) -> "Batch":
        """These rows with more gaps, at a boolean mask that broadcasts to (rows, n)."""
        return Batch(self.values.masked_fill(cells, 0), self.known.masked_fill(cells, 0), self.box)

    def reveal(self, cells: Tensor, values: Tensor) -> "Batch":
        """These rows with the gaps at a boolean mask taken as known to have `values`."""
        return Batch(torch.where(cells, values, self.values), self.known + cells, self.box)

    def fill(self, fills: Tensor) -> Tensor:
        """The values, with the gaps taken from `fills`."""
        return torch.where(self.known > 0, self.values, fills)

    def minus(self, point: Tensor) -> "Batch":
        """The residual a_j - f_j(t) of the known cells, which §3 passes on. The box moves along."""
        box = None if self.box is None else self.box - point[:, None]
        return Batch(self.values - self.known * point, self.known, box, self.slots)


class Context(NamedTuple):
    """What a table knows of standardised rows beyond their own cells. No neuron sees it.

    Attributes:
        censoring: (rows, 2, n), the interval that each gap is known to lie in, with infinite open sides.
        panel_features: (rows, features, n), each cell's interpolations from its group's other rows.
    """

    censoring: Standardised[Tensor] | None = None
    panel_features: Transformed[Tensor] | None = None

    def take(self, index: Tensor | slice) -> "Context":
        """The context of some of the rows."""
        return Context(_take(self.censoring, index), _take(self.panel_features, index))

    def censored_gaps(self, batch: Batch) -> Tensor:
        """A mask (rows, n) of the gaps whose interval has a finite end."""
        gaps = batch.known == 0
        if self.censoring is None:
            return torch.zeros_like(gaps)
        return gaps & self.censoring.isfinite().any(1)


NO_CONTEXT = Context()


class RawRows(NamedTuple):
    """Rows in the user's units, with their context.

    Attributes:
        x: (rows, N), with NaN for a gap.
        censoring: (rows, 2, N), the interval that each gap lies in. NaN stands for the model's own bound.
        panel_features: as for `Context`.
    """

    x: Raw[Tensor]
    censoring: Raw[Tensor] | None = None
    panel_features: Transformed[Tensor] | None = None

    def take(self, index: Tensor | slice) -> "RawRows":
        """Some of the rows."""
        return RawRows(self.x[index], _take(self.censoring, index), _take(self.panel_features, index))

    def with_default_censoring(self, default: Raw[Tensor] | None) -> "RawRows":
        """These rows with a model's intervals (2, N), if it has any, for the cells that have none."""
        if self.censoring is None and default is None:
            return self
        if default is None:
            default = self._whole_line()
        if self.censoring is None:
            return self._replace(censoring=default.expand(self.x.shape[0], -1, -1))
        return self._replace(censoring=torch.where(self.censoring.isnan(), default, self.censoring))

    def hide_uncensored(self, cells: Tensor) -> "RawRows":
        """These rows with known cells made gaps. No detection limit holds those, as they were measured."""
        others = torch.nan if self.censoring is None else self.censoring
        censoring = torch.where(cells[:, None], self._whole_line(), others)
        return RawRows(self.x.masked_fill(cells, torch.nan), censoring, self.panel_features)

    def _whole_line(self) -> Tensor:
        return self.x.new_tensor([[-torch.inf], [torch.inf]])


def _take(tensor: Tensor | None, index: Tensor | slice) -> Tensor | None:
    return None if tensor is None else tensor[index]
