"""Products and ratios, such as `amount = quantity * price`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from conveyor.tables.rules.base import Interval, Rule, Training
from conveyor.tables.rules.kinds.linear import fits_as_well
from conveyor.tables.rules.limits import Domain, Limits
from conveyor.tables.rules.program import Program
from conveyor.tables.schema.values import Values

# A table may have been computed in float32, or printed with six digits.
_PRECISION = 2e-6
_TANGENT_STEP = 1e-6
# The tolerance moves with the point, so a program leaves a little of it unused.
_SHARE_OF_TOLERANCE = 0.995
# Spreads further apart than these would make `balance_products` ill-conditioned.
_SPREADS = (1e-3, 1.0)


@dataclass(frozen=True)
class Product(Rule):
    """The equation Π x[members] ** powers = constant.

    It is computed as Π (factors above) = constant · Π (factors below), so that a zero does no harm.

    Attributes:
        members: the column that is computed from the others comes last among equally fine ones.
        errors: for each member, how far its cells were rounded after the product was taken.
        spreads: for each member, its fills' error as a share of its size. Format 3 has none.
    """

    members: list[int]
    powers: list[float]
    constant: float
    errors: list[float] = field(default_factory=list)
    spreads: list[float] = field(default_factory=list)

    @property
    def fields(self) -> Sequence[int]:
        return self.members

    @property
    def is_beyond_the_neurons(self) -> bool:
        return True

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def precedence(self) -> int:
        return 2

    def constrain(self, program: Program, row: Limits) -> None:
        """Add its tangent at the program's point."""
        point = program.point[self.members]
        steps = _TANGENT_STEP * np.where(point == 0, 1, np.abs(point))
        with np.errstate(all="ignore"):
            miss = np.subtract(*self._sides(list(point)))
            slopes = (np.subtract(*self._sides(list(point[:, None] + np.diag(steps)))) - miss) / steps
            tolerance = _SHARE_OF_TOLERANCE * float(self._tolerance(list(point)))
        if np.isfinite(slopes).all():
            target = float(slopes @ point - miss)
            program.require(
                dict(zip(self.members, slopes, strict=True)), target - tolerance, target + tolerance
            )

    def fitted(self, training: Training) -> "Product":
        sizes = [np.nanmean(np.abs(np.r_[training.limits.value(j), 0])) for j in self.members]
        spreads = (training.errors[self.members] / np.maximum(sizes, 1e-300)).clip(*_SPREADS)
        return replace(self._with_least_rounding(training.limits), spreads=spreads.tolist())

    def _with_least_rounding(self, limits: Limits) -> "Product":
        """The rule with the least rounding that explains the rows: that of one member, or of all."""
        loosest = self.with_all_rounded(limits)
        for errors in np.diag(loosest.errors)[::-1]:
            tighter = replace(self, errors=errors.tolist())
            if fits_as_well(tighter, loosest, limits):
                return tighter
        return loosest

    def with_all_rounded(self, limits: Limits) -> "Product":
        return replace(self, errors=[limits.domain_of(j).column.resolution / 2 for j in self.members])

    def is_broken(self, limits: Limits) -> np.ndarray:
        values = [limits.value(j) for j in self.members]
        if len(limits) == 1:
            # Arithmetic on numbers takes a fraction of the time that it takes on arrays.
            return np.array([self.is_missed_by([value[0] for value in values])])
        return np.asarray(self.is_missed_by(values))

    def is_missed_by(self, values: Sequence[Any]) -> Any:
        """Whether the members' values miss it by more than their rounding. They are arrays or numbers."""
        above, below = self._sides(values)
        mismatch = abs(above - below)
        is_inexact = mismatch > _PRECISION * abs(above)
        return mismatch > self._tolerance(values) if np.count_nonzero(is_inexact) else is_inexact

    def narrow(self, limits: Limits) -> None:
        for k, j in enumerate(self.members):
            if j in limits.open_fields():
                limits.settle(j, self.solution([*map(limits.value, self.members)], k))
        if self.constant > 0:
            self._narrow_magnitudes(limits)

    def _narrow_magnitudes(self, limits: Limits) -> None:
        """Where no member is negative, each is monotone in the others, so their limits give its own."""
        for k, j in enumerate(self.members):
            if j not in limits.open_fields():
                continue
            ends = [*map(limits.ends, self.members)]
            rows = limits.is_open(j) & np.all([low >= 0 for low, _ in ends], 0)
            if rows.any():
                rises = [power * self.powers[k] < 0 for power in self.powers]
                least = self.solution([pair[not up] for pair, up in zip(ends, rises, strict=True)], k)
                most = self.solution([pair[up] for pair, up in zip(ends, rises, strict=True)], k)
                limits.restrict(j, np.where(rows, least, np.nan), np.where(rows, most, np.nan))

    def intervals(self, limits: Limits, level: float) -> dict[int, Interval]:
        values = [limits.value(j) for j in self.members]
        intervals = {}
        for k, j in enumerate(self.members):
            solution = self.solution(values, k)
            margin = sum(
                np.abs(self.solution(self._moved(values, other), k) - solution)
                for other in range(len(values))
            )
            intervals[j] = (solution - margin, solution + margin)
        return intervals

    def _sides(self, values: Sequence[np.ndarray | float]) -> tuple[np.ndarray, np.ndarray]:
        """The product of the factors with positive powers, and the constant times that of the others."""
        sides: list = [1.0, self.constant]
        for value, power in zip(values, self.powers, strict=True):
            sides[power < 0] = sides[power < 0] * _raised(value, abs(power))
        return sides[0], sides[1]

    def _tolerance(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """How far the members' rounding may leave the two sides apart, (rows,)."""
        magnitudes = [abs(value) for value in values]
        above, below = self._sides(magnitudes)
        largest = self._sides([size + error for size, error in zip(magnitudes, self.errors, strict=True)])
        # A rounded cell may lie exactly half a step away.
        rounding = 1.001 * (largest[0] - above + abs(largest[1] - below))
        return rounding + _PRECISION * above

    def solution(self, values: list[np.ndarray], k: int) -> np.ndarray:
        """Member k by the others, (rows,). It is NaN where they do not determine it."""
        power = abs(self.powers[k])
        with np.errstate(all="ignore"):
            above, below = self._sides([*values[:k], 1.0, *values[k + 1 :]])
            raised = below / above if self.powers[k] > 0 else above / below
            root = np.cbrt(raised) if power == 3 else _raised(raised, 1 / power)
        return np.where(np.isfinite(root), root, np.nan)

    def _moved(self, values: list[np.ndarray], k: int) -> list[np.ndarray]:
        return [*values[:k], values[k] + self.errors[k], *values[k + 1 :]]


def solve_products(products: Sequence[Product], rows: Values, domain_of: Callable[[int], Domain]) -> Values:
    """The rows, with each gap that is the only one in some product solved for, and taken as known.

    A model's estimate of such a gap would hardly ever keep the rule, so it is not worth making.
    """
    if not products or rows.censoring is not None:
        return rows
    values = rows.values.T.copy()
    gaps = rows.gaps.T.copy()
    # A solved gap may leave a single one in an earlier product.
    unchecked = set(np.flatnonzero(gaps.any(1)).tolist())
    while unchecked:
        solved: set[int] = set()
        for rule in products:
            if not unchecked.isdisjoint(rule.members):
                solved.update(_solve_single_gaps(rule, values, gaps, domain_of))
        unchecked = solved
    return rows._replace(values=values.T, gaps=gaps.T)


def _solve_single_gaps(
    rule: Product, values: np.ndarray, gaps: np.ndarray, domain_of: Callable[[int], Domain]
) -> list[int]:
    """Solve one product in place, in arrays (fields, rows). It gives the fields that have changed."""
    member_gaps = gaps[rule.members]
    has_single_gap = member_gaps.sum(0, dtype=np.int16) == 1
    if not np.count_nonzero(has_single_gap):
        return []
    changed = []
    for k, j in enumerate(rule.members):
        (rows,) = (member_gaps[k] & has_single_gap).nonzero()
        if len(rows) == 0:
            continue
        solutions = rule.solution([values[member, rows] for member in rule.members], k)
        is_solved = ~np.isnan(solutions)
        if np.count_nonzero(is_solved):
            domain = domain_of(j)
            values[j, rows[is_solved]] = domain.lattice.nearest(solutions[is_solved]).clip(*domain.bounds)
            gaps[j, rows[is_solved]] = False
            changed.append(j)
    return changed


def _raised(base: Any, power: float) -> Any:
    """A power, which is NaN for the root of a negative number."""
    if power == 1:
        return base
    return base**power if power % 1 == 0 else np.where(base < 0, np.nan, base) ** power
