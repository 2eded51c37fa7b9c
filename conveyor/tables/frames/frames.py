"""Converting arrays and data frames to cells, and building results of the same type as the input.

A `table` here is a NumPy array (rows, columns), a pandas data frame, or any other data frame that narwhals
wraps, such as one of polars or Arrow. pandas is handled directly, since narwhals refuses duplicate column
names and hides the cells of columns of mixed objects.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from conveyor.exceptions import DataError
from conveyor.tables.cells.base import Cells, Edits, ValueCounts, distinct_names
from conveyor.tables.frames.editing import (
    N_SAMPLED_CELLS,
    replace_in_narwhals_series,
    replace_in_pandas_series,
)

_MAX_EXACT_INTEGER = 2**53  # A float64 holds every integer up to this one.
_NUMERIC_OR_TIME_KINDS = "biufmM"  # Values of `np.dtype.kind`.


def is_frame(table: Any) -> bool:
    return nw.dependencies.is_into_dataframe(table)


def column_names(table: Any) -> list[str]:
    """The names of a table's columns, as strings. Those of an array are x0, x1 and so on."""
    if isinstance(table, np.ndarray):
        return [f"x{j}" for j in range(table.shape[1])]
    frame = table if isinstance(table, pd.DataFrame) else nw.from_native(table)
    return [str(name) for name in frame.columns]


def _split_columns(table: Any) -> list[Any]:
    """Split a table into pandas series if it is of NumPy or pandas, and else into narwhals series."""
    if isinstance(table, np.ndarray):
        dtype = None if table.dtype.kind in _NUMERIC_OR_TIME_KINDS else object
        return [pd.Series(column, dtype=dtype) for column in table.T]
    if isinstance(table, pd.DataFrame):
        return [series for _, series in table.items()]
    return list(nw.from_native(table, eager_only=True).iter_columns())


def to_cells(table: Any) -> list[Cells]:
    """The cells of each column: an array of floats if that loses nothing, and else a list of objects."""
    return [
        _pandas_cells(series) if isinstance(series, pd.Series) else _narwhals_cells(series)
        for series in _split_columns(table)
    ]


def _pandas_cells(series: pd.Series) -> Cells:
    """Convert a pandas series to cells."""
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if series.dtype.kind == "c":
        raise DataError("Complex data not supported. Give each part a column of its own.")
    if series.dtype.kind in "iuf":
        numbers = series.to_numpy(float, copy=True, na_value=np.nan)
        if series.dtype.kind == "f" or _are_exact(numbers):
            return numbers
    return _object_cells(series.tolist(), is_gap=series.isna().tolist())


def _narwhals_cells(series: nw.Series[Any]) -> Cells:
    """Convert a narwhals series to cells."""
    if series.dtype.is_float() or series.dtype.is_integer():
        numbers = np.array(series.to_numpy(), float)
        if series.dtype.is_float() or _are_exact(numbers):
            return numbers
    return _object_cells(series.to_list(), is_gap=series.is_null().to_list())


def _are_exact(integers: np.ndarray) -> bool:
    """Whether integers were cast to floats without rounding, which could make different ids equal."""
    return not (np.abs(integers) >= _MAX_EXACT_INTEGER).any()


def _object_cells(values: list[Any], is_gap: list[bool]) -> list[Any]:
    return [None if gap else _to_hashable(value) for value, gap in zip(values, is_gap, strict=True)]


def _to_hashable(value: Any) -> Any:
    """Convert a NumPy scalar to a Python one, and an unhashable value such as a list to its `repr`."""
    if isinstance(value, str):
        return value
    if isinstance(value, np.number | np.bool_):
        return value.item()
    return value if isinstance(value, Hashable) else repr(value)


def _is_nested(series: Any) -> bool:
    """Whether a column holds lists or records. With pandas, its first few values decide."""
    if isinstance(series, nw.Series):
        return series.dtype.is_nested()
    if series.dtype != object:
        return False
    sample = series.dropna().iloc[:N_SAMPLED_CELLS]
    return len(sample) > 0 and not any(isinstance(value, Hashable) for value in sample)


def empty_value_counts(table: Any) -> list[ValueCounts]:
    """Create empty value counts for each column, which record if its dtype is nested or categorical."""
    value_counts = ValueCounts.for_each(distinct_names(column_names(table)))
    for column_counts, series in zip(value_counts, _split_columns(table), strict=True):
        column_counts.nested = _is_nested(series)
        if isinstance(series.dtype, pd.CategoricalDtype):
            kind = "ordered" if series.cat.ordered else "category"
            column_counts.declared = (kind, series.cat.categories.tolist())
        elif isinstance(series.dtype, pd.ArrowDtype):
            from conveyor.tables.frames import arrow

            arrow.record_declared_type(column_counts, series.array.__arrow_array__().combine_chunks())
        elif isinstance(series, nw.Series) and series.dtype in (nw.Categorical, nw.Enum):
            levels = series.cat.get_categories().to_list()
            if nw.is_ordered_categorical(series):
                column_counts.declared = ("ordered", levels)
            else:
                column_counts.declared = ("category", sorted(levels, key=str))
    return value_counts


def apply_edits(table: Any, edits: Edits) -> Any:
    """Return a copy of a table with the edits made."""
    if isinstance(table, np.ndarray):
        # Strings of a fixed width would truncate a longer fill.
        copy = table.astype(object if table.dtype.kind in "US" else table.dtype)
        for position, (rows, cells) in edits.items():
            copy[rows, position] = cells
        return copy

    columns = _split_columns(table)
    if isinstance(table, pd.DataFrame):
        copy = table.copy()
        for position, (rows, cells) in edits.items():
            series = columns[position].reset_index(drop=True)
            copy.isetitem(position, replace_in_pandas_series(series, rows, list(cells)).array)
        return copy

    new_columns = [
        replace_in_narwhals_series(columns[position], rows, list(cells))
        for position, (rows, cells) in edits.items()
    ]
    return nw.from_native(table, eager_only=True).with_columns(new_columns).to_native()


def append_columns(table: Any, names: Sequence[str], columns: np.ndarray) -> Any:
    """Return a table with more columns, of shape (rows, len(names)), appended on its right."""
    if isinstance(table, np.ndarray):
        return np.hstack([table, columns])
    if isinstance(table, pd.DataFrame):
        appended = pd.DataFrame(columns, index=table.index, columns=list(names))
        return pd.concat([table, appended], axis=1)
    frame = nw.from_native(table, eager_only=True)
    new_columns = [
        nw.new_series(name, values, backend=frame.implementation)
        for name, values in zip(names, columns.T, strict=True)
    ]
    return frame.with_columns(new_columns).to_native()


def to_library(table: Any, library: str) -> Any:
    """Convert a data frame to the library that scikit-learn's `set_output` asks for.

    scikit-learn's conversion fails for Arrow and for mixed types. Arrays and pandas frames are left to it.

    Args:
        library: "pandas" or "polars". With any other, the table is returned as it is.
    """
    if library not in ("pandas", "polars") or isinstance(table, np.ndarray | pd.DataFrame):
        return table
    frame = nw.from_native(table, eager_only=True)
    return frame.to_pandas() if library == "pandas" else frame.to_polars()


def wrap_like(table: Any, matrix: np.ndarray) -> Any:
    """Wrap a matrix (rows, columns) in the type of `table`, with the same column names and index."""
    if isinstance(table, np.ndarray):
        return matrix
    if isinstance(table, pd.DataFrame):
        return pd.DataFrame(matrix, index=table.index, columns=table.columns)
    columns = dict(zip(column_names(table), matrix.T.copy(), strict=True))
    return nw.from_dict(columns, backend=nw.from_native(table).implementation).to_native()
