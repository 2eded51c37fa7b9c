"""Conditions: what follows from an answer or a threshold, be it a value or a blank."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conveyor.model.column import Column
from conveyor.tables.rules.base import Rule, Settler
from conveyor.tables.rules.limits import Limits

ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_NEGATIONS = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "in": "not in", "not in": "in"}


@dataclass(frozen=True)
class Comparison:
    """A field beside constants.

    Attributes:
        relation: "in" or "not in" any of the values, or "<", "<=", ">" or ">=" the one value.
    """

    field: int
    relation: str
    values: list[float]

    @cached_property
    def negation(self) -> "Comparison":
        return Comparison(self.field, _NEGATIONS[self.relation], self.values)

    def is_decided_by_fill(self, column: Column) -> bool:
        """Whether its field's fill tells if it holds. A quantity's mean hardly ever equals a constant."""
        return self.relation in ORDERS or bool(column.levels)

    def is_sure(self, limits: Limits) -> np.ndarray:
        """A mask (rows,) of the rows in which it holds for any value within the limits."""
        if self.relation in ORDERS:
            least_favourable = limits.end(self.field, is_high=self.relation.startswith("<"))
            return ORDERS[self.relation](least_favourable, self.values[0])
        values = limits.value(self.field)
        is_among = (
            values == self.values[0] if len(self.values) == 1 else (values[:, None] == self.values).any(1)
        )
        return is_among if self.relation == "in" else ~(is_among | np.isnan(values))

    def impose(self, limits: Limits, rows: np.ndarray) -> None:
        """Narrow the limits in the masked rows.

        What "not in" leaves is no interval, and narrows nothing.
        """
        if self.relation == "not in" or not (rows & limits.is_open(self.field)).any():
            return
        step = limits.domain_of(self.field).column.resolution if self.relation in ("<", ">") else 0
        low = None if self.relation.startswith("<") else np.where(rows, min(self.values) + step, np.nan)
        high = None if self.relation.startswith(">") else np.where(rows, max(self.values) - step, np.nan)
        limits.restrict(self.field, low, high)


@dataclass(frozen=True)
class Implication(Rule):
    """A rule that says something of the rows in which all its premises hold."""

    premises: list[Comparison]

    def applies(self, limits: Limits) -> np.ndarray:
        """A mask (rows,) of the rows in which the premises are sure to hold."""
        return _all_are_sure(self.premises, limits)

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

    def needs_settling(self, limits: Limits, completed: Limits) -> np.ndarray:
        needs_settling = super().needs_settling(limits, completed)
        amount = self.conclusion.field
        if self.conclusion.relation != "in" or limits.domain_of(amount).column.levels:
            return needs_settling
        # The mean over both answers suits neither: the employed would get 22 hours, and not 37.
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

    def is_broken(self, limits: Limits) -> np.ndarray:
        return self.applies(limits) & self._has_response(limits) & bool(self.premises)

    def narrow(self, limits: Limits) -> None:
        self._refute_premises(limits, self._has_response(limits))

    def needs_settling(self, limits: Limits, completed: Limits) -> np.ndarray:
        is_misled = limits.rows.gaps[:, self.follow_up] & self.misleads_trees
        return self._has_open_premise(limits) & (is_misled | self.is_broken(completed))

    def settle(self, settler: Settler, rows: np.ndarray) -> None:
        # Whoever skipped the whole page left the follow-up blank too, whatever the answer.
        is_blank = settler.limits.rows.gaps[:, self.follow_up]
        super().settle(settler, rows & ~is_blank)
        for premise in self.premises:
            has_gap = rows & is_blank & settler.limits.is_open(premise.field)
            if has_gap.any():
                settler.settle_without_trees(premise.field, has_gap)

    def _has_open_premise(self, limits: Limits) -> np.ndarray:
        is_open = np.zeros(len(limits), bool)
        for premise in self.premises:
            is_open |= limits.is_open(premise.field)
        return is_open

    def _has_response(self, limits: Limits) -> np.ndarray:
        """A zero amount is no response, since some people enter it where a question does not apply."""
        j = self.follow_up
        values = limits.rows.values[:, j]
        is_known = ~(limits.rows.gaps[:, j] | np.isnan(values))
        return is_known if limits.domain_of(j).column.levels else is_known & (values != 0)


def _all_are_sure(comparisons: Sequence[Comparison], limits: Limits) -> np.ndarray:
    are_sure = comparisons[0].is_sure(limits) if comparisons else np.ones(len(limits), bool)
    for comparison in comparisons[1:]:
        are_sure &= comparison.is_sure(limits)
    return are_sure
