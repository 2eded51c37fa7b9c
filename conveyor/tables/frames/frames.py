"""Arrays and data frames as cells, and edits back into them with their types kept."""

import contextlib
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from conveyor.exceptions import DataError
from conveyor.tables.cells.base import Cells, Edits, ValueCounts, distinct_names


def is_frame(table: Any) -> bool:
    return nw.dependencies.is_into_dataframe(table)


def names_of(table: Any) -> list[str]:
    if isinstance(table, np.ndarray):
        return [f"x{j}" for j in range(table.shape[1])]
    return [
        str(name) for name in (table if isinstance(table, pd.DataFrame) else nw.from_native(table)).columns
    ]


def _series(table: Any) -> list[Any]:
    """Each column alone. narwhals refuses pandas' duplicate names, and hides its mixed objects."""
    if isinstance(table, np.ndarray):
        return [pd.Series(own, dtype=None if own.dtype.kind in "biufmM" else object) for own in table.T]
    if isinstance(table, pd.DataFrame):
        return [series for _, series in table.items()]
    return list(nw.from_native(table, eager_only=True).iter_columns())


def cells_of(table: Any) -> list[Cells]:
    return [_cells(series) for series in _series(table)]


def _cells(series: Any) -> Cells:
    if isinstance(series, pd.Series):
        series = series.sparse.to_dense() if isinstance(series.dtype, pd.SparseDtype) else series
        if series.dtype.kind == "c":
            raise DataError("Complex data not supported. Give each part a column of its own.")
        if series.dtype.kind in "iuf":
            numbers = series.to_numpy(float, copy=True, na_value=np.nan)
            if series.dtype.kind == "f" or _are_exact(numbers):
                return numbers
        gaps, cells = series.isna().tolist(), series.tolist()
    elif series.dtype.is_float() or (
        series.dtype.is_integer() and _are_exact(np.array(series.to_numpy(), float))
    ):
        return np.array(series.to_numpy(), float)
    else:
        gaps, cells = series.is_null().to_list(), series.to_list()
    return [None if gap else _hashable(cell) for gap, cell in zip(gaps, cells, strict=True)]


def _are_exact(integers: np.ndarray) -> bool:
    """Whether floats hold them. Long ids would run together."""
    return not (np.abs(integers) >= 2**53).any()


def _hashable(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, np.number | np.bool_):
        return cell.item()
    return cell if isinstance(cell, Hashable) else repr(cell)


def _is_nested(series: Any) -> bool:
    if isinstance(series, nw.Series):
        return series.dtype.is_nested()
    cells = series.dropna().iloc[:20] if series.dtype == object else ()
    return len(cells) > 0 and not any(isinstance(cell, Hashable) for cell in cells)


def value_counts_of(table: Any) -> list[ValueCounts]:
    """Empty tallies for the columns, which know the categories that their types declare."""
    value_counts = ValueCounts.for_each(distinct_names(names_of(table)))
    for tally, series in zip(value_counts, _series(table), strict=True):
        tally.nested = _is_nested(series)
        if isinstance(series.dtype, pd.CategoricalDtype):
            tally.declared = (
                "ordered" if series.cat.ordered else "category",
                series.cat.categories.tolist(),
            )
        elif isinstance(series.dtype, pd.ArrowDtype):
            from conveyor.tables.frames import arrow

            arrow.declare(tally, series.array.__arrow_array__().combine_chunks())
        elif isinstance(series, nw.Series) and series.dtype in (nw.Categorical, nw.Enum):
            kind = "ordered" if nw.is_ordered_categorical(series) else "category"
            levels = series.cat.get_categories().to_list()
            tally.declared = (kind, levels if kind == "ordered" else sorted(levels, key=str))
    return value_counts


def edited(table: Any, edits: Edits) -> Any:
    """A copy of an array or a frame with the edits made."""
    if isinstance(table, np.ndarray):
        copy = table.astype(object if table.dtype.kind in "US" else table.dtype)
        for position, (rows, cells) in edits.items():
            copy[rows, position] = cells
        return copy
    columns, edits = _series(table), {j: (rows, [*cells]) for j, (rows, cells) in edits.items()}
    if isinstance(table, pd.DataFrame):
        copy = table.copy()
        for position, (rows, cells) in edits.items():
            copy.isetitem(
                position, _edited_pandas(columns[position].reset_index(drop=True), rows, cells).array
            )
        return copy
    changed = [_edited_series(columns[position], rows, cells) for position, (rows, cells) in edits.items()]
    return nw.from_native(table, eager_only=True).with_columns(changed).to_native()


def _as_integers(cells: Sequence[Any]) -> Sequence[Any]:
    whole = all(isinstance(cell, float) and cell.is_integer() for cell in cells)
    return [int(cell) for cell in cells] if whole else cells


def _edited_pandas(series: pd.Series, rows: np.ndarray, cells: Sequence[Any]) -> pd.Series:
    series, dtype = series.copy(), series.dtype
    if isinstance(dtype, pd.SparseDtype):
        dense = _edited_pandas(series.sparse.to_dense(), rows, cells)
        return dense.astype(pd.SparseDtype(dense.dtype, dtype.fill_value))
    if isinstance(dtype, pd.ArrowDtype) and (
        array := _edited_arrow(series.array.__arrow_array__(), rows, cells)
    ):
        return pd.Series(pd.arrays.ArrowExtensionArray(array))
    if isinstance(dtype, pd.CategoricalDtype):
        series = series.cat.add_categories([c for c in dict.fromkeys(cells) if c not in dtype.categories])
    whole = dtype.kind in "iu" or (
        dtype.kind == "O" and any(type(cell) is int for cell in series.iloc[:20])
    )
    cells = _as_integers(cells) if whole else cells
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", FutureWarning)  # Before version 3, pandas warns and upcasts.
            rounding = (dtype.kind, type(cells[0])) in (("f", float), ("i", int), ("u", int))
            series.iloc[rows] = pd.array(cells, dtype=dtype) if rounding else cells
    except (TypeError, ValueError, NotImplementedError, FutureWarning):
        # The column's type cannot hold its fills, as when it came to be of floats by being all NaN.
        series = series.astype(object)
        series.iloc[rows] = cells
        return series.infer_objects()
    return series.infer_objects() if len(rows) == len(series) else series


def _edited_arrow(chunks: Any, rows: np.ndarray, cells: Sequence[Any]) -> Any:
    """None if the type cannot hold the fills, as when the column was all null."""
    import pyarrow

    from conveyor.tables.frames import arrow

    if pyarrow.types.is_integer(chunks.type) and not isinstance(_as_integers(cells)[0], int):
        return None
    with contextlib.suppress(pyarrow.ArrowException, TypeError, ValueError):
        return pyarrow.chunked_array([arrow.edited(chunks.combine_chunks(), rows, cells)])
    return None


def _edited_series(series: nw.Series[Any], rows: np.ndarray, cells: Sequence[Any]) -> nw.Series[Any]:
    if series.implementation.is_pyarrow() and (array := _edited_arrow(series.to_native(), rows, cells)):
        return nw.from_native(array, series_only=True).alias(series.name)
    dtype, backend, kept = series.dtype, series.implementation, np.ones(len(series), bool)
    kept[rows] = False
    cells = _as_integers(cells) if dtype.is_integer() else cells
    column: list[Any] = [None] * len(series)
    for row, cell in zip(rows.tolist(), cells, strict=True):
        column[row] = cell
    new = nw.new_series(series.name, column, backend=backend)
    if len(rows) == len(series) and (dtype == nw.Unknown or dtype.is_numeric() != new.dtype.is_numeric()):
        return new
    if dtype.is_integer() and new.dtype.is_float():
        series, dtype = series.cast(nw.Float64), nw.Float64()
    return series.zip_with(nw.new_series("", kept, backend=backend), new.cast(dtype))


def beside(table: Any, names: Sequence[str], columns: np.ndarray) -> Any:
    """An array or a frame with further columns (rows, len(names)) at its end."""
    if isinstance(table, np.ndarray):
        return np.hstack([table, columns])
    if isinstance(table, pd.DataFrame):
        return pd.concat([table, pd.DataFrame(columns, table.index, list(names))], axis=1)
    frame = nw.from_native(table, eager_only=True)
    added = (
        nw.new_series(n, c, backend=frame.implementation) for n, c in zip(names, columns.T, strict=True)
    )
    return frame.with_columns(added).to_native()


def converted(table: Any, library: str) -> Any:
    """A table as that library's frame. scikit-learn fails at this for Arrow and for mixed types."""
    if library not in ("pandas", "polars") or isinstance(table, np.ndarray | pd.DataFrame):
        return table
    return getattr(nw.from_native(table, eager_only=True), f"to_{library}")()


def shaped_like(table: Any, matrix: np.ndarray) -> Any:
    """A matrix as the same kind of table, with the same names and index."""
    if isinstance(table, np.ndarray):
        return matrix
    if isinstance(table, pd.DataFrame):
        return pd.DataFrame(matrix, table.index, table.columns)
    columns = dict(zip(names_of(table), matrix.T.copy(), strict=True))
    return nw.from_dict(columns, backend=nw.from_native(table).implementation).to_native()
