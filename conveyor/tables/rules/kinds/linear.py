"""Linear rules: sums, orders and other inequalities, and dummies of which one is set."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from conveyor.model.column import Column
from conveyor.model.types import Date, Number
from conveyor.tables.rules.base import Interval, Rule, Settler, Training
from conveyor.tables.rules.kinds.differences import Difference
from conveyor.tables.rules.limits import Limits
from conveyor.tables.rules.program import Program

# Tolerances, relative to the size of the terms. A table may have been computed, or stored, in float32.
_SUM_PRECISION = 3e-7
_ORDER_PRECISION = 1e-13
MAX_BROKEN_SHARE = 0.01
"""A rule may be broken in this share of the rows, by typos, and still count as holding."""


def coarsest_first(fields: Iterable[int], columns: Sequence[Column]) -> list[int]:
    """Fields in the order to round them in, so that the finer ones can make up for the coarser."""
    return sorted(fields, key=lambda j: _fineness(columns[j]))


def fits_as_well(tight: Rule, loose: Rule, limits: Limits) -> bool:
    """Whether the rows need no looser form of a rule.

    The rows that keep only the loose form must be few, or no more than those that break both forms.
    """
    n_broken = loose.is_broken(limits).sum()
    n_complete = np.count_nonzero(tight.count_open(limits) == 0)
    return bool(tight.is_broken(limits).sum() - n_broken <= max(n_broken, MAX_BROKEN_SHARE * n_complete))


def _fineness(column: Column) -> tuple[bool, float]:
    """Columns of a few values come first, and then those with the fewest decimals."""
    return not column.levels, (column.places or 0) + (type(column.type) is Number)


@dataclass(frozen=True)
class Linear(Rule):
    """A rule about Σ coefficients · x[members] - constant, which it handles by interval arithmetic."""

    members: list[int]
    coefficients: list[float]
    constant: float

    @property
    def fields(self) -> Sequence[int]:
        return self.members

    @property
    def _terms(self) -> dict[int, float]:
        return dict(zip(self.members, self.coefficients, strict=True))

    def _least_terms(self, limits: Limits, sign: int) -> list[np.ndarray]:
        """The least that each term can be, with all coefficients multiplied by the sign."""
        return [
            sign * coefficient * limits.end(j, is_high=sign * coefficient < 0)
            for j, coefficient in zip(self.members, self.coefficients, strict=True)
        ]

    def _exceeds(self, limits: Limits, sign: int, slack: float, precision: float) -> np.ndarray:
        """A mask of the rows in which sign · (sum - constant) must pass `slack` beyond any rounding."""
        terms = self._least_terms(limits, sign)
        excess = sum(terms[1:], terms[0]) - (sign * self.constant + slack)
        exceeds = excess > 0
        if np.count_nonzero(exceeds):
            exceeds = excess > precision * sum(map(np.abs, terms))
        return exceeds

    def _narrow_from_above(self, limits: Limits, sign: int, slack: float) -> None:
        """Narrow the limits so that sign · (sum - constant) can be at most `slack`."""
        terms = np.array(self._least_terms(limits, sign))
        is_unlimited = np.isinf(terms)
        terms[is_unlimited] = 0
        room = sign * self.constant + slack - terms.sum(0)
        n_unlimited = is_unlimited.sum(0)
        for k, j in enumerate(self.members):
            if j not in limits.open_fields():
                continue
            coefficient = sign * self.coefficients[k]
            limit = np.where(n_unlimited > is_unlimited[k], np.nan, (room + terms[k]) / coefficient)
            limits.restrict(j, *((None, limit) if coefficient > 0 else (limit, None)))


@dataclass(frozen=True)
class Sum(Linear):
    """A linear equation, such as `total = a + b`.

    Attributes:
        tolerance: how far the rounding of the cells may leave the two sides apart.
        is_projected: whether the calculator's own `Relations` keep it, as they do on plain tensors.
    """

    tolerance: float = 0.0
    is_projected: bool = False

    @property
    def is_kept_by_calculator(self) -> bool:
        return self.is_projected

    @property
    def precedence(self) -> int:
        return int(self.tolerance > 0)

    def constrain(self, program: Program, row: Limits) -> None:
        program.require(self._terms, self.constant - self.tolerance, self.constant + self.tolerance)

    def fitted(self, training: Training) -> "Sum":
        limits = training.limits
        steps = [limits.domain_of(j).column.resolution for j in self.members]
        rounded = replace(self, tolerance=float(np.abs(self.coefficients) @ steps / 2))
        exact = replace(self, tolerance=0.0)
        return exact if fits_as_well(exact, rounded, limits) else rounded

    def is_broken(self, limits: Limits) -> np.ndarray:
        return self._exceeds(limits, 1, self.tolerance, _SUM_PRECISION) | self._exceeds(
            limits, -1, self.tolerance, _SUM_PRECISION
        )

    def accuses(self, limits: Limits) -> np.ndarray:
        """A found sum with factors, such as 365 days a year, is itself rounded, so a near miss is none."""
        if self.is_given or set(map(abs, self.coefficients)) == {1}:
            return super().accuses(limits)
        return replace(self, tolerance=2 * self.tolerance).is_broken(limits)

    def narrow(self, limits: Limits) -> None:
        for j, solution in self._solutions(limits).items():
            limits.settle(j, solution)
        for sign in (1, -1):
            self._narrow_from_above(limits, sign, self.tolerance)

    def intervals(self, limits: Limits, level: float) -> dict[int, Interval]:
        margins = self.tolerance / np.abs(self.coefficients)
        pairs = zip(self._solutions(limits).items(), margins, strict=True)
        return {j: (solution - margin, solution + margin) for (j, solution), margin in pairs}

    def _solutions(self, limits: Limits) -> dict[int, np.ndarray]:
        """Each member's value (rows,) by the others, which is NaN where one of those is unknown."""
        terms = np.array([limits.value(j) for j in self.members]) * np.array(self.coefficients)[:, None]
        is_unknown = np.isnan(terms)
        terms[is_unknown] = 0
        rest = self.constant - terms.sum(0) + terms
        solutions = np.where(is_unknown.sum(0) > is_unknown, np.nan, rest)
        return dict(zip(self.members, solutions / np.array(self.coefficients)[:, None], strict=True))


@dataclass(frozen=True)
class OneOf(Sum):
    """Dummies of one category, such as `north + south + east = 1`. The likeliest gets the one."""

    def needs_settling(self, limits: Limits, completed: Limits) -> np.ndarray:
        # Rounded one by one, the dummies might add up, and yet have the one in an unlikely place.
        return (self.count_open(limits) > 1) | super().needs_settling(limits, completed)

    def settle(self, settler: Settler, rows: np.ndarray) -> None:
        limits = settler.limits
        is_open = np.column_stack([limits.is_open(j)[rows] for j in self.members])
        chosen = np.full(len(limits), -1)
        chosen[rows] = np.where(is_open, settler.scores_of_ones(self.members, rows), -np.inf).argmax(1)
        for k, j in enumerate(self.members):
            limits.settle(j, np.where(rows, chosen == k, np.nan))


@dataclass(frozen=True)
class Inequality(Linear):
    """Σ coefficients · x[members] ≤ constant, such as the order `admitted <= discharged`.

    Attributes:
        difference: for an order of two columns that lie closer together than the model can tell.
    """

    difference: Difference | None = None

    @property
    def ordered_pair(self) -> tuple[int, int] | None:
        """The lower and the upper field, if this is an order of two."""
        if sorted(self.coefficients) != [-1, 1]:
            return None
        first, second = self.members
        return (first, second) if self.coefficients[0] > 0 else (second, first)

    @property
    def precedence(self) -> int:
        """A model of the difference comes before all, since it estimates better than the neurons."""
        return 0 if self.difference is None else -1

    def constrain(self, program: Program, row: Limits) -> None:
        program.require(self._terms, -np.inf, self.constant)

    def fitted(self, training: Training) -> "Inequality":
        if self.ordered_pair is None:
            return self
        return replace(self, difference=Difference.fit(*self.ordered_pair, -self.constant, training))

    def is_broken(self, limits: Limits) -> np.ndarray:
        return self._exceeds(limits, 1, 0, _ORDER_PRECISION)

    def accuses(self, limits: Limits) -> np.ndarray:
        """A breach counts only if the rule was given, or orders dates or dummies.

        An order that was found between two amounts may hold only in the fitted rows.
        """
        columns = [limits.domain_of(j).column for j in self.members]
        is_sure = self.is_given or all(
            isinstance(column.type, Date) or column.is_dummy for column in columns
        )
        return np.full(len(limits), is_sure)

    def narrow(self, limits: Limits) -> None:
        self._narrow_from_above(limits, 1, slack=0)

    def needs_settling(self, limits: Limits, completed: Limits) -> np.ndarray:
        if self.difference is None:
            return super().needs_settling(limits, completed)
        return self.count_open(limits) > 0

    def settle(self, settler: Settler, rows: np.ndarray) -> None:
        if self.difference is None:
            return super().settle(settler, rows)
        limits = settler.limits
        lacks_both = np.isnan([limits.value(j) for j in self.members]).all(0)
        super().settle(settler, rows & lacks_both)
        return self.difference.settle(limits, rows, settler.rng)

    def intervals(self, limits: Limits, level: float) -> dict[int, Interval]:
        return {} if self.difference is None else self.difference.intervals(limits, level)
