"""The solve that fills, EM's sums and the judge share: a row seen from every node.

It is `FullCovariance.forward` and `SoftSummator.forward`, for B blocks of stretches with m nodes each.

A block has c stretches: as many as there are lanes, or fewer if the curve has no more. The table is
then packed tightly, c numbers to an entry, so that its products with the rows waste no lane.
"""

from typing import NamedTuple

import numpy as np

from conveyor.kernels.compiling import setup, step
from conveyor.kernels.elementary import clamp, exp, log
from conveyor.kernels.simd import (
    Lanes,
    absolute,
    as_lanes,
    as_numbers,
    empty,
    if_less,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    top,
    total,
)

LEAST_LOG_WEIGHT = -30
"""Relative to the greatest. The floor keeps subnormal numbers, which are very slow, from arising."""

# Rows are multiplied by the table four at a time. If it overflows the cache, four such fours share a pass.
_CACHED_BYTES = 2**18

PIVOT, WIDTH, SHIFT, GAIN, LEAST, MOST = range(6)


class Curve(NamedTuple):
    """A soft neuron.

    Attributes:
        table: (B, n, (n + m) c and padding): a row of P, then that row of P y for each node y.
        heights: (B, m) in lanes, yᵀ P y.
        priors: (B, m) in lanes, log π + ½ log det P.
        warp: (6, n): the converters, from PIVOT to MOST, with the columns in the lanes.
        stretches: c, a power of two.
    """

    table: np.ndarray
    heights: np.ndarray
    priors: np.ndarray
    warp: np.ndarray
    stretches: int
    curved: bool
    tails: float


class Workspace(NamedTuple):
    """Room for what the nodes see of one row with G gaps, and for the rest of its tile.

    Attributes:
        order: the rows by gap count, so that the CPU can predict the loops' lengths.
        z: (tile, n) numbers, the tile's warped rows, with zero in the gaps.
        pulls: (tile, B, ...), each row's z times the table.
        gaps: the row's G gap columns, rising.
        unmixing, pivots: (B, G, G) and (B, G): unit triangular M and D⁻¹, with P_gg⁻¹ = Mᵀ D⁻¹ M.
        means: (B, m, G), the gaps' expected z.
        reach: (B, m), ν plus the squared distance.
        log_dets: (B,), log det P_gg.
        evidence, weights: (B, m).
        spare: (G,).
    """

    order: np.ndarray
    z: np.ndarray
    pulls: np.ndarray
    gaps: np.ndarray
    unmixing: Lanes
    pivots: Lanes
    means: Lanes
    reach: Lanes
    log_dets: Lanes
    evidence: Lanes
    weights: Lanes
    spare: Lanes


@setup
def make_room(curve: Curve, known: np.ndarray, fewest_gaps: int) -> Workspace:
    """For the rows that have at least so many gaps."""
    (rows, n), (blocks, m) = known.shape, as_lanes(curve.heights).shape
    value_counts, most = np.empty(rows + n + 2, np.uint32), 0
    counts, starts = value_counts[:rows], value_counts[rows:]
    for gaps in range(n + 2):
        starts[gaps] = 0
    for i in range(rows):
        gaps = 0
        for j in range(n):
            gaps += known[i, j] == 0
        counts[i], most = gaps, max(most, gaps)
        starts[gaps + 1] += gaps >= fewest_gaps
    for gaps in range(n + 1):
        starts[gaps + 1] += starts[gaps]
    order = np.empty(np.intp(starts[n + 1]), np.uint32)
    for i in range(rows):
        if counts[i] >= fewest_gaps:
            order[starts[counts[i]]] = i
            starts[counts[i]] += 1
    tile = 4 if curve.table.nbytes < _CACHED_BYTES else 16
    return Workspace(
        order, as_numbers(empty(known, (tile, as_lanes(curve.warp).shape[1]))),
        as_numbers(empty(known, (tile, blocks, as_lanes(curve.table).shape[2]))), np.empty(n, np.uint32),
        empty(known, (blocks, most, most)), empty(known, (blocks, most)), empty(known, (blocks, m, most)),
        empty(known, (blocks, m)), empty(known, (blocks,)), empty(known, (blocks, m)),
        empty(known, (blocks, m)), empty(known, (most,)),
    )  # fmt: skip


@step
def _warp_tile(
    curve: Curve, sight: Workspace, values: np.ndarray, known: np.ndarray, first: int, fours: int
) -> None:
    z, wide, warp, n = sight.z, as_lanes(sight.z), as_lanes(curve.warp), values.shape[1]
    for slot in range(4 * fours):
        row = sight.order[min(first + slot, len(sight.order) - 1)]
        wide[slot, wide.shape[1] - 1] = splat(wide, 0)
        for j in range(n):
            z[slot, j] = values[row, j]
        for j in range(wide.shape[1]):
            ratio = (wide[slot, j] - warp[PIVOT, j]) / warp[WIDTH, j]
            if curve.curved:
                asinh = log(absolute(ratio) + sqrt(ratio * ratio + 1))
                ratio = if_less(ratio, 0, 0 - asinh, asinh)
            wide[slot, j] = (ratio - warp[SHIFT, j]) / warp[GAIN, j]
        for j in range(n):
            z[slot, j] *= known[row, j]


@step
def _pull_tile(table: Lanes, tile: np.ndarray, fours: int, pulls: Lanes) -> None:
    """Four rows times the table, two vectors of it at a time, so that eight sums are in flight."""
    blocks, n, vectors = table.shape
    for b in range(blocks):
        for pair in range(vectors // 2):
            i, k = np.uint32(2 * pair), np.uint32(2 * pair + 1)
            for four in range(fours):
                z, out = tile[4 * four :], pulls[4 * four :]
                i0 = i1 = i2 = i3 = k0 = k1 = k2 = k3 = splat(table, 0)
                for j in range(n):
                    p, q, z0, z1, z2, z3 = (
                        table[b, j, i],
                        table[b, j, k],
                        z[0, j],
                        z[1, j],
                        z[2, j],
                        z[3, j],
                    )
                    i0, i1, i2, i3 = i0 + p * z0, i1 + p * z1, i2 + p * z2, i3 + p * z3
                    k0, k1, k2, k3 = k0 + q * z0, k1 + q * z1, k2 + q * z2, k3 + q * z3
                out[0, b, i], out[1, b, i], out[2, b, i], out[3, b, i] = i0, i1, i2, i3
                out[0, b, k], out[1, b, k], out[2, b, k], out[3, b, k] = k0, k1, k2, k3


@step
def slot_of(sight: Workspace, place: int) -> int:
    """Where the row at this place in the order is in its tile."""
    return int(np.uint32(place & (len(sight.z) - 1)))


@step
def positive(pivot: Lanes, diagonal: Lanes) -> Lanes:
    """What elimination left of a diagonal entry, kept above rounding. A lane without a stretch gets 1."""
    return if_less(0, diagonal, maximum(pivot, 1e-9), 1)


@step
def entry(line: np.ndarray, place: int, stretches: int) -> Lanes:
    """Of a line that is packed like the table's. Lanes that have no stretch get zero."""
    return load(line, place * stretches, stretches)


@step
def _factor(
    table: np.ndarray, stretches: int, gaps: np.ndarray, unmixing: Lanes, pivots: Lanes, overlaps: Lanes
) -> Lanes:
    """Border M and D⁻¹ with one gap after another. Returns log det P_gg."""
    log_det, product = splat(pivots, 0), splat(pivots, 1)
    for a in range(len(gaps)):
        line = table[gaps[a]]
        pivot = diagonal = entry(line, gaps[a], stretches)
        unmixing[a, a] = splat(pivots, 1)
        for c in range(a):
            overlaps[c] = overlap = entry(line, gaps[c], stretches)
            for e in range(c):
                overlap += unmixing[c, e] * overlaps[e]
            share = overlap * pivots[c]
            pivot -= share * overlap
            unmixing[a, c] = 0 - share
            for e in range(c):
                unmixing[a, e] -= share * unmixing[c, e]
        pivot = positive(pivot, diagonal)
        pivots[a] = 1 / pivot
        product *= pivot
        # One logarithm serves as many pivots as cannot overflow.
        if a % 4 == 3 or a == len(gaps) - 1:
            log_det, product = log_det + log(product), splat(pivots, 1)
    return log_det


@step
def look(curve: Curve, sight: Workspace, values: np.ndarray, known: np.ndarray, place: int) -> int:
    """Fill in `sight` for the row at this place in its order, and give its gap count.

    The places must be taken in turn.
    """
    heights, priors, stretches = as_lanes(curve.heights), as_lanes(curve.priors), curve.stretches
    (blocks, m), n, slot = heights.shape, values.shape[1], slot_of(sight, place)
    if slot == 0:
        fours = min(len(sight.z), len(sight.order) - place + 3) // 4
        _warp_tile(curve, sight, values, known, place, fours)
        _pull_tile(as_lanes(curve.table), sight.z, fours, as_lanes(sight.pulls))
    row, count = sight.order[place], 0
    for j in range(n):
        sight.gaps[np.uint32(count)] = j
        count += known[row, j] == 0
    gaps, drive = sight.gaps[:count], sight.spare
    for b in range(blocks):
        unmixing, pivots, pulls = sight.unmixing[b], sight.pivots[b], sight.pulls[slot, b]
        sight.log_dets[b] = _factor(curve.table[b], stretches, gaps, unmixing, pivots, sight.spare)
        square = splat(heights, 0)
        for j in range(n):
            square += entry(pulls, j, stretches) * sight.z[slot, j]
        for k in range(m):
            means = sight.means[b, k]
            distance = square - 2 * entry(pulls, n + k, stretches) + heights[b, k]
            for a in range(count):
                node_pull = entry(curve.table[b, gaps[a]], n + k, stretches)
                drive[a] = unmixed = node_pull - entry(pulls, gaps[a], stretches)
                for c in range(a):
                    unmixed += unmixing[a, c] * drive[c]
                means[a] = scaled = unmixed * pivots[a]
                distance -= unmixed * scaled
                for c in range(a):
                    means[c] += unmixing[a, c] * scaled
            sight.reach[b, k] = maximum(distance, 0) + curve.tails
    freedom = curve.tails + n - count
    for b in range(blocks):
        for k in range(m):
            sight.evidence[b, k] = (
                priors[b, k] - (sight.log_dets[b] + log(sight.reach[b, k]) * freedom) * 0.5
            )
    return count


@step
def covariance(sight: Workspace, count: int, b: int, a: int, c: int) -> Lanes:
    """The entry (a, c) of P_gg⁻¹ in block b, for a ≥ c."""
    result = splat(sight.pivots, 0)
    for e in range(a, count):
        result += sight.unmixing[b, e, a] * sight.unmixing[b, e, c] * sight.pivots[b, e]
    return result


@step
def weigh(logs: Lanes, temperature: float, weights: Lanes) -> tuple[float, float]:
    """Write exp((logs - their top) / T), each (B, m). Returns the weights' sum, and that top."""
    blocks, m = logs.shape
    highest, mass, coldness = logs[0, 0], splat(logs, 0), 1 / temperature
    for b in range(blocks):
        for k in range(m):
            highest = maximum(logs[b, k], highest)
    peak = top(highest)
    for b in range(blocks):
        for k in range(m):
            weights[b, k] = exp(maximum((logs[b, k] - peak) * coldness, LEAST_LOG_WEIGHT))
            mass += weights[b, k]
    return total(mass), peak


@step
def convert(curve: Curve, j: int, z: Lanes, variance: Lanes) -> Lanes:
    """`WarpConverters.forward` in column j."""
    warp, gain = curve.warp, curve.warp[GAIN, j]
    inner = z * gain + warp[SHIFT, j]
    if not curve.curved:
        return inner * warp[WIDTH, j] + warp[PIVOT, j]
    growth, width = (
        exp(clamp(inner, -30, 30)),
        exp(minimum(variance * gain * gain * 0.5, 1)) * warp[WIDTH, j],
    )
    return clamp((growth - 1 / growth) * width * 0.5 + warp[PIVOT, j], warp[LEAST, j], warp[MOST, j])
