"""A user's array or data frame, split into columns once for both reading and editing."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from conveyor.exceptions import DataError
from conveyor.tables.cells.base import Cells, quoted
from conveyor.tables.frames.columns import narwhals_cells, pandas_cells
from conveyor.tables.frames.editing import NewCells, replace_in_narwhals_series, replace_in_pandas_array
from conveyor.tables.schema.encoder import Field, TableEncoder

_NUMERIC_OR_TIME_KINDS = "biufmM"  # Values of `np.dtype.kind`.


class SplitTable:
    """An array (rows, columns), a pandas data frame, or another frame that narwhals wraps.

    pandas is handled directly, since narwhals refuses duplicate column names and hides the cells of columns
    of mixed objects. A table of one float dtype is handled as a matrix, with no work for each column.

    Attributes:
        native: the table itself, which is never changed.
        cells: those of each column.
    """

    def __init__(self, native: Any) -> None:
        self.native = native
        self._matrix = _as_float_matrix(native)
        self.cells: list[Cells]
        if self._matrix is not None:
            self.cells = list(np.asarray(self._matrix.T, float))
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
            return [series.array for _, series in table.items()]
        return list(nw.from_native(table, eager_only=True).iter_columns())

    def refuse_infinity(self, names: Sequence[str]) -> None:
        if self._matrix is not None and not np.isinf(self._matrix).any():
            return
        for name, column in zip(names, self.cells, strict=True):
            if isinstance(column, np.ndarray) and np.isinf(column).any():
                raise DataError(
                    f"There is an infinity in row {np.isinf(column).argmax()} of column {quoted(name)}. "
                    "Replace it by a finite value, or by NaN to have it filled."
                )

    def with_values(self, values: np.ndarray, encoder: TableEncoder) -> Any:
        """A copy of the table with new values (rows, fields), of which NaN changes nothing."""
        table = self.native
        is_new = ~np.isnan(values)
        if self._matrix is not None and encoder.writes_only_floats and values.shape == table.shape:
            matrix = np.where(is_new, values, self._matrix).astype(self._matrix.dtype, copy=False)
            return matrix if isinstance(table, np.ndarray) else _frame_like(table, matrix)

        edited = np.flatnonzero(is_new.any(0)).tolist()
        edits = dict(_edit(encoder.fields[j], values[:, j], is_new[:, j]) for j in edited)
        if isinstance(table, np.ndarray):
            return _edit_array(table, edits)
        columns = self.columns
        if isinstance(table, pd.DataFrame):
            data = {j: _without_inference(column, table.index) for j, column in enumerate(columns)}
            for position, new in edits.items():
                data[position] = _without_inference(
                    replace_in_pandas_array(columns[position], new), table.index
                )
            return _frame_like(table, data)
        new_columns = [
            replace_in_narwhals_series(columns[position], new) for position, new in edits.items()
        ]
        return nw.from_native(table, eager_only=True).with_columns(new_columns).to_native()


def _as_float_matrix(table: Any) -> np.ndarray | None:
    """The table's cells, if they all have the same floating-point dtype of NumPy."""
    if isinstance(table, np.ndarray):
        return table if table.dtype.kind == "f" else None
    if not isinstance(table, pd.DataFrame):
        return None
    dtypes = table.dtypes.to_numpy()
    first = dtypes[0]
    is_uniform = all(
        isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype == first for dtype in dtypes
    )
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


def _without_inference(array: Any, index: pd.Index) -> Any:
    """A column for a frame's constructor, which gives bare objects a narrower dtype."""
    if not isinstance(array, pd.arrays.NumpyExtensionArray) or isinstance(array.dtype, pd.StringDtype):
        return array
    return pd.Series(array, index, dtype=object) if array.dtype.kind == "O" else np.asarray(array)


def _frame_like(table: pd.DataFrame, data: np.ndarray | dict[int, Any]) -> pd.DataFrame:
    """A frame of these columns, with the labels, the class and the metadata of `table`."""
    if isinstance(data, np.ndarray):
        frame = pd.DataFrame(data, table.index.view(), table.columns.view(), copy=False)
    else:
        frame = pd.DataFrame(data, table.index.view(), copy=True)
        frame.columns = table.columns.view()
    if type(table) is not pd.DataFrame:
        frame = table._constructor(frame)
    return frame.__finalize__(table)
