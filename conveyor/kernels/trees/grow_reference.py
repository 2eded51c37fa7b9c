"""`grow.grow` in NumPy. It runs where the kernels cannot, and the kernel is tested against it."""

from typing import NamedTuple

import numpy as np

from conveyor.kernels.trees.grow import BIN, DEPTH, FEATURE, GAP_RIGHT, LEFT, MIN_GAIN
from conveyor.kernels.trees.splits import NOISE_GAIN_PER_LEVEL


class _Split(NamedTuple):
    """A split on one feature. `goes_right` has an element for each of its bins."""

    score: float
    goes_right: np.ndarray
    last_left_bin: int = 0
    gaps_right: int = 0


class _Criterion(NamedTuple):
    """As `splits.Criterion`. Its methods take sums (..., 8): a weight, and then sums of residuals."""

    min_leaf_weight: float
    ridge: float
    noise_variance: float

    def leaf_scores(self, sums: np.ndarray) -> np.ndarray:
        return np.square(sums[..., 1:]).sum(-1) / (sums[..., 0] + self.ridge)

    def split_scores(self, left: np.ndarray, node: np.ndarray) -> np.ndarray:
        """The scores of some left children with their siblings, or zero where either is too small."""
        is_allowed = np.minimum(left[..., 0], node[0] - left[..., 0]) >= self.min_leaf_weight
        return np.where(is_allowed, self.leaf_scores(left) + self.leaf_scores(node - left), 0)


def grow(
    binned: np.ndarray,
    feature_indices: np.ndarray,
    bin_starts: np.ndarray,
    first_categorical: int,
    row_stats: np.ndarray,
    min_leaf_weight: np.float32,
    ridge: np.float32,
    noise_variance: float,
    max_depth: int,
    histogram_buffer: np.ndarray,
    nodes: np.ndarray,
    goes_right: np.ndarray,
    leaf_of_row: np.ndarray,
) -> int:
    """Grow a tree leaf by leaf, and return its number of nodes. The arguments are those of the kernel."""
    criterion = _Criterion(float(min_leaf_weight), float(ridge), noise_variance)
    starts = bin_starts.astype(np.intp)
    histogram_bins = binned[:, feature_indices] + starts[:-1]

    def record_best_split(node: int) -> float:
        """Write a leaf's best split to the tree without making it, and return its gain."""
        rows = np.flatnonzero((leaf_of_row == node) & (row_stats[:, 0] > 0))
        sums = row_stats[rows].sum(0, dtype=float)
        if sums[0] < 2 * min_leaf_weight or nodes[node, DEPTH] >= max_depth:
            return 0
        histograms = np.split(_histogram(histogram_bins[rows], row_stats[rows], starts[-1]), starts[1:-1])
        splits = [
            (_best_partition if feature >= first_categorical else _best_threshold)(bins, sums, criterion)
            for feature, bins in zip(feature_indices, histograms, strict=True)
        ]
        best = int(np.argmax([split.score for split in splits]))
        split = splits[best]
        nodes[node, [FEATURE, BIN, GAP_RIGHT]] = [
            feature_indices[best],
            split.last_left_bin,
            split.gaps_right,
        ]
        goes_right[node, : len(split.goes_right)] = split.goes_right
        return float(split.score - criterion.leaf_scores(sums) - MIN_GAIN * noise_variance)

    leaf_of_row[:] = 0
    gains = [record_best_split(0)]
    while len(gains) < len(nodes) and max(gains) > 0:
        parent = int(np.argmax(gains))
        left = len(gains)
        rows = np.flatnonzero(leaf_of_row == parent)
        leaf_of_row[rows] = left + goes_right[parent, binned[rows, nodes[parent, FEATURE]]]
        nodes[parent, LEFT] = left
        nodes[left : left + 2, DEPTH] = nodes[parent, DEPTH] + 1
        gains[parent] = 0
        gains += [record_best_split(left), record_best_split(left + 1)]
    return len(gains)


def _histogram(bins: np.ndarray, stats: np.ndarray, n_bins: int) -> np.ndarray:
    """The sums (n_bins, 8) of the rows' statistics, given each row's bins (rows, features)."""
    histogram = np.zeros((n_bins, stats.shape[1]))
    for lane in np.flatnonzero(stats.any(0)):
        histogram[:, lane] = np.bincount(bins.ravel(), stats[:, lane].repeat(bins.shape[1]), n_bins)
    return histogram


def _best_threshold(bins: np.ndarray, node: np.ndarray, criterion: _Criterion) -> _Split:
    """As `splits.best_threshold`."""
    is_occupied = bins[:, 0] > 0
    with_gaps = bins.cumsum(0)
    lefts = np.stack([with_gaps, with_gaps - bins[0]])
    scores = criterion.split_scores(lefts, node)
    gaps_right, last_bin = np.unravel_index(scores.argmax(), scores.shape)
    score = scores[gaps_right, last_bin]
    if not is_occupied[0]:
        # If no training row has a gap, gaps in new rows go to the larger child.
        gaps_right = 2 * lefts[0, last_bin, 0] < node[0]
    if 0 < last_bin < len(bins) - 1:
        # If empty bins follow, the threshold in their middle has the widest margin.
        last_bin += np.r_[is_occupied[last_bin + 1 : -1], True].argmax() // 2
    goes_right = np.arange(len(bins)) > last_bin
    goes_right[0] = gaps_right
    return _Split(score, goes_right, int(last_bin), int(gaps_right))


def _best_partition(bins: np.ndarray, node: np.ndarray, criterion: _Criterion) -> _Split:
    """As `splits.best_partition`."""
    levels = np.flatnonzero(bins[:, 0] > 0)
    weights = bins[levels, 0]
    excess = bins[levels, 1:] - weights[:, None] * node[1:] / node[0]
    direction = excess[(np.square(excess).sum(1) / (weights + criterion.ridge)).argmax()]
    ranked = levels[np.argsort(excess @ direction / (weights + criterion.ridge), kind="stable")]

    lefts = bins[ranked].cumsum(0)
    scores = criterion.split_scores(lefts, node)
    last_left = scores.argmax()
    goes_right = np.full(len(bins), 2 * lefts[last_left, 0] < node[0])
    goes_right[ranked] = np.arange(len(ranked)) > last_left
    noise_gain = NOISE_GAIN_PER_LEVEL * criterion.noise_variance * max(len(levels) - 2, 0)
    return _Split(scores[last_left] - noise_gain, goes_right)
