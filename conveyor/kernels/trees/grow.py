"""Growing one regression tree from histograms, leaf-wise: the leaf that gains most is split next.

A row's statistics are one vector of eight lanes: its weight, which is 0 or 1, and up to seven residuals.
`splits.py` defines the score of a split, and its gain is the rise of that score over the unsplit node's.
"""

from typing import NamedTuple

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.simd import Lanes, as_eight_lanes, splat, total
from conveyor.kernels.trees.splits import Criterion, best_partition, best_threshold, leaf_scores, weight_of

OUTPUTS = 7
"""The largest number of residuals that one tree can fit."""

_LANES = 1 + OUTPUTS

# The columns of `nodes`.
FEATURE = 0
LEFT = 1  # The left child, which the right one follows, or 0 for a leaf.
BIN = 2  # The last bin of a numeric feature that goes left.
GAP_RIGHT = 3  # Whether the gaps of a numeric feature go right.
DEPTH = 4
START = 5  # The node's rows are `order[START:END]`, where `order` is the kernel's permutation of the rows.
END = 6

MIN_GAIN = 1e-3  # In units of the noise variance.


class _Features(NamedTuple):
    """The features that a tree may use. `grow` documents the fields."""

    indices: np.ndarray
    bin_starts: np.ndarray
    first_categorical: int


class _PartitionScratch(NamedTuple):
    """The arrays that `best_partition` writes to, each with an element for each bin of a feature."""

    keys: np.ndarray
    ranked: np.ndarray
    goes_right: np.ndarray


@step
def _build_histogram(
    binned: np.ndarray, features: _Features, stats: Lanes, rows: np.ndarray, histogram: Lanes
) -> None:
    """Sum the statistics of these rows in each bin of each feature."""
    for b in range(len(histogram)):
        histogram[b] = splat(histogram, 0)
    for k in range(len(rows)):
        row_stats = stats[rows[k], 0]
        row_bins = binned[rows[k]]
        if weight_of(row_stats) > 0:
            for f in range(len(features.indices)):
                histogram[np.uint32(features.bin_starts[f] + row_bins[features.indices[f]])] += row_stats


@step
def _find_split(
    histogram: Lanes,
    features: _Features,
    criterion: Criterion,
    max_depth: int,
    scratch: _PartitionScratch,
    node: np.ndarray,
    goes_right: np.ndarray,
) -> float:
    """Record a leaf's best split without making it, and return its gain, or zero if it has none.

    Args:
        node, goes_right: the leaf's rows in the arrays `nodes` and `goes_right` of `grow`.
    """
    # Every row is in exactly one bin of the first feature.
    node_sums = splat(histogram, 0)
    for b in range(features.bin_starts[1]):
        node_sums += histogram[b]
    unsplit_score = total(leaf_scores(node_sums, criterion)) + MIN_GAIN * criterion.noise_variance
    best_score = unsplit_score

    if weight_of(node_sums) >= 2 * criterion.min_leaf_weight and node[DEPTH] < max_depth:
        for f in range(len(features.indices)):
            bins = histogram[features.bin_starts[f] : features.bin_starts[f + 1]]
            is_categorical = features.indices[f] >= features.first_categorical
            if is_categorical:
                score = best_partition(
                    bins, node_sums, criterion, scratch.keys, scratch.ranked, scratch.goes_right
                )
                last_left_bin = 0
                gaps_right = 0
            else:
                score, last_left_bin, gaps_right = best_threshold(bins, node_sums, criterion, best_score)
            if score > best_score:
                best_score = score
                node[FEATURE] = features.indices[f]
                node[BIN] = last_left_bin
                node[GAP_RIGHT] = gaps_right
                for b in range(len(bins)):
                    if is_categorical:
                        goes_right[b] = scratch.goes_right[b]
                    elif b == 0:
                        goes_right[b] = gaps_right
                    else:
                        goes_right[b] = b > last_left_bin
    return best_score - unsplit_score


@step
def _split_leaf(
    binned: np.ndarray, goes_right: np.ndarray, nodes: np.ndarray, order: np.ndarray, parent: int, left: int
) -> tuple[int, int]:
    """Make a leaf's recorded split: partition its rows, and create the nodes `left` and `left + 1`.

    Returns:
        The child with fewer rows, and then the other.
    """
    start = nodes[parent, START]
    end = nodes[parent, END]
    feature = np.uint32(nodes[parent, FEATURE])
    middle = start
    for k in range(start, end):
        row = order[k]
        order[k] = order[middle]
        order[middle] = row
        middle += not goes_right[parent, binned[row, feature]]

    right = left + 1
    nodes[parent, LEFT] = left
    _create_leaf(nodes[left], nodes[parent, DEPTH] + 1, start, middle)
    _create_leaf(nodes[right], nodes[parent, DEPTH] + 1, middle, end)
    if end - middle < middle - start:
        return right, left
    return left, right


@step
def _create_leaf(node: np.ndarray, depth: int, start: int, end: int) -> None:
    """Initialise a row of `nodes` as a leaf that holds the rows `order[start:end]`."""
    node[LEFT] = 0
    node[DEPTH] = depth
    node[START] = start
    node[END] = end


@step
def _record_leaves(nodes: np.ndarray, order: np.ndarray, leaf_of_row: np.ndarray) -> None:
    for node in range(len(nodes)):
        if nodes[node, LEFT] == 0:
            for k in range(nodes[node, START], nodes[node, END]):
                leaf_of_row[order[k]] = node


@kernel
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
    """Grow a tree of at most L leaves, and return its number of nodes.

    Args:
        binned: (rows, F), each cell's bin.
        feature_indices: the columns of `binned` that this tree may use.
        bin_starts: where each of those features starts in a histogram, and then where the last one ends.
        first_categorical: the columns of `binned` from this one on are categorical.
        row_stats: (rows, 8). A row of weight zero is assigned to a leaf, but does not influence the tree.
        min_leaf_weight, ridge, noise_variance: see `Criterion`.
        histogram_buffer: (L, 8 · bins), scratch memory for one histogram for each leaf.
        nodes: (2L - 1, 7), receives the tree, with the columns that are named at the top of this module.
        goes_right: (2L, most bins of a feature), receives whether each node sends each bin right. Its last
            row is scratch memory.
        leaf_of_row: (rows,), receives the leaf that each row reaches.
    """
    stats = as_eight_lanes(row_stats)
    histograms = as_eight_lanes(histogram_buffer)
    features = _Features(feature_indices, bin_starts, first_categorical)
    n_rows = len(binned)
    n_bins = bin_starts[len(feature_indices)]
    max_nodes = len(nodes)
    max_feature_bins = goes_right.shape[1]

    # The scratch arrays share two allocations.
    integers = np.empty(n_rows + max_nodes + max_feature_bins, np.uint32)
    floats = np.empty(_LANES + max_nodes + max_feature_bins, np.float32)
    order = integers[:n_rows]
    histogram_of_node = integers[n_rows : n_rows + max_nodes]
    gains = floats[_LANES : _LANES + max_nodes]
    scratch = _PartitionScratch(
        keys=floats[_LANES + max_nodes :],
        ranked=integers[n_rows + max_nodes :],
        goes_right=goes_right[max_nodes],
    )
    for lane in range(_LANES):
        floats[lane] = lane > 0
    criterion = Criterion(min_leaf_weight, ridge, noise_variance, residual_mask=as_eight_lanes(floats)[0])

    for i in range(n_rows):
        order[i] = i
    _create_leaf(nodes[0], 0, 0, n_rows)
    histogram_of_node[0] = 0
    n_nodes = 1
    first_new_node = 0
    smaller = 0  # In the first pass the root stands for the smaller child.
    larger = 0
    while True:
        histogram = histograms[histogram_of_node[smaller], :n_bins]
        rows = order[nodes[smaller, START] : nodes[smaller, END]]
        _build_histogram(binned, features, stats, rows, histogram)
        if n_nodes > 1:  # The larger child's histogram is its parent's less its sibling's.
            inherited = histograms[histogram_of_node[larger]]
            for b in range(n_bins):
                inherited[b] -= histogram[b]
        for node in range(first_new_node, n_nodes):
            histogram = histograms[histogram_of_node[node]]
            gains[node] = _find_split(
                histogram, features, criterion, max_depth, scratch, nodes[node], goes_right[node]
            )

        parent = 0
        for node in range(n_nodes):
            if gains[node] > gains[parent]:
                parent = node
        if n_nodes == max_nodes or not gains[parent] > 0:
            break

        smaller, larger = _split_leaf(binned, goes_right, nodes, order, parent, n_nodes)
        gains[parent] = 0
        histogram_of_node[smaller] = (n_nodes + 1) // 2  # The first histogram that no leaf uses yet.
        histogram_of_node[larger] = histogram_of_node[parent]
        first_new_node = n_nodes
        n_nodes += 2

    _record_leaves(nodes[:n_nodes], order, leaf_of_row)
    return n_nodes
