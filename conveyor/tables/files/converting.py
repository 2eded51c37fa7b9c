"""A chunk's cells for a file of another format, with their types carried over."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from conveyor.tables.cells.base import Cells, Edits, as_list, fold
from conveyor.tables.cells.strings import StringColumn
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.formats.dates import DateFormat
from conveyor.tables.schema.formats.numbers import NumberFormat

_MOST_EXACT = 2**53


def converted(
    table: Sequence[Cells], edits: Edits, encoder: TableEncoder, from_typed: bool, to_typed: bool
) -> list[Cells]:
    """The columns with the edits made. Plain numbers are an array, and what is unreadable stays."""
    columns = [_edited(cells, *edits[j]) if j in edits else cells for j, cells in enumerate(table)]
    for field in encoder.fields if from_typed or to_typed else ():
        columns[field.position] = _typed(columns, field, encoder, to_typed)
    return columns


def _edited(cells: Cells, rows: np.ndarray, new: Sequence[Any]) -> Cells:
    if isinstance(cells, StringColumn) and len(new) and isinstance(new[0], str):
        order = np.arange(len(cells))
        order[rows] = len(cells) + np.arange(len(rows))
        return StringColumn.joined(
            [cells, new if isinstance(new, StringColumn) else StringColumn.of(new, cells.errors)]
        ).take(order)
    is_plain = isinstance(cells, np.ndarray) and (len(new) == 0 or isinstance(new[0], float | None))
    column = np.array(cells, float) if is_plain else _objects(as_list(cells))
    column[rows] = new if is_plain else _objects(new)
    return column if is_plain else column.tolist()


def _objects(cells: Sequence[Any]) -> np.ndarray:
    return np.fromiter(cells, object, len(cells))


def _typed(table: Sequence[Cells], field: Field, encoder: TableEncoder, to_typed: bool) -> Cells:
    (column, position, cell_format), (values, gaps) = field, encoder.read_field(table, field)
    read = ~np.isnan(values)
    if isinstance(cell_format, NumberFormat):
        is_float = column.kind == "number" or isinstance(table[position], np.ndarray)
        read &= (np.abs(values) < _MOST_EXACT) | is_float
        # Text keeps a sheet's own spellings, and a decimal keeps its digits.
        is_wanted = cell_format.native is float or (to_typed and cell_format.native is None)
        if is_wanted and (read | gaps).all():
            return values
        new: Sequence[Any] = [
            int(own) if own.is_integer() and not is_float else own for own in values[read].tolist()
        ]
        read &= is_wanted
    cells = _objects(as_list(table[position]))
    if column.kind == "integer" and (np.abs(values) >= _MOST_EXACT).any():
        cells = _objects([int(own) if isinstance(own, float) else own for own in cells])
    if isinstance(cell_format, DateFormat):
        is_text = np.array([isinstance(cell, str) for cell in cells], bool)
        # As text, a day needs no midnight.
        read &= (
            is_text
            if to_typed
            else ~is_text & (column.step >= 1 and isinstance(cell_format.example, datetime.datetime))
        )
        new = DateFormat((), cell_format.native if to_typed else datetime.date.min).write(values[read])
    elif not isinstance(cell_format, NumberFormat):
        read &= to_typed and column.kind == "boolean" and fold(cell_format.write(np.ones(1))[0]) == "true"
        new = (values[read] > 0).tolist()
    if read.any():
        cells[read] = _objects(new)
    cells[gaps & to_typed] = None
    return list(cells)
