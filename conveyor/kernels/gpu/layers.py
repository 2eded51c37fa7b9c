"""The GPU kernel of a `Conveyor` of Carleman layers. A tile of rows stays in registers through all layers.

The weights are the layers' own tensors, flattened and joined. Each layer has its linear steps' weights and
offsets, its shortcut's, and then y, v, b and the converters' coefficients.
"""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from conveyor.kernels import layers as cpu

_NODE = tl.constexpr(cpu.NODE)
_NORM = tl.constexpr(1 / math.tanh(2 * cpu.NODE))
_TWICE_COSH = tl.constexpr(cpu.TWICE_COSH)
_MAX_SERIES_ARGUMENT = tl.constexpr(cpu.MAX_SERIES_ARGUMENT)
_N_TERMS = tl.constexpr(cpu.TERMS_FLOAT32)
_SERIES = tl.constexpr(tuple(cpu.SERIES[: cpu.TERMS_FLOAT32].tolist()))


class Tiling(NamedTuple):
    """The rows, features and neurons of a tile, and the warps that share it."""

    rows: int
    features: int
    neurons: int
    warps: int


# The largest that spill no more than a few registers. Products in full float32 need the most of those.
_TILINGS_FOR_TENSOR_CORES = (
    Tiling(64, 16, 32, 4),
    Tiling(64, 32, 16, 4),
    Tiling(32, 64, 32, 8),
    Tiling(16, 128, 32, 8),
)
_TILINGS_FOR_FLOAT32 = (
    Tiling(64, 16, 16, 4),
    Tiling(32, 32, 16, 4),
    Tiling(16, 64, 16, 8),
    Tiling(16, 128, 32, 8),
)


def tiling(n_features: int, precision: str) -> Tiling:
    """The tile for `n_features` features, and for products in this precision."""
    tilings = _TILINGS_FOR_FLOAT32 if precision == "ieee" else _TILINGS_FOR_TENSOR_CORES
    return next(tile for tile in tilings if tile.features >= n_features)


@triton.jit
def _dot(a: tl.tensor, b: tl.tensor, accumulator: tl.tensor, precision: tl.constexpr) -> tl.tensor:
    """Return accumulator + a b, in float32, with the factors in this precision."""
    if precision == "bfloat16":
        result = tl.dot(a.to(tl.bfloat16), b.to(tl.bfloat16), accumulator)
    elif precision == "float16":
        result = tl.dot(a.to(tl.float16), b.to(tl.float16), accumulator)
    else:
        result = tl.dot(a, b, accumulator, input_precision=precision)
    return result


@triton.jit
def _common_factor(t: tl.tensor) -> tl.tensor:
    """Return g(t) / tanh 2h, by the series of `kernels.layers`."""
    u = t * t - _NODE * _NODE
    bounded = tl.minimum(u, _MAX_SERIES_ARGUMENT)
    series = tl.zeros_like(u)
    for power in tl.static_range(_N_TERMS - 1, -1, -1):
        series = series * bounded + _SERIES[power]
    return _NORM * series / (u * series + _TWICE_COSH)


@triton.jit
def _linear_step(
    weights: tl.tensor,
    n: tl.constexpr,
    feature: tl.tensor,
    residual: tl.tensor,
    total: tl.tensor,
    precision: tl.constexpr,
) -> tl.tensor:
    """Return A r + B s + b."""
    cells = weights + feature[:, None] * n + feature[None, :]
    inside = (feature < n)[:, None] & (feature < n)[None, :]
    points = tl.zeros_like(total) + tl.load(weights + 2 * n * n + feature, feature < n, 0.0)[None, :]
    points = _dot(residual, tl.load(cells, inside, 0.0), points, precision)
    return _dot(total, tl.load(cells + n * n, inside, 0.0), points, precision)


@triton.jit(do_not_specialize=["n_rows", "n_layers"])
def stack(
    values_pointer: tl.tensor,
    known_pointer: tl.tensor,
    weights: tl.tensor,
    sizes: tl.tensor,
    floors: tl.tensor,
    points_pointer: tl.tensor,
    n_rows: int,
    n_layers: int,
    n: tl.constexpr,
    tile_rows: tl.constexpr,
    tile_features: tl.constexpr,
    tile_neurons: tl.constexpr,
    precision: tl.constexpr,
) -> None:
    first_cell = tl.program_id(0).to(tl.int64) * tile_rows * n
    row = tl.arange(0, tile_rows)
    feature = tl.arange(0, tile_features)
    cell = row[:, None] * n + feature[None, :]
    is_cell = (row < n_rows - tl.program_id(0) * tile_rows)[:, None] & (feature < n)[None, :]
    residual = tl.load(values_pointer + first_cell + cell, is_cell, 0.0)
    known = tl.load(known_pointer + first_cell + cell, is_cell, 0.0)
    total = tl.zeros_like(residual)
    zeros = tl.zeros((tile_rows, tile_neurons), tl.float32)

    for layer in range(n_layers):
        for _ in range(tl.load(sizes + 2 * layer)):
            points = _linear_step(weights, n, feature, residual, total, precision)
            weights += (2 * n + 1) * n
            residual -= known * points
            total += points

        points = _linear_step(weights, n, feature, residual, total, precision)
        weights += (2 * n + 1) * n
        width = tl.load(sizes + 2 * layer + 1)
        floor = tl.load(floors + layer)
        coefficients = weights + (2 * n + 1) * width
        for first_neuron in range(0, width, tile_neurons):
            neuron = first_neuron + tl.arange(0, tile_neurons)
            at = neuron[:, None] * n + feature[None, :]
            inside = (neuron < width)[:, None] & (feature < n)[None, :]
            y = tl.load(weights + at, inside, 0.0)
            shares = y * y / tl.maximum(tl.sum(y * y, 1), 1e-12)[:, None]
            norms = floor + (1 - floor) * _dot(known, tl.trans(shares), zeros, precision)
            bias = tl.load(weights + 2 * width * n + neuron, neuron < width, 0.0)
            t = _dot(residual, tl.trans(y), zeros, precision) / norms + bias[None, :]
            t = _dot(total, tl.trans(tl.load(weights + width * n + at, inside, 0.0)), t, precision)

            common = _common_factor(t)
            lower = tl.load(coefficients + at, inside, 0.0)
            points = _dot(common * (_NODE - t), lower, points, precision)
            upper = tl.load(coefficients + width * n + at, inside, 0.0)
            points = _dot(common * (_NODE + t), upper, points, precision)
        weights = coefficients + 2 * width * n
        residual -= known * points
        total += points

    tl.store(points_pointer + first_cell + cell, total, is_cell)


@torch.library.custom_op("conveyor::layers", mutates_args=())
def run(
    values: Tensor, known: Tensor, weights: Tensor, sizes: Tensor, floors: Tensor, precision: str
) -> Tensor:
    """The sum of all the layers' points, (rows, n). The tensors are contiguous, and all floats are float32.

    Args:
        sizes: (layers, 2) in int32, each layer's number of linear steps, and its width.
        floors: (layers,), each layer's σ / (1 + σ).
        precision: of the products' factors: "ieee", "tf32", "bfloat16" or "float16".
    """
    n_rows, n = values.shape
    tile = tiling(n, precision)
    points = torch.empty_like(values)
    stack[(triton.cdiv(n_rows, tile.rows),)](
        *(values, known, weights, sizes, floors, points),
        *(n_rows, len(floors), n),
        *(tile.rows, tile.features, tile.neurons, precision),
        num_warps=tile.warps,
        num_stages=1,
    )
    return points
