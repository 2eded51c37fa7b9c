"""Finding the value of a quantity up to which something always happens, and past which it soon does not."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from conveyor.model.types import Number
from conveyor.tables.rules.kinds.conditions import Comparison
from conveyor.tables.rules.kinds.linear import MAX_BROKEN_SHARE
from conveyor.tables.rules.search.evidence import Evidence

# A quick screen: the event must happen in all but one of the rows with a quantity's most extreme values.
_SCREENED_ROWS = 10
# Just past a threshold, many of the next rows must differ. A slow change is a trend, and is no rule.
_ROWS_PAST_THRESHOLD = 20
_MIN_DIFFERING_PAST_THRESHOLD = 8
# The widest step between values at a threshold, in usual steps. A wider one only parts two clusters.
_MAX_GAP_IN_STEPS = 15
# The last few rows before a threshold may agree with it by chance, so a rounder number may exclude them.
_DOUBTFUL_ROWS = 3


class Threshold(NamedTuple):
    """A comparison under which an event nearly always happens.

    Attributes:
        event: its index.
        fails: (rows,), in the order of the quantity, for the rows in which the event is known.
        n_rows: how many of those rows, from the first on, satisfy the comparison.
    """

    event: int
    comparison: Comparison
    fails: np.ndarray
    n_rows: int


def find_thresholds(
    evidence: Evidence, happens: np.ndarray, fails: np.ndarray, *, is_gap_allowed: bool = False
) -> Iterator[Threshold]:
    """The thresholds of some events.

    Args:
        happens, fails: (searched rows, events), masks of where each event does and does not happen.
        is_gap_allowed: whether a threshold may lie between two clusters of the quantity.
    """
    is_often_failing = fails.sum(0) > 0.25 * (happens | fails).sum(0)
    for j in evidence.searched_quantities(Number):
        values = evidence.limits.value(j)
        ascending = values.argsort()[: np.count_nonzero(~np.isnan(values))]
        for sign, order in () if evidence.columns[j].levels else ((1, ascending), (-1, ascending[::-1])):
            first = order[:_SCREENED_ROWS]
            is_promising = is_often_failing & (fails[first].sum(0) <= 1) & (happens[first].sum(0) > 1)
            for k in np.flatnonzero(is_promising).tolist():
                rows = order[happens[order, k] | fails[order, k]]
                course = _Course(j, sign, sign * values[rows], fails[rows, k])
                n_rows = _rows_before_threshold(
                    course, np.inf if is_gap_allowed else evidence.columns[j].resolution
                )
                if n_rows >= _SCREENED_ROWS:
                    yield Threshold(k, _threshold(course, n_rows), course.fails, n_rows)


class _Course(NamedTuple):
    """Whether an event fails in each row, in the order of `values`, which are sign · field."""

    field: int
    sign: int
    values: np.ndarray
    fails: np.ndarray


def _rows_before_threshold(course: _Course, resolution: float) -> int:
    """How many of the first rows agree before a sharp change. It is zero if there is none."""
    _, _, values, fails = course
    steps = np.diff(values)
    ends = np.flatnonzero(steps > 0)
    if len(ends) == 0:
        return 0
    gains = np.cumsum(1 - fails / MAX_BROKEN_SHARE / 2)
    n_rows = int(ends[gains[ends].argmax()]) + 1
    # If the first rows all have one value, the condition is that value, and no threshold.
    if values[0] == values[n_rows - 1]:
        return 0
    usual_step = (values[-len(values) // 10] - values[len(values) // 10]) / (0.8 * len(values))
    if steps[n_rows - 1] > max(1.5 * resolution, _MAX_GAP_IN_STEPS * usual_step):
        return 0
    # All the rows of the next value count, since their order is arbitrary.
    stop = values.searchsorted(values[min(n_rows + _ROWS_PAST_THRESHOLD, len(values)) - 1], "right")
    is_sharp = fails[n_rows:stop].mean() >= _MIN_DIFFERING_PAST_THRESHOLD / _ROWS_PAST_THRESHOLD
    return n_rows if is_sharp and stop - n_rows >= _SCREENED_ROWS else 0


def _threshold(course: _Course, n_rows: int) -> Comparison:
    """The comparison that holds in the first rows of sign · field, at the roundest likely number."""
    j, sign, values, _ = course
    sure, last, beyond = values[n_rows - 1 - _DOUBTFUL_ROWS], values[n_rows - 1], values[n_rows]
    power = math.floor(math.log10(max(abs(sure), abs(beyond)))) + 1
    while True:
        threshold = round(math.floor(round(beyond / 10.0**power, 9)) * 10.0**power, max(0, -power))
        if threshold >= sure:
            break
        power -= 1
    is_strict = threshold == beyond or sure < threshold < last or (threshold > last and sign > 0)
    relation = ("<" if sign > 0 else ">") + ("" if is_strict else "=")
    return Comparison(j, relation, [sign * threshold + 0.0])
