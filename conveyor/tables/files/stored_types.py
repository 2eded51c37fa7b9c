"""Columns whose stored numbers mean something else than they show: periods, and float32."""

import datetime
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from conveyor.model.types import ColumnType, Date
from conveyor.tables.cells.base import Cells, as_list


class StoredType(NamedTuple):
    """How a column's cells are written to a file of another format.

    Attributes:
        type: that of the result, or None if it stays the same.
    """

    convert: Callable[[Cells], Cells]
    type: ColumnType | None = None


def _shortest_digits(cells: Cells) -> Cells:
    """Widen float32 cells by their shortest digits, so that 50.73 does not become 50.72999954223633."""
    if isinstance(cells, np.ndarray):
        return cells.astype(np.float32).astype(str).astype(float)
    return [float(str(np.float32(cell))) if isinstance(cell, float) else cell for cell in cells]


FLOAT32 = StoredType(_shortest_digits)


def periods(first_day: Callable[[int], datetime.date]) -> StoredType:
    """The type of numbered periods, such as months, which become their first days."""

    def to_date(cell: object) -> object:
        try:
            return first_day(round(cell)) if isinstance(cell, int | float | np.integer) else cell
        except (OverflowError, ValueError):
            return cell

    return StoredType(lambda cells: [*map(to_date, as_list(cells))], Date())
