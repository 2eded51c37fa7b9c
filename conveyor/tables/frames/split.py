"""A user's array or data frame, split into columns once for both reading and editing."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from conveyor.exceptions import DataError
from conveyor.tables.cells.base import Cells, quoted
from conveyor.tables.frames.columns import narwhals_cells, pandas_cells
from conveyor.tables.frames.editing import NewCells, replace_in_narwhals_series, replace_in_pandas_array
from conveyor.tables.frames.pandas_arrays import (
    as_extension_array,
    column_arrays,
    column_dtypes,
    frame_like,
)
from conveyor.tables.frames.wrapping import unwrap, wrap
from conveyor.tables.schema.encoder import Field, TableEncoder

_NUMERIC_OR_TIME_KINDS = "biufmM"  # Values of `np.dtype.kind`.


class SplitTable:
    """An array (rows, columns), a pandas data frame, or another frame that narwhals wraps.

    pandas is handled directly, since narwhals refuses duplicate column names and hides the cells of columns
    of mixed objects. A table of one float dtype is handled as a matrix, with no work for each column.

    Args:
        keys: names that may be those of levels of a pandas index. Such a level is read as one more column,
            after the others, and is never edited.

    Attributes:
        native: the table itself, which is never changed.
        names: of its columns, as strings.
        cells: those of each column.
    """

    def __init__(self, native: Any, names: list[str], keys: Iterable[Any] = ()) -> None:
        self.native = native
        self._levels = _find_index_levels(native, names, keys)
        self.names = [*names, *self._levels]
        self._matrix = _as_float_matrix(native)
        self.cells: list[Cells]
        if self._matrix is not None:
            self.cells = list(np.asarray(self._matrix.T, float))
            self.cells += map(pandas_cells, self._levels.values())
        elif isinstance(native, np.ndarray | pd.DataFrame):
            self.cells = [*map(pandas_cells, self.columns)]
        else:
            self.cells = [*map(narwhals_cells, self.columns)]

    @cached_property
    def columns(self) -> list[Any]:
        """pandas arrays if the table is of NumPy or pandas, and else narwhals series."""
        table = self.native
        if isinstance(table, np.ndarray):
            dtype = None if table.dtype.kind in _NUMERIC_OR_TIME_KINDS else object
            return [pd.Series(column, dtype=dtype).array for column in table.T]
        if isinstance(table, pd.DataFrame):
            return [*map(as_extension_array, column_arrays(table)), *self._levels.values()]
        return list(wrap(table).iter_columns())

    def refuse_infinity(self, positions: Iterable[int]) -> None:
        """Raise if a column at one of these positions has an infinity."""
        if self._matrix is not None and not np.isinf(self._matrix).any():
            return
        for position in positions:
            name = self.names[position]
            column = self.cells[position]
            if isinstance(column, np.ndarray) and np.isinf(column).any():
                raise DataError(
                    f"There is an infinity in row {np.isinf(column).argmax()} of column {quoted(name)}. "
                    "Replace it by a finite value, or by NaN to have it filled."
                )

    def with_values(self, values: np.ndarray, encoder: TableEncoder) -> Any:
        """A copy of the table with new values (rows, fields), of which NaN changes nothing."""
        table = self.native
        is_new = ~np.isnan(values)
        has_fields_as_columns = values.shape == table.shape and encoder.has_table_order
        if self._matrix is not None and encoder.writes_only_floats and has_fields_as_columns:
            matrix = np.where(is_new, values, self._matrix).astype(self._matrix.dtype, copy=False)
            if isinstance(table, np.ndarray):
                return matrix
            frame = pd.DataFrame(matrix, table.index.view(), table.columns.view(), copy=False)
            return _with_class_of(table, frame)

        edited = np.flatnonzero(is_new.any(0)).tolist()
        edited = [j for j in edited if encoder.fields[j].position < table.shape[1]]
        edits = dict(_edit(encoder.fields[j], values[:, j], is_new[:, j]) for j in edited)
        if isinstance(table, np.ndarray):
            return _edit_array(table, edits)
        columns = self.columns[: table.shape[1]]
        if isinstance(table, pd.DataFrame):
            arrays = [
                replace_in_pandas_array(column, edits[position]) if position in edits else column.copy()
                for position, column in enumerate(columns)
            ]
            return _with_class_of(table, frame_like(table, arrays))
        new_columns = [
            replace_in_narwhals_series(columns[position], new) for position, new in edits.items()
        ]
        return unwrap(wrap(table).with_columns(new_columns), table)


def _find_index_levels(table: Any, names: list[str], keys: Iterable[Any]) -> dict[str, Any]:
    """The arrays of the index's levels that have one of these names, which no column has.

    An index without a name is called "index", as pandas calls it when it makes it a column.
    """
    wanted = [key for key in map(str, keys) if key not in names]
    if not wanted or not isinstance(table, pd.DataFrame):
        return {}
    index = table.index
    level_names = ["index"] if index.names == [None] else [*map(str, index.names)]
    return {
        name: index.get_level_values(level).array
        for level, name in enumerate(level_names)
        if name in wanted
    }


def _as_float_matrix(table: Any) -> np.ndarray | None:
    """The table's cells, if they all have the same floating-point dtype of NumPy."""
    if isinstance(table, np.ndarray):
        return table if table.dtype.kind == "f" else None
    if not isinstance(table, pd.DataFrame):
        return None
    dtypes = column_dtypes(table)
    first = dtypes[0]
    if not isinstance(first, np.dtype) or first.kind != "f":
        return None
    is_uniform = all(isinstance(dtype, np.dtype) and dtype == first for dtype in dtypes)
    return table.to_numpy() if is_uniform else None


def _edit(field: Field, values: np.ndarray, is_new: np.ndarray) -> tuple[int, NewCells]:
    (rows,) = is_new.nonzero()
    return field.position, NewCells.of(rows, values[rows], field.cell_format)


def _edit_array(table: np.ndarray, edits: dict[int, NewCells]) -> np.ndarray:
    # Strings of a fixed width would truncate a longer fill.
    copy = table.astype(object if table.dtype.kind in "US" else table.dtype)
    for position, new in edits.items():
        copy[new.rows, position] = new.cells if isinstance(new.cells, np.ndarray) else new.tolist()
    return copy


def _with_class_of(table: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with the class and the metadata of `table`."""
    if type(table) is not pd.DataFrame:
        frame = table._constructor(frame)
    return frame.__finalize__(table)
