"""The kernel of a `Conveyor` of Carleman layers.

Each lane of a vector holds one row, so a layer is a few matrix products in which a weight is repeated in
all lanes. The rows of one vector pass through all the layers before the next are loaded.

A layer's regressors lie one after another: the residual r (n), the sum s (n), a one, and then Carleman's
lower and upper functions (2 · width). The weights are one flat array, in the order in which they are read.
"""

import math

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.elementary import expm1
from conveyor.kernels.simd import Lanes, absolute, as_numbers, empty_long, if_less, maximum, splat

NODE = 0.75
"""The two nodes of a layer's converters lie at minus and plus this, and λ is 2."""
OUTPUTS_AT_ONCE = 2
"""A product sums so many outputs together. With AVX2, a third would leave no register for a weight."""

# It stands in for zero at a node, where the quotient is 0 / 0.
_TINY = 1e-15
_DECAY = math.exp(-4 * NODE)
_NORM = math.tanh(2 * NODE)


@step
def _multiply(weights: np.ndarray, start: int, inputs: Lanes, n_outputs: int, outputs: Lanes) -> int:
    """Write a matrix's product with the inputs, and return where the next matrix starts.

    Args:
        weights: from `start` on, the matrix as (blocks, inputs, OUTPUTS_AT_ONCE), padded with zeros.
        outputs: has room for the padding too.
    """
    for first in range(0, n_outputs, OUTPUTS_AT_ONCE):
        block = weights[start : start + OUTPUTS_AT_ONCE * len(inputs)]
        a = b = splat(inputs, 0)
        for k in range(len(inputs)):
            x = inputs[k]
            at = np.uintp(OUTPUTS_AT_ONCE * k)
            a += x * block[at]
            b += x * block[at + np.uintp(1)]
        outputs[first] = a
        outputs[first + 1] = b
        start += len(block)
    return start


@step
def _add_points(points: Lanes, known: Lanes, residual: Lanes, total: Lanes) -> None:
    """Add points to the sum, and subtract them from the known residuals."""
    for j in range(len(residual)):
        residual[j] -= known[j] * points[j]
        total[j] += points[j]


@step
def _common_factor(t: Lanes) -> Lanes:
    """Return (tanh u / u) (tanh v / v) / tanh 2h, for u = |t| - h and v = |t| + h, by one exponential.

    With m = exp(-2u) - 1 and w = exp(-2v) = (1 + m) exp(-4h):

        tanh u = -m / (2 + m),    tanh v = (1 - w) / (1 + w)
    """
    magnitude = absolute(t)
    u = magnitude - NODE
    u = if_less(absolute(u), _TINY, _TINY, u)
    m = expm1(maximum(u * -2, -80))
    w = m * _DECAY + _DECAY
    return m * (w - 1) / ((m + 2) * (w + 1) * _NORM * u * (magnitude + NODE))


@kernel
def run(
    sizes: np.ndarray, weights: np.ndarray, values: np.ndarray, known: np.ndarray, points: np.ndarray
) -> None:
    """Pass the rows through all the layers, and write the sum of the layers' points.

    Args:
        sizes: (layers, 2), each layer's number of linear steps, and its width.
        weights: for each layer, the matrices of its linear steps, of the summators' products y r, of their
            norms, of their projections v s + b, and of the shortcut with the converters.
        values, known: (rows, n).
        points: (rows, n), receives the result.
    """
    n_rows, n = values.shape
    n_linear = 2 * n + 1
    max_width = 0
    for q in range(len(sizes)):
        max_width = max(max_width, sizes[q, 1])

    regressors = empty_long(values, (n_linear + 2 * max_width,))
    mask_and_one = empty_long(values, (n + 1,))
    outputs = empty_long(values, (3, max(n, max_width) + OUTPUTS_AT_ONCE))
    products, norms, projections = outputs[0], outputs[1], outputs[2]
    residual = regressors[:n]
    total = regressors[n : 2 * n]
    regressors[2 * n] = mask_and_one[n] = splat(regressors, 1)
    regressor_cells = as_numbers(regressors)
    mask_cells = as_numbers(mask_and_one)
    n_lanes = len(mask_cells) // (n + 1)

    for first_row in range(0, n_rows, n_lanes):
        n_loaded = min(n_lanes, n_rows - first_row)
        for j in range(n):
            residual[j] = total[j] = mask_and_one[j] = splat(regressors, 0)
        for lane in range(n_loaded):
            for j in range(n):
                regressor_cells[j * n_lanes + lane] = values[first_row + lane, j]
                mask_cells[j * n_lanes + lane] = known[first_row + lane, j]

        start = 0
        for q in range(len(sizes)):
            for _ in range(sizes[q, 0]):
                start = _multiply(weights, start, regressors[:n_linear], n, products)
                _add_points(products, mask_and_one, residual, total)

            width = sizes[q, 1]
            start = _multiply(weights, start, residual, width, products)
            start = _multiply(weights, start, mask_and_one, width, norms)
            start = _multiply(weights, start, regressors[n:n_linear], width, projections)
            for k in range(width):
                t = products[k] / norms[k] + projections[k]
                common = _common_factor(t)
                regressors[n_linear + k] = common * (NODE - t)
                regressors[n_linear + width + k] = common * (NODE + t)

            start = _multiply(weights, start, regressors[: n_linear + 2 * width], n, products)
            _add_points(products, mask_and_one, residual, total)

        for lane in range(n_loaded):
            for j in range(n):
                points[first_row + lane, j] = regressor_cells[(n + j) * n_lanes + lane]
