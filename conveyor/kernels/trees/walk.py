"""The kernel of `BoostedTrees`, which takes rows down every tree and sums the leaves' corrections."""

import numpy as np

from conveyor.kernels.compiling import kernel, step

# The columns of `nodes`.
FEATURE = 0
LEFT = 1  # The left child, which the right one follows. A leaf is its own left child.
SET = 2  # Where the node's set of levels starts in `sets`, or -1 if it splits at a threshold.
LEAF = 3  # A leaf's row in the table of corrections.

# Each coordinate is a feature three times, with different values in its gaps.
FILLED = 0  # The fill of the model that the trees correct.
GAP_LOW = 1  # -∞, so that gaps go left.
GAP_HIGH = 2  # +∞, so that gaps go right.

_BLOCK_ROWS = 256  # The features of this many rows stay in the cache while all the trees pass over them.
_MAX_LEVEL_CODE = 1e6


@step
def _write_features(
    values: np.ndarray,
    known: np.ndarray,
    points: np.ndarray,
    codes: np.ndarray,
    row: int,
    features: np.ndarray,
) -> None:
    """Write the `features` (3d + C,) of one row: the three forms of its coordinates, and then its codes."""
    d = values.shape[1]
    for j in range(d):
        is_gap = known[row, j] == 0
        cell = values[row, j]
        features[FILLED * d + j] = points[row, j] if is_gap else cell
        features[GAP_LOW * d + j] = -np.inf if is_gap else cell
        features[GAP_HIGH * d + j] = np.inf if is_gap else cell
    for c in range(codes.shape[1]):
        features[3 * d + c] = codes[row, c]


@step
def _next_node(
    nodes: np.ndarray, sets: np.ndarray, thresholds: np.ndarray, features: np.ndarray, node: int
) -> int:
    """Return the child to which a node sends the row with these features."""
    value = features[np.uint32(nodes[node, FEATURE])]
    set_start = nodes[node, SET]
    if set_start < 0:
        return int(nodes[node, LEFT] + (value > thresholds[node]))
    code = int(value) if 0 < value < _MAX_LEVEL_CODE else 0
    byte = sets[min(set_start + code // 8, len(sets) - 1)]
    is_in_set = (byte >> (code % 8)) & 1
    return int(nodes[node, LEFT] + is_in_set)


@kernel
def correct(
    roots: np.ndarray,
    target_features: np.ndarray,
    nodes: np.ndarray,
    leaf_targets: np.ndarray,
    sets: np.ndarray,
    thresholds: np.ndarray,
    leaf_values: np.ndarray,
    mixing_weights: np.ndarray,
    depth: int,
    values: np.ndarray,
    known: np.ndarray,
    points: np.ndarray,
    codes: np.ndarray,
    corrections: np.ndarray,
) -> None:
    """Add the trees' corrections of the fills `points` to `corrections`.

        correction = Σ_trees leaf_values[the leaf that the row reaches] - mixing_weights · points

    Args:
        roots: (trees,), each tree's first node.
        target_features: (trees,), the coordinate that must be a gap for the tree to apply to a row.
        nodes, thresholds: (nodes, 4) and (nodes,). A row goes right if its feature exceeds the threshold.
        leaf_targets, leaf_values: (leaves, S), the columns of `corrections` that a leaf adds to, and what.
        sets: bytes with a bit for each level of a category, which is 1 if that level goes right.
        mixing_weights: for each numeric coordinate, the share of its fill that the trees replace.
        depth: that of the deepest tree.
        values, known, points: (rows, d).
        codes: (rows, C), the level of each category.
        corrections: (rows, scores).
    """
    n_rows, d = values.shape
    features = np.empty((min(n_rows, _BLOCK_ROWS), 3 * d + codes.shape[1]), values.dtype)
    selected = np.empty(_BLOCK_ROWS, np.uint32)  # The rows of the block that the current tree applies to.
    current = np.empty(_BLOCK_ROWS, np.uint32)  # The node that each of those has reached.

    for first_row in range(0, n_rows, _BLOCK_ROWS):
        block_rows = min(_BLOCK_ROWS, n_rows - first_row)
        for i in range(block_rows):
            _write_features(values, known, points, codes, first_row + i, features[i])
            for j in range(len(mixing_weights)):
                corrections[first_row + i, j] -= mixing_weights[j] * points[first_row + i, j]

        n_selected = 0
        for tree in range(len(roots)):
            if tree == 0 or target_features[tree] != target_features[tree - 1]:
                n_selected = 0
                for i in range(block_rows):
                    selected[n_selected] = i
                    n_selected += known[first_row + i, target_features[tree]] == 0
            if n_selected == 0:
                continue

            # All the rows descend one level at a time, so that their loads from memory overlap.
            for k in range(n_selected):
                current[k] = roots[tree]
            for _ in range(depth):
                any_moved = False
                for k in range(n_selected):
                    child = np.uint32(
                        _next_node(nodes, sets, thresholds, features[selected[k]], current[k])
                    )
                    any_moved |= child != current[k]
                    current[k] = child
                if not any_moved:
                    break

            for k in range(n_selected):
                leaf = np.uint32(nodes[current[k], LEAF])
                row = np.uint32(first_row + selected[k])
                for s in range(leaf_values.shape[1]):
                    corrections[row, np.uint32(leaf_targets[leaf, s])] += leaf_values[leaf, s]
