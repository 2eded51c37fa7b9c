"""The search for conditions: answers and thresholds that fix another column's value."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from conveyor.model.types import Date, Number
from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.kinds.conditions import Comparison, Condition
from conveyor.tables.rules.kinds.linear import MAX_BROKEN_SHARE
from conveyor.tables.rules.search.evidence import Evidence, is_beyond_chance
from conveyor.tables.rules.search.lookups import Cluster, independent_rows
from conveyor.tables.rules.search.thresholds import find_thresholds

_MAX_CONDITIONS = 30
_MAX_LEVELS = 30
_MIN_ROWS = 20
# An amount has a special value, such as zero, if this share of its cells have it.
_MIN_SPECIAL_SHARE = 0.05
# Two categories often go together without any rule, and so do the zeros of two sparse amounts. Such weak
# evidence needs more rows that chance would have broken, and allows fewer exceptions among them.
_MIN_CHANCE_FOR_LEVELS = 0.35
_MIN_EXPECTED_FOR_LEVELS = 50
_MIN_EXPECTED_IF_SPARSE = 120
_MAX_BROKEN_SHARE_IF_WEAK = 0.004
# An amount is sparse if, without the premise, less than the first share of its cells differ from its
# special value. Below the second share, no condition is proposed for it.
_SPARSE_SHARE = 0.5
_TOO_SPARSE_SHARE = 0.15
_MIN_EXPECTED_FOR_THRESHOLD = 30


class _Event(NamedTuple):
    """That a field has a value."""

    field: int
    value: float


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
        if isinstance(column.type, Date) or len(column.levels) > _MAX_LEVELS:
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
    happens = x == np.array([event.value for event in events], float)
    return happens, ~happens & ~np.isnan(x)


class _Counts(NamedTuple):
    """The 2 × 2 tables of some conditions: all rows, and those that have the premise."""

    n_known: np.ndarray
    n_failing: np.ndarray
    n_rows: np.ndarray
    n_broken: np.ndarray

    @property
    def n_expected(self) -> np.ndarray:
        """How many rows would break each condition by chance."""
        return self.n_rows * self.n_failing / np.maximum(self.n_known, 1)

    @property
    def failing_elsewhere(self) -> np.ndarray:
        """The share of the rows without the premise that lack the conclusion."""
        return (self.n_failing - self.n_broken) / np.maximum(self.n_known - self.n_rows, 1)

    def are_strong(self, has_levels: np.ndarray, n_tests: int) -> np.ndarray:
        n_expected = self.n_expected
        chance = self.n_failing / np.maximum(self.n_known, 1)
        is_nearly_exact = self.n_broken <= _MAX_BROKEN_SHARE_IF_WEAK * n_expected
        suits_levels = (
            is_nearly_exact & (chance >= _MIN_CHANCE_FOR_LEVELS) & (n_expected >= _MIN_EXPECTED_FOR_LEVELS)
        )
        suits_amounts = np.where(
            self.failing_elsewhere >= _SPARSE_SHARE,
            self.n_broken <= MAX_BROKEN_SHARE * np.minimum(self.n_rows, 2 * n_expected),
            is_nearly_exact
            & (self.failing_elsewhere >= _TOO_SPARSE_SHARE)
            & (n_expected >= _MIN_EXPECTED_IF_SPARSE),
        )
        # Where chance is high, the binomial's tail is much thinner than Poisson's.
        as_poisson = -self.n_rows * np.log1p(-np.minimum(chance, 0.9))
        is_significant = (self.n_rows >= _MIN_ROWS) & is_beyond_chance(self.n_broken, as_poisson, n_tests)
        return np.where(has_levels, suits_levels, suits_amounts) & is_significant


def _have_levels(evidence: Evidence, events: list[_Event]) -> np.ndarray:
    """A mask of the events that are a level, as opposed to an amount's zero."""
    return np.array([_is_level(evidence, event) for event in events], bool)


def _is_level(evidence: Evidence, event: _Event) -> bool:
    column = evidence.columns[event.field]
    is_zero_count = event.value == 0 and isinstance(column.type, Number) and len(column.levels) > 2
    return bool(column.levels) and not is_zero_count


def _after_answers(evidence: Evidence, events: list[_Event]) -> Iterator[_Finding]:
    happens, fails = (mask.astype(np.float32) for mask in _indicators(evidence, events))
    n_broken = happens.T @ fails
    n_rows = happens.T @ happens + n_broken
    premises, conclusions = np.nonzero(n_broken <= MAX_BROKEN_SHARE * n_rows)
    counts = _Counts(
        n_known=(happens + fails).sum(0)[conclusions],
        n_failing=fails.sum(0)[conclusions],
        n_rows=n_rows[premises, conclusions],
        n_broken=n_broken[premises, conclusions],
    )
    strengths = counts.n_expected.tolist()
    for k in np.flatnonzero(
        counts.are_strong(_have_levels(evidence, events)[conclusions], len(events) ** 2)
    ):
        (j, answer), conclusion = events[premises[k]], events[conclusions[k]]
        if j != conclusion.field:
            yield _Finding(strengths[k], Comparison(j, "in", [answer]), conclusion)


def _after_thresholds(evidence: Evidence, events: list[_Event]) -> Iterator[_Finding]:
    n_tests = 2 * len(evidence.searched) * len(events)
    for k, comparison, fails, n_rows in find_thresholds(evidence, *_indicators(evidence, events)):
        counts = _Counts(*map(np.array, (len(fails), fails.sum(), n_rows, fails[:n_rows].sum())))
        is_level = _is_level(evidence, events[k])
        # A level must be defined by the threshold. One that only goes with large values is a trend.
        is_sure = counts.failing_elsewhere >= 1 - _MAX_BROKEN_SHARE_IF_WEAK / 2 or not is_level
        is_sure &= counts.n_expected >= _MIN_EXPECTED_FOR_THRESHOLD and comparison.field != events[k].field
        if is_sure and counts.are_strong(np.array(is_level), n_tests):
            yield _Finding(float(counts.n_expected), comparison, events[k])


def _holds_in(finding: _Finding, evidence: Evidence, rows: np.ndarray) -> bool:
    """Whether a finding is still strong in a mask of the searched rows."""
    happens, fails = (mask[rows, 0] for mask in _indicators(evidence, [finding.conclusion]))
    applies = finding.premise.is_sure(evidence.limits)[rows] & (happens | fails)
    counts = _Counts((happens | fails).sum(), fails.sum(), applies.sum(), fails[applies].sum())
    return bool(counts.are_strong(np.array(_is_level(evidence, finding.conclusion)), 1))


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
    equality = Comparison(conclusion.field, "in", [conclusion.value])
    return Condition(
        f"{writer.comparison(premise)} => {writer.comparison(equality, '=')}", [premise], equality
    )
