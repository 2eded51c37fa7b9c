"""Finding the best split of a node on one feature, from that feature's histogram.

A bin is one vector of eight lanes: the number of its rows, which is called its weight, and then the sums of
up to seven residuals. Bin 0 holds the rows in which the feature is a gap. The best split has the highest

    score = Σ_children |sum of residuals|² / (weight + ridge)
"""

from typing import NamedTuple

import numpy as np

from conveyor.kernels.compiling import step
from conveyor.kernels.simd import Lanes, first_lane, splat, total

# Weights are whole numbers, so this separates empty bins from the others.
_HALF_A_ROW = 0.5

# On pure noise, the best partition of a category's levels gains about this many variances for each level.
NOISE_GAIN_PER_LEVEL = 0.65


class Criterion(NamedTuple):
    """The settings by which splits are scored.

    Attributes:
        min_leaf_weight: a split is allowed only if both children have this weight.
        ridge: the L2 penalty on a leaf's value.
        noise_variance: the variance of a row's residuals, along their widest direction.
        residual_mask: a vector with 0 in the lane of the weight and 1 in those of the residuals.
    """

    min_leaf_weight: np.float32
    ridge: np.float32
    noise_variance: float
    residual_mask: Lanes


@step
def weight_of(sums: Lanes) -> float:
    return first_lane(sums)


@step
def leaf_scores(sums: Lanes, criterion: Criterion) -> Lanes:
    """Return a leaf's score for each residual. The sum over the lanes is its whole score."""
    return sums * sums * criterion.residual_mask * (np.float32(1) / (weight_of(sums) + criterion.ridge))


@step
def _is_allowed(left: Lanes, node_weight: float, criterion: Criterion) -> bool:
    return bool(min(weight_of(left), node_weight - weight_of(left)) >= criterion.min_leaf_weight)


@step
def _split_score(left: Lanes, node_sums: Lanes, criterion: Criterion) -> np.float32:
    return total(leaf_scores(left, criterion) + leaf_scores(node_sums - left, criterion))


@step
def best_threshold(
    bins: Lanes, node_sums: Lanes, criterion: Criterion, to_beat: float
) -> tuple[float, int, int]:
    """Find the best split of a numeric feature, trying its gaps on either side.

    Returns:
        The score, the last bin that goes left, and 1 if gaps go right or 0 if they go left. The score is
        zero if none is above `to_beat`.
    """
    node_weight = weight_of(node_sums)
    has_gaps = weight_of(bins[0]) > _HALF_A_ROW
    least_score = best_score = np.float32(to_beat)
    best_bin = 0
    best_gaps_right = 0
    for gaps_right in range(2 if has_gaps else 1):
        left = bins[0] * (1 - gaps_right)
        for b in range(gaps_right, len(bins)):
            if b > 0:
                left += bins[b]
            right = node_sums - left
            left_divisor = weight_of(left) + criterion.ridge
            right_divisor = weight_of(right) + criterion.ridge
            # With the score as one fraction, few bins take a division or a branch.
            numerator = total(
                (left * left * right_divisor + right * right * left_divisor) * criterion.residual_mask
            )
            denominator = left_divisor * right_divisor
            is_better = numerator > best_score * denominator
            if is_better & (weight_of(bins[b]) > _HALF_A_ROW) & _is_allowed(left, node_weight, criterion):
                best_score = numerator / denominator
                best_bin = b
                # If no training row has a gap, gaps in new rows go to the larger child.
                best_gaps_right = gaps_right if has_gaps else int(2 * weight_of(left) < node_weight)
            if weight_of(right) < criterion.min_leaf_weight:
                break

    if best_score == least_score:
        return 0.0, 0, 0

    # If empty bins follow, the threshold in their middle has the widest margin.
    next_bin = best_bin + 1
    while best_bin > 0 and next_bin < len(bins) - 1 and weight_of(bins[next_bin]) < _HALF_A_ROW:
        next_bin += 1
    return float(best_score), (best_bin + next_bin - 1) // 2, best_gaps_right


@step
def _shell_sort(levels: np.ndarray, n_levels: int, keys: np.ndarray) -> None:
    """Sort `levels[:n_levels]` by `keys[level]`. Unlike `argsort`, this allocates no memory."""
    stride = n_levels
    while stride > 1:
        stride = stride // 3 + 1
        for k in range(stride, n_levels):
            level = levels[k]
            position = k
            while position >= stride and keys[levels[position - stride]] > keys[level]:
                levels[position] = levels[position - stride]
                position -= stride
            levels[position] = level


@step
def _rank_levels(
    bins: Lanes, node_sums: Lanes, criterion: Criterion, keys: np.ndarray, ranked: np.ndarray
) -> int:
    """Write the levels that occur to `ranked`, in the order of their mean residual, and return how many.

    Several residuals are first projected on the direction in which the most distinct level differs from
    the node's mean.
    """
    mean = node_sums * (1 / weight_of(node_sums))
    direction = mean
    max_strength = np.float32(-1)
    n_levels = 0
    for b in range(len(bins)):
        if weight_of(bins[b]) > _HALF_A_ROW:
            ranked[n_levels] = b
            n_levels += 1
            excess = bins[b] - mean * weight_of(bins[b])
            squared_excess = total(excess * excess * criterion.residual_mask)
            strength = squared_excess / (weight_of(bins[b]) + criterion.ridge)
            if strength > max_strength:
                max_strength = strength
                direction = excess * criterion.residual_mask

    for k in range(n_levels):
        sums = bins[ranked[k]]
        excess = sums - mean * weight_of(sums)
        keys[ranked[k]] = total(excess * direction) / (weight_of(sums) + criterion.ridge)
    _shell_sort(ranked, n_levels, keys)
    return n_levels


@step
def best_partition(
    bins: Lanes,
    node_sums: Lanes,
    criterion: Criterion,
    keys: np.ndarray,
    ranked: np.ndarray,
    goes_right: np.ndarray,
) -> float:
    """Find the best split of a categorical feature, by ranking its levels and splitting that order.

    Args:
        keys, ranked: scratch memory, with an element for each bin.
        goes_right: receives the side of each bin. Levels that do not occur go to the larger child.

    Returns:
        The score, less what the same number of levels would gain on pure noise.
    """
    n_levels = _rank_levels(bins, node_sums, criterion, keys, ranked)
    node_weight = weight_of(node_sums)
    best_score = np.float32(0)
    last_left_rank = 0
    unseen_go_right = False
    left = splat(bins, 0)
    for k in range(n_levels):
        left += bins[ranked[k]]
        if _is_allowed(left, node_weight, criterion):
            score = _split_score(left, node_sums, criterion)
            if score > best_score:
                best_score = score
                last_left_rank = k
                unseen_go_right = 2 * weight_of(left) < node_weight

    for b in range(len(bins)):
        goes_right[b] = unseen_go_right
    for k in range(n_levels):
        goes_right[ranked[k]] = k > last_left_rank
    noise_gain = NOISE_GAIN_PER_LEVEL * criterion.noise_variance * max(n_levels - 2, 0)
    return float(best_score - noise_gain)
