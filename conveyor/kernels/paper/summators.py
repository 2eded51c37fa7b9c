"""The twins of `nn.paper.summators`, for `values` and `known` of shape (n,) in lanes."""

import numpy as np

from conveyor.kernels.compiling import step
from conveyor.kernels.elementary import clamp
from conveyor.kernels.simd import Lanes, absolute, as_numbers, by_precision, if_less, maximum, splat, sqrt

LINE, OPEN_CURVE, CLOSED_CURVE = range(3)


@step
def on_line(rows: np.ndarray, ridge: float, values: Lanes, known: Lanes, gram: Lanes, t: Lanes) -> None:
    """Write t (d,), for `rows` (d + 1, n): the weights, then the thresholds. `gram` is (d, d) of room."""
    d = len(t)
    for a in range(d):
        product, norm = splat(t, 0), splat(t, ridge)
        for j in range(len(values)):
            product += (values[j] - known[j] * rows[d, j]) * rows[a, j]
            norm += known[j] * (rows[a, j] * rows[a, j])
        t[a], gram[a, a] = product, norm
        for c in range(a):
            overlap = splat(t, 0)
            for j in range(len(values)):
                overlap += known[j] * (rows[a, j] * rows[c, j])
            gram[a, c] = overlap
    for a in range(d):
        for c in range(a + 1, d):
            share = gram[c, a] / gram[a, a]
            t[c] -= share * t[a]
            for e in range(a + 1, c + 1):
                gram[c, e] -= share * gram[e, a]
    for a in range(d - 1, -1, -1):
        for c in range(a + 1, d):
            t[a] -= gram[c, a] * t[c]
        t[a] /= gram[a, a]


@step
def on_curve(
    rows: np.ndarray, ridge: float, closed: bool, values: Lanes, known: Lanes, near: Lanes
) -> Lanes:
    """t, for `rows` (m + 2, n): the apexes, with a neighbour at each end. `near` is (3, n) of room."""
    m, n = len(rows) - 2, len(values)
    taxon = least = zero = splat(values, 0)
    for k in range(m):
        distance = zero
        for j in range(n):
            distance += ((known[j] + ridge) * rows[k + 1, j] - 2 * values[j]) * rows[k + 1, j]
        least = distance if k == 0 else least
        taxon, least = if_less(distance, least, k, taxon), if_less(distance, least, distance, least)
    near[0, 0], numbers = taxon, as_numbers(near)
    lanes = numbers.shape[1] // n
    for lane in range(lanes):
        apex = int(numbers[0, lane])
        for side in range(3):
            for j in range(n):
                numbers[side, j * lanes + lane] = rows[apex + side, j]

    tiny = 10.0 ** -by_precision(zero, 12, 24)
    back_length = ahead_length = zero + tiny
    along_back = along_ahead = cosine = zero
    for j in range(n):
        weight, back, ahead = known[j] + ridge, near[0, j] - near[1, j], near[2, j] - near[1, j]
        residual = values[j] - weight * near[1, j]
        back_length, ahead_length = (
            back_length + back * back * weight,
            ahead_length + ahead * ahead * weight,
        )
        along_back, along_ahead = along_back + back * residual, along_ahead + ahead * residual
        cosine += back * ahead * weight
    back_length, ahead_length = sqrt(back_length), sqrt(ahead_length)
    along_back, along_ahead = along_back / back_length, along_ahead / ahead_length
    lean = (along_ahead - along_back) / maximum(1 - cosine / (back_length * ahead_length), 1e-4)
    room = if_less(lean, 0, back_length * 0.5 - along_back, ahead_length * 0.5 - along_ahead)
    from_end = zero + 1 if closed else absolute(taxon - if_less(lean, 0, 0, m - 1))
    room = if_less(from_end, 0.5, room, maximum(room, 0))
    t = (2 * taxon + lean / maximum(absolute(lean) + room, tiny)) / (m if closed else m - 1)
    return (if_less(t, 0, t + 2, t) if closed else clamp(t, -1, 3)) - 1
