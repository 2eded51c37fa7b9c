"""Replacing cells in one column of a data frame. The column keeps its dtype if that can hold them.

Each function returns a copy, and takes `rows`, the ascending positions of the new `cells`.
"""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

N_SAMPLED_CELLS = 20
"""How many cells are looked at to tell what a column of dtype object holds."""


def replace_in_pandas_series(series: pd.Series, rows: np.ndarray, cells: Sequence[Any]) -> pd.Series:
    """Replace cells of a pandas series of any dtype."""
    series = series.copy()
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        dense = replace_in_pandas_series(series.sparse.to_dense(), rows, cells)
        return dense.astype(pd.SparseDtype(dense.dtype, dtype.fill_value))
    if isinstance(dtype, pd.ArrowDtype):
        array = _replace_in_chunked_array(series.array.__arrow_array__(), rows, cells)
        if array:
            return pd.Series(pd.arrays.ArrowExtensionArray(array))
    if isinstance(dtype, pd.CategoricalDtype):
        new_levels = [cell for cell in dict.fromkeys(cells) if cell not in dtype.categories]
        series = series.cat.add_categories(new_levels)
    if _holds_integers(series):
        cells = _to_integers_if_whole(cells)

    try:
        _assign_without_upcasting(series, rows, cells)
    except (TypeError, ValueError, NotImplementedError, FutureWarning):
        # The dtype cannot hold the cells. For one, a column of text that is all NaN has the dtype float.
        series = series.astype(object)
        series.iloc[rows] = cells
        return series.infer_objects()
    return series.infer_objects() if len(rows) == len(series) else series


def _holds_integers(series: pd.Series) -> bool:
    """Whether a series has an integer dtype, or has Python integers among its first objects."""
    if series.dtype.kind == "O":
        return any(type(cell) is int for cell in series.iloc[:N_SAMPLED_CELLS])
    return series.dtype.kind in "iu"


def _assign_without_upcasting(series: pd.Series, rows: np.ndarray, cells: Sequence[Any]) -> None:
    """Assign cells in place, or raise if the series would need another dtype."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", FutureWarning)  # Before version 3, pandas warns and upcasts.
        # Numbers are cast first, since pandas refuses a float64 that a float32 column would round.
        is_same_kind = (series.dtype.kind, type(cells[0])) in (("f", float), ("i", int), ("u", int))
        series.iloc[rows] = pd.array(cells, dtype=series.dtype) if is_same_kind else cells


def replace_in_narwhals_series(
    series: nw.Series[Any], rows: np.ndarray, cells: Sequence[Any]
) -> nw.Series[Any]:
    """Replace cells of a column of polars, Arrow or another library that narwhals wraps."""
    backend = series.implementation
    if backend.is_pyarrow():
        array = _replace_in_chunked_array(series.to_native(), rows, cells)
        if array:
            return nw.from_native(array, series_only=True).alias(series.name)

    dtype = series.dtype
    if dtype.is_integer():
        cells = _to_integers_if_whole(cells)
    scattered: list[Any] = [None] * len(series)
    for row, cell in zip(rows.tolist(), cells, strict=True):
        scattered[row] = cell
    new = nw.new_series(series.name, scattered, backend=backend)

    # The dtype of a column that had only gaps may have nothing to do with its values.
    if len(rows) == len(series) and (dtype == nw.Unknown or dtype.is_numeric() != new.dtype.is_numeric()):
        return new
    if dtype.is_integer() and new.dtype.is_float():
        dtype = nw.Float64()
        series = series.cast(dtype)
    is_kept = np.ones(len(series), bool)
    is_kept[rows] = False
    return series.zip_with(nw.new_series("", is_kept, backend=backend), new.cast(dtype))


def _replace_in_chunked_array(chunked_array: Any, rows: np.ndarray, cells: Sequence[Any]) -> Any:
    """Replace cells of an Arrow chunked array. Return None if its type, such as null, cannot hold them."""
    import pyarrow

    from conveyor.tables.frames import arrow

    if pyarrow.types.is_integer(chunked_array.type):
        are_whole = isinstance(_to_integers_if_whole(cells)[0], int)
        if not are_whole:
            return None
    with contextlib.suppress(pyarrow.ArrowException, TypeError, ValueError):
        return pyarrow.chunked_array([arrow.replace_cells(chunked_array.combine_chunks(), rows, cells)])
    return None


def _to_integers_if_whole(cells: Sequence[Any]) -> Sequence[Any]:
    """Convert the cells to integers if all of them are floats without a fraction."""
    if all(isinstance(cell, float) and cell.is_integer() for cell in cells):
        return [int(cell) for cell in cells]
    return cells
