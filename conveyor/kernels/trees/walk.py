"""The twin of `BoostedTrees.forward`."""

import numpy as np

from conveyor.kernels.compiling import kernel, step

FEATURE, LEFT, SET, LEAF = range(4)
FILLED, GAP_LOW, GAP_HIGH = range(3)

_ROWS = 256
"""So many rows' features stay in the cache while the trees pass over them."""


@step
def _descend(
    nodes: np.ndarray, sets: np.ndarray, thresholds: np.ndarray, row: np.ndarray, node: int
) -> int:
    cell, start = row[np.uint32(nodes[node, FEATURE])], nodes[node, SET]
    if start < 0:
        return int(nodes[node, LEFT] + (cell > thresholds[node]))
    code = int(cell) if 0 < cell < 1e6 else 0
    return int(nodes[node, LEFT] + (sets[min(start + code // 8, len(sets) - 1)] >> code % 8 & 1))


@kernel
def correct(
    roots: np.ndarray,
    gates: np.ndarray,
    nodes: np.ndarray,
    targets: np.ndarray,
    sets: np.ndarray,
    thresholds: np.ndarray,
    table: np.ndarray,
    damping: np.ndarray,
    depth: int,
    values: np.ndarray,
    known: np.ndarray,
    points: np.ndarray,
    codes: np.ndarray,
    corrections: np.ndarray,
) -> None:
    """Add to `corrections` (rows, n). Rows descend a tree side by side, so that none waits for a load."""
    rows, d = values.shape
    features = np.empty((min(rows, _ROWS), 3 * d + codes.shape[1]), values.dtype)
    asking, at = np.empty(_ROWS, np.uint32), np.empty(_ROWS, np.uint32)
    for first in range(0, rows, _ROWS):
        size, count = min(_ROWS, rows - first), 0
        for i in range(size):
            for j in range(d):
                gap, cell = known[first + i, j] == 0, values[first + i, j]
                features[i, FILLED * d + j] = points[first + i, j] if gap else cell
                features[i, GAP_LOW * d + j] = -np.inf if gap else cell
                features[i, GAP_HIGH * d + j] = np.inf if gap else cell
            for j in range(len(damping)):
                corrections[first + i, j] -= damping[j] * points[first + i, j]
            for c in range(codes.shape[1]):
                features[i, 3 * d + c] = codes[first + i, c]
        for tree in range(len(roots)):
            if tree == 0 or gates[tree] != gates[tree - 1]:
                count = 0
                for i in range(size):
                    asking[count] = i
                    count += known[first + i, gates[tree]] == 0
            for k in range(count):
                at[k] = roots[tree]
            for _ in range(depth if count else 0):
                moved = False
                for k in range(count):
                    child = np.uint32(_descend(nodes, sets, thresholds, features[asking[k]], at[k]))
                    moved |= child != at[k]
                    at[k] = child
                if not moved:
                    break
            for k in range(count):
                leaf, row = np.uint32(nodes[at[k], LEAF]), np.uint32(first + asking[k])
                for slot in range(table.shape[1]):
                    corrections[row, np.uint32(targets[leaf, slot])] += table[leaf, slot]
