"""What users pass as a table, and the errors for what is none."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor


def as_table(x: Any, dtype: torch.dtype) -> Tensor:
    """A tensor, array or nested list as a floating-point tensor. Whole numbers become `dtype`."""
    if not isinstance(x, Tensor):
        import numpy as np

        try:
            array = np.array(x, order="C")
            array = array if array.dtype.kind in "fc" else array.astype(float)
            if np.ma.is_masked(x):
                array[x.mask] = np.nan
            x = torch.from_numpy(array)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Expected a table of numbers with NaN for a gap ({error}). "
                "conveyor.ConveyorImputer takes text, categories and dates."
            ) from None
    if x.is_complex():
        raise ValueError("Complex numbers are not supported. Give each part a column of its own.")
    return x if x.is_floating_point() else x.to(dtype)


def refuse_infinity(x: Tensor, first_row: int = 0) -> None:
    # A finite sum rules infinities out in a fraction of the time that finding one takes.
    if not x.detach().nansum().isfinite() and x.isinf().any():
        row, column = x.reshape(-1, x.shape[-1]).isinf().nonzero()[0].tolist()
        raise ValueError(
            f"There is an infinity in row {first_row + row}, column {column} (counted from 0). "
            "Replace it by a finite value, or by NaN to have it filled."
        )


def is_stream(x: Any) -> bool:
    """Whether `x` is an iterable of tables, and not one table."""
    if isinstance(x, list | tuple):
        return not x or isinstance(x[0], RawRows) or getattr(x[0], "ndim", 0) >= 2
    return isinstance(x, Iterable) and not isinstance(x, str) and not hasattr(x, "shape")


class RawRows(NamedTuple):
    """Rows with what their table says of them beyond their own cells.

    Attributes:
        x: (rows, N), in the user's units, with NaN for a gap.
        cuts: (rows, 2, N), between which each gap lies. NaN stands for the model's own bounds.
        nearby: as for `Batch`.
    """

    x: Tensor
    cuts: Tensor | None = None
    panel_features: Tensor | None = None

    @property
    def has_neighbours(self) -> bool:
        return self.panel_features is not None

    def take(self, rows: Tensor | slice) -> "RawRows":
        return RawRows._make(None if own is None else own[rows] for own in self)

    def within(self, usual: Tensor | None) -> "RawRows":
        """With the model's cuts (2, N), if it has any, for the cells that have none of their own."""
        if self.cuts is None:
            return self._replace(cuts=None if usual is None else usual.expand(self.x.shape[0], -1, -1))
        return self._replace(
            cuts=torch.where(self.cuts.isnan(), self._free() if usual is None else usual, self.cuts)
        )

    def without(self, cells: Tensor) -> "RawRows":
        """With these known cells made gaps. Bounds say where the missing values lie, and these were not."""
        cuts = torch.where(cells[:, None], self._free(), torch.nan if self.cuts is None else self.cuts)
        return RawRows(self.x.masked_fill(cells, torch.nan), cuts, self.panel_features)

    def _free(self) -> Tensor:
        return self.x.new_tensor([[-torch.inf], [torch.inf]])
