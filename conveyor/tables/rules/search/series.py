"""The search for rules along time."""

import numpy as np

from conveyor.model.types import Date
from conveyor.model.types.quantities import MONTH
from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.kinds.series import MIN_REGULAR_SHARE, Monotone, RegularStep, to_months
from conveyor.tables.rules.search.evidence import Evidence, is_beyond_chance
from conveyor.tables.schema.series import Series

_MIN_STEPS = 15
_SCREENED_ROWS = 100
# The falls, by typos or resets, that a counter may have for each of its rises.
_MAX_FALLS_PER_RISE = 0.005


def find_series_rules(evidence: Evidence) -> list[Rule]:
    """The columns that step regularly, and the others of a panel that never fall or never rise."""
    rows = evidence.consecutive.rows
    as_listed, in_time = Series.as_listed(rows), Series.in_time(rows)
    has_time = evidence.encoder.keys is not None and evidence.encoder.keys.time is not None
    fields = evidence.searched_quantities()
    # Most columns both rise and fall often in their first rows.
    changes = np.diff(rows.values[as_listed.order[:_SCREENED_ROWS]][:, fields], axis=0)
    n_rises, n_falls = (changes > 0).sum(0), (changes < 0).sum(0)
    is_one_way = 2 * np.minimum(n_rises, n_falls) <= np.maximum(n_rises, n_falls)

    rules: list[Rule] = []
    for j, may_step in zip(fields, is_one_way.tolist(), strict=True):
        rule: Rule | None = _regular_step(evidence, as_listed, j) if may_step else None
        if rule is None and has_time and j not in evidence.encoder.key_fields:
            rule = _monotone(evidence, in_time, j, len(fields))
        if rule is not None:
            rules.append(rule)
    return rules


def _changes(series: Series, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The change from each known value (rows,) to its group's next, and the rows that lie between them."""
    values = values[series.order]
    previous, _ = series.neighbours(~np.isnan(values))
    changes = values - series.at(values, previous)
    places = np.flatnonzero(~np.isnan(changes))
    return changes[places], places - previous[places]


def _regular_step(evidence: Evidence, series: Series, j: int) -> RegularStep | None:
    column = evidence.columns[j]
    values = evidence.consecutive.value(j)
    in_months = column.step == MONTH
    changes, distances = _changes(series, to_months(values) if in_months else values)
    if len(changes) < _MIN_STEPS:
        return None
    steps = changes / distances
    step = float(np.sort(steps)[len(steps) // 2])
    if step == 0 or np.isclose(steps, step, rtol=1e-4, atol=0).mean() < MIN_REGULAR_SHARE:
        return None
    if isinstance(column.type, Date) and not in_months:
        step = round(step / column.step) * column.step
    else:
        step = float(f"{step:.9g}")
    return RegularStep(evidence.writer.step(j, step, in_months=in_months), j, step, in_months)


def _monotone(evidence: Evidence, series: Series, j: int, n_tests: int) -> Monotone | None:
    changes, _ = _changes(series, evidence.consecutive.value(j))
    for direction, verb in ((1, "falls"), (-1, "rises")):
        n_with, n_against = (direction * changes > 0).sum(), (direction * changes < 0).sum()
        if n_against <= _MAX_FALLS_PER_RISE * n_with and is_beyond_chance(n_against, n_with / 2, n_tests):
            return Monotone(f"{evidence.writer.name(j)} never {verb}", j, direction)
    return None
