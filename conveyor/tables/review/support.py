"""Evidence from a table's other rows, and from its names, that an odd value is true."""

import numpy as np

from conveyor.tables.review.vocabulary import Vocabularies

# A larger group, beside the table, is a level that the model knows.
_MAX_GROUP_SHARE = 0.1
_MAX_SMALL_GROUP = 30
_MIN_AGREEING_SHARE = 0.6
# So many other suspects, within this share of a cell's miss, keep it company.
_MIN_COMPANY = 2
_COMPANY_REACH = 0.5
# So many doubtful cells with the very same value show that the model misjudges it.
_MIN_RECURRENCES = 10


def find_borne_out(vocabularies: Vocabularies, cells: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Those of some cells (rows, fields) that the other rows of one of their keys agree with.

    A row agrees if it lies nearer to the cell's value than to the `expected` one (rows, fields). It takes
    two such rows, or one with the very same value.
    """
    values = vocabularies.rows.values
    is_borne_out = np.zeros_like(cells)
    max_size = max(_MAX_SMALL_GROUP, _MAX_GROUP_SHARE * len(values))
    for key in vocabularies.keys if cells.any() else ():
        if not key.holds_words:
            continue
        order = key.codes.argsort(kind="stable")
        rows, fields = np.nonzero(cells & ~is_borne_out & ~np.isnan(key.codes)[:, None])
        starts, stops = (key.codes[order].searchsorted(key.codes[rows], side) for side in ("left", "right"))
        for k in np.flatnonzero(
            (stops - starts > 1) & (stops - starts <= max_size) & (fields != key.field)
        ).tolist():
            row, j, peers = rows[k], fields[k], order[starts[k] : stops[k]]
            others = values[peers[peers != row], j]
            others = others[~np.isnan(others)]
            n_agreeing = np.count_nonzero(
                np.abs(others - values[row, j]) < np.abs(others - expected[row, j])
            )
            is_enough = n_agreeing >= 2 or (others == values[row, j]).any()
            is_borne_out[row, j] = is_enough and n_agreeing >= _MIN_AGREEING_SHARE * len(others)
    return is_borne_out


def find_recurring(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Those of some cells (rows, fields) whose value many of the others in their column have too."""
    is_recurring = np.zeros_like(cells)
    for j in np.flatnonzero(cells.sum(0) >= _MIN_RECURRENCES).tolist():
        _, indices, counts = np.unique(values[cells[:, j], j], return_inverse=True, return_counts=True)
        is_recurring[cells[:, j], j] = counts[indices] >= _MIN_RECURRENCES
    return is_recurring


def has_company(values: np.ndarray, expected: np.ndarray, row: int) -> bool:
    """Whether a few other suspects of a column (rows,) miss their expectation in the same way as this one.

    Errors scatter. Such a group is a corner of the table that the model has not learnt.
    """
    reach = _COMPANY_REACH * abs(values[row] - expected[row])
    is_alike = (np.abs(values - values[row]) <= reach) & (np.abs(expected - expected[row]) <= reach)
    return int(np.count_nonzero(is_alike)) > _MIN_COMPANY
