"""The search for blanks that are no accident: those that a short condition predicts almost perfectly.

The conditions are a level of another column, another column's being known, a part of a date, a threshold,
and the row's place in time. Of those that pass, each column takes the few that explain most of its blanks.
"""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from conveyor.model.types import Date, Levels, Number
from conveyor.model.types.calendar import CYCLE_DAYS
from conveyor.tables.cells.base import normalise_name
from conveyor.tables.rules.kinds.conditions import (
    MIN_LATE_START,
    Blank,
    Comparison,
    LateStart,
    has_response,
)
from conveyor.tables.rules.search.blank_columns import find_blank_columns
from conveyor.tables.rules.search.evidence import Evidence
from conveyor.tables.rules.search.thresholds import find_thresholds

# Cells alone cannot tell "does not apply here" from "was not measured here". The latter are gaps.
_STUDY_DESIGN = re.compile(
    r"(.* )?(site|cent(er|re)|hospital|clinic|lab|batch|plate|source|study|cohort|dataset|wave|round|visit"
    r"|year|month|week|day|period|country|city|station|sensor|device|instrument|machine|version|form)s?"
    r"( (id|name|code|no|number|type))?"
)
_MAX_LEVELS = 30
_MAX_FOLLOW_UPS = 2000
_MIN_ROWS = 10
_MIN_BLANKS_PER_ANSWER = 3
_MIN_EXPLAINED_SHARE = 0.15
_MAX_RESPONSES_PER_BLANK = 0.02
_SIGNIFICANCE_LEVEL = 1e-4
# Where the premise fails, the field must be known in this share of the rows. It is low because a field may
# be one of several amounts, of which each row has only some.
_MIN_KNOWN_ELSEWHERE = 0.3
# A threshold must explain this many outages. Where a column wanders, as a price does, any one outage lies
# beyond some threshold of it.
_MIN_OUTAGES_PAST_A_THRESHOLD = 5
_MIN_CYCLES = 3


class _Question(NamedTuple):
    """A comparison whose values are still to be chosen among some answers."""

    field: int
    relation: str
    answers: list[float]
    part: str = ""

    def comparison(self, answers: list[float]) -> Comparison:
        return Comparison(self.field, self.relation, answers if self.relation == "in" else [], self.part)


def find_blanks(evidence: Evidence) -> list[Blank]:
    """The rules for the blanks that seem deliberate."""
    gaps = evidence.limits.rows.gaps
    rules = find_blank_columns(evidence)
    is_partly_blank = (
        gaps.any(0) & ~gaps.all(0) & ~np.isin(range(gaps.shape[1]), [r.follow_up for r in rules])
    )
    fields = np.flatnonzero(is_partly_blank & (gaps.sum(0) >= _MIN_ROWS))[:_MAX_FOLLOW_UPS].tolist()
    if not fields:
        return rules
    responses = np.column_stack([has_response(evidence.limits, j) for j in fields])
    premises: dict[int, list[Comparison]] = {j: [*_before_the_start(evidence, j)] for j in fields}
    for j, premise in (
        *_after_answers(evidence, fields, responses),
        *_after_thresholds(evidence, fields, responses),
    ):
        if premise.field != j:
            premises[j].append(premise)

    for j, response in zip(fields, responses.T, strict=True):
        for premise in _fewest(evidence, j, response, premises[j]):
            # A row that skips a whole page leaves the follow-up blank too, and trees would learn from that.
            is_an_answer = premise.relation != "known" and not isinstance(
                evidence.columns[premise.field].type, Date
            )
            reason = f"it seems not to apply where {evidence.writer.in_words(premise)}"
            rules.append(Blank(evidence.writer.blank([premise], j), [premise], j, reason, is_an_answer))
        rules += _late_starts(evidence, j)
    return rules


def _questions(evidence: Evidence) -> Iterator[_Question]:
    for j in evidence.searched:
        column = evidence.columns[j]
        values = evidence.limits.value(j)
        known = values[~np.isnan(values)]
        if isinstance(column.type, Date):
            for part, length in CYCLE_DAYS.items():
                if len(known) > 0 and np.ptp(known) >= _MIN_CYCLES * length:
                    yield _Question(j, "in", np.unique(column.type.part(part, known)).tolist(), part)
        elif j in evidence.encoder.key_fields or (_is_of_the_design(column.name) and not column.is_dummy):
            continue
        elif column.type.is_discrete and len(column.levels) <= _MAX_LEVELS:
            yield _Question(j, "in", column.type.values.tolist())
        elif isinstance(column.type, Number):
            yield _Question(j, "in", [0.0])
        if len(values) - len(known) >= _MIN_ROWS and not isinstance(column.type, Levels):
            yield _Question(j, "known", [math.nan])


def _is_of_the_design(name: str) -> bool:
    return _STUDY_DESIGN.fullmatch(normalise_name(name)) is not None


def _after_answers(
    evidence: Evidence, fields: list[int], responses: np.ndarray
) -> Iterator[tuple[int, Comparison]]:
    """For each field and question, the comparison with all the answers that leave the field blank."""
    outcomes = np.c_[evidence.limits.rows.gaps[:, fields], responses].astype(np.float32)
    for question in _questions(evidence):
        masks = [question.comparison([answer]).is_sure(evidence.limits) for answer in question.answers]
        n_blank, n_responses = np.hsplit(
            np.array(masks, np.float32).reshape(-1, len(outcomes)) @ outcomes, 2
        )
        skips = (n_responses <= _MAX_RESPONSES_PER_BLANK * n_blank) & (n_blank >= _MIN_BLANKS_PER_ANSWER)
        skips &= 2 * n_blank > np.sum(masks, -1)[..., None]
        for k in np.flatnonzero(skips.any(0)).tolist():
            yield fields[k], question.comparison(np.array(question.answers)[skips[:, k]].tolist())


def _after_thresholds(
    evidence: Evidence, fields: list[int], responses: np.ndarray
) -> Iterator[tuple[int, Comparison]]:
    consecutive = evidence.consecutive
    for k, comparison, _, _ in find_thresholds(
        evidence, evidence.limits.rows.gaps[:, fields], responses, is_gap_allowed=True
    ):
        values = consecutive.value(comparison.field)
        steps = np.diff(values[~np.isnan(values)])
        is_time = comparison.field in evidence.encoder.key_fields or _is_of_the_design(
            evidence.columns[comparison.field].name
        )
        gaps = consecutive.rows.gaps[:, fields[k]]
        outages = (gaps & ~np.roll(gaps, 1)).cumsum()[gaps & comparison.is_sure(consecutive)]
        is_sorted = (steps >= 0).all() or (steps <= 0).all()
        if not is_time and (is_sorted or len(np.unique(outages)) >= _MIN_OUTAGES_PAST_A_THRESHOLD):
            yield fields[k], comparison


def _before_the_start(evidence: Evidence, j: int) -> Iterator[Comparison]:
    """The comparison for the time before a field's first value, if the table is one series."""
    encoder = evidence.encoder
    times = encoder.date_fields[:1] if encoder.time_field is None else [encoder.time_field]
    if not times or times == [j] or (encoder.keys is not None and encoder.keys.groups):
        return
    values = evidence.many.value(times[0])
    start = np.nanmin(values[~evidence.many.rows.gaps[:, j]], initial=np.inf)
    if np.isfinite(start) and np.count_nonzero(values < start) >= MIN_LATE_START:
        yield Comparison(times[0], "<", [float(start)])


def _late_starts(evidence: Evidence, j: int) -> list[Blank]:
    keys = evidence.encoder.keys
    if keys is None or not keys.groups or keys.time is None or j in evidence.encoder.key_fields:
        return []
    text = f"{evidence.writer.name(j)} is blank before it starts"
    rule = LateStart(text, [], j, "some groups' series seem to start later").fitted(evidence)
    return [rule] if rule.groups else []


def _fewest(
    evidence: Evidence, j: int, response: np.ndarray, premises: list[Comparison]
) -> Iterator[Comparison]:
    """The premises that explain most of a field's blanks, as long as each adds enough."""
    gaps = evidence.limits.rows.gaps[:, j]
    n_tests = len(evidence.columns) * len(evidence.searched)
    masks = [(premise, premise.is_sure(evidence.limits)) for premise in premises]
    masks = [(premise, mask) for premise, mask in masks if _is_significant(mask, gaps, response, n_tests)]
    unexplained = gaps.copy()
    while masks:
        # Of equally good premises, an answer says more than that another column is known.
        premise, mask = max(
            masks, key=lambda pair: (pair[1] & unexplained).sum() - (pair[0].relation == "known") / 2
        )
        if (mask & unexplained).sum() < max(_MIN_ROWS, _MIN_EXPLAINED_SHARE * gaps.sum()):
            return
        yield premise
        unexplained &= ~mask


def _is_significant(applies: np.ndarray, gaps: np.ndarray, response: np.ndarray, n_tests: int) -> bool:
    """Whether a field is blank where a premise applies, and mostly known elsewhere, beyond chance.

    The statistic is the hypergeometric probability of the 2 × 2 table, as in Fisher's exact test.
    """
    n_explained = np.count_nonzero(applies & gaps)
    n_elsewhere = np.count_nonzero(~applies & ~gaps)
    if np.count_nonzero(applies & response) > _MAX_RESPONSES_PER_BLANK * n_explained:
        return False
    if n_elsewhere < max(_MIN_ROWS / 2, _MIN_KNOWN_ELSEWHERE * np.count_nonzero(~applies)):
        return False
    log_p = _log_binomial(gaps.sum(), n_explained) + _log_binomial((~gaps).sum(), n_elsewhere)
    log_p -= _log_binomial(len(gaps), applies.sum())
    return bool(log_p + math.log(n_tests) < math.log(_SIGNIFICANCE_LEVEL))


def _log_binomial(n: Any, k: Any) -> float:
    return float(gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1))
