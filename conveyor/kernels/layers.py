"""The kernel of a `Conveyor` of Carleman layers.

Each lane of a vector holds one row, so a layer is a few matrix products in which a weight is repeated in
all lanes. A tile of rows passes through all the layers before the next is loaded, and stays in the cache.

Carleman's two functions are (h ∓ t) g(t) / tanh 2h, so the converters are linear in g and t g, where

    g = tanh(t - h) tanh(t + h) / u = P / (u P + 2 cosh 2h),    u = t² - h²,    P = (cosh 2t - cosh 2h) / u

P is a power series in u, whose first terms are enough: where they fall short, g is 1 / u whatever P is.

A layer's regressors lie one after another: the residual r (n), the sum s (n), a one, g (width) and t g
(width). The weights are one flat array, in the order in which they are read.
"""

import math

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.simd import Lanes, as_numbers, by_precision, empty_tile, minimum, splat

NODE = 0.75
"""h. The two nodes of a layer's converters lie at minus and plus this, and λ is 2."""

OUTPUTS_AT_ONCE = 6
"""The outputs that a matrix product accumulates together. They take 12 of AVX2's 16 registers."""

TERMS_FLOAT32 = 9
_TERMS_FLOAT64 = 23
TWICE_COSH = 2 * math.cosh(2 * NODE)
MAX_SERIES_ARGUMENT = 400.0
"""Beyond this u, the series is held constant, so that it cannot overflow."""


def _series_coefficient(power: int) -> float:
    """That of u^power in P, from cosh 2t = Σ_k 4^k (u + h²)^k / (2k)!."""
    order = power + 1
    return sum(
        4**k / math.factorial(2 * k) * math.comb(k, order) * NODE ** (2 * (k - order))
        for k in range(order, order + 20)
    )


SERIES = np.array([_series_coefficient(power) for power in range(_TERMS_FLOAT64)])


@step
def _common_factor(t: Lanes) -> Lanes:
    """Return g(t)."""
    u = t * t - NODE * NODE
    bounded = minimum(u, MAX_SERIES_ARGUMENT)
    n_terms = by_precision(t, TERMS_FLOAT32, _TERMS_FLOAT64)
    series = bounded * SERIES[n_terms - 1] + SERIES[n_terms - 2]
    for power in range(n_terms - 3, -1, -1):
        series = series * bounded + SERIES[power]
    return series / (u * series + TWICE_COSH)


@step
def _multiply_block(weights: np.ndarray, start: int, inputs: Lanes, outputs: Lanes) -> int:
    """Write six outputs of a product, and return where the next block of weights starts.

    Args:
        weights: from `start` on, a block (inputs, OUTPUTS_AT_ONCE).
    """
    a = b = c = d = e = f = splat(inputs, 0)
    for k in range(len(inputs)):
        x = inputs[k]
        at = np.uintp(start + OUTPUTS_AT_ONCE * k)
        a += x * weights[at]
        b += x * weights[at + np.uintp(1)]
        c += x * weights[at + np.uintp(2)]
        d += x * weights[at + np.uintp(3)]
        e += x * weights[at + np.uintp(4)]
        f += x * weights[at + np.uintp(5)]
    outputs[0] = a
    outputs[1] = b
    outputs[2] = c
    outputs[3] = d
    outputs[4] = e
    outputs[5] = f
    return start + OUTPUTS_AT_ONCE * len(inputs)


@step
def _add_product(
    weights: np.ndarray, start: int, n_inputs: int, regressors: Lanes, known: Lanes, points: Lanes
) -> int:
    """Add a matrix's product with the first regressors to the sum, and return where the next one starts.

    Args:
        points: scratch memory, with room for the last block's padding.
    """
    n = len(known)
    for first in range(0, n, OUTPUTS_AT_ONCE):
        start = _multiply_block(weights, start, regressors[:n_inputs], points[first:])
    for j in range(n):
        regressors[j] -= known[j] * points[j]
        regressors[n + j] += points[j]
    return start


@step
def _write_functions(
    weights: np.ndarray, start: int, width: int, regressors: Lanes, known_and_one: Lanes, scratch: Lanes
) -> int:
    """Write g and t g of all a layer's neurons to the regressors, and return where the next matrix starts.

    Args:
        weights: for each block of neurons, those of y r, of the norms, and of v s + b.
        scratch: (3, OUTPUTS_AT_ONCE).
    """
    n = len(known_and_one) - 1
    products = scratch[0]
    norms = scratch[1]
    projections = scratch[2]
    functions = regressors[2 * n + 1 :]
    for first in range(0, width, OUTPUTS_AT_ONCE):
        start = _multiply_block(weights, start, regressors[:n], products)
        start = _multiply_block(weights, start, known_and_one, norms)
        start = _multiply_block(weights, start, regressors[n : 2 * n + 1], projections)
        for k in range(min(OUTPUTS_AT_ONCE, width - first)):
            t = products[k] / norms[k] + projections[k]
            common = _common_factor(t)
            functions[np.uintp(first + k)] = common
            functions[np.uintp(width + first + k)] = common * t
    return start


@step
def _next_incomplete_rows(known: np.ndarray, row: int, rows: np.ndarray) -> tuple[int, int]:
    """Write the next rows that have a gap to `rows`. Return their number, and the row after the last."""
    count = 0
    while row < len(known) and count < len(rows):
        has_gap = False
        for j in range(known.shape[1]):
            has_gap |= known[row, j] == 0
        rows[count] = row
        count += has_gap
        row += 1
    return count, row


@kernel
def run(
    sizes: np.ndarray, weights: np.ndarray, values: np.ndarray, known: np.ndarray, points: np.ndarray
) -> None:
    """Pass the rows that have a gap through all the layers, and write the sum of the layers' points.

    Args:
        sizes: (layers, 2), each layer's number of linear steps, and its width.
        weights: for each layer, those of its linear steps, its summators, and its shortcut and converters.
        values, known: (rows, n).
        points: (rows, n), receives the result. A complete row's is left as it is.
    """
    n_rows, n = values.shape
    n_linear = 2 * n + 1
    max_width = 0
    for layer in range(len(sizes)):
        max_width = max(max_width, sizes[layer, 1])

    regressors = empty_tile(values, (n_linear + 2 * max_width,))
    known_and_one = empty_tile(values, (n + 1,))
    tile_points = empty_tile(values, (n + OUTPUTS_AT_ONCE,))
    scratch = empty_tile(values, (3, OUTPUTS_AT_ONCE))
    regressors[2 * n] = known_and_one[n] = splat(regressors, 1)
    tile_known = known_and_one[:n]
    regressor_cells = as_numbers(regressors)
    known_cells = as_numbers(tile_known)
    n_lanes = len(known_cells) // n
    rows = np.empty(n_lanes, np.uintp)

    next_row = 0
    while next_row < n_rows:
        n_loaded, next_row = _next_incomplete_rows(known, next_row, rows)
        if n_loaded == 0:
            return
        for j in range(n):
            regressors[j] = regressors[n + j] = tile_known[j] = splat(regressors, 0)
        for lane in range(n_loaded):
            for j in range(n):
                regressor_cells[np.uintp(j * n_lanes + lane)] = values[rows[lane], j]
                known_cells[np.uintp(j * n_lanes + lane)] = known[rows[lane], j]

        start = 0
        for layer in range(len(sizes)):
            width = sizes[layer, 1]
            for _ in range(sizes[layer, 0]):
                start = _add_product(weights, start, n_linear, regressors, tile_known, tile_points)
            start = _write_functions(weights, start, width, regressors, known_and_one, scratch)
            start = _add_product(weights, start, n_linear + 2 * width, regressors, tile_known, tile_points)

        for lane in range(n_loaded):
            for j in range(n):
                points[rows[lane], j] = regressor_cells[np.uintp((n + j) * n_lanes + lane)]
