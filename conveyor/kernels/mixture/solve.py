"""Conditioning every component of the mixture on a row's known cells, which its kernels all do first.

This is the kernel of `FullCovariance` and `MixtureSummator`. It works with the precision matrix, so that a
row costs a solve the size of its number of gaps. For each component:

    h = (P y - P z)_g
    conditional mean = P_gg⁻¹ h
    distance = (z - y)ᵀ P (z - y) - hᵀ P_gg⁻¹ h
    log joint = log π + ½ (log det P - log det P_gg - (ν + n - G) log(ν + distance))
"""

from typing import NamedTuple

import numpy as np

from conveyor.kernels.compiling import step
from conveyor.kernels.elementary import exp, log
from conveyor.kernels.mixture.warp import warp_tile
from conveyor.kernels.mixture.workspace import Workspace, tile_slot
from conveyor.kernels.simd import (
    Lanes,
    as_lanes,
    by_precision,
    if_less,
    load,
    max_lane,
    maximum,
    splat,
    total,
)

LEAST_LOG_WEIGHT = -30
"""The floor of a log weight relative to the largest. It prevents subnormal numbers, which are very slow."""

_NEGLIGIBLE_WEIGHT = 1e-6
_MIN_PIVOT = 1e-9
_PIVOTS_PER_LOG = 4  # A product of this few pivots does not overflow, so they can share one logarithm.


class Curve(NamedTuple):
    """The parameters of a `MixtureNeuron`, packed for its kernels.

    Attributes:
        table: (B, n, line). Line j of a block has n + m entries and then padding: row j of P, followed by
            (P y)_j for each component. An entry is c adjacent scalars, one for each group. Entries are not
            padded to whole vectors, so that multiplying rows by the table wastes no lane.
        quadratic_terms: (B, m) vectors, yᵀ P y.
        log_constants: (B, m) vectors, log π + ½ log det P.
        warp: the parameters of the converters, as `warp.py` describes them.
        groups_per_block: c, a power of two. It is the number of lanes, or less if there are few groups.
        curved: whether the warp has its sinh.
        tails: ν, the degrees of freedom.
    """

    table: np.ndarray
    quadratic_terms: np.ndarray
    log_constants: np.ndarray
    warp: np.ndarray
    groups_per_block: int
    curved: bool
    tails: float


@step
def load_entry(line: np.ndarray, index: int, groups_per_block: int) -> Lanes:
    """Load one entry of a line that is packed like those of `Curve.table`. Unused lanes are zero."""
    return load(line, index * groups_per_block, groups_per_block)


@step
def positive_pivot(pivot: Lanes, diagonal: Lanes) -> Lanes:
    """Keep a pivot positive despite rounding. Unused lanes, whose `diagonal` entry of P is zero, get 1."""
    return if_less(0, diagonal, maximum(pivot, _MIN_PIVOT), 1)


@step
def _multiply_tile(table: Lanes, tile: np.ndarray, n_quads: int, products: Lanes) -> None:
    """Multiply the tile's rows by the table, and write the result to `products`.

    The loop is unrolled over four rows and two vectors, so that eight independent sums stay in registers.
    """
    n_blocks, n, n_vectors = table.shape
    zero = splat(table, 0)
    for b in range(n_blocks):
        for pair in range(n_vectors // 2):
            even = np.uint32(2 * pair)
            odd = np.uint32(2 * pair + 1)
            for quad in range(n_quads):
                z = tile[4 * quad :]
                out = products[4 * quad :]
                even0 = even1 = even2 = even3 = zero
                odd0 = odd1 = odd2 = odd3 = zero
                for j in range(n):
                    even_vector = table[b, j, even]
                    odd_vector = table[b, j, odd]
                    even0 += even_vector * z[0, j]
                    even1 += even_vector * z[1, j]
                    even2 += even_vector * z[2, j]
                    even3 += even_vector * z[3, j]
                    odd0 += odd_vector * z[0, j]
                    odd1 += odd_vector * z[1, j]
                    odd2 += odd_vector * z[2, j]
                    odd3 += odd_vector * z[3, j]
                out[0, b, even] = even0
                out[1, b, even] = even1
                out[2, b, even] = even2
                out[3, b, even] = even3
                out[0, b, odd] = odd0
                out[1, b, odd] = odd1
                out[2, b, odd] = odd2
                out[3, b, odd] = odd3


@step
def _factor_gaps(mixture: Curve, work: Workspace, n_gaps: int, b: int) -> Lanes:
    """Factor P_gg⁻¹ = Mᵀ D⁻¹ M in block b, and return log det P_gg.

    This is the LDLᵀ decomposition by bordering, one gap after another, with M = L⁻¹ stored in place of L.
    """
    table = mixture.table[b]
    groups = mixture.groups_per_block
    gaps = work.gaps
    inverse_factor = work.inverse_factor[b]
    inverse_pivots = work.inverse_pivots[b]
    border = work.scratch

    one = splat(inverse_pivots, 1)
    log_det = splat(inverse_pivots, 0)
    pivot_product = one
    for a in range(n_gaps):
        line = table[gaps[a]]
        diagonal = load_entry(line, gaps[a], groups)
        pivot = diagonal
        inverse_factor[a, a] = one
        for i in range(a):
            transformed = load_entry(line, gaps[i], groups)
            border[i] = transformed
            for e in range(i):
                transformed += inverse_factor[i, e] * border[e]
            multiplier = transformed * inverse_pivots[i]
            pivot -= multiplier * transformed
            inverse_factor[a, i] = 0 - multiplier
            for e in range(i):
                inverse_factor[a, e] -= multiplier * inverse_factor[i, e]
        pivot = positive_pivot(pivot, diagonal)
        inverse_pivots[a] = 1 / pivot
        pivot_product *= pivot
        if a % _PIVOTS_PER_LOG == _PIVOTS_PER_LOG - 1 or a == n_gaps - 1:
            log_det += log(pivot_product)
            pivot_product = one
    return log_det


@step
def _solve_gaps(mixture: Curve, work: Workspace, n_gaps: int, b: int, slot: int) -> None:
    """Write the conditional means and the distances of block b's components, once it is factored."""
    quadratic_terms = as_lanes(mixture.quadratic_terms)
    groups = mixture.groups_per_block
    n = mixture.table.shape[1]
    gaps = work.gaps
    inverse_factor = work.inverse_factor[b]
    inverse_pivots = work.inverse_pivots[b]
    products = work.products[slot, b]
    h = work.scratch

    row_quadratic = splat(quadratic_terms, 0)  # zᵀ P z
    for j in range(n):
        row_quadratic += load_entry(products, j, groups) * work.z[slot, j]

    for k in range(quadratic_terms.shape[1]):
        means = work.means[b, k]
        distance = row_quadratic - 2 * load_entry(products, n + k, groups) + quadratic_terms[b, k]
        for a in range(n_gaps):
            component_product = load_entry(mixture.table[b, gaps[a]], n + k, groups)
            transformed = component_product - load_entry(products, gaps[a], groups)
            h[a] = transformed
            for i in range(a):
                transformed += inverse_factor[a, i] * h[i]
            scaled = transformed * inverse_pivots[a]  # (D⁻¹ M h)_a
            means[a] = scaled
            distance -= transformed * scaled
            for i in range(a):
                means[i] += inverse_factor[a, i] * scaled
        work.df_plus_distance[b, k] = maximum(distance, 0) + mixture.tails


@step
def condition_row(
    mixture: Curve, work: Workspace, values: np.ndarray, known: np.ndarray, position: int
) -> int:
    """Condition all components on the row `work.order[position]`, and return its number of gaps.

    The results go to `work`. Positions must be visited in order, since the first row of a tile prepares
    the others.
    """
    log_constants = as_lanes(mixture.log_constants)
    n_blocks, m = log_constants.shape
    n = values.shape[1]
    slot = tile_slot(work, position)
    if slot == 0:
        n_quads = min(len(work.z), len(work.order) - position + 3) // 4
        warp_tile(mixture.warp, mixture.curved, work, values, known, position, n_quads)
        _multiply_tile(as_lanes(mixture.table), work.z, n_quads, as_lanes(work.products))

    row = work.order[position]
    n_gaps = 0
    for j in range(n):
        work.gaps[np.uint32(n_gaps)] = j
        n_gaps += known[row, j] == 0

    for b in range(n_blocks):
        work.log_dets[b] = _factor_gaps(mixture, work, n_gaps, b)
        _solve_gaps(mixture, work, n_gaps, b, slot)

    conditional_df = mixture.tails + n - n_gaps
    for b in range(n_blocks):
        for k in range(m):
            deviance = work.log_dets[b] + log(work.df_plus_distance[b, k]) * conditional_df
            work.log_joint[b, k] = log_constants[b, k] - deviance * 0.5
    return n_gaps


@step
def gap_covariance(work: Workspace, n_gaps: int, b: int, a: int, i: int) -> Lanes:
    """Return the entry (a, i) of P_gg⁻¹ in block b, for a ≥ i."""
    result = splat(work.inverse_pivots, 0)
    for e in range(a, n_gaps):
        result += work.inverse_factor[b, e, a] * work.inverse_factor[b, e, i] * work.inverse_pivots[b, e]
    return result


@step
def softmax_weights(logits: Lanes, temperature: float, weights: Lanes) -> tuple[float, float]:
    """Write the softmax's numerators, exp((logits - max logit) / temperature), to `weights` (B, m).

    Returns:
        The sum of the weights, and the largest logit.
    """
    n_blocks, m = logits.shape
    inverse_temperature = 1 / temperature
    lane_maxima = logits[0, 0]
    for b in range(n_blocks):
        for k in range(m):
            lane_maxima = maximum(logits[b, k], lane_maxima)
    max_logit = max_lane(lane_maxima)

    lane_sums = splat(logits, 0)
    for b in range(n_blocks):
        for k in range(m):
            log_weight = (logits[b, k] - max_logit) * inverse_temperature
            weights[b, k] = exp(maximum(log_weight, LEAST_LOG_WEIGHT))
            lane_sums += weights[b, k]
    return total(lane_sums), max_logit


@step
def select_blocks(work: Workspace) -> int:
    """List in `work.blocks` those whose weights are worth further work, and return their number.

    Most of a fine mixture lies far from any one row. In float32, its share is lost in the rounding errors.
    """
    n_blocks, m = work.weights.shape
    least_weight = _NEGLIGIBLE_WEIGHT * by_precision(work.weights[0, 0], 1, 0)
    count = 0
    for b in range(n_blocks):
        largest = work.weights[b, 0]
        for k in range(1, m):
            largest = maximum(work.weights[b, k], largest)
        work.blocks[count] = b
        count += max_lane(largest) >= least_weight
    return count
