"""The twin of `SoftNeuron.verdicts`."""

import math

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.elementary import log
from conveyor.kernels.lanes import Lanes, as_lanes, empty, maximum, splat, total
from conveyor.kernels.soft.solve import (
    GAIN,
    PIVOT,
    TILE,
    WIDTH,
    Curve,
    Sight,
    convert,
    look,
    make_room,
    weigh,
)


@step
def _leave_out(curve: Curve, sight: Sight, count: int, slot: int, j: int, without: Lanes) -> None:
    """Write (3, B, m): each node's evidence without cell j, its x for the cell, and its variance of z."""
    table, priors = as_lanes(curve.table), as_lanes(curve.priors)
    (blocks, m), n, coupling = priors.shape, table.shape[2], sight.spare
    freedom = curve.tails + n - count - 1
    for b in range(blocks):
        precision = table[b, j, j]
        for a in range(count):
            coupling[a] = unmixed = table[b, j, sight.gaps[a]]
            for c in range(a):
                unmixed += sight.unmixing[b, a, c] * coupling[c]
            precision -= unmixed * unmixed * sight.pivots[b, a]
        variance = 1 / maximum(precision, 1e-9)
        log_det = sight.log_dets[b] - log(variance)
        for k in range(m):
            innovation = sight.pulls[slot, b, j] - table[b, np.uint32(n + k), j]
            for a in range(count):
                innovation += coupling[a] * sight.means[b, k, a]
            miss = innovation * variance
            reach = maximum(sight.reach[b, k] - innovation * miss, curve.tails)
            without[0, b, k] = priors[b, k] - (log_det + log(reach) * freedom) * 0.5
            without[1, b, k] = convert(curve, j, sight.z[slot, j] - miss, variance)
            without[2, b, k] = variance * reach * (1 / freedom)


@step
def _log_total(logs: Lanes, weights: Lanes) -> float:
    mass, peak = weigh(logs, 1.0, weights)
    return math.log(mass) + peak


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
    curved: bool,
    tails: float,
    packed_nodes: np.ndarray,
    packed_variances: np.ndarray,
    packed_log_prior: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    temperature: float,
    verdicts: np.ndarray,
) -> None:
    """Write the known cells of `verdicts` (rows, 4, n).

    Args:
        packed_nodes, packed_variances, packed_log_prior: y (B, m, n), S_jj (B, n) and log π (B, m).
    """
    curve = Curve(table, heights, priors, warp, curved, tails)
    nodes, variances, log_prior = (
        as_lanes(packed_nodes),
        as_lanes(packed_variances),
        as_lanes(packed_log_prior),
    )
    sight, (blocks, m, n) = make_room(curve, known, 0), nodes.shape
    without, alone, weights = empty(values, (3, blocks, m)), empty(values, (blocks, m)), sight.weights
    of_column = _log_gamma_ratio(tails)
    for place in range(len(values)):
        count, row = look(curve, sight, values, known, place), sight.order[place]
        slot = np.uint32(place % TILE)
        of_row = _log_total(sight.evidence, weights) + _log_gamma_ratio(tails + n - count - 1)
        for j in range(n):
            if known[row, j] == 0:
                continue
            bend = (values[row, j] - warp[PIVOT, j]) / warp[WIDTH, j] * curved
            stretch = warp[WIDTH, j] * warp[GAIN, j] * math.sqrt(1.0 + bend * bend)
            _leave_out(curve, sight, count, slot, j, without)
            mass, _ = weigh(without[0], temperature, weights)
            verdicts[row, 0, j] = _weighted_sum(weights, without[1]) / mass
            verdicts[row, 1, j] = math.sqrt(_weighted_sum(weights, without[2]) / mass) * stretch
            verdicts[row, 2, j] = of_row - _log_total(without[0], weights) - math.log(stretch)
            for b in range(blocks):
                scale = 1 / (variances[b, j] * tails)
                log_scale = log(scale) * 0.5
                for k in range(m):
                    miss = sight.z[slot, j] - nodes[b, k, j]
                    alone[b, k] = (
                        log_prior[b, k] + log_scale - log(miss * miss * scale + 1) * ((tails + 1) / 2)
                    )
            verdicts[row, 3, j] = of_column + _log_total(alone, weights) - math.log(stretch)
