"""Rows as values and a mask."""

from typing import NamedTuple

import torch
from torch import Tensor


class Batch(NamedTuple):
    """Rows with gaps. No NaN gets in here.

    Attributes:
        values: (rows, n), zero in the gaps.
        known: (rows, n), one in a known cell and zero in a gap, in the dtype of `values`.
        box: (rows, 2, n), the lower and upper a priori limits of the gaps, if there are any.
        slots: (rows, G), columns among which all of a row's gaps lie. None stands for all n.
        nearby: (rows, 9, n), what the other rows of each one's unit say. See `PanelSmoother`.
        cuts: (rows, 2, n), where the gaps' distributions are truncated. No neuron sees them.
    """

    values: Tensor
    known: Tensor
    box: Tensor | None = None
    slots: Tensor | None = None
    panel_features: Tensor | None = None
    cuts: Tensor | None = None

    @classmethod
    def of(cls, x: Tensor) -> "Batch":
        """The batch of a (rows, n) table with NaN for a gap."""
        return cls(x.nan_to_num(0.0), (x == x).to(x.dtype))

    @property
    def rows(self) -> int:
        return self.values.shape[0]

    def take(self, index: Tensor | slice) -> "Batch":
        return Batch._make(None if field is None else field[index] for field in self._replace(slots=None))

    def to(self, device: torch.device) -> "Batch":
        return Batch._make(None if field is None else field.to(device) for field in self)

    def hide(self, cells: Tensor) -> "Batch":
        """These rows with more gaps, at a boolean mask that broadcasts to (rows, n)."""
        values, known = (own.masked_fill(cells, 0) for own in (self.values, self.known))
        return self._replace(values=values, known=known, slots=None)

    def given(self, cells: Tensor, values: Tensor) -> "Batch":
        """These rows with the gaps at a boolean mask taken as known."""
        return self._replace(
            values=torch.where(cells, values, self.values), known=self.known + cells, slots=None
        )

    def cut_gaps(self) -> Tensor:
        """(rows, n), true for the gaps that have a cut."""
        return (self.known == 0) & (False if self.cuts is None else self.cuts.isfinite().any(1))

    def minus(self, point: Tensor) -> "Batch":
        """What §3 passes to the next neuron: a_j - f_j(t) for the known j, and the box moved along."""
        box = None if self.box is None else self.box - point[:, None]
        return Batch(self.values - self.known * point, self.known, box, self.slots)
