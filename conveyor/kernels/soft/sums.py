"""The twin of `SoftNeuron.sums`."""

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.lanes import Lanes, as_lanes, as_numbers, empty, splat
from conveyor.kernels.soft.solve import TILE, Curve, Sight, covariance, look, make_room, weigh


@step
def _complete(
    sight: Sight,
    count: int,
    b: int,
    slot: int,
    noise: Lanes,
    whole: Lanes,
    weighted: Lanes,
    products: Lanes,
) -> None:
    """Complete a row once for each stretch. What differs among its nodes is confined to the gaps.

    Args:
        noise: the stretch's Σ w.
        whole: (n,), gets the row with the mean over the nodes in its gaps.
        weighted: (n + m,), has u for each node at its end, and gets Σ u times `whole` before that.
        products: (n + m, n), gets what the gaps add to the outer product of those two.
    """
    n, gaps, means, heeded = len(whole), sight.gaps, sight.means[b], weighted[len(whole) :]
    mass = splat(whole, 0)
    for k in range(len(heeded)):
        mass += heeded[k]
    for j in range(n):
        whole[j] = splat(whole, sight.z[slot, j])
    share = 1 / mass
    for a in range(count):
        middle = splat(whole, 0)
        for k in range(len(heeded)):
            middle += heeded[k] * means[k, a]
        whole[gaps[a]] = middle = middle * share
        for k in range(len(heeded)):
            means[k, a] -= middle
            products[np.uint32(n + k), gaps[a]] += heeded[k] * means[k, a]
        for c in range(a + 1):
            entry = covariance(sight, count, b, a, c) * noise
            for k in range(len(heeded)):
                entry += heeded[k] * means[k, a] * means[k, c]
            products[gaps[a], gaps[c]] += entry
    for j in range(n):
        weighted[j] = whole[j] * mass


@step
def _add_tile(weighted: Lanes, whole: Lanes, products: Lanes) -> None:
    """The outer products of four rows, on and below the diagonal."""
    blocks, lines, n = products.shape
    for b in range(blocks):
        z0, z1, z2, z3 = whole[0, b], whole[1, b], whole[2, b], whole[3, b]
        for i in range(lines):
            w0, w1, w2, w3 = weighted[0, b, i], weighted[1, b, i], weighted[2, b, i], weighted[3, b, i]
            for j in range(min(i + 1, n)):
                products[b, i, j] = products[b, i, j] + w0 * z0[j] + w1 * z1[j] + w2 * z2[j] + w3 * z3[j]


@step
def _clear(numbers: np.ndarray) -> None:
    for i in range(numbers.size):
        numbers.flat[i] = 0


@kernel
def sums(
    table: np.ndarray,
    heights: np.ndarray,
    priors: np.ndarray,
    warp: np.ndarray,
    curved: bool,
    tails: float,
    values: np.ndarray,
    known: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Σ w and Σ u, each (B, m), and (B, n + m, n): the lower half of the second moments, then the first."""
    curve = Curve(table, heights, priors, warp, curved, tails)
    sight, (rows, n), (blocks, m) = make_room(curve, known, 0), values.shape, as_lanes(heights).shape
    counts, heeded = empty(values, (blocks, m)), empty(values, (blocks, m))
    whole, weighted = empty(values, (TILE, blocks, n)), empty(values, (TILE, blocks, n + m))
    products = empty(values, (blocks, n + m, n))
    _clear(as_numbers(counts))
    _clear(as_numbers(heeded))
    _clear(as_numbers(whole))
    _clear(as_numbers(products))
    for place in range(rows):
        count, slot = look(curve, sight, values, known, place), np.uint32(place % TILE)
        mass, _ = weigh(sight.evidence, 1.0, sight.weights)
        for b in range(blocks):
            noise = splat(counts, 0)
            for k in range(m):
                weight = sight.weights[b, k] * (1 / mass)
                weighted[slot, b, n + k] = heed = weight * (tails + n - count) / sight.reach[b, k]
                counts[b, k], heeded[b, k], noise = (
                    counts[b, k] + weight,
                    heeded[b, k] + heed,
                    noise + weight,
                )
            _complete(sight, count, b, slot, noise, whole[slot, b], weighted[slot, b], products[b])
        if slot == TILE - 1 or place == rows - 1:
            _clear(as_numbers(weighted[slot + 1 :]))
            _add_tile(weighted, whole, products)
    return as_numbers(counts), as_numbers(heeded), as_numbers(products)
