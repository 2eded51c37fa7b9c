"""The twin of `Conveyor.forward` for the paper's neurons."""

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.paper import bases, summators
from conveyor.kernels.simd import Lanes, as_numbers, empty, splat


@step
def _expand(kind: int, size: int, numbers: np.ndarray, t: Lanes, axis: Lanes, terms: Lanes) -> None:
    """Write what the converters' rows are multiplied by: the products of the basis, t, and one."""
    d, count = len(t), 0
    if kind != bases.NO_BASIS:
        terms[0], count = splat(t, 1), 1
        for a in range(d):
            bases.evaluate(kind, (t[a] - numbers[a]) * (1 / numbers[d + a]), numbers[2 * d :], axis[:size])
            for i in range(count - 1, -1, -1):
                before = terms[i]
                for k in range(size):
                    terms[i * size + k] = before * axis[k]
            count *= size
    for a in range(d):
        terms[count + a] = t[a]
    terms[count + d] = splat(t, 1)


@step
def _convert(rows: np.ndarray, terms: Lanes, values: Lanes, known: Lanes, total: Lanes) -> None:
    """Add the point to `total`, and take it from the known cells."""
    for j in range(len(values)):
        point = splat(values, 0)
        for k in range(len(rows)):
            point += terms[k] * rows[k, j]
        values[j] -= known[j] * point
        total[j] += point


@kernel
def run(
    layout: np.ndarray,
    table: np.ndarray,
    numbers: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    points: np.ndarray,
) -> None:
    """Write `points` (rows, n).

    Args:
        layout: (neurons, 7): where each one's summator and converters start and end in `table`, the
            summator's kind and dimensions, and the basis's kind and size.
        table: (k, n), all the rows of weights.
        numbers: (neurons, k): the ridge, then the converters' numbers.
    """
    (rows, n), widest, longest = values.shape, 0, 0
    for q in range(len(layout)):
        widest, longest = max(widest, layout[q, 4]), max(longest, np.intp(layout[q, 2]) - layout[q, 1])
    batch, near, gram = empty(values, (3, n)), empty(values, (3, n)), empty(values, (widest, widest))
    positions, axis, terms = empty(values, (widest,)), empty(values, (longest,)), empty(values, (longest,))
    residual, mask, total, cells = batch[0], batch[1], batch[2], as_numbers(batch)
    lanes = cells.shape[1] // n
    for first in range(0, rows, lanes):
        for lane in range(lanes):
            i = np.uint64(min(first + lane, rows - 1))
            for j in range(n):
                at = np.uint64(j * lanes + lane)
                cells[0, at], cells[1, at] = values[i, j], known[i, j]
        for j in range(n):
            total[j] = splat(total, 0)
        for q in range(len(layout)):
            start, middle, end, kind = layout[q, 0], layout[q, 1], layout[q, 2], layout[q, 3]
            t, ridge = positions[: layout[q, 4]], numbers[q, 0]
            if kind == summators.LINE:
                summators.on_line(table[start:middle], ridge, residual, mask, gram, t)
            else:
                closed = kind == summators.CLOSED_CURVE
                t[0] = summators.on_curve(table[start:middle], ridge, closed, residual, mask, near)
            _expand(layout[q, 5], layout[q, 6], numbers[q, 1:], t, axis, terms)
            _convert(table[middle:end], terms, residual, mask, total)
        for lane in range(min(lanes, rows - first)):
            for j in range(n):
                points[np.uint64(first + lane), j] = cells[2, np.uint64(j * lanes + lane)]
