"""The search for conditions: answers and thresholds that fix another column's value, or leave it blank."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from conveyor.tables.cells.base import normalise_name, quoted
from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.kinds.conditions import Blank, Comparison, Condition
from conveyor.tables.rules.kinds.linear import MAX_BROKEN_SHARE
from conveyor.tables.rules.search.evidence import Evidence, is_beyond_chance
from conveyor.tables.rules.search.lookups import Cluster, independent_rows

_MAX_CONDITIONS = 30
_MAX_LEVELS = 30
_MIN_ROWS = 20
# An amount has a special value, such as zero, if this share of its cells have it.
_MIN_SPECIAL_SHARE = 0.05
# Two categories often go together without any rule, so that chance must have broken theirs this often.
_MIN_CHANCE_FOR_LEVELS = 0.35
_MIN_EXPECTED_FOR_LEVELS = 50
# Just past a threshold, so many of the next rows must differ. A slow change is a trend, and is no rule.
_ROWS_PAST_THRESHOLD = 20
_MIN_DIFFERING_PAST_THRESHOLD = 8
# So many rows before a threshold may agree with it by chance.
_DOUBTFUL_ROWS = 3
# What one period did not measure is missing, and is no blank.
_PERIOD_NAME = re.compile(r"t|time|timestamp|hour|day|week|month|quarter|year|visit|wave|round|period")


class _Event(NamedTuple):
    """That a field has a value, or with None that it is blank."""

    field: int
    value: float | None


class _Finding(NamedTuple):
    strength: float
    premise: Comparison
    conclusion: _Event


def find_conditions(evidence: Evidence, known: list[Rule], clusters: list[Cluster]) -> list[Rule]:
    """The conditions that follow neither from each other, nor from a `known` rule about both columns."""
    events = _common_events(evidence)
    findings = [*_after_answers(evidence, events), *_after_thresholds(evidence, events)]
    related = [set(rule.fields) for rule in known]
    accepted: list[_Finding] = []
    for finding in sorted(findings, key=lambda finding: -finding.strength):
        fields = {finding.premise.field, finding.conclusion.field}
        if any(fields <= others for others in related) or _follows(finding, accepted, evidence):
            continue
        rows = independent_rows(clusters, fields, len(evidence.limits))
        if rows.all() or _holds_in(finding, evidence, rows):
            accepted.append(finding)
        if len(accepted) == _MAX_CONDITIONS:
            break
    return [_as_rule(evidence, premise, conclusion) for premise, conclusion in _merged(accepted)]


def _common_events(evidence: Evidence) -> list[_Event]:
    """The levels, and the special values of amounts, that enough rows have and enough rows lack."""
    events = []
    for j in evidence.searched:
        column = evidence.columns[j]
        if column.kind == "date" or len(column.levels) > _MAX_LEVELS:
            continue
        values = evidence.limits.value(j)
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        is_common = (counts >= _MIN_ROWS) & (counts <= counts.sum() - _MIN_ROWS / 2)
        if not column.levels:
            is_special = (distinct == 0) | (counts > 3 * np.sort(np.r_[0, 0, counts])[-2])
            is_common &= is_special & (counts >= _MIN_SPECIAL_SHARE * counts.sum())
        events += [_Event(j, value) for value in distinct[is_common].tolist()]
    return events


def _indicators(evidence: Evidence, events: list[_Event]) -> tuple[np.ndarray, np.ndarray]:
    """Masks (rows, events) of the rows in which each event happens, and of those in which it does not."""
    fields = [event.field for event in events]
    x = evidence.values(fields)
    is_blank = np.array([event.value is None for event in events], bool)
    values = np.array([event.value for event in events], float)
    happens = np.where(is_blank, evidence.limits.rows.gaps[:, fields], x == values)
    return happens, ~happens & ~np.isnan(x)


def _is_strong(
    n_rows: np.ndarray, n_broken: np.ndarray, chance: np.ndarray, has_levels: np.ndarray, n_tests: int
) -> np.ndarray:
    """Whether conditions hold in so many rows, where a row would break them with some `chance`."""
    n_expected = n_rows * chance
    is_telling = (chance >= _MIN_CHANCE_FOR_LEVELS) & (n_expected >= _MIN_EXPECTED_FOR_LEVELS)
    is_strong = (
        (n_rows >= _MIN_ROWS) & (n_broken <= MAX_BROKEN_SHARE * n_expected) & (is_telling | ~has_levels)
    )
    # Where chance is high, the binomial's tail is much thinner than Poisson's.
    as_poisson = -n_rows * np.log1p(-np.minimum(chance, 0.9))
    return is_strong & is_beyond_chance(n_broken, as_poisson, n_tests)


def _have_levels(evidence: Evidence, events: list[_Event]) -> np.ndarray:
    """A mask of the events that are a level, as opposed to an amount's zero or a blank."""
    return np.array([_is_level(evidence, event) for event in events], bool)


def _is_level(evidence: Evidence, event: _Event) -> bool:
    column = evidence.columns[event.field]
    is_zero_count = event.value == 0 and column.kind in ("integer", "number") and len(column.levels) > 2
    return bool(column.levels) and event.value is not None and not is_zero_count


def _after_answers(evidence: Evidence, events: list[_Event]) -> Iterator[_Finding]:
    happens, fails = (mask.astype(np.float32) for mask in _indicators(evidence, events))
    n_broken = happens.T @ fails
    n_rows = happens.T @ happens + n_broken
    chance = fails.sum(0) / (happens + fails).sum(0)
    premises, conclusions = np.nonzero(n_broken <= MAX_BROKEN_SHARE * n_rows)
    n_rows, n_broken, chance = (
        n_rows[premises, conclusions],
        n_broken[premises, conclusions],
        chance[conclusions],
    )
    has_levels = _have_levels(evidence, events)[conclusions]
    for k in np.flatnonzero(_is_strong(n_rows, n_broken, chance, has_levels, len(events) ** 2)):
        (j, answer), conclusion = events[premises[k]], events[conclusions[k]]
        if j != conclusion.field and answer is not None:
            yield _Finding(float(n_rows[k] * chance[k]), Comparison(j, "in", [answer]), conclusion)


def _after_thresholds(evidence: Evidence, events: list[_Event]) -> Iterator[_Finding]:
    n_gaps = evidence.limits.rows.gaps.sum(0)
    events = events + [_Event(j, None) for j in evidence.searched if n_gaps[j] >= _MIN_ROWS]
    happens, fails = _indicators(evidence, events)
    chances = fails.sum(0) / (happens | fails).sum(0)
    has_levels = _have_levels(evidence, events)
    fields = [
        j for j in evidence.searched_quantities("number", "integer") if not evidence.columns[j].levels
    ]
    for j in fields:
        values = evidence.limits.value(j)
        ascending = values.argsort()[: np.count_nonzero(~np.isnan(values))]
        for sign, order in ((1, ascending), (-1, ascending[::-1])):
            first = order[: _MIN_ROWS + _DOUBTFUL_ROWS]
            is_promising = (fails[first].sum(0) <= _DOUBTFUL_ROWS) & (chances > 0.25)
            for k in np.flatnonzero(is_promising & (fails[first[: _MIN_ROWS // 2]].sum(0) <= 1)).tolist():
                if events[k].field == j or (events[k].value is None and _is_period(evidence, j)):
                    continue
                rows = order[happens[order, k] | fails[order, k]]
                n_rows = _rows_before_threshold(sign * values[rows], fails[rows, k])
                n_broken = fails[rows[:n_rows], k].sum()
                if n_rows and _is_strong(
                    np.array(n_rows), n_broken, chances[k], has_levels[k], 2 * len(fields) * len(events)
                ):
                    premise = _threshold(j, sign, sign * values[rows], n_rows)
                    yield _Finding(n_rows * chances[k], premise, events[k])


def _is_period(evidence: Evidence, j: int) -> bool:
    """Whether a field is a time, or rises with the rows as a time does."""
    values = evidence.consecutive.value(j)
    is_sorted = (np.diff(values[~np.isnan(values)]) >= 0).all()
    is_named = _PERIOD_NAME.fullmatch(normalise_name(evidence.columns[j].name))
    return bool(is_sorted or is_named) or j in evidence.encoder.key_fields


def _rows_before_threshold(values: np.ndarray, fails: np.ndarray) -> int:
    """How many of these rows, sorted by value, agree before a sharp change. It is zero if there is none."""
    gains = np.cumsum(1 - fails / MAX_BROKEN_SHARE / 2)
    ends = np.flatnonzero(np.diff(values) > 0)
    if len(ends) == 0:
        return 0
    n_rows = int(ends[gains[ends].argmax()]) + 1
    # Rows of one value are a matter for an answer.
    is_range = values[0] < values[n_rows - 1]
    # All the rows of the next value count, since their order is arbitrary.
    stop = values.searchsorted(values[min(n_rows + _ROWS_PAST_THRESHOLD, len(values)) - 1], "right")
    is_sharp = fails[n_rows:stop].mean() >= _MIN_DIFFERING_PAST_THRESHOLD / _ROWS_PAST_THRESHOLD
    return n_rows if is_range and is_sharp and stop - n_rows >= _MIN_ROWS / 2 else 0


def _threshold(j: int, sign: int, values: np.ndarray, n_rows: int) -> Comparison:
    """The comparison that holds in the first rows of sign · field, at the roundest likely number."""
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


def _holds_in(finding: _Finding, evidence: Evidence, rows: np.ndarray) -> bool:
    """Whether a finding is still strong in a mask of the searched rows."""
    happens, fails = (mask[rows, 0] for mask in _indicators(evidence, [finding.conclusion]))
    applies = finding.premise.is_sure(evidence.limits)[rows] & (happens | fails)
    chance = fails.sum() / max(1, (happens | fails).sum())
    has_levels = _have_levels(evidence, [finding.conclusion])[0]
    return bool(_is_strong(applies.sum(), fails[applies].sum(), chance, has_levels, 1))


def _follows(finding: _Finding, accepted: list[_Finding], evidence: Evidence) -> bool:
    """Whether a chain of accepted conditions says the same, or one of them does when read backwards."""
    premise = finding.premise
    reached: set[_Event] = set()
    n_reached = -1
    while len(reached) > n_reached:
        n_reached = len(reached)
        reached |= {
            other.conclusion
            for other in accepted
            if other.premise == premise
            or (
                other.premise.relation == "in"
                and _Event(other.premise.field, other.premise.values[0]) in reached
            )
        }
    are_binary = all(
        len(evidence.columns[j].levels) == 2 for j in (premise.field, finding.conclusion.field)
    )
    is_contrapositive = are_binary and any(
        (other.premise.field, other.conclusion.field) == (finding.conclusion.field, premise.field)
        and other.premise.values != [finding.conclusion.value]
        and [other.conclusion.value] != premise.values
        for other in accepted
    )
    return finding.conclusion in reached or is_contrapositive


def _merged(findings: list[_Finding]) -> Iterator[tuple[Comparison, _Event]]:
    """The findings, with the answers to one question that have the same conclusion as one premise."""
    answers: dict[tuple[int, _Event], list[float]] = defaultdict(list)
    for _, premise, conclusion in findings:
        if premise.relation == "in":
            answers[premise.field, conclusion] += premise.values
        else:
            yield premise, conclusion
    for (j, conclusion), values in answers.items():
        yield Comparison(j, "in", sorted(values)), conclusion


def _as_rule(evidence: Evidence, premise: Comparison, conclusion: _Event) -> Rule:
    writer = evidence.writer
    if conclusion.value is not None:
        equality = Comparison(conclusion.field, "in", [conclusion.value])
        return Condition(
            f"{writer.comparison(premise)} => {writer.comparison(equality, '=')}", [premise], equality
        )
    name = quoted(evidence.columns[premise.field].name)
    reason = f"it seems not to apply where {name} {premise.relation} {premise.values[0]:g}"
    return Blank(
        writer.blank([premise], conclusion.field), [premise], conclusion.field, reason, misleads_trees=True
    )
