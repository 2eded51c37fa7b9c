"""The search for rules along time."""

import numpy as np

from conveyor.model.types import Date, calendar
from conveyor.model.types.quantities import MONTH
from conveyor.tables.cells.base import counted
from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.kinds.series import Hold, Monotone
from conveyor.tables.rules.kinds.steps import MIN_REGULAR_SHARE, RegularStep
from conveyor.tables.rules.search.evidence import Evidence, is_beyond_chance
from conveyor.tables.schema.series import Series

_MIN_STEPS = 15
_SCREENED_ROWS = 100
# The falls, by typos or resets, that a counter may have for each of its rises.
_MAX_FALLS_PER_RISE = 0.005

_OUTAGE_LENGTHS = (1, 2, 3, 5, 10, 20, 50, 100, 200, 500)
# A column that never changes within a group is the smoother's to fill.
_MIN_CHANGES = 3
_MIN_HOLDS = 30
_MIN_HOLD_SHARE = 0.97
# A column that rests at one value, as rain does at zero, does not move in steps.
_MAX_COMMONEST_SHARE = 0.9


def find_series_rules(evidence: Evidence) -> list[Rule]:
    """The columns that step regularly, and the others of a panel that never fall, never rise or hold."""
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
        elif has_time and j not in evidence.encoder.key_fields:
            rules += _hold(evidence, in_time, j)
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
    months = calendar.months_of(calendar.to_local(values, column.zone))
    changes, distances = _changes(series, months if in_months else values)
    if len(changes) < _MIN_STEPS:
        return None
    steps = changes / distances
    step = float(np.sort(steps)[len(steps) // 2])
    if isinstance(column.type, Date) and not in_months:
        step = round(step / column.step) * column.step
    else:
        step = float(f"{step:.9g}")
    if step == 0:
        return None
    rule = RegularStep(evidence.writer.step(j, step, in_months=in_months), j, step, in_months).fitted(
        evidence
    )
    return rule if rule.regular_share(evidence.consecutive) >= MIN_REGULAR_SHARE else None


def _hold(evidence: Evidence, series: Series, j: int) -> list[Hold]:
    """The rule for the longest outages in which a value nearly always equals two equal neighbours."""
    values = evidence.consecutive.value(j)[series.order]
    changes, _ = _changes(series, evidence.consecutive.value(j))
    if np.count_nonzero(changes) < _MIN_CHANGES:
        return []
    group = series.starts_group.cumsum()
    reach = 0
    for n_rows in _OUTAGE_LENGTHS:
        before = np.flatnonzero(
            (values[: -n_rows - 1] == values[n_rows + 1 :]) & (group[: -n_rows - 1] == group[n_rows + 1 :])
        )
        between = values[before + (n_rows + 1) // 2]
        neighbours = values[before][~np.isnan(between)]
        if (
            len(neighbours) < _MIN_HOLDS
            or np.mean(neighbours == between[~np.isnan(between)]) < _MIN_HOLD_SHARE
        ):
            break
        if (
            np.unique(neighbours, return_counts=True)[1].max() > _MAX_COMMONEST_SHARE * len(neighbours)
            and not reach
        ):
            break
        reach = n_rows
    text = f"{evidence.writer.name(j)} holds across {counted(reach, 'row')}"
    return [Hold(text, j, reach)] if reach else []


def _monotone(evidence: Evidence, series: Series, j: int, n_tests: int) -> Monotone | None:
    changes, _ = _changes(series, evidence.consecutive.value(j))
    for direction, verb in ((1, "falls"), (-1, "rises")):
        n_with, n_against = (direction * changes > 0).sum(), (direction * changes < 0).sum()
        if n_against <= _MAX_FALLS_PER_RISE * n_with and is_beyond_chance(n_against, n_with / 2, n_tests):
            return Monotone(f"{evidence.writer.name(j)} never {verb}", j, direction)
    return None
