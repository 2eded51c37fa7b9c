"""Replacing cells in one column of a data frame. The column keeps its dtype if that can hold them.

Each function returns a copy.
"""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from conveyor.tables.cells.base import CellFormat
from conveyor.tables.schema.formats.dates import DateFormat
from conveyor.tables.schema.formats.numbers import writes_floats

N_SAMPLED_CELLS = 20
"""How many cells are looked at to tell what a column of dtype object holds."""


class NewCells(NamedTuple):
    """The new cells of a column, of which row `rows[i]` gets `cells[codes[i]]`.

    Attributes:
        rows: in ascending order.
        cells: an array of floats, a pandas index of times or durations, or else a list of distinct objects.
    """

    rows: np.ndarray
    cells: Any
    codes: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, values: np.ndarray, cell_format: CellFormat) -> "NewCells":
        """The cells that a format writes for these values."""
        if writes_floats(cell_format):
            return cls(rows, values, np.arange(len(rows)))
        if isinstance(cell_format, DateFormat) and cell_format.writes_times:
            return cls(rows, cell_format.times(values), np.arange(len(rows)))
        codes, distinct = pd.factorize(values) if len(rows) > 1 else (np.arange(len(rows)), values)
        return cls(rows, list(cell_format.write(distinct)), codes)

    def tolist(self) -> list[Any]:
        """A Python object for each row."""
        cells = _to_objects(self.cells)
        return [cells[code] for code in self.codes.tolist()]


def _to_objects(cells: Any) -> list[Any]:
    if isinstance(cells, pd.DatetimeIndex):
        return list(cells.to_pydatetime())
    if isinstance(cells, pd.TimedeltaIndex):
        return list(cells.to_pytimedelta())
    return cells if isinstance(cells, list) else list(cells.tolist())


def replace_in_pandas_array(array: Any, new: NewCells) -> Any:
    """Replace cells of a pandas array of any dtype."""
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _replace_in_categorical(array, new)
    if isinstance(dtype, pd.SparseDtype):
        dense = pd.Series(replace_in_pandas_array(pd.Series(array).sparse.to_dense().array, new))
        return dense.astype(pd.SparseDtype(dense.dtype, dtype.fill_value)).array
    if isinstance(dtype, pd.ArrowDtype):
        chunked_array = _replace_in_chunked_array(array.__arrow_array__(), new)
        if chunked_array:
            return pd.arrays.ArrowExtensionArray(chunked_array)
        if len(new.rows) == len(array):
            # The type of a column that had only gaps may have nothing to do with its values.
            return pd.Series(new.tolist()).array
    elif _is_of_kind(new.cells, dtype):
        if isinstance(array, pd.arrays.ArrowStringArray):
            # Before version 3, pandas would make an object of each new cell to check it.
            chunked_array = _replace_in_chunked_array(array.__arrow_array__(), new)
            if chunked_array:
                return dtype.__from_arrow__(chunked_array)
        # A cell may still not fit, as 300 does not fit eight bits.
        with contextlib.suppress(TypeError, ValueError):
            return _replace_in_kind(array, new)
    return _replace_objects(pd.Series(array, dtype=dtype, copy=True), new.rows, new.tolist()).array


def _is_of_kind(cells: Any, dtype: Any) -> bool:
    """Whether a dtype is made for such cells."""
    if isinstance(cells, np.ndarray):
        return dtype.kind == "f" or (dtype.kind in "iu" and _are_whole(cells))
    if isinstance(cells, pd.Index):
        return bool(dtype.kind == cells.dtype.kind)
    cell_type = str if isinstance(dtype, pd.StringDtype) else bool if dtype.kind == "b" else None
    return all(type(cell) is cell_type for cell in cells)


def _replace_in_kind(array: Any, new: NewCells) -> Any:
    if isinstance(array, pd.arrays.NumpyExtensionArray) and array.dtype.kind == "f":
        numbers = np.array(array)
        numbers[new.rows] = new.cells
        return numbers
    cells = new.cells if isinstance(new.cells, pd.Index) else pd.array(new.cells, dtype=array.dtype)
    array = array.copy()
    array[new.rows] = cells.take(new.codes)
    return array


def _replace_in_categorical(array: Any, new: NewCells) -> pd.Categorical:
    """New levels are added after the existing ones."""
    cells = _to_objects(new.cells)
    code_of = {level: code for code, level in enumerate(array.categories.to_numpy(object).tolist())}
    new_levels = [cell for cell in dict.fromkeys(cells) if cell not in code_of]
    if new_levels:
        code_of |= {level: code for code, level in enumerate(new_levels, len(code_of))}
        array = array.add_categories(new_levels)
    codes = array.codes.copy()
    codes[new.rows] = np.array([code_of[cell] for cell in cells])[new.codes]
    return pd.Categorical.from_codes(codes, dtype=array.dtype, validate=False)


def _replace_objects(series: pd.Series, rows: np.ndarray, cells: Sequence[Any]) -> pd.Series:
    """Replace cells one by one, in a series of objects or in one that may need another dtype."""
    if _holds_integers(series):
        cells = _to_integers_if_whole(cells)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", FutureWarning)  # Before version 3, pandas warns and upcasts.
            series.iloc[rows] = cells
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


def replace_in_narwhals_series(series: nw.Series[Any], new: NewCells) -> nw.Series[Any]:
    """Replace cells of a column of polars, Arrow or another library that narwhals wraps."""
    backend = series.implementation
    if backend.is_pyarrow():
        array = _replace_in_chunked_array(series.to_native(), new)
        if array:
            return nw.from_native(array, series_only=True).alias(series.name)

    dtype = series.dtype
    if backend.is_polars() and dtype == nw.Object:
        return _replace_polars_objects(series, new)
    source_index = np.zeros(len(series), np.int64)
    source_index[new.rows] = new.codes
    cells = _to_narwhals_series(new.cells, series)[source_index]

    # The dtype of a column that had only gaps may have nothing to do with its values.
    is_all_new = len(new.rows) == len(series)
    if is_all_new and (dtype == nw.Unknown or dtype.is_numeric() != cells.dtype.is_numeric()):
        return cells
    if dtype.is_integer() and cells.dtype.is_float():
        dtype = nw.Float64()
        series = series.cast(dtype)
    is_kept = np.ones(len(series), bool)
    is_kept[new.rows] = False
    return series.zip_with(nw.new_series("", is_kept, backend=backend), cells.cast(dtype))


def _replace_polars_objects(series: nw.Series[Any], new: NewCells) -> nw.Series[Any]:
    """polars cannot cast to its objects, so such a column is built anew."""
    cells = series.to_list()
    for row, cell in zip(new.rows.tolist(), new.tolist(), strict=True):
        cells[row] = cell
    return nw.new_series(series.name, cells, nw.Object, backend=series.implementation)


def _to_narwhals_series(cells: Any, like: nw.Series[Any]) -> nw.Series[Any]:
    backend = like.implementation
    if isinstance(cells, pd.Index) and like.dtype not in (nw.Datetime, nw.Duration):
        # The column has only gaps, and takes its dtype from the objects.
        cells = _to_objects(cells)
    if isinstance(cells, pd.DatetimeIndex) and cells.tz is not None:
        in_utc = nw.new_series(like.name, cells.tz_convert(None).to_numpy(), backend=backend)
        return in_utc.dt.replace_time_zone("UTC")
    if like.dtype.is_integer() and _are_whole(cells):
        cells = np.array(cells, np.int64)
    return nw.new_series(
        like.name, cells.to_numpy() if isinstance(cells, pd.Index) else cells, backend=backend
    )


def _replace_in_chunked_array(chunked_array: Any, new: NewCells) -> Any:
    """Replace cells of an Arrow chunked array. Return None if its type, such as null, cannot hold them."""
    import pyarrow

    from conveyor.tables.frames import arrow

    is_integer = pyarrow.types.is_integer(chunked_array.type)
    if is_integer and not (_are_whole(new.cells) or isinstance(new.cells[0], int)):
        return None
    with contextlib.suppress(pyarrow.ArrowException, TypeError, ValueError):
        array = arrow.replace_cells(chunked_array.combine_chunks(), new.rows, new.cells, new.codes)
        return pyarrow.chunked_array([array])
    return None


def _are_whole(cells: Any) -> bool:
    """Whether all the cells are floats without a fraction."""
    if isinstance(cells, np.ndarray):
        return bool((cells == cells.round()).all())
    return all(isinstance(cell, float) and cell.is_integer() for cell in cells)


def _to_integers_if_whole(cells: Sequence[Any]) -> Sequence[Any]:
    return [int(cell) for cell in cells] if _are_whole(cells) else cells
