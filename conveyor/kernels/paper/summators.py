"""The kernels of the summators in `nn.paper.summators`, which project a row with gaps on a factor.

`values` and `known` are (n,) vectors, with one row in each lane. `values` is zero in the gaps.
"""

import numpy as np

from conveyor.kernels.compiling import step
from conveyor.kernels.elementary import clamp
from conveyor.kernels.simd import Lanes, absolute, as_numbers, by_precision, if_less, maximum, splat, sqrt

# The kinds of summator.
LINE = 0
OPEN_CURVE = 1
CLOSED_CURVE = 2

# The rows of `neighbourhood`: a vertex between its two neighbours.
_PREVIOUS = 0
_APEX = 1
_NEXT = 2

_MIN_ONE_MINUS_COSINE = 1e-4


@step
def _solve_symmetric(matrix: Lanes, x: Lanes) -> None:
    """Replace `x` (d,) by matrix⁻¹ x, by Gaussian elimination, which overwrites the lower triangle."""
    d = len(x)
    for a in range(d):
        for c in range(a + 1, d):
            multiplier = matrix[c, a] / matrix[a, a]
            x[c] -= multiplier * x[a]
            for e in range(a + 1, c + 1):
                matrix[c, e] -= multiplier * matrix[e, a]
    for a in range(d - 1, -1, -1):
        for c in range(a + 1, d):
            x[a] -= matrix[c, a] * x[c]
        x[a] /= matrix[a, a]


@step
def project_on_line(
    weights: np.ndarray, ridge: float, values: Lanes, known: Lanes, gram: Lanes, t: Lanes
) -> None:
    """Project the rows on a line or a plane by ridge regression, as `LinearSummator` does.

        t = (Y M Yᵀ + ridge · I)⁻¹ Y M (values - b),    M = diag(known)

    Args:
        weights: (d + 1, n), the d rows of Y and then the thresholds b.
        gram: (d, d), scratch memory.
        t: (d,), receives the positions.
    """
    d = len(t)
    n = len(values)
    for a in range(d):
        product = splat(t, 0)
        diagonal = splat(t, ridge)
        for j in range(n):
            product += (values[j] - known[j] * weights[d, j]) * weights[a, j]
            diagonal += known[j] * (weights[a, j] * weights[a, j])
        t[a] = product
        gram[a, a] = diagonal
        for c in range(a):
            off_diagonal = splat(t, 0)
            for j in range(n):
                off_diagonal += known[j] * (weights[a, j] * weights[c, j])
            gram[a, c] = off_diagonal
    _solve_symmetric(gram, t)


@step
def _nearest_vertex(vertices: np.ndarray, ridge: float, values: Lanes, known: Lanes) -> Lanes:
    """Return the index of each row's nearest vertex as a float, not counting the padding of `vertices`."""
    zero = splat(values, 0)
    nearest = zero
    min_distance = zero
    for k in range(len(vertices) - 2):
        distance = zero  # The squared distance less |values|², which is the same for every vertex.
        for j in range(len(values)):
            distance += ((known[j] + ridge) * vertices[k + 1, j] - 2 * values[j]) * vertices[k + 1, j]
        if k == 0:
            min_distance = distance
        nearest = if_less(distance, min_distance, k, nearest)
        min_distance = if_less(distance, min_distance, distance, min_distance)
    return nearest


@step
def _gather_neighbourhood(vertices: np.ndarray, nearest: Lanes, n: int, neighbourhood: Lanes) -> None:
    """Copy each lane's nearest vertex and its two neighbours to `neighbourhood` (3, n)."""
    # Single lanes can be read only from memory. Each index is read before its lane is overwritten.
    neighbourhood[0, 0] = nearest
    scalars = as_numbers(neighbourhood)
    n_lanes = scalars.shape[1] // n
    for lane in range(n_lanes):
        index = int(scalars[0, lane])
        for offset in range(3):
            for j in range(n):
                scalars[offset, j * n_lanes + lane] = vertices[index + offset, j]


@step
def project_on_curve(
    vertices: np.ndarray, ridge: float, closed: bool, values: Lanes, known: Lanes, neighbourhood: Lanes
) -> Lanes:
    """Return the rows' positions t on a broken line, by the projection of `BrokenLineSummator`.

    With k the nearest vertex, r the row less that vertex, u and v the unit directions to the next and the
    previous vertex, and s the length of the segment on the side that the sign of β selects:

        β = r·(u - v) / (1 - u·v),    margin = s/2 - (r along that segment)
        t = -1 + (2k + β / (|β| + margin)) / segments

    Args:
        vertices: (m + 2, n), the m vertices, padded with a neighbour at each end.
        neighbourhood: (3, n), scratch memory.
    """
    m = len(vertices) - 2
    n = len(values)
    nearest = _nearest_vertex(vertices, ridge, values, known)
    _gather_neighbourhood(vertices, nearest, n, neighbourhood)

    zero = splat(values, 0)
    tiny = 10.0 ** -by_precision(zero, 12, 24)
    back_square = zero + tiny
    ahead_square = zero + tiny
    along_back = zero
    along_ahead = zero
    back_dot_ahead = zero
    for j in range(n):
        weight = known[j] + ridge
        back = neighbourhood[_PREVIOUS, j] - neighbourhood[_APEX, j]
        ahead = neighbourhood[_NEXT, j] - neighbourhood[_APEX, j]
        residual = values[j] - weight * neighbourhood[_APEX, j]
        back_square += back * back * weight
        ahead_square += ahead * ahead * weight
        along_back += back * residual
        along_ahead += ahead * residual
        back_dot_ahead += back * ahead * weight
    back_length = sqrt(back_square)
    ahead_length = sqrt(ahead_square)
    along_back /= back_length
    along_ahead /= ahead_length
    cosine = back_dot_ahead / (back_length * ahead_length)
    beta = (along_ahead - along_back) / maximum(1 - cosine, _MIN_ONE_MINUS_COSINE)

    # Only past an open end may the margin be negative, which prolongs the end segment.
    margin = if_less(beta, 0, back_length * 0.5 - along_back, ahead_length * 0.5 - along_ahead)
    if closed:
        n_segments = m
        margin = maximum(margin, 0)
    else:
        n_segments = m - 1
        end_vertex = if_less(beta, 0, 0, m - 1)
        margin = if_less(absolute(nearest - end_vertex), 0.5, margin, maximum(margin, 0))

    from_start = (2 * nearest + beta / maximum(absolute(beta) + margin, tiny)) / n_segments
    if closed:
        return if_less(from_start, 0, from_start + 2, from_start) - 1
    # An end segment that hardly varies in the known cells would make t unbounded.
    return clamp(from_start, -1, 3) - 1
