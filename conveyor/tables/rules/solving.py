"""The keeper's last step: an exact search for the rows whose settled gaps still break a rule.

Settling gaps one by one follows the model, but may run into a dead end. Such a row is solved as a whole,
as near to its fills as the rules allow.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.kinds.products import Product
from conveyor.tables.rules.limits import Domain, Limits
from conveyor.tables.rules.program import Program

Ends = tuple[float, float]

# A product is linearised again at each solution. From the third time on, one more of its factors is fixed.
_MAX_LINEARISATIONS = 6
_FREE_LINEARISATIONS = 2
# If that fails, each value of a factor is tried, provided that it has no more than these.
_MAX_TRIED_FACTORS = 32


def solve_broken_rows(rules: Sequence[Rule], limits: Limits, fills: np.ndarray) -> np.ndarray:
    """The fills (rows, fields), changed in the rows where they break a rule and other values would not."""
    completed = limits.completed_by(fills)
    is_broken = np.zeros(len(limits), bool)
    for rule in rules:
        if not limits.open_fields().isdisjoint(rule.fields):
            is_broken |= rule.is_broken(completed) & (rule.count_open(limits) > 0)
    for index in np.flatnonzero(is_broken).tolist():
        row = limits.take(np.array([index]))
        solved = _solve_row(rules, row, completed.rows.values[index])
        if solved is not None:
            fills[index] = np.where(row.rows.gaps[0], solved, fills[index])
    return fills


def _solve_row(rules: Sequence[Rule], row: Limits, values: np.ndarray) -> np.ndarray | None:
    """The values (fields,) of the first of the `_attempts` that succeeds, or None if the row is to stay."""
    rules = [rule for rule in rules if rule.count_open(row)[0] > 0]
    for kept, limits_of in _attempts(rules, row):
        if not _broken(kept, row, values):
            return None
        solved = _keeping(_linked(kept, row, values), row, values, limits_of)
        if solved is not None:
            return solved
    return None


def _attempts(rules: list[Rule], row: Limits) -> Iterator[tuple[list[Rule], str]]:
    """The rules to keep, and the `Domain`'s limits to keep them in. Each attempt asks for less."""
    possible = [rule for rule in rules if not rule.is_broken(row)[0]]
    given = [rule for rule in rules if rule.is_given]
    if all(rule in possible for rule in given):
        yield possible, "usual"
        yield possible, "possible"
        if given and len(given) < len(possible):
            yield given, "possible"
    # A product of a negative cell is negative, whatever its column has had.
    signed = [rule for rule in possible if isinstance(rule, Product) and rule not in given]
    if signed:
        yield [*given, *signed], "bounds"
    if given:
        yield given, "bounds"
    if 0 < len(possible_given := [rule for rule in given if rule in possible]) < len(given):
        yield possible_given, "possible"


def _broken(rules: Sequence[Rule], row: Limits, values: np.ndarray) -> list[Rule]:
    completed = row.completed_by(values[None])
    return [rule for rule in rules if rule.is_broken(completed)[0]]


def _linked(rules: list[Rule], row: Limits, values: np.ndarray) -> list[Rule]:
    """The broken rules, and those that a chain of gaps links to them."""
    gaps = row.open_fields()
    linked = _broken(rules, row, values)
    for rule in linked:
        shared = gaps.intersection(rule.fields)
        linked += [other for other in rules if other not in linked and not shared.isdisjoint(other.fields)]
    return linked


def _keeping(rules: list[Rule], row: Limits, values: np.ndarray, limits_of: str) -> np.ndarray | None:
    """The nearest values that keep all of these rules, or None."""
    fields = sorted(row.open_fields() & {j for rule in rules for j in rule.fields})
    domains = {j: row.domain_of(j) for j in fields if np.isfinite(values[j])}
    limits = {j: _limits(domain, limits_of, row, j) for j, domain in domains.items()}
    for narrower in (limits, *_with_a_fixed_factor(rules, values, domains, limits)) if domains else ():
        solved = _along_tangents(rules, row, values, domains, dict(narrower))
        if solved is not None:
            return solved
    return None


def _with_a_fixed_factor(
    rules: list[Rule], values: np.ndarray, domains: dict[int, Domain], limits: dict[int, Ends]
) -> Iterator[dict[int, Ends]]:
    """The limits with each value of one whole factor, the nearest first. Tangents may miss those."""
    for rule in (rule for rule in rules if isinstance(rule, Product)):
        sides = {j: power > 0 for j, power in zip(rule.members, rule.powers, strict=True) if j in domains}
        for j, side in sides.items():
            step = domains[j].lattice.spacing
            low, high = limits[j]
            if [*sides.values()].count(side) > 1 and high - low < _MAX_TRIED_FACTORS * step:
                factors = np.unique(domains[j].lattice.nearest(np.arange(low, high + step / 2, step)))
                for factor in sorted(factors.tolist(), key=lambda factor: abs(factor - values[j])):
                    yield limits | {j: (factor, factor)}
                return


def _along_tangents(
    rules: list[Rule], row: Limits, values: np.ndarray, domains: dict[int, Domain], limits: dict[int, Ends]
) -> np.ndarray | None:
    """The solution of the rules' program, in which products are linearised again and again."""
    point = values.copy()
    for j, ends in limits.items():
        point[j] = np.clip(point[j], *ends)
    for count in range(_MAX_LINEARISATIONS):
        program = Program(values, point, domains, limits)
        for rule in rules:
            rule.constrain(program, row)
        broken: list[Rule] = []
        for point in program.solutions():
            broken = _broken(rules, row, point)
            if not broken:
                return point
        if all(rule.is_linear for rule in broken):
            return None
        for rule in broken if count + 1 >= _FREE_LINEARISATIONS else ():
            free = [j for j in rule.fields if j in limits and limits[j][0] < limits[j][1]]
            if len(free) > 1:
                limits[free[0]] = (point[free[0]], point[free[0]])
    return None


def _limits(domain: Domain, name: str, row: Limits, j: int) -> Ends:
    """One of a domain's pairs of limits, within the cell's detection limits."""
    low, high = getattr(domain, name)
    if row.rows.censoring is not None:
        below, above = row.rows.censoring[0, :, j]
        return float(np.fmax(low, below)), float(np.fmin(high, above))
    return low, high
