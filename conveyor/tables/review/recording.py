"""Entering the review of a chunk in the report of a file's edits."""

import numpy as np

from conveyor.tables.files.base import Chunk
from conveyor.tables.imputation.edit_report import EditReport
from conveyor.tables.review.findings import Review
from conveyor.tables.schema.values import Values


def record_review(
    report: EditReport, chunk: Chunk, rows: Values, review: Review
) -> tuple[np.ndarray, np.ndarray]:
    """Like `EditReport.record`, for a repair.

    Returns:
        The values that may be written, for `review.encoder`, and a mask (rows, columns) of the replaced
        cells.
    """
    may_change = report.policy.may_change(chunk, [field.position for field in review.word_fields])
    words = np.where(may_change, review.words.values, np.nan)
    values = np.hstack([report.record(chunk, rows, review.repaired.values), words])

    positions = [field.position for field in review.encoder(report.model).fields]
    is_replaced = np.zeros((len(values), len(report.table_names)), bool)
    is_replaced[:, positions] = review.joined().flags & ~np.isnan(values)
    report.n_replaced += int(is_replaced.sum())
    report.mended_names |= {
        field.column.name
        for field, column in zip(review.word_fields, words.T, strict=True)
        if not np.isnan(column).all()
    }
    return values, is_replaced
