"""The kernel of `MixtureNeuron` that predicts each known cell from the other known cells of its row.

Leaving out cell j needs no new solve. With Q = S_oo⁻¹ and the innovation e = Q (z - y)_o, a component has

    mean = z_j - e_j / Q_jj,    variance = 1 / Q_jj,    distance of the other cells = distance - e_j² / Q_jj
"""

import math

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.elementary import log
from conveyor.kernels.mixture.solve import Curve, condition_row, load_entry, positive_pivot, softmax_weights
from conveyor.kernels.mixture.warp import expected_x, warp_derivative
from conveyor.kernels.mixture.workspace import Workspace, allocate_workspace, tile_slot
from conveyor.kernels.simd import Lanes, as_lanes, empty, maximum, splat, total

# The second axis of the kernel's results.
_MEAN = 0
_STD = 1
_LOG_DENSITY = 2
_LOG_MARGINAL = 3

# The first axis of the results for single components.
_COMPONENT_LOG_JOINT = 0
_COMPONENT_X = 1
_COMPONENT_Z_VARIANCE = 2


@step
def _leave_out(mixture: Curve, work: Workspace, n_gaps: int, slot: int, j: int, components: Lanes) -> None:
    """Condition each component on the current row without its known cell j.

    Args:
        components: (3, B, m), receives the log joint of the other cells, the expected x of cell j, and the
            variance of its z.
    """
    log_constants = as_lanes(mixture.log_constants)
    n_blocks, m = log_constants.shape
    n = mixture.table.shape[1]
    groups = mixture.groups_per_block
    coupling = work.scratch  # P_gj
    conditional_df = mixture.tails + n - n_gaps - 1
    for b in range(n_blocks):
        line = mixture.table[b, j]
        row_product = load_entry(work.products[slot, b], j, groups)

        # Q_jj is the Schur complement P_jj - P_jg P_gg⁻¹ P_gj.
        precision = load_entry(line, j, groups)
        for a in range(n_gaps):
            transformed = load_entry(line, work.gaps[a], groups)
            coupling[a] = transformed
            for i in range(a):
                transformed += work.inverse_factor[b, a, i] * coupling[i]
            precision -= transformed * transformed * work.inverse_pivots[b, a]
        variance = 1 / positive_pivot(precision, load_entry(line, j, groups))
        log_det = work.log_dets[b] - log(variance)

        for k in range(m):
            innovation = row_product - load_entry(line, n + k, groups)
            for a in range(n_gaps):
                innovation += coupling[a] * work.means[b, k, a]
            residual = innovation * variance
            df_plus_distance = maximum(work.df_plus_distance[b, k] - innovation * residual, mixture.tails)
            deviance = log_det + log(df_plus_distance) * conditional_df
            components[_COMPONENT_LOG_JOINT, b, k] = log_constants[b, k] - deviance * 0.5
            mean = work.z[slot, j] - residual
            components[_COMPONENT_X, b, k] = expected_x(mixture.warp, mixture.curved, j, mean, variance)
            components[_COMPONENT_Z_VARIANCE, b, k] = variance * df_plus_distance * (1 / conditional_df)


@step
def _marginal_log_joint(
    means: Lanes, scales: Lanes, log_priors: Lanes, df: float, j: int, z: float, log_joint: Lanes
) -> None:
    """Write each component's log π p(z) in column j alone to `log_joint`, without `_log_t_constant`."""
    n_blocks, m = log_joint.shape
    for b in range(n_blocks):
        scale = scales[0, b, j]
        half_log_scale = scales[1, b, j]
        for k in range(m):
            residual = z - means[b, k, j]
            log_base = log(residual * residual * scale + 1)
            log_joint[b, k] = log_priors[b, k] + half_log_scale - log_base * ((df + 1) / 2)


@step
def _log_sum_exp(logits: Lanes, scratch: Lanes, factor: float) -> float:
    """Return log(factor · Σ exp(logits)). Both arrays are (B, m)."""
    weight_sum, max_logit = softmax_weights(logits, 1.0, scratch)
    return math.log(weight_sum * factor) + max_logit


@step
def _weighted_sum(weights: Lanes, terms: Lanes) -> float:
    """Return Σ weights · terms over all components. Both arrays are (B, m)."""
    result = splat(weights, 0)
    for b in range(len(weights)):
        for k in range(weights.shape[1]):
            result += weights[b, k] * terms[b, k]
    return total(result)


@step
def _log_t_constant(df: float) -> float:
    """Return log(Γ((df + 1) / 2) / (Γ(df / 2) √π)), the constant of Student's t without its 1 / √df."""
    return math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(math.pi) / 2


@kernel
def judge(
    table: np.ndarray,
    quadratic_terms: np.ndarray,
    log_constants: np.ndarray,
    warp: np.ndarray,
    groups_per_block: int,
    curved: bool,
    df: float,
    packed_means: np.ndarray,
    packed_scales: np.ndarray,
    packed_log_priors: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    wanted: np.ndarray,
    temperature: float,
    results: np.ndarray,
) -> None:
    """Compute the leave-one-out prediction and the log densities of each wanted known cell.

    The first seven arguments are the fields of a `Curve`.

    Args:
        packed_means: (B, m, n) vectors, y.
        packed_scales: (2, B, n) vectors, 1 / (ν S_jj) and half its logarithm.
        packed_log_priors: (B, m) vectors, log π.
        values, known, wanted: (rows, n).
        temperature: of the softmax over the components. The densities do not depend on it.
        results: (rows, 4, n), receives the cell's mean, its standard deviation and the log density of its
            value, all given the rest of the row, and then the marginal log density of its value. The
            entries of other cells are left as they are.
    """
    mixture = Curve(table, quadratic_terms, log_constants, warp, groups_per_block, curved, df)
    means = as_lanes(packed_means)
    scales = as_lanes(packed_scales)
    log_priors = as_lanes(packed_log_priors)
    n_blocks, m, n = means.shape
    work = allocate_workspace(table, log_constants, warp, known, min_gaps=0)
    weights = work.weights
    components = empty(values, (3, n_blocks, m))
    marginals = empty(values, (n_blocks, m))
    marginal_constant = _log_t_constant(df)

    for position in range(len(values)):
        n_gaps = condition_row(mixture, work, values, known, position)
        row = work.order[position]
        slot = tile_slot(work, position)
        # A cell's density is that of the whole row divided by that of the row without the cell.
        log_numerator = _log_sum_exp(work.log_joint, weights, 1.0) + _log_t_constant(df + n - n_gaps - 1)
        for j in range(n):
            if known[row, j] == 0 or not wanted[row, j]:
                continue
            dx_dz = warp_derivative(warp, curved, j, values[row, j])
            _leave_out(mixture, work, n_gaps, slot, j, components)

            weight_sum, max_logit = softmax_weights(components[_COMPONENT_LOG_JOINT], temperature, weights)
            results[row, _MEAN, j] = _weighted_sum(weights, components[_COMPONENT_X]) / weight_sum
            z_variance = _weighted_sum(weights, components[_COMPONENT_Z_VARIANCE]) / weight_sum
            results[row, _STD, j] = math.sqrt(z_variance) * dx_dz

            if temperature != 1:
                weight_sum, max_logit = softmax_weights(components[_COMPONENT_LOG_JOINT], 1.0, weights)
            results[row, _LOG_DENSITY, j] = log_numerator - max_logit - math.log(weight_sum * dx_dz)

            _marginal_log_joint(means, scales, log_priors, df, j, work.z[slot, j], marginals)
            results[row, _LOG_MARGINAL, j] = marginal_constant + _log_sum_exp(marginals, weights, 1 / dx_dz)
