"""Converting and checking the tables that users pass."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import RawRows
from conveyor.exceptions import DataError


def as_table(x: Any, dtype: torch.dtype) -> Tensor:
    """A tensor, array or nested list as a floating-point tensor. Whole numbers become `dtype`."""
    if not isinstance(x, Tensor):
        x = _from_array_like(x)
    if x.is_complex():
        raise DataError("Complex numbers are not supported. Give each part a column of its own.")
    return x if x.is_floating_point() else x.to(dtype)


def with_gaps(x: Any, known: Any, dtype: torch.dtype = torch.float64) -> Any:
    """`x` as a tensor with NaN where the mask `known` is false. Without a mask, `x` as it is.

    What lies under the mask is never read, and gets a gradient of zero.
    """
    if known is None:
        return x
    if is_stream(x):
        raise DataError("known= goes with one table. In chunks, mark each gap with NaN.")
    table = as_table(x, dtype)
    mask = known if isinstance(known, Tensor) else torch.tensor(np.array(known), device="cpu")
    trailing_sizes = zip(reversed(mask.shape), reversed(table.shape), strict=False)
    if mask.ndim > table.ndim or not all(own == size or own == 1 for own, size in trailing_sizes):
        raise DataError(
            f"known has the shape {tuple(mask.shape)}, but the rows have {tuple(table.shape)}. "
            "Give one entry for each cell, true where it is known."
        )
    return torch.where(mask.to(table.device, torch.bool), table, torch.nan)


def _from_array_like(x: Any) -> Tensor:
    """A copy of `x` as a tensor, with NaN for the masked cells of a masked array."""
    try:
        array = np.array(x, order="C")
        if array.dtype.kind not in "fc":
            array = array.astype(float)
        if np.ma.is_masked(x):
            array[x.mask] = np.nan
        return torch.from_numpy(array)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"Expected a table of numbers with NaN for a gap ({error}). "
            "conveyor.ConveyorImputer takes text, categories and dates."
        ) from None


def check_width(x: Tensor, width: int) -> None:
    """Raise unless `x` has the shape (..., width)."""
    if x.ndim == 0 or x.shape[-1] != width:
        raise DataError(
            f"The model takes rows of {width} columns, but the input has the shape "
            f"{tuple(x.shape)}. Give all of its columns, with NaN for the absent ones."
        )


def refuse_infinity(x: Tensor, first_row: int = 0) -> None:
    """Raise if `x` holds an infinity. `first_row` is the number of its first row in the whole table."""
    # A finite sum rules infinities out in a fraction of the time that finding one takes.
    if not x.detach().nansum().isfinite() and x.isinf().any():
        row, column = x.reshape(-1, x.shape[-1]).isinf().nonzero()[0].tolist()
        raise DataError(
            f"There is an infinity in row {first_row + row}, column {column} (counted from 0). "
            "Replace it by a finite value, or by NaN to have it filled."
        )


def is_stream(x: Any) -> bool:
    """Whether `x` is an iterable of tables, and not one table."""
    if isinstance(x, list | tuple):
        return not x or isinstance(x[0], RawRows) or getattr(x[0], "ndim", 0) >= 2
    return isinstance(x, Iterable) and not isinstance(x, str) and not hasattr(x, "shape")
