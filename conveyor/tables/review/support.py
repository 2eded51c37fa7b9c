"""Evidence from a table's other rows that an odd value is true, or is a code."""

import re

import numpy as np

from conveyor.tables.review.vocabulary import Vocabularies

# A key's rows confirm each other only if they are at most this share of the table, or are few. A larger
# group is a level that the model knows.
_MAX_GROUP_SHARE = 0.1
_MAX_SMALL_GROUP = 30
_MIN_AGREEING_SHARE = 0.6
# Many suspects with the very same value show that the model misjudges that value.
_MIN_RECURRENCES = 10
_MIN_SUMMED_ROWS = 2
_TOTAL_PRECISION = 1e-6

_CODE = re.compile(r"0|-?(9*[789]|(\d)\2+)|-1")
_MIN_OTHER_VALUES = 3
_MIN_CODED_CELLS = 3
_MAX_CODED_SHARE = 0.5
_MIN_GAP_TO_A_CODE = 0.25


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


def find_totals(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A mask (rows,) of the rows with a cell, among some (rows, fields), that adds up others of its column.

    A subtotal adds up the rows between itself and the last or the next such cell. A total adds up them all.
    """
    is_total = np.zeros(len(values), bool)
    for j in np.flatnonzero(cells.any(0)).tolist():
        rows = np.flatnonzero(cells[:, j])
        sums = np.r_[0, np.nan_to_num(np.where(cells[:, j], 0, values[:, j])).cumsum()]
        edges = np.r_[-1, rows, len(values)]
        between = sums[edges[1:]] - sums[edges[:-1] + 1]
        between[np.diff(edges) <= _MIN_SUMMED_ROWS] = np.nan
        totals = np.c_[between[:-1], between[1:], sums[rows], np.full(len(rows), sums[-1])]
        is_total[rows] |= np.isclose(totals, values[rows, j, None], rtol=_TOTAL_PRECISION, atol=0).any(1)
    return is_total


def find_code(values: np.ndarray) -> float | None:
    """A number such as 0 or 9 that some of a column's cells (rows,) have, apart from all the others."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) <= _MIN_OTHER_VALUES:
        return None
    for k, others in ((0, distinct[1:]), (-1, distinct[:-1])):
        gap = np.abs(others - distinct[k]).min()
        lies_apart = gap > max(_MIN_GAP_TO_A_CODE * np.ptp(others), 2 * np.diff(others).min())
        if k == 0 and distinct[0] == 0 and counts[1:].sum() > 0:
            # A skewed column's range is long, but its values still start well above zero.
            lies_apart |= (
                gap
                > _MIN_GAP_TO_A_CODE * np.median(np.repeat(others, counts[1:]))
                > 2 * np.diff(others).min()
            )
        is_rare = _MIN_CODED_CELLS <= counts[k] < _MAX_CODED_SHARE * counts.sum()
        if lies_apart and is_rare and _CODE.fullmatch(f"{distinct[k]:g}"):
            return float(distinct[k])
    return None
