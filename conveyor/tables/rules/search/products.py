"""The search for products and ratios, which are sums of logarithms with small whole coefficients."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from conveyor.model.types import Number
from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.kinds.linear import MAX_BROKEN_SHARE, coarsest_first
from conveyor.tables.rules.kinds.products import Product
from conveyor.tables.rules.search.evidence import Evidence

# The screening takes time in the cube of the columns.
_MAX_COLUMNS = 48
_SCREENED_ROWS = 120
_MIN_ROWS = 15
_MAX_POWER = 3
_CANDIDATES_PER_TARGET = 3
# In a spectrum there are hundreds of candidates of each size, and all fail.
_MAX_FAILURES = 25
# How far a regression's slope may lie from a whole power, and what share of the variance it may leave.
_MAX_POWER_ERROR = 0.2
_MAX_UNEXPLAINED = 0.15
# The most that the logarithms' typical residual may be, relative to the spread of the factor that varies
# least.
_MAX_RELATIVE_RESIDUAL = 0.05

Powers = dict[int, float]


def find_products(evidence: Evidence, known: list[Rule]) -> list[Product]:
    """The products that follow neither from each other, nor from a `known` rule about the same columns."""
    fields = evidence.searched_quantities(Number)
    x = evidence.values(fields)
    logs = np.log(np.abs(np.where(x == 0, np.nan, x)))
    usable = np.flatnonzero((~np.isnan(logs)).sum(0) >= np.maximum(_MIN_ROWS, 0.5 * (~np.isnan(x)).sum(0)))
    usable = usable[:_MAX_COLUMNS]
    if len(usable) < 2:
        return []
    fields = [fields[k] for k in usable]
    logs = logs[:, usable]

    products: list[Product] = []
    exponents = np.zeros((0, len(fields)))
    tried = {frozenset(rule.fields) for rule in known}
    n_failures: Counter[int] = Counter()
    for target, powers in sorted(_candidates(logs), key=_plainest_first):
        members = frozenset(fields[k] for k in (target, *powers))
        if members in tried or n_failures[len(powers)] == _MAX_FAILURES:
            continue
        tried.add(members)
        exponent = np.zeros(len(fields))
        exponent[[target, *powers]] = [-1, *powers.values()]
        if np.linalg.matrix_rank(np.r_[exponents, [exponent]]) == len(exponents):
            continue
        product = None
        if _is_nearly_exact(logs, exponent):
            product = _with_constant(evidence, fields[target], {fields[k]: powers[k] for k in powers})
        if product is None:
            n_failures[len(powers)] += 1
        else:
            products.append(product)
            exponents = np.r_[exponents, [exponent]]
    return products


def _plainest_first(candidate: tuple[int, Powers]) -> tuple[float, ...]:
    """Few factors come first, then a product before a ratio, and then a later column as the result."""
    target, powers = candidate
    has_power = any(abs(power) > 1 for power in powers.values())
    return len(powers), not has_power and min(powers.values()) < 0, -target


def _candidates(logs: np.ndarray) -> Iterator[tuple[int, Powers]]:
    """Regressions of each column on one, two or three others whose slopes are nearly whole numbers."""
    logs = logs[np.argsort(np.isnan(logs).sum(1), kind="stable")[:_SCREENED_ROWS]]
    known = (~np.isnan(logs)).astype(float)
    z = np.nan_to_num(logs - np.nansum(logs, 0) / known.sum(0).clip(1))
    width = z.shape[1]
    pairs = np.array(np.triu_indices(width, 1)).T
    sets = [np.arange(width)[:, None], pairs]
    slopes, unexplained = _regress_on_pairs(z, known, pairs)
    for target in range(width):
        yield from _whole_powers(target, sets[0], *_regress(z, known, target, sets[0]))
        yield from _whole_powers(target, pairs, slopes[:, target], unexplained[:, target])
        if width > 3:
            triples = np.c_[np.tile(pairs[unexplained[:, target].argmin()], (width, 1)), np.arange(width)]
            yield from _whole_powers(target, triples, *_regress(z, known, target, triples))


def _regress_on_pairs(z: np.ndarray, known: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column on each pair, in the rows that have all three.

    Returns:
        The slopes (pairs, columns, 2), and the share of the variance that is left (pairs, columns).
    """
    first, second = pairs.T
    both = known[:, first] * known[:, second]
    a, b = z[:, first] * both, z[:, second] * both
    counts = both.T @ known
    n = counts.clip(1)
    mean_a, mean_b, mean_y = a.T @ known / n, b.T @ known / n, both.T @ z / n
    aa = (a * a).T @ known / n - mean_a**2 + 1e-12
    bb = (b * b).T @ known / n - mean_b**2 + 1e-12
    ab = (a * b).T @ known / n - mean_a * mean_b
    ay, by = a.T @ z / n - mean_a * mean_y, b.T @ z / n - mean_b * mean_y
    yy = both.T @ z**2 / n - mean_y**2
    determinant = (aa * bb - ab**2).clip(1e-30)
    slope_a, slope_b = (bb * ay - ab * by) / determinant, (aa * by - ab * ay) / determinant
    unexplained = 1 - (slope_a * ay + slope_b * by) / yy.clip(1e-12)
    is_member = (pairs[:, :, None] == np.arange(z.shape[1])).any(1)
    return np.stack([slope_a, slope_b], 2), np.where((counts < _MIN_ROWS) | is_member, np.inf, unexplained)


def _regress(
    z: np.ndarray, known: np.ndarray, target: int, sets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One column on each of some sets (sets, k): the slopes (sets, k), and the shares left (sets,)."""
    columns = np.c_[sets, np.full(len(sets), target)]
    complete = known.T[columns].prod(1)[:, None]
    counts = complete.sum(2, keepdims=True)
    cells = z.T[columns] * complete
    cells = cells - cells.sum(2, keepdims=True) / counts.clip(1) * complete
    moments = cells @ cells.swapaxes(1, 2) + 1e-9 * np.eye(columns.shape[1])
    slopes = np.linalg.solve(moments[:, :-1, :-1], moments[:, :-1, -1:])[..., 0]
    unexplained = 1 - (slopes * moments[:, :-1, -1]).sum(1) / moments[:, -1, -1]
    return slopes, np.where((counts[:, 0, 0] < _MIN_ROWS) | (sets == target).any(1), np.inf, unexplained)


def _whole_powers(
    target: int, sets: np.ndarray, slopes: np.ndarray, unexplained: np.ndarray
) -> Iterator[tuple[int, Powers]]:
    near = np.flatnonzero(unexplained < _MAX_UNEXPLAINED)
    if len(near) == 0:
        return
    powers = slopes[near].round()
    is_whole = (
        (np.abs(slopes[near] - powers) < _MAX_POWER_ERROR) & (powers != 0) & (np.abs(powers) <= _MAX_POWER)
    )
    # A plain multiple of one column is a sum.
    is_candidate = is_whole.all(1) & ((powers != 1).any(1) | (sets.shape[1] > 1))
    candidates = near[is_candidate]
    for k in candidates[unexplained[candidates].argsort()][:_CANDIDATES_PER_TARGET]:
        yield target, dict(zip(sets[k].tolist(), slopes[k].round().tolist(), strict=True))


def _is_nearly_exact(logs: np.ndarray, exponent: np.ndarray) -> bool:
    """Whether the residuals are small beside every factor, so that none is there by chance."""
    terms = logs[:, exponent != 0] * exponent[exponent != 0]
    terms = terms[~np.isnan(terms).any(1)]
    if len(terms) < _MIN_ROWS:
        return False
    residuals = terms.sum(1)
    low, high = np.quantile(terms, [0.1, 0.9], 0)
    spread = np.quantile(np.abs(residuals - np.median(residuals)), 0.8)
    return bool(spread < _MAX_RELATIVE_RESIDUAL * (high - low).min())


def _with_constant(evidence: Evidence, target: int, powers: Powers) -> Product | None:
    """The product with the roundest constant for which it holds to within the cells' rounding, or None."""
    limits = evidence.limits
    members = coarsest_first([*powers, target], evidence.columns)
    exponents = [1.0 if j == target else -powers[j] for j in members]
    with np.errstate(all="ignore"):
        ratios = np.prod(evidence.values(members) ** exponents, 1)
    ratios = ratios[np.isfinite(ratios) & (ratios != 0)]
    median = float(np.median(ratios))
    noise = np.quantile(np.abs(ratios - median), 0.8)
    for digits in range(1, 10):
        constant = float(f"{median:.{digits}g}")
        if abs(constant - median) > 0.5 * noise + 1e-7 * abs(median):
            continue
        product = Product(evidence.writer.product(target, powers, constant), members, exponents, constant)
        if product.with_all_rounded(limits).is_broken(limits).sum() <= MAX_BROKEN_SHARE * len(ratios):
            return product
    return None
