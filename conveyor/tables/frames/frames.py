"""What arrays and data frames declare of their columns, and results of the same type as the input.

A `table` here is a NumPy array (rows, columns), or a data frame of pandas, polars or Arrow.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from conveyor.exceptions import OptionError
from conveyor.tables.cells.base import distinct_names
from conveyor.tables.cells.counts import ValueCounts
from conveyor.tables.frames.editing import N_SAMPLED_CELLS
from conveyor.tables.frames.split import SplitTable
from conveyor.tables.frames.wrapping import is_record_batch, unwrap, wrap
from conveyor.tables.schema.encoder import TableEncoder


def is_frame(table: Any) -> bool:
    return (
        isinstance(table, pd.DataFrame)
        or nw.dependencies.is_into_dataframe(table)
        or is_record_batch(table)
    )


def column_names(table: Any) -> list[str]:
    """The names of a table's columns, as strings. Those of an array are x0, x1 and so on."""
    if isinstance(table, np.ndarray):
        return [f"x{j}" for j in range(table.shape[1])]
    if isinstance(table, pd.DataFrame):
        return [*map(str, table.columns.to_numpy(object).tolist())]
    return [*map(str, wrap(table).columns)]


def _is_nested(column: Any) -> bool:
    """Whether a column holds lists or records. With pandas, its first few values decide."""
    if isinstance(column, nw.Series):
        return column.dtype.is_nested()
    if not isinstance(column, pd.arrays.NumpyExtensionArray) or column.dtype.kind != "O":
        return False
    sample = column.dropna()[:N_SAMPLED_CELLS]
    return len(sample) > 0 and not any(isinstance(value, Hashable) for value in sample)


def count_values(table: SplitTable) -> list[ValueCounts]:
    """Each column's value counts, which also record if its dtype is nested or categorical."""
    value_counts = ValueCounts.for_each(distinct_names(table.names))
    for position, (counts, cells) in enumerate(zip(value_counts, table.cells, strict=True)):
        if not isinstance(cells, np.ndarray):
            _record_declared_type(counts, table.columns[position])
        counts.add(cells)
    return value_counts


def _record_declared_type(counts: ValueCounts, column: Any) -> None:
    counts.nested = _is_nested(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        counts.declared = ("ordered" if column.ordered else "category", column.categories.tolist())
    elif isinstance(column.dtype, pd.ArrowDtype):
        from conveyor.tables.frames import arrow

        arrow.record_declared_type(counts, column.__arrow_array__().combine_chunks())
    elif isinstance(column, nw.Series) and column.dtype in (nw.Categorical, nw.Enum):
        levels = column.cat.get_categories().to_list()
        if nw.is_ordered_categorical(column):
            counts.declared = ("ordered", levels)
        else:
            counts.declared = ("category", sorted(levels, key=str))


def append_columns(table: Any, names: Sequence[Any], columns: np.ndarray) -> Any:
    """Return a table with more columns, of shape (rows, len(names)), appended on its right."""
    if isinstance(table, np.ndarray):
        return np.hstack([table, columns])
    if isinstance(table, pd.DataFrame):
        appended = pd.DataFrame(columns, index=table.index, columns=list(names))
        return pd.concat([table, appended], axis=1)
    frame = wrap(table)
    new_columns = [
        nw.new_series(name, values, backend=frame.implementation)
        for name, values in zip(names, columns.T, strict=True)
    ]
    return unwrap(frame.with_columns(new_columns), table)


def to_library(table: Any, library: str, names: Sequence[str], original: Any) -> Any:
    """A table as a frame of the library that scikit-learn's `set_output` asks for, with these names.

    Args:
        original: the input, whose index an array gets.
    """
    if library == "pandas":
        if isinstance(table, np.ndarray):
            index = original.index if isinstance(original, pd.DataFrame) else None
            return pd.DataFrame(table, index, names, copy=False)
        frame = table if isinstance(table, pd.DataFrame) else wrap(table).to_pandas()
        return frame.set_axis(names, axis=1)
    if library != "polars":
        raise OptionError(f'set_output takes "default", "pandas" or "polars", not {library!r}.')
    import polars

    if isinstance(table, np.ndarray):
        return polars.DataFrame(table, list(names), orient="row")
    if isinstance(table, pd.DataFrame):
        return polars.from_pandas(table.set_axis(names, axis=1))
    frame = wrap(table).to_polars()
    return frame.rename(dict(zip(frame.columns, names, strict=True)))


def spread_over_columns(table: SplitTable, encoder: TableEncoder, by_field: np.ndarray) -> Any:
    """An array (rows, fields) as a table like this one, with zeros in unmodelled columns."""
    by_column = np.zeros((len(by_field), len(table.cells)), by_field.dtype)
    by_column[:, [field.position for field in encoder.fields]] = by_field
    return wrap_like(table.native, by_column[:, : table.native.shape[1]])


def wrap_like(table: Any, matrix: np.ndarray, names: list[str] | None = None) -> Any:
    """Wrap a matrix (rows, columns) in the type of `table`, with its index and by default its names."""
    if isinstance(table, np.ndarray):
        return matrix
    if isinstance(table, pd.DataFrame):
        return pd.DataFrame(matrix, index=table.index, columns=table.columns if names is None else names)
    cells = matrix.T.tolist() if matrix.dtype == object else matrix.T.copy()
    columns = dict(zip(names or column_names(table), cells, strict=True))
    return unwrap(nw.from_dict(columns, backend=wrap(table).implementation), table)
