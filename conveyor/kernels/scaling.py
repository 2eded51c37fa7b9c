"""The kernels of `Columns`, which scales between the user's units and a model's, and of `Blend`.

The user's table has N columns, of which the model uses n. Three arguments describe them:

    column_stats: (2, N), the centres and the scales.
    active: (n,), the indices of the columns that the model uses.
    limits: (rows, 2, N), the lower and upper limits of the fills, or (1, 2, N) for all the rows.
"""

import numpy as np

from conveyor.kernels.compiling import kernel

# The rows of `column_stats`.
_CENTRE = 0
_SCALE = 1


@kernel
def standardise(
    x: np.ndarray,
    column_stats: np.ndarray,
    active: np.ndarray,
    max_magnitude: float,
    values: np.ndarray,
    known: np.ndarray,
) -> bool:
    """Standardise the active columns of `x`, and return whether `x` is free of infinities.

    Args:
        x: (rows, N), with NaN in the gaps.
        values: (rows, n), receives (x - centre) / scale clipped to ±`max_magnitude`, and zero in the gaps.
        known: (rows, n), receives one for a known cell and zero for a gap.
    """
    centre = column_stats[_CENTRE]
    scale = column_stats[_SCALE]
    limit = values.dtype.type(max_magnitude)
    zero = values.dtype.type(0)
    all_active = len(active) == x.shape[1]

    no_infinity = True
    for cell in x.reshape(-1):
        no_infinity &= abs(cell) != np.inf

    for i in range(len(x)):
        for a in range(len(active)):
            # Without the look-up in `active`, the loop vectorises.
            j = np.uint64(a) if all_active else np.uint64(active[a])
            cell = x[i, j]
            is_known = not np.isnan(cell)
            values[i, a] = min(max((cell - centre[j]) / scale[j], -limit), limit) if is_known else zero
            known[i, a] = is_known
    return no_infinity


@kernel
def restore(
    x: np.ndarray,
    column_stats: np.ndarray,
    active: np.ndarray,
    limits: np.ndarray,
    points: np.ndarray,
    filled: np.ndarray,
) -> None:
    """Copy `x` to `filled`, and fill its gaps with centre + point · scale, clipped to the limits.

    Args:
        x, filled: (rows, N).
        points: (rows, n), the model's standardised fills. An inactive column's point is zero.
    """
    centre = column_stats[_CENTRE]
    scale = column_stats[_SCALE]
    all_active = len(active) == x.shape[1]
    scattered = np.zeros(x.shape[1], points.dtype)

    for i in range(len(x)):
        limits_row = np.uint64(min(i, len(limits) - 1))
        if not all_active:
            for a in range(len(active)):
                scattered[active[a]] = points[i, a]
        for j in range(x.shape[1]):
            # Adding zero promotes the point to the wider of the two dtypes.
            point = filled.dtype.type(0) + (points[i, j] if all_active else scattered[j])
            fill = centre[j] + point * scale[j]
            filled[i, j] = min(max(fill, limits[limits_row, 0, j]), limits[limits_row, 1, j])

    # In the loop above, this would become a branch, which random gaps make unpredictable.
    cells = x.reshape(-1)
    fills = filled.reshape(-1)
    for k in range(len(cells)):
        fill = fills[k]
        fills[k] = fill if np.isnan(cells[k]) else cells[k]


@kernel
def clip_gaps(is_gap: np.ndarray, limits: np.ndarray, filled: np.ndarray) -> None:
    """Clip the cells of `filled` (rows, N) that were gaps, in place."""
    for i in range(len(filled)):
        limits_row = np.uint64(min(i, len(limits) - 1))
        for j in range(filled.shape[1]):
            clipped = min(max(filled[i, j], limits[limits_row, 0, j]), limits[limits_row, 1, j])
            filled[i, j] = clipped if is_gap[i, j] else filled[i, j]


@kernel
def add_weighted(total: np.ndarray, points: np.ndarray, weights: np.ndarray) -> None:
    """Add `points` (rows, n), times a weight (n,) for each column, to `total`."""
    for i in range(len(total)):
        for j in range(total.shape[1]):
            total[i, j] += points[i, j] * weights[j]
