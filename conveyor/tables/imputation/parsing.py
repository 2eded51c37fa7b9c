"""Reading a frame's cells for an imputer, with warnings of what deserves a look."""

import warnings

import numpy as np

from conveyor.exceptions import DataWarning, UnreadableCellWarning
from conveyor.model.column import Reason
from conveyor.tables.cells.base import Cells, quoted
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.values import Values


def parse(encoder: TableEncoder, cells: list[Cells], names: list[str]) -> Values:
    """The parsed rows, with a warning for the gaps that will stay and for the cells that cannot be read.

    Args:
        names: of the table's columns.
    """
    rows = encoder.read(cells)
    for column in encoder.columns:
        if not column.is_id or column.reason == Reason.ASKED or column.name not in names:
            continue
        column_cells = cells[names.index(column.name)]
        if isinstance(column_cells, np.ndarray) and np.isnan(column_cells).any():
            warnings.warn(
                f"{quoted(column.name)} is taken for an id, so its gaps stay. "
                "To have them filled, give it the type integer in `types`.",
                DataWarning,
                stacklevel=5,
            )
    n_unreadable = np.count_nonzero(rows.unreadable)
    if n_unreadable:
        row, complaint = next(encoder.complaints(cells, rows))
        subject = "1 cell is" if n_unreadable == 1 else f"{n_unreadable} cells are"
        message = f"{subject} kept but not used. In row {row} (from 0), {complaint}."
        warnings.warn(message, UnreadableCellWarning, stacklevel=5)
    return rows
