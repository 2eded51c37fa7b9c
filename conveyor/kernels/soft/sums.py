"""The twin of `SoftNeuron.sums`."""

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.simd import Lanes, add_to, as_lanes, as_numbers, empty, splat, store
from conveyor.kernels.soft.solve import Curve, Workspace, covariance, look, make_room, slot_of, weigh


@step
def _complete(
    sight: Workspace,
    count: int,
    b: int,
    stretches: int,
    z: np.ndarray,
    heeded: Lanes,
    whole: Lanes,
    weighted: np.ndarray,
) -> None:
    """Complete a row once for each stretch, with the mean over its nodes, and centre `means` on that.

    Args:
        heeded: (m,), the nodes' u.
        whole: (n,), gets the row, with the stretches repeated through all the lanes.
        weighted: gets Σ u times the row, and then each u, packed like a line of the table.
    """
    n, means, mass, numbers = len(whole), sight.means[b], splat(whole, 0), as_numbers(whole)
    lanes = len(numbers) // n
    for k in range(len(heeded)):
        mass += heeded[k]
    for j in range(n):
        whole[j] = splat(whole, z[j])
    share = 1 / mass
    for a in range(count):
        middle, first = splat(whole, 0), sight.gaps[a] * lanes
        for k in range(len(heeded)):
            middle += heeded[k] * means[k, a]
        whole[sight.gaps[a]] = middle = middle * share
        for k in range(len(heeded)):
            means[k, a] -= middle
        for lane in range(stretches, lanes):
            numbers[np.uint64(first + lane)] = numbers[np.uint64(first + (lane & (stretches - 1)))]
    for j in range(n):
        store(weighted, j * stretches, whole[j] * mass)
    for k in range(len(heeded)):
        store(weighted, (n + k) * stretches, heeded[k])


@step
def _add_gaps(
    sight: Workspace, count: int, b: int, stretches: int, noise: Lanes, heeded: Lanes, products: np.ndarray
) -> None:
    """Add what differs among a stretch's nodes, which is confined to the gaps. `noise` is its Σ w."""
    means = sight.means[b]
    for a in range(count):
        for c in range(a + 1):
            term = covariance(sight, count, b, a, c) * noise
            for k in range(len(heeded)):
                term += heeded[k] * means[k, a] * means[k, c]
            add_to(products[sight.gaps[c]], sight.gaps[a] * stretches, stretches, term)
    for k in range(len(heeded) if len(heeded) > 1 else 0):
        for a in range(count):
            add_to(
                products[sight.gaps[a]], (len(products) + k) * stretches, stretches, heeded[k] * means[k, a]
            )


@step
def _add_tile(whole: Lanes, weighted: Lanes, fours: int, stretches: int, products: Lanes) -> None:
    """The outer products of rows, four at a time, on and above the diagonal."""
    (blocks, n, vectors), lanes = products.shape, as_numbers(whole).shape[2] // whole.shape[2]
    for b in range(blocks):
        for j in range(n):
            line, first = products[b, j], j * stretches // lanes
            for four in range(fours):
                z, w = whole[4 * four :], weighted[4 * four :]
                z0, z1, z2, z3 = z[0, b, j], z[1, b, j], z[2, b, j], z[3, b, j]
                for at in range(first, vectors):
                    i = np.uint32(at)
                    line[i] = (
                        line[i] + z0 * w[0, b, i] + z1 * w[1, b, i] + z2 * w[2, b, i] + z3 * w[3, b, i]
                    )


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
    stretches: int,
    curved: bool,
    tails: float,
    values: np.ndarray,
    known: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Σ w and Σ u, (2, B, m) in lanes, and like the table, the upper second moments and the first."""
    curve = Curve(table, heights, priors, warp, stretches, curved, tails)
    sight, (rows, n), (blocks, m) = make_room(curve, known, 0), values.shape, as_lanes(heights).shape
    counts, heeded, vectors = empty(values, (2, blocks, m)), empty(values, (m,)), as_lanes(table).shape[2]
    tile = len(sight.z)
    whole, weighted = empty(values, (tile, blocks, n)), as_numbers(empty(values, (tile, blocks, vectors)))
    products = as_numbers(empty(values, (blocks, n, vectors)))
    for numbers in (as_numbers(counts), as_numbers(whole), weighted, products):
        _clear(numbers)
    for place in range(rows):
        count, slot = look(curve, sight, values, known, place), slot_of(sight, place)
        mass, _ = weigh(sight.evidence, 1.0, sight.weights)
        for b in range(blocks):
            noise = splat(counts, 0)
            for k in range(m):
                weight = sight.weights[b, k] * (1 / mass)
                heeded[k] = weight * (tails + n - count) / sight.reach[b, k]
                counts[0, b, k] += weight
                counts[1, b, k] += heeded[k]
                noise += weight
            _complete(sight, count, b, stretches, sight.z[slot], heeded, whole[slot, b], weighted[slot, b])
            _add_gaps(sight, count, b, stretches, noise, heeded, products[b])
        if slot == tile - 1 or place == rows - 1:
            _clear(weighted[slot + 1 :])
            _add_tile(whole, as_lanes(weighted), slot // 4 + 1, stretches, as_lanes(products))
    return as_numbers(counts), products
