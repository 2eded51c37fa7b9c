"""The GPU kernel of a `Conveyor` of the paper's linear and quasilinear neurons, of up to three dimensions.

The weights are the neurons' own tensors, flattened and joined. Each neuron has its summator's weights and
thresholds, and its converters' slopes and offsets. A quasilinear one then has their coefficients, middles
and radii, and its basis's nodes and norms.

A neuron of fewer dimensions gets zero weights along the others, and so a position of zero there.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

_CELLS_PER_TILE = 1024
# Below this |u|, tanh u is taken from its series.
_NEAR_NODE = tl.constexpr(0.02)
# It stands in for zero at a node, where tanh u / u is 0 / 0.
_TINY = tl.constexpr(1e-12)


def tile_shape(n_features: int) -> tuple[int, int]:
    """The rows and the features of a tile."""
    features = triton.next_power_of_2(n_features)
    return max(1, min(128, _CELLS_PER_TILE // features)), features


@triton.jit
def _argument(t: tl.tensor, node: tl.tensor, half_band: tl.tensor) -> tl.tensor:
    """Return u = λ (t - node) / 2, but never zero."""
    u = (t - node) * half_band
    return tl.where(tl.abs(u) < _TINY, _TINY, u)


@triton.jit
def _tanh_product(t: tl.tensor, nodes: tl.tensor, size: tl.tensor, half_band: tl.tensor) -> tl.tensor:
    """Return ∏_j tanh u_j, which all of Carleman's functions share."""
    product = tl.zeros_like(t) + 1
    for j in range(size):
        u = _argument(t, tl.load(nodes + j), half_band)
        square = u * u
        series = u * (1 + square * (-1 / 3 + square * (2 / 15 - square * (17 / 315))))
        decay = tl.exp(-2 * tl.abs(u))
        magnitude = (1 - decay) / (1 + decay)
        product *= tl.where(tl.abs(u) < _NEAR_NODE, series, tl.where(u < 0, -magnitude, magnitude))
    return product


@triton.jit
def _cardinal(
    t: tl.tensor, product: tl.tensor, k: tl.tensor, nodes: tl.tensor, size: tl.tensor, half_band: tl.tensor
) -> tl.tensor:
    """Return E_k(t), from the shared product. The norms follow the nodes."""
    return tl.load(nodes + size + k) * product / _argument(t, tl.load(nodes + k), half_band)


@triton.jit
def _axis(
    matrix: tl.tensor, axis: tl.constexpr, dimensions: tl.tensor, feature: tl.tensor, n: tl.constexpr
) -> tl.tensor:
    """Return a row of a matrix (dimensions, n) as (1, features), or zeros if it has no such row."""
    return tl.load(matrix + axis * n + feature, (feature < n) & (axis < dimensions), 0.0)[None, :]


@triton.jit
def _scaled(t: tl.tensor, middles: tl.tensor, axis: tl.constexpr, dimensions: tl.tensor) -> tl.tensor:
    """Return (t - middle) / radius. The radii follow the middles."""
    has_axis = axis < dimensions
    return (t - tl.load(middles + axis, has_axis, 0.0)) / tl.load(
        middles + dimensions + axis, has_axis, 1.0
    )


@triton.jit
def _project_in_space(
    centred: tl.tensor, known: tl.tensor, y0: tl.tensor, y1: tl.tensor, y2: tl.tensor, ridge: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return (Y M Yᵀ + s I)⁻¹ Y M (x - b) in three dimensions, by Gaussian elimination."""
    g00 = tl.sum(known * y0 * y0, 1) + ridge
    g01 = tl.sum(known * y0 * y1, 1)
    g02 = tl.sum(known * y0 * y2, 1)
    g11 = tl.sum(known * y1 * y1, 1) + ridge - g01 * g01 / g00
    g12 = tl.sum(known * y1 * y2, 1) - g01 * g02 / g00
    g22 = tl.sum(known * y2 * y2, 1) + ridge - g02 * g02 / g00 - g12 * g12 / g11
    p0 = tl.sum(centred * y0, 1)
    p1 = tl.sum(centred * y1, 1) - g01 * p0 / g00
    p2 = tl.sum(centred * y2, 1) - g02 * p0 / g00 - g12 * p1 / g11
    t2 = p2 / g22
    t1 = (p1 - g12 * t2) / g11
    return (p0 - g01 * t1 - g02 * t2) / g00, t1, t2


@triton.jit(do_not_specialize=["n_rows", "n_neurons"])
def stack(
    values_pointer: tl.tensor,
    known_pointer: tl.tensor,
    weights: tl.tensor,
    sizes: tl.tensor,
    constants: tl.tensor,
    points_pointer: tl.tensor,
    n_rows: int,
    n_neurons: int,
    n: tl.constexpr,
    tile_rows: tl.constexpr,
    tile_features: tl.constexpr,
    has_surfaces: tl.constexpr,
) -> None:
    first_cell = tl.program_id(0).to(tl.int64) * tile_rows * n
    row = tl.arange(0, tile_rows)
    feature = tl.arange(0, tile_features)
    cell = row[:, None] * n + feature[None, :]
    is_cell = (row < n_rows - tl.program_id(0) * tile_rows)[:, None] & (feature < n)[None, :]
    values = tl.load(values_pointer + first_cell + cell, is_cell, 0.0)
    known = tl.load(known_pointer + first_cell + cell, is_cell, 0.0)
    total = tl.zeros_like(values)

    for neuron in range(n_neurons):
        dimensions = tl.load(sizes + 3 * neuron)
        size = tl.load(sizes + 3 * neuron + 1)
        n_functions = tl.load(sizes + 3 * neuron + 2)
        ridge = tl.load(constants + 2 * neuron)
        half_band = tl.load(constants + 2 * neuron + 1)
        thresholds = weights + dimensions * n
        slopes = thresholds + n
        offsets = slopes + dimensions * n
        coefficients = offsets + n

        centred = known * (values - total - _axis(thresholds, 0, 1, feature, n))
        y0 = _axis(weights, 0, dimensions, feature, n)
        if has_surfaces:
            y1 = _axis(weights, 1, dimensions, feature, n)
            y2 = _axis(weights, 2, dimensions, feature, n)
            t0, t1, t2 = _project_in_space(centred, known, y0, y1, y2, ridge)
            total += t1[:, None] * _axis(slopes, 1, dimensions, feature, n)
            total += t2[:, None] * _axis(slopes, 2, dimensions, feature, n)
        else:
            t0 = tl.sum(centred * y0, 1) / (tl.sum(known * y0 * y0, 1) + ridge)
        total += t0[:, None] * _axis(slopes, 0, dimensions, feature, n) + _axis(offsets, 0, 1, feature, n)

        weights = coefficients
        if size > 0:
            middles = coefficients + n_functions * n
            nodes = middles + 2 * dimensions
            s0 = _scaled(t0, middles, 0, dimensions)
            product0 = _tanh_product(s0, nodes, size, half_band)
            if has_surfaces:
                s1 = _scaled(t1, middles, 1, dimensions)
                s2 = _scaled(t2, middles, 2, dimensions)
                product1 = _tanh_product(s1, nodes, size, half_band)
                product2 = _tanh_product(s2, nodes, size, half_band)
            for k in range(n_functions):
                # The first axis's node changes slowest.
                stride = n_functions // size
                function = _cardinal(s0, product0, k // stride, nodes, size, half_band)
                if has_surfaces:
                    if dimensions > 1:
                        function *= _cardinal(
                            s1, product1, k % stride // (stride // size), nodes, size, half_band
                        )
                    if dimensions > 2:
                        function *= _cardinal(s2, product2, k % size, nodes, size, half_band)
                total += function[:, None] * _axis(coefficients + k * n, 0, 1, feature, n)
            weights = nodes + 2 * size

    tl.store(points_pointer + first_cell + cell, total, is_cell)


@torch.library.custom_op("conveyor::paper_neurons", mutates_args=())
def run(
    values: Tensor, known: Tensor, weights: Tensor, sizes: Tensor, constants: Tensor, has_surfaces: bool
) -> Tensor:
    """The sum of all the neurons' points, (rows, n). The tensors are contiguous, with one float dtype.

    Args:
        sizes: (neurons, 3) in int32: the dimensions, the nodes along each, and the basis functions in all.
            A linear neuron has no nodes.
        constants: (neurons, 2), the ridge and λ / 2.
        has_surfaces: whether any neuron has more than one dimension.
    """
    n_rows, n = values.shape
    tile_rows, tile_features = tile_shape(n)
    points = torch.empty_like(values)
    stack[(triton.cdiv(n_rows, tile_rows),)](
        *(values, known, weights, sizes, constants, points),
        *(n_rows, len(sizes), n),
        *(tile_rows, tile_features, has_surfaces),
    )
    return points
