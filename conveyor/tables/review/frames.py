"""The repair of a frame or an array."""

import warnings
from typing import Any

import numpy as np

from conveyor.exceptions import DataWarning
from conveyor.model.calculator import Repair
from conveyor.tables.cells.base import distinct_names
from conveyor.tables.frames import frames
from conveyor.tables.frames.split import SplitTable
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.repair import repair_rows
from conveyor.tables.review.findings import Reviewer, SuspectStats, describe_code
from conveyor.tables.schema.values import Values


class TableRepair(Repair):
    """A `Repair` of tables, which still unpacks into three.

    Attributes:
        reasons: a table like the others, with a sentence for each suspect cell, replaced or not, and "" for
            every other.
    """

    reasons: Any


def repair_table(
    model: TableModel, table: SplitTable, rows: Values, false_alarms: float | None
) -> tuple[TableRepair, np.ndarray]:
    """The repair of a table's parsed rows, and its new values (rows, fields)."""
    repaired = repair_rows(model, rows, false_alarms)
    names = distinct_names(table.names)
    reviewer = Reviewer(model, names, table.cells, rows, is_cautious=false_alarms is None)
    review = reviewer.review(repaired, SuspectStats.of(model, rows, repaired))
    for name, code in review.codes.items():
        warnings.warn(describe_code(name, code), DataWarning, stacklevel=5)
    encoder = review.encoder(model)
    values, flags, scores = review.joined()
    repair = TableRepair(
        table.with_values(values, encoder),
        frames.spread_over_columns(table, encoder, flags),
        frames.spread_over_columns(table, encoder, scores),
    )
    reasons = np.full((len(values), len(names)), "", object)
    for suspect in review.suspects:
        reasons[suspect.row, suspect.position] = suspect.reason
    repair.reasons = frames.wrap_like(table.native, reasons[:, : table.native.shape[1]])
    return repair, review.repaired.values
