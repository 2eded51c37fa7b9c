"""Moving a row's estimates together until its products hold. In logarithms, they are sums."""

from collections.abc import Sequence

import numpy as np

from conveyor.tables.rules.kinds.products import Product
from conveyor.tables.rules.limits import Limits

_ROUNDS = 2
# An estimate that has reached the end of its range moves this much less readily.
_WEIGHT_AT_LIMIT = 1e-4
_RIDGE = 1e-13
_MAX_LOG_MOVE = 30


def balance_products(products: Sequence[Product], limits: Limits, estimates: np.ndarray) -> np.ndarray:
    """The estimates (rows, fields), projected on the products where they break one.

        minimise Σ_gaps ((log x_j - log estimate_j) / spread_j)²
        subject to Σ_j power_j log x_j = log constant

    So the gap that the model knows least makes up for the others. An estimate stays in its column's range,
    unless the known cells leave it no choice.
    """
    products = [
        rule for rule in products if rule.spreads and not limits.open_fields().isdisjoint(rule.members)
    ]
    if not products:
        return estimates
    completed = limits.completed_by(estimates)
    is_broken = np.any([rule.needs_settling(limits, completed) for rule in products], 0)
    rows = np.flatnonzero(is_broken)
    if len(rows) == 0:
        return estimates

    spreads = {j: spread for rule in products for j, spread in zip(rule.members, rule.spreads, strict=True)}
    fields = sorted(spreads)
    domains = [*map(limits.domain_of, fields)]
    powers = np.zeros((len(products), len(fields)))
    for row, rule in zip(powers, products, strict=True):
        row[np.searchsorted(fields, rule.members)] = rule.powers
    log_constants = np.log(np.abs([rule.constant for rule in products]))
    is_open = np.column_stack([limits.is_open(j)[rows] for j in fields])
    low, high = np.array([domain.usual for domain in domains]).T

    cells = np.ix_(rows, np.array(fields))
    start = completed.rows.values[cells]
    weights = is_open * np.square([spreads[j] for j in fields])
    x = _projected(start, weights, powers, log_constants)
    for _ in range(_ROUNDS):
        is_outside = is_open & ((x < low) | (x > high))
        again = np.flatnonzero(is_outside.any(1))
        start = np.where(is_outside, x.clip(low, high), start)
        weights = np.where(is_outside, _WEIGHT_AT_LIMIT * weights, weights)
        x[again] = _projected(start[again], weights[again], powers, log_constants)

    # The members that are not rounded make up for those that are.
    for k, domain in enumerate(domains):
        x[is_open[:, k], k] = domain.lattice.nearest(x[is_open[:, k], k])
    is_rounded = np.array([not domain.lattice.is_continuous for domain in domains])
    again = np.flatnonzero((is_open & is_rounded).any(1) & (is_open & ~is_rounded).any(1))
    x[again] = _projected(x[again], weights[again] * ~is_rounded, powers, log_constants)

    balanced = estimates.copy("K")
    balanced[cells] = np.where(is_open, x, estimates[cells])
    return balanced


def _projected(
    x: np.ndarray, weights: np.ndarray, powers: np.ndarray, log_constants: np.ndarray
) -> np.ndarray:
    """Rows (rows, k) after the projection. A product with a zero or an unknown cell is left out."""
    has_logarithm = np.isfinite(x) & (x != 0)
    applies = ~has_logarithm @ (powers != 0).T == 0
    misses = (np.log(np.abs(np.where(has_logarithm, x, 1))) @ powers.T - log_constants) * applies
    weights = weights / weights.max(1, keepdims=True, initial=1e-300)
    weighted = powers * applies[..., None] * weights[:, None]
    gram = weighted @ powers.T * applies[:, None] + _RIDGE * np.eye(len(powers))
    multipliers = np.linalg.solve(gram, misses[..., None])
    moves = -(weighted * multipliers).sum(1)
    return np.asarray(x * np.exp(moves.clip(-_MAX_LOG_MOVE, _MAX_LOG_MOVE)))
