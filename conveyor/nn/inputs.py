"""What users pass as a table, and the errors for what is none."""

from collections.abc import Iterable
from typing import Any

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
        return not x or getattr(x[0], "ndim", 0) >= 2
    return isinstance(x, Iterable) and not isinstance(x, str) and not hasattr(x, "shape")
