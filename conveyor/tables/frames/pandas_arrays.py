"""Taking a pandas frame apart into its arrays, and putting one together from arrays.

The public ways make a series of each column, which takes several times as long as filling a row. pandas
has quicker ones for its own use. They are used where they exist, and the public ones otherwise.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

HAS_QUICK_ACCESS = (
    hasattr(pd.DataFrame, "_iter_column_arrays")
    and hasattr(pd.DataFrame, "_from_arrays")
    and hasattr(getattr(pd.DataFrame(), "_mgr", None), "get_dtypes")
)


def column_dtypes(frame: pd.DataFrame) -> list[Any]:
    return list((frame._mgr.get_dtypes() if HAS_QUICK_ACCESS else frame.dtypes).tolist())


def column_arrays(frame: pd.DataFrame) -> Iterator[Any]:
    """Each column as a NumPy array, or else as an extension array. They share the frame's memory."""
    if HAS_QUICK_ACCESS:
        return iter(frame._iter_column_arrays())
    return (_unwrapped(series.array) for _, series in frame.items())


def as_extension_array(array: Any) -> Any:
    return pd.arrays.NumpyExtensionArray(array) if isinstance(array, np.ndarray) else array


def frame_like(frame: pd.DataFrame, arrays: list[Any]) -> pd.DataFrame:
    """A frame of these columns, with the labels of `frame`. It may share the arrays' memory."""
    arrays = [*map(_unwrapped, arrays)]
    index = frame.index.view()
    if HAS_QUICK_ACCESS:
        return pd.DataFrame._from_arrays(arrays, frame.columns.view(), index, verify_integrity=False)
    # Without the dtype, pandas would give bare objects a narrower one.
    columns = {j: pd.Series(array, index, dtype=array.dtype) for j, array in enumerate(arrays)}
    return pd.DataFrame(columns, index).set_axis(frame.columns.view(), axis=1)


def _unwrapped(array: Any) -> Any:
    """The NumPy array inside one that only wraps it. An array of strings is such a class, but does more."""
    return np.asarray(array) if type(array) is pd.arrays.NumpyExtensionArray else array
