"""Conditions: what follows from an answer or a threshold, be it a value or a blank."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from conveyor.model.column import Column
from conveyor.model.types import Date, Levels, Number
from conveyor.tables.rules.base import Rule, Settler, Training
from conveyor.tables.rules.limits import Limits
from conveyor.tables.rules.program import Program, Span
from conveyor.tables.schema.series import Series

_STEP_IF_UNKNOWN = 1e-9
MIN_LATE_START = 10
"""Fewer blank rows at the start of a series are an outage like any other."""

ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_NEGATIONS = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "in": "not in", "not in": "in"}
_NEGATIONS |= {"known": "blank", "blank": "known"}


@dataclass(frozen=True)
class Comparison:
    """A field beside constants.

    Attributes:
        relation: "in" or "not in" any of the values, or "<", "<=", ">" or ">=" the one value.
            "known" has no values, and holds where the cell is no gap and no zero amount.
        part: if the field is a date, that part of it which is compared, as in `hour(time) < 6`.
    """

    field: int
    relation: str
    values: list[float]
    part: str = ""

    @cached_property
    def negation(self) -> "Comparison":
        return replace(self, relation=_NEGATIONS[self.relation])

    def is_decided_by_fill(self, column: Column) -> bool:
        """Whether its field's fill tells if it holds. A quantity's mean hardly ever equals a constant."""
        return self.relation in ORDERS or bool(column.levels)

    def is_sure(self, limits: Limits) -> np.ndarray:
        """A mask (rows,) of the rows in which it holds for any value within the limits."""
        if self.relation in ("known", "blank"):
            return has_response(limits, self.field) == (self.relation == "known")
        values = limits.value(self.field)
        column_type = limits.domain_of(self.field).column.type
        if self.part and isinstance(column_type, Date):
            values = column_type.part(self.part, values)
        elif self.relation in ORDERS:
            values = limits.end(self.field, is_high=self.relation.startswith("<"))
        if self.relation in ORDERS:
            return ORDERS[self.relation](values, self.values[0])
        is_among = (
            values == self.values[0] if len(self.values) == 1 else (values[:, None] == self.values).any(1)
        )
        return is_among if self.relation == "in" else ~(is_among | np.isnan(values))

    def impose(self, limits: Limits, rows: np.ndarray) -> None:
        """Narrow the limits in the masked rows.

        What "not in" or a part of a date leaves is no interval, and narrows nothing.
        """
        if (
            self.part
            or self.relation not in (*ORDERS, "in")
            or not (rows & limits.is_open(self.field)).any()
        ):
            return
        step = _least_step(limits.domain_of(self.field).column) if self.relation in ("<", ">") else 0
        low = None if self.relation.startswith("<") else np.where(rows, min(self.values) + step, np.nan)
        high = None if self.relation.startswith(">") else np.where(rows, max(self.values) - step, np.nan)
        limits.restrict(self.field, low, high)

    def alternatives(self, row: Limits) -> list[list[Span]]:
        """The ways in which it may hold in one row, as `Program.require_any` takes them."""
        j = self.field
        if self.part or self.relation in ("known", "blank"):
            return [] if self.negation.is_sure(row)[0] else [[]]
        if self.relation == "in":
            return [[Span(j, value, value)] for value in self.values]
        if not row.is_open(j)[0]:
            return [] if self.negation.is_sure(row)[0] else [[]]
        step = 0 if self.relation in ("<=", ">=") else _least_step(row.domain_of(j).column)
        ends = [-np.inf, *sorted(self.values), np.inf]
        spans = [Span(j, low + step, high - step) for low, high in pairwise(ends)]
        if self.relation in ORDERS:
            spans = spans[:1] if self.relation.startswith("<") else spans[1:]
        return [[span] for span in spans if span.low <= span.high]


def _least_step(column: Column) -> float:
    """That from a limit to the first value which passes it."""
    return column.resolution or _STEP_IF_UNKNOWN


def has_response(limits: Limits, j: int) -> np.ndarray:
    """A mask (rows,) of a field's known cells. Some people enter a zero where a question does not apply."""
    values = limits.rows.values[:, j]
    is_known = ~(limits.rows.gaps[:, j] | np.isnan(values))
    column = limits.domain_of(j).column
    return is_known & (values != 0) if isinstance(column.type, Number) and not column.levels else is_known


@dataclass(frozen=True)
class Implication(Rule):
    """A rule that says something of the rows in which all its premises hold."""

    premises: list[Comparison]

    def applies(self, limits: Limits) -> np.ndarray:
        """A mask (rows,) of the rows in which the premises are sure to hold."""
        return _all_are_sure(self.premises, limits)

    def accuses(self, limits: Limits) -> np.ndarray:
        """A breach counts only if the rule was given, or all its premises are about levels.

        What was found to follow from an amount may hold only in the fitted rows.
        """
        are_answers = all(
            isinstance(limits.domain_of(each.field).column.type, Levels) for each in self.premises
        )
        return np.full(len(limits), self.is_given or are_answers)

    def _ways_to_refute(self, row: Limits) -> list[list[Span]]:
        return [way for premise in self.premises for way in premise.negation.alternatives(row)]

    def _refute_premises(self, limits: Limits, rows: np.ndarray) -> None:
        """In rows that contradict the conclusion, the last premise that is left must fail."""
        for premise in self.premises:
            others = [other for other in self.premises if other is not premise]
            premise.negation.impose(limits, rows & _all_are_sure(others, limits))


@dataclass(frozen=True)
class Condition(Implication):
    """Premises and a conclusion, such as `employed == "no" => hours = 0`."""

    conclusion: Comparison

    @property
    def fields(self) -> Sequence[int]:
        return [*(premise.field for premise in self.premises), self.conclusion.field]

    def is_broken(self, limits: Limits) -> np.ndarray:
        return self.applies(limits) & self.conclusion.negation.is_sure(limits)

    def narrow(self, limits: Limits) -> None:
        self.conclusion.impose(limits, self.applies(limits))
        self._refute_premises(limits, self.conclusion.negation.is_sure(limits))

    def candidates(self, j: int) -> Sequence[float]:
        is_listed = (
            self.conclusion.field == j and self.conclusion.relation == "in" and not self.conclusion.part
        )
        return self.conclusion.values if is_listed else ()

    def constrain(self, program: Program, row: Limits) -> None:
        program.require_any([*self._ways_to_refute(row), *self.conclusion.alternatives(row)])

    def needs_settling(self, limits: Limits, completed: Limits) -> np.ndarray:
        needs_settling = super().needs_settling(limits, completed)
        amount = self.conclusion.field
        if self.conclusion.relation != "in" or limits.domain_of(amount).column.levels:
            return needs_settling
        # The premise is settled first, since the mean over both answers suits neither: the employed would
        # get 22 hours, and not 37.
        for premise in self.premises:
            if premise.is_decided_by_fill(limits.domain_of(premise.field).column):
                needs_settling = needs_settling | (limits.is_open(premise.field) & limits.is_open(amount))
        return needs_settling


@dataclass(frozen=True)
class Blank(Implication):
    """Structural missingness: blanks that are deliberate, and are no lost values.

    With premises it is a skip pattern, such as `smokes == "no" => cigarettes is blank`. Without any, it is
    a column of remarks or ticks, such as `notes may be blank`.

    Attributes:
        follow_up: the field that has the blanks.
        reason: for a rule that was found, the evidence as a clause for a message.
        misleads_trees: whether trees may have learnt to tell the premises by that blank.
    """

    follow_up: int
    reason: str = ""
    misleads_trees: bool = False

    @property
    def fields(self) -> Sequence[int]:
        return [*(premise.field for premise in self.premises), self.follow_up]

    @property
    def is_kept_by_calculator(self) -> bool:
        return not (self.premises or self.is_given)

    @property
    def covers_the_column(self) -> bool:
        """Whether all of the field's blanks are deliberate."""
        return not self.premises

    def is_broken(self, limits: Limits) -> np.ndarray:
        return self.applies(limits) & has_response(limits, self.follow_up) & bool(self.premises)

    def narrow(self, limits: Limits) -> None:
        self._refute_premises(limits, has_response(limits, self.follow_up))

    def constrain(self, program: Program, row: Limits) -> None:
        if self.premises and has_response(row, self.follow_up)[0]:
            program.require_any(self._ways_to_refute(row))

    def needs_settling(self, limits: Limits, completed: Limits) -> np.ndarray:
        is_misled = limits.rows.gaps[:, self.follow_up] & self.misleads_trees
        return self._has_open_premise(limits) & (is_misled | self.is_broken(completed))

    def settle(self, settler: Settler, rows: np.ndarray) -> None:
        # A blank follow-up says nothing of a missing answer, since the whole page may have been skipped. So
        # the trees, which may read that blank, are left out.
        is_blank = settler.limits.rows.gaps[:, self.follow_up]
        super().settle(settler, rows & ~is_blank)
        for premise in self.premises:
            has_gap = rows & is_blank & settler.limits.is_open(premise.field)
            if has_gap.any():
                settler.settle_without_trees(premise.field, has_gap)

    def _has_open_premise(self, limits: Limits) -> np.ndarray:
        is_open = np.zeros(len(limits), bool)
        for premise in self.premises:
            if premise.relation != "known":
                is_open |= limits.is_open(premise.field)
        return is_open


@dataclass(frozen=True)
class LateStart(Blank):
    """Blanks before a series starts, in each group of a panel: `price is blank before it starts`.

    Attributes:
        groups, starts: the fit's groups that start late, as hashes in rising order, and their first times.
    """

    groups: list[int] = field(default_factory=list)
    starts: list[float] = field(default_factory=list)

    @property
    def covers_the_column(self) -> bool:
        return False

    def fitted(self, training: Training) -> "LateStart":
        """The rule for the groups whose first outage is far longer than any later one."""
        rows = training.consecutive.rows
        series = Series.in_time(rows)
        if rows.panel_index is None or len(series.order) == 0:
            return self
        gaps = rows.gaps[series.order, self.follow_up]
        previous, following = series.neighbours(~gaps)
        lengths = (following - previous - 1)[(previous >= 0) & (following >= 0) & gaps]
        firsts = np.flatnonzero(series.starts_group & gaps & (following >= 0))
        min_length = 1 if self.is_given else max(MIN_LATE_START, 2 * lengths.max(initial=0))
        firsts = firsts[following[firsts] - firsts >= min_length]
        groups = rows.panel_index.groups[series.order[firsts]]
        return replace(self, groups=groups.tolist(), starts=series.times[following[firsts]].tolist())

    def applies(self, limits: Limits) -> np.ndarray:
        index = limits.rows.panel_index
        if index is None or not self.groups:
            return np.zeros(len(limits), bool)
        places = np.searchsorted(self.groups, index.groups).clip(max=len(self.groups) - 1)
        return (np.array(self.groups)[places] == index.groups) & (
            index.times < np.array(self.starts)[places]
        )


def _all_are_sure(comparisons: Sequence[Comparison], limits: Limits) -> np.ndarray:
    are_sure = comparisons[0].is_sure(limits) if comparisons else np.ones(len(limits), bool)
    for comparison in comparisons[1:]:
        are_sure &= comparison.is_sure(limits)
    return are_sure
