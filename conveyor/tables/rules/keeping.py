"""Making a model's fills, draws and intervals keep a table's rules.

The model estimates the gaps first, and a row that keeps the rules stays as it is. In any other row, the
rules narrow the gaps' limits by constraint propagation, and one gap is settled. The model then estimates
the rest again, given that gap, until the row is possible. An estimate beyond its limits is replaced by the
mean, or a draw, of the model's distribution within them. Last, the result is checked, and `solving` takes
the rows that this has led into a dead end. No step lets a row depend on the others of its batch, but for
the rules that speak of them.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

import numpy as np

from conveyor.model.types import OneHot
from conveyor.tables.rules.balancing import balance_products
from conveyor.tables.rules.base import Breaches, Rule
from conveyor.tables.rules.kinds.linear import Sum
from conveyor.tables.rules.kinds.products import Product
from conveyor.tables.rules.kinds.series import Monotone
from conveyor.tables.rules.limits import Limits
from conveyor.tables.rules.solving import solve_broken_rows

# Inequalities in a circle could narrow each other for ever.
_MAX_SWEEPS = 6
# The valid values that are tried on each side of an estimate: the nearest, and then ever fewer.
_STEPS_AWAY = np.r_[1:20, np.geomspace(20, 2e7, 200).round()]
_MAX_LISTED = 1000
_MIN_PROBABILITY = 1e-9


class Estimator(Protocol):
    """A model's estimates of the open gaps of some rows, given their known and their settled cells.

    Attributes:
        rng: for draws. It is None for fills.
    """

    rng: np.random.Generator | None

    def values(self, limits: Limits, *, within: int | None = None, trees: bool = True) -> np.ndarray:
        """Valid values (rows, fields), with the distribution of the field `within` cut at its limits."""

    def means(self, limits: Limits, fields: Sequence[int]) -> np.ndarray:
        """The expected values of these fields' columns, side by side. For levels they are probabilities."""


def in_order_of_keeping(rules: Iterable[Rule]) -> list[Rule]:
    """Exact rules before rounded ones, and given ones before found ones, whatever order they came in."""
    return sorted(
        rules, key=lambda rule: (rule.precedence, not rule.is_given, rule.text if rule.is_given else "")
    )


def find_breaches(rules: Sequence[Rule], limits: Limits) -> Breaches:
    """The rows whose known cells break some of the rules."""
    return Breaches.of(
        ((rule, rule.is_broken(limits) & rule.accuses(limits)) for rule in rules), len(limits)
    )


def propagate(rules: Sequence[Rule], limits: Limits) -> None:
    """Let the rules narrow the limits in sweeps, until none can.

    A rule is passed over only if none of its fields has changed in any row since its last turn.
    """
    is_due = [True] * len(rules)
    for _ in range(_MAX_SWEEPS):
        for k, rule in enumerate(rules):
            if is_due[k] and not limits.open_fields().isdisjoint(rule.fields):
                limits.changed.clear()
                rule.narrow(limits)
                is_due[k] = False
                for other in range(len(rules)) if limits.changed else ():
                    is_due[other] |= not limits.changed.isdisjoint(rules[other].fields)
            else:
                is_due[k] = False
        if not any(is_due):
            return


def separate_products(rules: Sequence[Rule]) -> list[Product]:
    """The products that share no field with a sum, which may tell that field more exactly."""
    summed = {j for rule in rules if isinstance(rule, Sum) for j in rule.fields}
    return [rule for rule in rules if isinstance(rule, Product) and summed.isdisjoint(rule.fields)]


def _need_settling(rules: Sequence[Rule], limits: Limits, estimates: np.ndarray) -> np.ndarray:
    """A mask (rows,) of the rows whose estimates (rows, fields) cannot stand as they are."""
    is_pending = limits.contradicts(estimates)
    rules = _still_to_keep(rules, limits)
    completed = limits.completed_by(estimates) if rules else limits
    for rule in rules:
        is_pending |= rule.needs_settling(limits, completed)
    return is_pending


def _still_to_keep(rules: Sequence[Rule], limits: Limits) -> list[Rule]:
    """The rules that have an open gap in some row, and that the calculator does not keep by itself."""
    open_fields = limits.open_fields()
    return [
        rule for rule in rules if not (rule.is_kept_by_calculator or open_fields.isdisjoint(rule.fields))
    ]


def keep_in_estimates(
    rules: Sequence[Rule], limits: Limits, estimates: np.ndarray, estimator: Estimator
) -> np.ndarray:
    """The model's fills or draws (rows, fields) for all the rows of some groups, made to keep the rules."""
    with_gaps = _still_to_keep(rules, limits)
    for rule in with_gaps:
        rule.narrow_across_rows(limits)
    for rule in with_gaps:
        if isinstance(rule, Monotone):
            # This rule settles all its gaps at once, so the other rules must narrow their limits first.
            propagate(rules, limits)
        rule.settle_across_rows(limits, estimates, estimator.rng)

    fills, is_checked = _settle_rows(rules, limits, estimates, estimator)
    for rule in rules:
        # The calculator stops a given sum's gap at zero, and may not be able to round it.
        if rule.is_kept_by_calculator and rule.is_given:
            is_checked |= rule.count_open(limits) > 0
    checked = np.flatnonzero(is_checked)
    if len(checked) > 0:
        fills[checked] = solve_broken_rows(rules, limits.take(checked), fills[checked])
    return fills


def _settle_rows(
    rules: Sequence[Rule], limits: Limits, estimates: np.ndarray, estimator: Estimator
) -> tuple[np.ndarray, np.ndarray]:
    """The fills (rows, fields), and a mask (rows,) of the rows whose estimates could not stand."""
    products = separate_products(rules)
    estimates = balance_products(products, limits, estimates)
    fills = limits.merged_with(estimates)
    is_pending = was_pending = _need_settling(rules, limits, estimates)
    # Each round settles a gap in each of its rows, and drops the rows in which it could not.
    while is_pending.any():
        pending = np.flatnonzero(is_pending)
        limits = limits.take(pending)
        estimates = estimates[pending]
        is_settled = _Settler(rules, limits, estimates, estimator).settle_some()
        fills[limits.row_numbers] = limits.merged_with(estimates)

        limits = limits.take(np.flatnonzero(is_settled & limits.remaining().gaps.any(1)))
        if len(limits) == 0:
            break
        estimates = balance_products(products, limits, limits.merged_with(estimator.values(limits)))
        fills[limits.row_numbers] = estimates
        is_pending = _need_settling(rules, limits, estimates)
    return fills, was_pending


def keep_in_intervals(
    rules: Sequence[Rule], limits: Limits, ends: Sequence[np.ndarray], fills: np.ndarray, level: float
) -> None:
    """Make the model's intervals keep the rules, in place.

    Args:
        limits: as `narrowed` gives them.
        ends: the low and the high ones, each (rows, fields).
    """
    low, high = ends
    fields = sorted({j for rule in rules for j in rule.fields})
    for j in fields:
        is_settled = limits.rows.gaps[:, j] & ~limits.is_open(j)
        for end in ends:
            end[:, j] = np.where(is_settled, limits.value(j), end[:, j]).clip(*limits.ends(j))
    for rule in reversed(rules):
        for j, (own_low, own_high) in rule.intervals(limits, level).items():
            domain = limits.domain_of(j)
            rows = limits.rows.gaps[:, j] & np.isfinite(own_low + own_high)
            low[rows, j] = domain.lattice.nearest(own_low[rows]).clip(*domain.possible)
            high[rows, j] = domain.lattice.nearest(own_high[rows]).clip(*domain.possible)

    # An interval of levels must not end at one that is ruled out.
    quantities = []
    for j in fields:
        if not limits.domain_of(j).column.levels:
            quantities.append(j)
            continue
        for end in ends:
            rows = np.flatnonzero(limits.is_open(j) & (end[:, j] != fills[:, j]))
            ruled_out = rows[~_is_allowed(rules, limits.take(rows), j, end[rows, j])]
            end[ruled_out, j] = fills[ruled_out, j]

    # As limits, the intervals narrow each other: a stay cannot end before the earliest day of its start.
    box = limits.take(np.arange(len(limits)))
    for j in quantities:
        box.restrict(j, np.minimum(low[:, j], fills[:, j]), np.maximum(high[:, j], fills[:, j]))
    propagate(rules, box)
    for j in quantities:
        for end in ends:
            end[:, j] = np.where(limits.is_open(j), end[:, j].clip(*box.ends(j)), end[:, j])


def narrowed(rules: Sequence[Rule], limits: Limits) -> Limits:
    """The limits of all the rows of some groups, narrowed in place by all that their known cells tell."""
    for rule in rules:
        rule.narrow_across_rows(limits)
    propagate(rules, limits)
    return limits


def _is_allowed(rules: Sequence[Rule], limits: Limits, j: int, values: np.ndarray) -> np.ndarray:
    """A mask (rows,) of the values of a field that break no further rule. It changes `limits`."""
    low, high = limits.ends(j)
    is_allowed = (low <= values) & (values <= high)
    own_rules = [rule for rule in rules if j in rule.fields]
    were_broken = [rule.is_broken(limits) for rule in own_rules]
    limits.restrict(j, values, values)
    propagate(own_rules, limits)
    for rule, was_broken in zip(own_rules, were_broken, strict=True):
        is_allowed &= was_broken | ~rule.is_broken(limits)
    return is_allowed


class _Settler:
    """One round of settling, for rows whose estimates cannot stand. It implements `Settler`."""

    def __init__(
        self, rules: Sequence[Rule], limits: Limits, estimates: np.ndarray, estimator: Estimator
    ) -> None:
        self.rules = rules
        self.limits = limits
        self.estimates = estimates
        self.estimator = estimator
        self.rng = estimator.rng

    def settle_some(self) -> np.ndarray:
        """Settle what the rules determine, or else one rule's gap in each row.

        It gives a mask of those rows.
        """
        limits = self.limits
        propagate(self.rules, limits)
        is_settled = limits.contradicts(self.estimates)
        completed = limits.completed_by(self.estimates)
        for rule in _still_to_keep(self.rules, limits):
            rows = rule.needs_settling(limits, completed) & ~is_settled
            if rows.any():
                n_open = rule.count_open(limits)
                rule.settle(self, rows)
                is_settled |= rule.count_open(limits) < n_open
        propagate(self.rules, limits)
        return is_settled

    def settle(self, j: int, rows: np.ndarray) -> None:
        indices = np.flatnonzero(rows)
        self._settle_near(j, indices, self.estimates[indices, j])

    def settle_without_trees(self, j: int, rows: np.ndarray) -> None:
        indices = np.flatnonzero(rows)
        self._settle_near(j, indices, self.estimator.values(self.limits.take(indices), trees=False)[:, j])

    def scores_of_ones(self, fields: Sequence[int], rows: np.ndarray) -> np.ndarray:
        return self._scores(self.estimator.means(self.limits.take(np.flatnonzero(rows)), fields))

    def _scores(self, probabilities: np.ndarray) -> np.ndarray:
        """Log probabilities. For draws, Gumbel noise makes each the greatest with its probability."""
        scores = np.log(probabilities.clip(_MIN_PROBABILITY))
        return scores if self.rng is None else scores + self.rng.gumbel(size=scores.shape)

    def _settle_near(self, j: int, indices: np.ndarray, estimates: np.ndarray) -> None:
        limits = self.limits.take(indices)
        low, high = limits.ends(j)
        outside = np.flatnonzero((estimates < low) | (estimates > high))
        column = limits.domain_of(j).column
        if len(outside) > 0 and not column.levels and column.type.has_order:
            estimates[outside] = self.estimator.values(limits.take(outside), within=j)[:, j]
        values = estimates.clip(low, high)

        refused = np.flatnonzero(~_is_allowed(self.rules, limits.take(np.arange(len(limits))), j, values))
        if len(refused) > 0:
            values[refused] = self._best_allowed(limits.take(refused), j, values[refused])
        settled = np.full(len(self.limits), np.nan)
        settled[indices] = values
        self.limits.settle(j, settled)

    def _best_allowed(self, limits: Limits, j: int, estimates: np.ndarray) -> np.ndarray:
        """For each row, the best of a field's other values that the rules allow, or else the estimate."""
        values = estimates.copy()
        waiting = np.arange(len(limits))
        for candidates in _in_growing_batches(self._candidates(limits, j, estimates)):
            candidates = candidates[waiting]
            copies = limits.take(waiting.repeat(candidates.shape[1]))
            is_allowed = _is_allowed(self.rules, copies, j, candidates.ravel()).reshape(candidates.shape)
            has_found = is_allowed.any(1)
            values[waiting[has_found]] = candidates[has_found, is_allowed[has_found].argmax(1)]
            waiting = waiting[~has_found]
            if len(waiting) == 0:
                break
        return values

    def _candidates(self, limits: Limits, j: int, estimates: np.ndarray) -> np.ndarray:
        """A field's values (rows, candidates), the best first. NaN stands for none."""
        domain = limits.domain_of(j)
        levels = domain.column.type.values
        if isinstance(domain.column.type, OneHot):
            return levels[np.argsort(-self._scores(self.estimator.means(limits, [j])), 1, "stable")]
        listed = sorted({value for rule in self.rules for value in rule.candidates(j)})
        levels = np.array(listed) if len(levels) == 0 and 0 < len(listed) <= _MAX_LISTED else levels
        if len(levels) > 0:
            return levels[np.argsort(np.abs(levels - estimates[:, None]), 1, "stable")]
        steps = np.outer(_STEPS_AWAY, [1, -1]).ravel()
        near = estimates[:, None] + steps * (domain.lattice.spacing or domain.column.resolution)
        near = domain.lattice.nearest(near.ravel()).reshape(near.shape)
        return np.where((domain.usual[0] <= near) & (near <= domain.usual[1]), near, np.nan)


def _in_growing_batches(candidates: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the candidates in growing batches, since most rows take an early one and a few try hundreds."""
    start = 0
    while start < candidates.shape[1]:
        stop = min(4 * start + 3, start + 64)
        yield candidates[:, start:stop]
        start = stop
