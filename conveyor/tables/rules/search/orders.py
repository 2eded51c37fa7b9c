"""The search for orders between two numbers or two dates."""

import numpy as np

from conveyor.model.types import Date, Number
from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.kinds.linear import MAX_BROKEN_SHARE, Inequality, coarsest_first
from conveyor.tables.rules.search.evidence import Evidence, is_beyond_chance

_SCREENED_ROWS = 96
_MAX_CANDIDATES = 400
_MAX_ORDERS = 30
# At a limit, the first of these quantiles of the differences is less than this share of the second. It is
# 0.27 for a uniform distribution, and at least 0.55 for a normal one that hardly reaches zero.
_EDGE_QUANTILES = (0.08, 0.3)
_MAX_EDGE_RATIO = 0.46
# The rows with a difference near zero that are needed for each row below zero. The tail of a smooth
# distribution has only a few, and a true limit with typos has many.
_MIN_NEAR_ROWS = 25
# The rows that may break an order, as a share of those that would if the columns were independent.
_MAX_SHARE_OF_CHANCE = 0.04


def find_orders(evidence: Evidence, known: list[Rule]) -> list[Inequality]:
    """The orders that follow neither from each other, nor from a `known` rule about both columns."""
    pairs: list[tuple[int, int]] = []
    for base in (Date, Number):
        fields = evidence.searched_quantities(base)
        x = evidence.values(fields)
        pairs += [
            (fields[a], fields[b])
            for a, b in _screen(x)
            if _is_order(x[:, a], x[:, b], len(fields) ** 2, needs_edge=base is Number)
        ]
    orders = []
    for lower, upper in pairs:
        is_implied = any(start == lower and (middle, upper) in pairs for start, middle in pairs)
        if not is_implied and not any({lower, upper} <= set(rule.fields) for rule in known):
            members = coarsest_first([lower, upper], evidence.columns)
            text = evidence.writer.linear({lower: 1, upper: -1}, 0, "<=")
            orders.append(Inequality(text, members, [1.0 if j == lower else -1.0 for j in members], 0.0))
    return orders[:_MAX_ORDERS]


def _screen(x: np.ndarray) -> list[tuple[int, int]]:
    """The pairs of columns that are in order in the first rows, but not when those rows are mismatched."""
    x = x[:_SCREENED_ROWS]
    n_broken = (x[:, :, None] > x[:, None, :]).sum(0)
    n_by_chance = (x[:, :, None] > np.roll(x, 1, 0)[:, None, :]).sum(0)
    is_candidate = (n_broken <= 3) & (n_by_chance > 2 * n_broken) & (n_broken < n_broken.T)
    lower, upper = np.nonzero(is_candidate)
    best = np.argsort(-n_by_chance[lower, upper], kind="stable")[:_MAX_CANDIDATES]
    return sorted(zip(lower[best].tolist(), upper[best].tolist(), strict=True))


def _is_order(lower: np.ndarray, upper: np.ndarray, n_tests: int, *, needs_edge: bool) -> bool:
    """Whether an order holds in these rows (rows,), and looks like a limit.

    Two correlated columns with different means are in order too, but only as a rule of thumb. A real limit
    shows as differences that crowd up to zero and stop there. Dates in order are always a start and an end.
    """
    is_known = ~np.isnan(lower + upper)
    differences = upper[is_known] - lower[is_known]
    n_broken = int((differences < 0).sum())
    if n_broken > MAX_BROKEN_SHARE * len(differences) or not (differences > 0).any():
        return False
    if needs_edge and not _has_edge(lower[is_known], upper[is_known]):
        return False
    n_by_chance = np.sort(upper[is_known]).searchsorted(lower[is_known]).mean()
    return n_broken <= _MAX_SHARE_OF_CHANCE * n_by_chance and bool(
        is_beyond_chance(n_broken, n_by_chance, n_tests)
    )


def _has_edge(lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether the differences (rows,) crowd up to zero, also relative to the cells' size."""
    # Two rare counts are mostly both zero, which is no sign of a limit.
    is_telling = (lower <= upper) & (upper != 0)
    differences = (upper - lower)[is_telling]
    if _EDGE_QUANTILES[1] * len(differences) < _MIN_NEAR_ROWS * (1 + (lower > upper).sum()):
        return False
    # Whole numbers may be kept a step apart.
    if differences.min() == 1 and (differences == 1).mean() > _EDGE_QUANTILES[0]:
        return True
    sizes = (np.abs(lower) + np.abs(upper))[is_telling]
    near, far = np.quantile([differences, differences / sizes], _EDGE_QUANTILES, 1)
    return bool((near <= _MAX_EDGE_RATIO * far).all())
