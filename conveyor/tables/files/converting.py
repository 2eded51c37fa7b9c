"""Converting a chunk's cells for a file of another format, so that numbers and dates keep their types."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from conveyor.model.column import Column
from conveyor.model.types import Boolean, Integer, Number
from conveyor.tables.cells.base import MAX_EXACT_INTEGER, Cells, Edits, as_list, fold
from conveyor.tables.cells.strings import StringColumn
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.formats.dates import DateFormat
from conveyor.tables.schema.formats.digits import DigitFormat
from conveyor.tables.schema.formats.numbers import NumberFormat

_Replacements = tuple[np.ndarray, Sequence[Any]]
"""A mask over a column's rows, and a new cell for each row in the mask."""


def convert_columns(
    table: Sequence[Cells], edits: Edits, encoder: TableEncoder, *, from_typed: bool, to_typed: bool
) -> list[Cells]:
    """Apply the edits, and convert the modelled columns to what the target format stores.

    A column of plain numbers becomes a float array. Unreadable cells are kept.

    Args:
        from_typed: whether the source stores numbers and dates as such, and not as text.
        to_typed: whether the target does.
    """
    columns = list(table)
    for position, cells in enumerate(table):
        if position in edits:
            rows, new_cells = edits[position]
            columns[position] = _apply_edits(cells, rows, new_cells)
    if from_typed or to_typed:
        for field in encoder.fields:
            columns[field.position] = _convert_column(columns, field, encoder, to_typed)
    return columns


def _apply_edits(cells: Cells, rows: np.ndarray, new_cells: Sequence[Any]) -> Cells:
    """Return a copy of a column with new cells in these rows, in the same container if they fit it."""
    if isinstance(cells, StringColumn) and len(new_cells) and isinstance(new_cells[0], str):
        if not isinstance(new_cells, StringColumn):
            new_cells = StringColumn.of(new_cells, cells.errors)
        # The new cells are appended, and the edited rows point to them.
        indices = np.arange(len(cells))
        indices[rows] = len(cells) + np.arange(len(rows))
        return StringColumn.joined([cells, new_cells]).take(indices)

    if isinstance(cells, np.ndarray) and (len(new_cells) == 0 or _is_held_by_a_float(new_cells[0])):
        numbers = np.array(cells, float)
        numbers[rows] = new_cells
        return numbers

    objects = _object_array(as_list(cells))
    objects[rows] = _object_array(new_cells)
    return objects.tolist()


def _is_held_by_a_float(cell: Any) -> bool:
    return isinstance(cell, float | None) or (type(cell) is int and abs(cell) < MAX_EXACT_INTEGER)


def _object_array(cells: Sequence[Any]) -> np.ndarray:
    """Make a 1-D array of objects, even of cells that are sequences themselves."""
    return np.fromiter(cells, object, len(cells))


def _convert_column(table: Sequence[Cells], field: Field, encoder: TableEncoder, to_typed: bool) -> Cells:
    """Convert the readable cells of one modelled column. A typed target gets None or NaN for a gap."""
    column, position, cell_format = field
    if isinstance(cell_format, DigitFormat):
        # Such a date stays a number in every format.
        column = Column(column.name, "integer")
        cell_format = NumberFormat(native=None if cell_format.n_digits else float)
        field = Field(column, position, cell_format)
    values, gaps = encoder.read_field(table, field)
    readable = ~np.isnan(values)

    is_float = type(column.type) is Number or isinstance(table[position], np.ndarray)
    as_numbers = isinstance(cell_format, NumberFormat) and _writes_plain_numbers(cell_format, to_typed)
    if as_numbers:
        if not is_float:
            readable &= np.abs(values) < MAX_EXACT_INTEGER
        if (readable | gaps).all():
            return values

    cells = _object_array(as_list(table[position]))
    if isinstance(column.type, Integer) and (np.abs(values) >= MAX_EXACT_INTEGER).any():
        cells = _object_array([int(cell) if isinstance(cell, float) else cell for cell in cells])

    replacements: _Replacements | None = None
    if as_numbers:
        replacements = (readable, _to_python_numbers(values[readable], is_float))
    elif isinstance(cell_format, DateFormat):
        replacements = _convert_dates(cells, values, cell_format, step=column.step, to_typed=to_typed)
    elif to_typed and _has_true_and_false(field):
        replacements = (readable, (values[readable] > 0).tolist())

    if replacements is not None:
        mask, new_cells = replacements
        if mask.any():
            cells[mask] = _object_array(new_cells)
    if to_typed:
        cells[gaps] = None
    return list(cells)


def _writes_plain_numbers(cell_format: NumberFormat, to_typed: bool) -> bool:
    """Whether a numeric column's cells are replaced by their values.

    They are not if the cells are text that goes to a text file, which keeps their formatting, nor if they
    are of a type such as `Decimal`, which keeps its digits.
    """
    is_text = cell_format.native is None
    return cell_format.native is float or (is_text and to_typed)


def _to_python_numbers(values: np.ndarray, is_float: bool) -> list[Any]:
    """Return Python floats, or ints for the whole numbers of a column that is not of floats."""
    if is_float:
        return values.tolist()
    return [int(value) if value.is_integer() else value for value in values.tolist()]


def _convert_dates(
    cells: np.ndarray, values: np.ndarray, cell_format: DateFormat, *, step: float, to_typed: bool
) -> _Replacements:
    """Turn text into dates for a typed target, or drop the time 00:00:00 from whole days for a text file.

    Args:
        values: (rows,), the cells as days, with NaN where they are gaps or unreadable.
        step: the column's resolution in days.
    """
    is_text = np.array([isinstance(cell, str) for cell in cells], bool)
    mask = ~np.isnan(values)
    if to_typed:
        mask &= is_text
        example = cell_format.native
    else:
        has_needless_time = step >= 1 and isinstance(cell_format.example, datetime.datetime)
        mask &= ~is_text & has_needless_time
        example = datetime.date.min
    return mask, DateFormat(formats=(), example=example).write(values[mask])


def _has_true_and_false(field: Field) -> bool:
    """Whether a column is boolean and written as true and false, and not as yes and no, say."""
    if not isinstance(field.column.type, Boolean) or isinstance(field.cell_format, NumberFormat):
        return False
    true_cell = field.cell_format.write(np.ones(1))[0]
    return fold(true_cell) == "true"
