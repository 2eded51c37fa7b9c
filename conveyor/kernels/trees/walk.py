"""The kernel of `BoostedTrees`, which finds the rows' leaves in every tree and sums their corrections.

Following one row down a tree waits for a load at every level. Instead, each split is tested on a block of
rows at once, with no branch, as in QuickScorer (Lucchese et al., 2015). A row starts at its tree's leftmost
leaf. The splits come with parents before their children, and each moves the rows that it sends right from
the leftmost leaf below it to the leftmost leaf below its right child.
"""

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.float_bits import bit_at
from conveyor.kernels.simd import Lanes, as_lanes, as_numbers, empty, if_equal, if_less, splat

# Each coordinate is an input three times, with different values in its gaps. Then come the level codes.
FILLED = 0  # The fill of the model that the trees correct.
GAP_LOW = 1  # -∞, so that gaps go left.
GAP_HIGH = 2  # +∞, so that gaps go right.
CODE = 3

_FAR = 1e35  # It stands for ∞, and lies beyond every threshold.

# The columns of `variables`, `trees` and `inputs`. The last row of the first two only ends the one before.
TARGET, FIRST_TREE, FIRST_INPUT = range(3)
FIRST_SPLIT, FIRST_LEAF = range(2)
VERSION, COLUMN = range(2)

# The columns of `splits`. A set of levels takes a split for each word of its bits.
INPUT = 0  # Among those of the tree's variable.
WORD = 1  # Which 32 levels the split's bits are for, or -1 if it has a threshold.
BITS = 2

# The columns of `moves`. Leaves are counted from their tree's first, as floats, which lanes can hold.
THRESHOLD, SOURCE_LEAF, RIGHT_LEAF = range(3)

WORD_BITS = 32

# The inputs of this many rows stay in the cache while all of a variable's trees pass over them.
_BLOCK_ROWS = 256


@step
def _gather_inputs(
    inputs: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    points: np.ndarray,
    codes: np.ndarray,
    rows: np.ndarray,
    gathered: np.ndarray,
) -> None:
    """Write each of the `inputs` of these rows to a line of `gathered`."""
    for slot in range(len(inputs)):
        version = inputs[slot, VERSION]
        j = np.uint32(inputs[slot, COLUMN])
        if version == CODE:
            for k in range(len(rows)):
                gathered[slot, k] = codes[rows[k], j]
            continue
        # Arithmetic takes the place of a branch on the gaps, which no CPU could predict.
        point_weight = values.dtype.type(version == FILLED)
        offset = values.dtype.type(0 if version == FILLED else -_FAR if version == GAP_LOW else _FAR)
        for k in range(len(rows)):
            i = rows[k]
            is_known = known[i, j]
            in_gap = points[i, j] * point_weight + offset
            gathered[slot, k] = values[i, j] * is_known + (in_gap - in_gap * is_known)


@step
def _find_leaves(splits: np.ndarray, moves: np.ndarray, gathered: Lanes, first: int, leaves: Lanes) -> None:
    """Take the rows of four vectors, from `first` on, through one tree. Their leaves stay in registers."""
    v0, v1, v2, v3 = np.uint32(first), np.uint32(first + 1), np.uint32(first + 2), np.uint32(first + 3)
    leaf0 = leaf1 = leaf2 = leaf3 = splat(leaves, 0)
    for s in range(len(splits)):
        line = gathered[np.uint32(splits[s, INPUT])]
        x0, x1, x2, x3 = line[v0], line[v1], line[v2], line[v3]
        if splits[s, WORD] >= 0:
            bits = splits[s, BITS]
            first_code = splits[s, WORD] * WORD_BITS
            x0 = bit_at(bits, x0 - first_code)
            x1 = bit_at(bits, x1 - first_code)
            x2 = bit_at(bits, x2 - first_code)
            x3 = bit_at(bits, x3 - first_code)
        threshold = moves[s, THRESHOLD]
        source = moves[s, SOURCE_LEAF]
        right = moves[s, RIGHT_LEAF]
        leaf0 = if_less(threshold, x0, if_equal(leaf0, source, right, leaf0), leaf0)
        leaf1 = if_less(threshold, x1, if_equal(leaf1, source, right, leaf1), leaf1)
        leaf2 = if_less(threshold, x2, if_equal(leaf2, source, right, leaf2), leaf2)
        leaf3 = if_less(threshold, x3, if_equal(leaf3, source, right, leaf3), leaf3)
    leaves[v0], leaves[v1], leaves[v2], leaves[v3] = leaf0, leaf1, leaf2, leaf3


@kernel
def correct(
    variables: np.ndarray,
    inputs: np.ndarray,
    trees: np.ndarray,
    splits: np.ndarray,
    moves: np.ndarray,
    leaf_outputs: np.ndarray,
    leaf_values: np.ndarray,
    mixing_weights: np.ndarray,
    max_inputs: int,
    values: np.ndarray,
    known: np.ndarray,
    points: np.ndarray,
    codes: np.ndarray,
    outputs: np.ndarray,
) -> None:
    """Add the trees' corrections of the fills `points` to `outputs`.

        correction = Σ_trees leaf_values[the leaf that the row reaches] - mixing_weights · points

    The columns of the first five arguments are named at the top of this module.

    Args:
        variables: (V + 1, 3). A variable's trees apply to the rows with a gap in its target coordinate.
        inputs: (any, 2), what each variable's trees read.
        trees: (T + 1, 2).
        splits, moves: both (any, 3). A row goes right if its input, or its bit, exceeds the threshold.
        leaf_outputs, leaf_values: (leaves, S), the columns of `outputs` that a leaf adds to, and what.
        mixing_weights: for each numeric coordinate, the share of its fill that the trees replace.
        max_inputs: the most that one variable's trees read.
        values, known, points: (rows, d).
        codes: (rows, C), the level of each category.
        outputs: (rows, n).
    """
    n_rows = len(values)
    selected = np.empty(n_rows + 1, np.uint32)
    n_lanes = as_numbers(empty(values, (1,))).size
    n_vectors = 4 * -(-min(n_rows, _BLOCK_ROWS) // (4 * n_lanes))
    leaves = as_numbers(empty(values, (n_vectors,)))
    # The spare lanes are computed too, and leftovers in them could be subnormal, and so slow.
    gathered = as_numbers(empty(values, (max_inputs, n_vectors)))
    for i in range(gathered.size):
        gathered.flat[i] = 0

    for i in range(n_rows):
        for j in range(len(mixing_weights)):
            outputs[i, j] -= mixing_weights[j] * points[i, j]

    for v in range(len(variables) - 1):
        n_selected = 0
        for i in range(n_rows):
            selected[n_selected] = i
            n_selected += known[i, variables[v, TARGET]] == 0
        variable_inputs = inputs[variables[v, FIRST_INPUT] : variables[v + 1, FIRST_INPUT]]

        for start in range(0, n_selected, _BLOCK_ROWS):
            rows = selected[start : min(start + _BLOCK_ROWS, n_selected)]
            _gather_inputs(variable_inputs, values, known, points, codes, rows, gathered)
            for tree in range(variables[v, FIRST_TREE], variables[v + 1, FIRST_TREE]):
                span = slice(trees[tree, FIRST_SPLIT], trees[tree + 1, FIRST_SPLIT])
                for first in range(0, -(-len(rows) // n_lanes), 4):
                    _find_leaves(splits[span], moves[span], as_lanes(gathered), first, as_lanes(leaves))
                for e in range(leaf_values.shape[1]):
                    for k in range(len(rows)):
                        leaf = np.uint32(trees[tree, FIRST_LEAF] + np.int32(leaves[k]))
                        outputs[rows[k], leaf_outputs[leaf, e]] += leaf_values[leaf, e]
