"""The kernel of `BoostedTrees`, which finds the rows' leaves in every tree and sums their corrections.

Following one row down a tree waits for a load at every level. Instead, each split is tested on a block of
rows at once, with no branch, as in QuickScorer (Lucchese et al., 2015). A row starts at its tree's leftmost
leaf. The splits come with parents before their children, and each moves the rows that it sends right from
the leftmost leaf below it to the leftmost leaf below its right child.
"""

import numpy as np

from conveyor.kernels.compiling import kernel, step

# Each coordinate is an input three times, with different values in its gaps. Then come the level codes.
FILLED = 0  # The fill of the model that the trees correct.
GAP_LOW = 1  # -∞, so that gaps go left.
GAP_HIGH = 2  # +∞, so that gaps go right.
CODE = 3

# The columns of `variables`, `trees` and `inputs`. The last row of the first two only ends the one before.
TARGET, FIRST_TREE, FIRST_INPUT = range(3)
FIRST_SPLIT, FIRST_LEAF = range(2)
VERSION, COLUMN = range(2)

# The columns of `splits`. A set of levels takes a split for each word of its bits.
INPUT = 0  # Among those of the tree's variable.
SOURCE_LEAF = 1
RIGHT_LEAF = 2
WORD = 3  # Which 32 levels the split's bits are for, or -1 if it has a threshold.
BITS = 4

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
        for k in range(len(rows)):
            i = rows[k]
            if version == CODE:
                gathered[slot, k] = codes[i, j]
            else:
                in_gap = points[i, j] if version == FILLED else -np.inf if version == GAP_LOW else np.inf
                gathered[slot, k] = values[i, j] if known[i, j] > 0 else in_gap


@step
def _apply_split(split: np.ndarray, threshold: float, line: np.ndarray, leaves: np.ndarray) -> None:
    """Move the rows that a split sends right, given the `line` of their inputs. LLVM vectorises this."""
    source = split[SOURCE_LEAF]
    right = split[RIGHT_LEAF]
    if split[WORD] < 0:
        for k in range(len(leaves)):
            moves = (leaves[k] == source) & (line[k] > threshold)
            leaves[k] = right if moves else leaves[k]
    else:
        first_code = np.int32(split[WORD] * WORD_BITS)
        bits = np.uint32(split[BITS])
        for k in range(len(leaves)):
            bit = np.uint32(np.int32(line[k]) - first_code)
            is_in_set = (bit < WORD_BITS) & (np.uint32(bits >> (bit & (WORD_BITS - 1))) & 1 > 0)
            moves = (leaves[k] == source) & is_in_set
            leaves[k] = right if moves else leaves[k]


@kernel
def correct(
    variables: np.ndarray,
    inputs: np.ndarray,
    trees: np.ndarray,
    splits: np.ndarray,
    thresholds: np.ndarray,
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

    The columns of the first four arguments are named at the top of this module.

    Args:
        variables: (V + 1, 3). A variable's trees apply to the rows with a gap in its target coordinate.
        inputs: (any, 2), what each variable's trees read.
        trees: (T + 1, 2).
        splits, thresholds: (any, 5) and (any,). A row goes right if its input exceeds the threshold.
        leaf_outputs, leaf_values: (leaves, S), the columns of `outputs` that a leaf adds to, and what.
        mixing_weights: for each numeric coordinate, the share of its fill that the trees replace.
        max_inputs: the most that one variable's trees read.
        values, known, points: (rows, d).
        codes: (rows, C), the level of each category.
        outputs: (rows, n).
    """
    n_rows = len(values)
    selected = np.empty(n_rows + 1, np.uint32)
    block_leaves = np.empty(_BLOCK_ROWS, np.int32)
    gathered = np.empty((max_inputs, min(n_rows, _BLOCK_ROWS)), values.dtype)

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
            leaves = block_leaves[: len(rows)]
            _gather_inputs(variable_inputs, values, known, points, codes, rows, gathered)
            for tree in range(variables[v, FIRST_TREE], variables[v + 1, FIRST_TREE]):
                for k in range(len(rows)):
                    leaves[k] = trees[tree, FIRST_LEAF]
                for s in range(trees[tree, FIRST_SPLIT], trees[tree + 1, FIRST_SPLIT]):
                    _apply_split(splits[s], thresholds[s], gathered[splits[s, INPUT]], leaves)
                for e in range(leaf_values.shape[1]):
                    for k in range(len(rows)):
                        leaf = np.uint32(leaves[k])
                        outputs[rows[k], leaf_outputs[leaf, e]] += leaf_values[leaf, e]
