"""Between the user's units and a model's: the twins of `Columns` and of `Blend.mean`.

`table` is (4, N): the centres, the scales, and the lower and upper limits of the fills.
"""

import numpy as np

from conveyor.kernels.compiling import kernel


@kernel
def standardise(
    x: np.ndarray,
    table: np.ndarray,
    active: np.ndarray,
    farthest: float,
    values: np.ndarray,
    known: np.ndarray,
) -> bool:
    """Write the batch of rows `x`, and tell whether they are free of infinities."""
    centre, scale, far, zero = table[0], table[1], x.dtype.type(farthest), x.dtype.type(0)
    whole, finite = len(active) == x.shape[1], True
    for cell in x.reshape(-1):
        finite &= abs(cell) != np.inf
    for i in range(len(x)):
        for a in range(len(active)):
            j = np.uint64(a) if whole else np.uint64(active[a])  # Without the look-up, the loop vectorises.
            cell = x[i, j]
            values[i, a] = min(max((cell - centre[j]) / scale[j], -far), far) if cell == cell else zero
            known[i, a] = cell == cell
    return finite


@kernel
def restore(
    x: np.ndarray, table: np.ndarray, active: np.ndarray, points: np.ndarray, filled: np.ndarray
) -> None:
    """Write the rows `x`, with their gaps taken from `points`."""
    centre, scale, least, most = table[0], table[1], table[2], table[3]
    whole, spread = len(active) == x.shape[1], np.zeros(x.shape[1], points.dtype)
    for i in range(len(x)):
        if not whole:
            for a in range(len(active)):
                spread[active[a]] = points[i, a]
        for j in range(x.shape[1]):
            point = filled.dtype.type(0) + (points[i, j] if whole else spread[j])
            fill, cell = min(max(centre[j] + point * scale[j], least[j]), most[j]), x[i, j]
            filled[i, j] = cell if cell == cell else fill


@kernel
def add_weighted(total: np.ndarray, points: np.ndarray, weights: np.ndarray) -> None:
    for i in range(len(total)):
        for j in range(total.shape[1]):
            total[i, j] += points[i, j] * weights[j]
