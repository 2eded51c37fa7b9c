"""The twin of `SoftNeuron.verdicts`."""

import math

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.elementary import log
from conveyor.kernels.simd import Lanes, as_lanes, empty, maximum, splat, total
from conveyor.kernels.soft.solve import (
    GAIN,
    PIVOT,
    WIDTH,
    Curve,
    Workspace,
    convert,
    entry,
    look,
    make_room,
    positive,
    slot_of,
    weigh,
)


@step
def _leave_out(curve: Curve, sight: Workspace, count: int, slot: int, j: int, without: Lanes) -> None:
    """Write (3, B, m): each node's evidence without cell j, its x for the cell, and its variance of z."""
    priors, n, stretches = as_lanes(curve.priors), curve.table.shape[1], curve.stretches
    (blocks, m), coupling, freedom = priors.shape, sight.spare, curve.tails + n - count - 1
    for b in range(blocks):
        line = curve.table[b, j]
        precision, pull = entry(line, j, stretches), entry(sight.pulls[slot, b], j, stretches)
        for a in range(count):
            coupling[a] = unmixed = entry(line, sight.gaps[a], stretches)
            for c in range(a):
                unmixed += sight.unmixing[b, a, c] * coupling[c]
            precision -= unmixed * unmixed * sight.pivots[b, a]
        variance = 1 / positive(precision, entry(line, j, stretches))
        log_det = sight.log_dets[b] - log(variance)
        for k in range(m):
            innovation = pull - entry(line, n + k, stretches)
            for a in range(count):
                innovation += coupling[a] * sight.means[b, k, a]
            miss = innovation * variance
            reach = maximum(sight.reach[b, k] - innovation * miss, curve.tails)
            without[0, b, k] = priors[b, k] - (log_det + log(reach) * freedom) * 0.5
            without[1, b, k] = convert(curve, j, sight.z[slot, j] - miss, variance)
            without[2, b, k] = variance * reach * (1 / freedom)


@step
def _log_total(logs: Lanes, weights: Lanes, factor: float) -> float:
    mass, peak = weigh(logs, 1.0, weights)
    return math.log(mass * factor) + peak


@step
def _weighted_sum(weights: Lanes, terms: Lanes) -> float:
    result = splat(weights, 0)
    for b in range(len(weights)):
        for k in range(weights.shape[1]):
            result += weights[b, k] * terms[b, k]
    return total(result)


@step
def _log_gamma_ratio(freedom: float) -> float:
    return math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2) - math.log(math.pi) / 2


@kernel
def judge(
    table: np.ndarray,
    heights: np.ndarray,
    priors: np.ndarray,
    warp: np.ndarray,
    stretches: int,
    curved: bool,
    tails: float,
    packed_nodes: np.ndarray,
    packed_scales: np.ndarray,
    packed_log_prior: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    wanted: np.ndarray,
    temperature: float,
    verdicts: np.ndarray,
) -> None:
    """Write the wanted known cells of `verdicts` (rows, 4, n).

    Args:
        packed_nodes, packed_log_prior: y (B, m, n) and log π (B, m), in lanes.
        packed_scales: (2, B, n) in lanes: 1 / (ν S_jj), and half its logarithm.
    """
    curve = Curve(table, heights, priors, warp, stretches, curved, tails)
    nodes, scales, log_prior = (
        as_lanes(packed_nodes),
        as_lanes(packed_scales),
        as_lanes(packed_log_prior),
    )
    sight, (blocks, m, n) = make_room(curve, known, 0), nodes.shape
    without, alone, weights = empty(values, (3, blocks, m)), empty(values, (blocks, m)), sight.weights
    of_column = _log_gamma_ratio(tails)
    for place in range(len(values)):
        count, row = look(curve, sight, values, known, place), sight.order[place]
        slot = slot_of(sight, place)
        of_row = _log_total(sight.evidence, weights, 1.0) + _log_gamma_ratio(tails + n - count - 1)
        for j in range(n):
            if known[row, j] == 0 or not wanted[row, j]:
                continue
            bend = (values[row, j] - warp[PIVOT, j]) / warp[WIDTH, j] * curved
            stretch = warp[WIDTH, j] * warp[GAIN, j] * math.sqrt(1.0 + bend * bend)
            _leave_out(curve, sight, count, slot, j, without)
            mass, peak = weigh(without[0], temperature, weights)
            verdicts[row, 0, j] = _weighted_sum(weights, without[1]) / mass
            verdicts[row, 1, j] = math.sqrt(_weighted_sum(weights, without[2]) / mass) * stretch
            if temperature != 1:
                mass, peak = weigh(without[0], 1.0, weights)
            verdicts[row, 2, j] = of_row - peak - math.log(mass * stretch)
            for b in range(blocks):
                scale, log_scale = scales[0, b, j], scales[1, b, j]
                for k in range(m):
                    miss = sight.z[slot, j] - nodes[b, k, j]
                    alone[b, k] = (
                        log_prior[b, k] + log_scale - log(miss * miss * scale + 1) * ((tails + 1) / 2)
                    )
            verdicts[row, 3, j] = of_column + _log_total(alone, weights, 1 / stretch)
