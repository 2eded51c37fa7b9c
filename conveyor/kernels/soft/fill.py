"""The twin of `SoftNeuron.place`, `tempered` and `moments`."""

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.simd import Lanes, splat, sqrt, total
from conveyor.kernels.soft.solve import Curve, Workspace, convert, covariance, look, make_room, weigh


@step
def _fill_sum(curve: Curve, sight: Workspace, count: int, a: int) -> Lanes:
    """Σ w x for gap a."""
    (blocks, m), weights, means = sight.weights.shape, sight.weights, sight.means
    result = zero = splat(weights, 0)
    for b in range(blocks):
        mass, middle, among_nodes = weights[b, 0], means[b, 0, a], zero
        if m > 1:
            mass = middle = zero
            for k in range(m):
                mass, middle = mass + weights[b, k], middle + weights[b, k] * means[b, k, a]
            share = 1 / mass
            middle *= share
            for k in range(m if curve.curved else 0):
                among_nodes += weights[b, k] * (means[b, k, a] - middle) * (means[b, k, a] - middle)
            among_nodes *= share
        variance = covariance(sight, count, b, a, a) + among_nodes if curve.curved else zero
        result += convert(curve, sight.gaps[a], middle, variance) * mass
    return result


@step
def _variance_sum(curve: Curve, sight: Workspace, count: int, a: int, mean: float, freedom: float) -> Lanes:
    """Σ w (x - mean)² for gap a, at one deviation to either side of each node."""
    result = zero = splat(sight.weights, 0)
    for b in range(len(sight.weights)):
        variance = covariance(sight, count, b, a, a) / freedom
        for k in range(sight.weights.shape[1]):
            deviation = sqrt(sight.reach[b, k] * variance + 1e-12)
            for side in range(-1, 2, 2):
                miss = convert(curve, sight.gaps[a], sight.means[b, k, a] + deviation * side, zero) - mean
                result += miss * miss * sight.weights[b, k] * 0.5
    return result


@kernel
def fill(
    table: np.ndarray,
    heights: np.ndarray,
    priors: np.ndarray,
    warp: np.ndarray,
    stretches: int,
    curved: bool,
    tails: float,
    values: np.ndarray,
    known: np.ndarray,
    temperatures: np.ndarray,
    with_variances: bool,
    points: np.ndarray,
) -> None:
    """Write `points` (rows, T, n), one for each temperature, or (rows, 2, n): means and variances."""
    curve = Curve(table, heights, priors, warp, stretches, curved, tails)
    sight, (rows, layers, n) = make_room(curve, known, 1), points.shape
    for i in range(rows):
        for t in range(layers):
            for j in range(n):
                points[i, t, j] = values[i, j]
    for place in range(len(sight.order)):
        count, row = look(curve, sight, values, known, place), sight.order[place]
        for t in range(len(temperatures)):
            mass, _ = weigh(sight.evidence, temperatures[t], sight.weights)
            for a in range(count):
                points[row, t, sight.gaps[a]] = mean = total(_fill_sum(curve, sight, count, a)) / mass
                if with_variances:
                    squares = _variance_sum(curve, sight, count, a, mean, tails + n - count)
                    points[row, 1, sight.gaps[a]] = total(squares) / mass
