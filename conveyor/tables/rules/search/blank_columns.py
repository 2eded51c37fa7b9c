"""Columns in which every blank means something: no remark, the same as above, or zero."""

from collections.abc import Iterator

import numpy as np

from conveyor.model.types import Category, Date, Levels, Number
from conveyor.tables.cells.base import counted, fold, quoted
from conveyor.tables.rules.kinds.conditions import Blank
from conveyor.tables.rules.kinds.linear import MAX_BROKEN_SHARE
from conveyor.tables.rules.search.evidence import Evidence
from conveyor.tables.schema.kinds import is_named_like_prose

_TICK_MARKS = {"x", "×", "✓", "✔", "√", "☑", "✅", "✗", "✘", "*", "•"}
# The thresholds for a sparse column. The shares are of blank cells, and the errors are relative to mean
# imputation's.
_VERY_SPARSE_SHARE = 0.9
_SPARSE_SHARE = 0.8
_PREDICTABLE_ERROR = 0.5
_UNPREDICTABLE_ERROR = 0.9
_MIN_CELLS_TO_TRUST_ERROR = 30

_MIN_BLANKS = 10
# A column of headings is written only on the first of some rows. It is blank in at least the first share of
# the rows, and at least the second share of its cells have a blank just below them.
_MIN_SHARE_BELOW_HEADINGS = 0.3
_MIN_SHARE_WITH_ROWS_BELOW = 0.2
# A heading never repeats the one before it. That is evidence only if labels in random order would repeat at
# least this many times.
_MIN_EXPECTED_REPEATS = 7
_MAX_TERMS = 60
_ROWS_PER_TERM = 4
_TRIMMING_ROUNDS = 2


def find_blank_columns(evidence: Evidence) -> list[Blank]:
    """A rule for each such column, with the first reason that it has."""
    reasons = dict(_remarks_and_ticks(evidence))
    for j, reason in (*_written_once(evidence), *_blank_for_zero(evidence)):
        reasons.setdefault(j, reason)
    return [Blank(evidence.writer.blank([], j), [], j, reason) for j, reason in sorted(reasons.items())]


def _remarks_and_ticks(evidence: Evidence) -> Iterator[tuple[int, str]]:
    """The fields that seem to be filled in only where there is something to note."""
    errors = evidence.model.relative_errors()
    n_rows = len(evidence.many)
    for j, n_gaps in enumerate(evidence.many.rows.gaps.sum(0).tolist()):
        if 0 < n_gaps < n_rows and _is_of_remarks(evidence, j, n_gaps / n_rows, errors):
            cells = counted(n_rows - n_gaps, "cell")
            yield j, f"with {cells} in {n_rows:,} rows, it looks like remarks or ticks"


def _is_of_remarks(evidence: Evidence, j: int, blank_share: float, errors: dict[str, float]) -> bool:
    column = evidence.columns[j]
    if isinstance(column.type, Category) and set(map(fold, column.levels)) <= _TICK_MARKS:
        return True
    if blank_share <= 0.5:
        return False
    values = evidence.many.value(j)
    known = values[~np.isnan(values)]
    has_one_value = len(np.unique(known)) == 1
    if column.levels == [1] or (
        isinstance(column.type, Levels) and (has_one_value or is_named_like_prose(column.name))
    ):
        return True
    error = errors.get(column.name, 1)
    is_predictable = error < _PREDICTABLE_ERROR and len(known) >= _MIN_CELLS_TO_TRUST_ERROR
    is_very_sparse = blank_share >= _VERY_SPARSE_SHARE and not is_predictable
    is_sparse_noise = blank_share >= _SPARSE_SHARE and error >= _UNPREDICTABLE_ERROR
    return (is_very_sparse or is_sparse_noise) and (isinstance(column.type, Category) or has_one_value)


def _written_once(evidence: Evidence) -> Iterator[tuple[int, str]]:
    """The fields that are written on the first of some rows alone, as an invoice's date is."""
    rows = evidence.consecutive.rows
    n_gaps = rows.gaps.sum(0)
    has_own_cells = (~rows.gaps[:, n_gaps < _MIN_SHARE_BELOW_HEADINGS * len(rows.gaps)]).sum(1) > 0
    fields = [j for j in range(len(n_gaps)) if _may_be_a_heading(rows.gaps[:, j], has_own_cells)]
    # An id is not measured, so its blanks are not lost values.
    ids = [column.name for column in evidence.encoder.columns if column.is_id]
    patterns = [np.isnan(hashes) for name, hashes in (rows.labels or {}).items() if name in ids]
    patterns += [rows.gaps[:, j] for j in fields if _never_repeats(evidence, j)]
    for j in fields:
        if any(np.mean(rows.gaps[:, j] != pattern) <= MAX_BROKEN_SHARE for pattern in patterns):
            yield j, "it seems to be written once for the rows below"


def _may_be_a_heading(gaps: np.ndarray, has_own_cells: np.ndarray) -> bool:
    """Whether a column starts with a value, and is often blank in rows that have other cells."""
    is_often_blank = np.count_nonzero(gaps & has_own_cells) >= max(
        _MIN_BLANKS, _MIN_SHARE_BELOW_HEADINGS * len(gaps)
    )
    if not is_often_blank or gaps[0] or np.count_nonzero(~gaps) <= 2:
        return False
    # One long outage has as many blanks, but they follow a single cell.
    return bool(gaps[1:][~gaps[:-1]].mean() >= _MIN_SHARE_WITH_ROWS_BELOW)


def _never_repeats(evidence: Evidence, j: int) -> bool:
    """Whether a label or a date always changes from one known cell to the next, as lost cells would not."""
    values = evidence.consecutive.value(j)
    (places,) = (~np.isnan(values)).nonzero()
    changes = np.diff(values[places])
    column_type = evidence.columns[j].type
    if (changes == 0).any():
        return False
    if isinstance(column_type, Date):
        # The dates of a series move further where more rows lie between them.
        n_rows = np.diff(places)
        follows_the_rows = (
            changes.std() > 0 and n_rows.std() > 0 and abs(np.corrcoef(changes, n_rows)[0, 1]) > 0.3
        )
        is_sorted = (changes > 0).all() or (changes < 0).all()
        return bool(is_sorted and not follows_the_rows and n_rows.std() > 0)
    _, counts = np.unique(values[places], return_counts=True)
    return (
        isinstance(column_type, Levels) and np.square(counts).sum() / len(places) >= _MIN_EXPECTED_REPEATS
    )


def _blank_for_zero(evidence: Evidence) -> Iterator[tuple[int, str]]:
    """The amounts without any zero that add up to another column if their blanks are taken as zeros."""
    amounts = [j for j in evidence.searched if isinstance(evidence.columns[j].type, Number)][:_MAX_TERMS]
    x = evidence.values(amounts)
    gaps = np.isnan(x)
    may_mean_zero = (gaps.sum(0) >= _MIN_BLANKS) & ~(x == 0).any(0)
    if not may_mean_zero.any():
        return
    zero_filled = np.nan_to_num(x)
    for total in range(len(amounts)):
        rows = ~gaps[:, total]
        if rows.sum() < _ROWS_PER_TERM * len(amounts):
            continue
        signs = _signs_of_sum(zero_filled[rows], total)
        step = max(evidence.columns[amounts[k]].resolution for k in (total, *np.flatnonzero(signs)))
        misses = np.abs(zero_filled[rows] @ signs - x[rows, total]) > step * np.abs(signs).sum() / 2 * (
            step < 1
        )
        if np.count_nonzero(signs) > 1 and misses.mean() <= 2 * MAX_BROKEN_SHARE:
            name = quoted(evidence.columns[amounts[total]].name)
            for k in np.flatnonzero(
                may_mean_zero & (signs != 0) & (gaps[rows].sum(0) >= _MIN_BLANKS)
            ).tolist():
                yield amounts[k], f"it seems to be blank for zero, as {name} adds up so"


def _signs_of_sum(x: np.ndarray, total: int) -> np.ndarray:
    """Each column's coefficient (k,) in a regression for one of them, if it is near 1 or -1, and else 0."""
    others = x * (np.arange(x.shape[1]) != total)
    is_kept = np.ones(len(x), bool)
    for _ in range(_TRIMMING_ROUNDS):
        slopes = np.linalg.lstsq(others[is_kept], x[is_kept, total])[0]
        misses = np.abs(others @ slopes - x[:, total])
        is_kept = misses <= np.quantile(misses, 1 - 2 * MAX_BROKEN_SHARE)
    return np.asarray(np.sign(slopes) * (np.abs(np.abs(slopes) - 1) < 0.05))
