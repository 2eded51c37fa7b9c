"""The kernel of `MixtureNeuron` that computes the gaps' means and variances."""

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.mixture.solve import (
    Curve,
    condition_row,
    gap_covariance,
    select_blocks,
    softmax_weights,
)
from conveyor.kernels.mixture.warp import expected_x
from conveyor.kernels.mixture.workspace import Workspace, allocate_workspace
from conveyor.kernels.simd import Lanes, splat, sqrt, total

_VARIANCE_JITTER = 1e-12


@step
def _weighted_fills(mixture: Curve, work: Workspace, blocks: np.ndarray, n_gaps: int, a: int) -> Lanes:
    """Return Σ w E[x] for gap a, where w are the weights in `work`. The lanes remain to be summed.

    A group's components are pooled into one normal z before that is converted to x.
    """
    weights = work.weights
    means = work.means
    m = weights.shape[1]
    zero = splat(weights, 0)
    result = zero
    for b in blocks:
        group_weight = weights[b, 0]
        group_mean = means[b, 0, a]
        between_variance = zero
        if m > 1:
            group_weight = zero
            group_mean = zero
            for k in range(m):
                group_weight += weights[b, k]
                group_mean += weights[b, k] * means[b, k, a]
            inverse_weight = 1 / group_weight
            group_mean *= inverse_weight
            if mixture.curved:
                for k in range(m):
                    deviation = means[b, k, a] - group_mean
                    between_variance += weights[b, k] * deviation * deviation
            between_variance *= inverse_weight

        variance = zero  # The mean of a linear warp does not depend on it.
        if mixture.curved:
            variance = gap_covariance(work, n_gaps, b, a, a) + between_variance
        x = expected_x(mixture.warp, mixture.curved, work.gaps[a], group_mean, variance)
        result += x * group_weight
    return result


@step
def _weighted_squares(
    mixture: Curve, work: Workspace, n_gaps: int, a: int, mean: float, conditional_df: float
) -> Lanes:
    """Return Σ w E(x - mean)² for gap a. The lanes remain to be summed.

    Two points, one standard deviation to either side of its mean, stand for each component's distribution.
    """
    m = work.weights.shape[1]
    zero = splat(work.weights, 0)
    result = zero
    for b in range(len(work.weights)):
        variance = gap_covariance(work, n_gaps, b, a, a) / conditional_df
        for k in range(m):
            std = sqrt(work.df_plus_distance[b, k] * variance + _VARIANCE_JITTER)
            for sign in range(-1, 2, 2):
                z = work.means[b, k, a] + std * sign
                deviation = expected_x(mixture.warp, mixture.curved, work.gaps[a], z, zero) - mean
                result += deviation * deviation * work.weights[b, k] * 0.5
    return result


@kernel
def fill(
    table: np.ndarray,
    quadratic_terms: np.ndarray,
    log_constants: np.ndarray,
    warp: np.ndarray,
    groups_per_block: int,
    curved: bool,
    df: float,
    values: np.ndarray,
    known: np.ndarray,
    temperatures: np.ndarray,
    with_variances: bool,
    points: np.ndarray,
) -> None:
    """Fill each gap with its conditional mean under the mixture.

    The first seven arguments are the fields of a `Curve`.

    Args:
        values, known: (rows, n).
        temperatures: (T,), of the softmax over the components. T must be 1 `with_variances`.
        points: (rows, T, n), receives the filled rows for each temperature. `with_variances` it is
            (rows, 2, n), and receives the means and then the variances. Known cells keep their values.
    """
    mixture = Curve(table, quadratic_terms, log_constants, warp, groups_per_block, curved, df)
    work = allocate_workspace(table, log_constants, warp, known, min_gaps=1)
    n_rows, n_outputs, n = points.shape
    for i in range(n_rows):
        for t in range(n_outputs):
            for j in range(n):
                points[i, t, j] = values[i, j]

    for position in range(len(work.order)):
        n_gaps = condition_row(mixture, work, values, known, position)
        row = work.order[position]
        for t in range(len(temperatures)):
            weight_sum, _ = softmax_weights(work.log_joint, temperatures[t], work.weights)
            blocks = work.blocks[: select_blocks(work)]
            for a in range(n_gaps):
                mean = total(_weighted_fills(mixture, work, blocks, n_gaps, a)) / weight_sum
                points[row, t, work.gaps[a]] = mean
                if with_variances:
                    conditional_df = df + n - n_gaps
                    squares = _weighted_squares(mixture, work, n_gaps, a, mean, conditional_df)
                    points[row, 1, work.gaps[a]] = total(squares) / weight_sum
