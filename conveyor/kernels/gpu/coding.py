"""The GPU kernels of `Coding`, between a table's standardised columns and the neurons' features.

`model.preprocessing.coding` describes the layouts: n columns, and d features of which the first p are
numbers. The kernels read that module's tensors, and those of its `TargetEncoding`, under their own names.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from conveyor.kernels import coding as cpu

TILE_ROWS = 64
_ROWS = tl.constexpr(TILE_ROWS)
_COLUMNS = tl.constexpr(8)
_MAX_EXPONENT = tl.constexpr(float(cpu.MAX_EXPONENT))


@triton.jit
def _rows_of_tile(n_rows: tl.tensor) -> tl.tensor:
    """Return the tile's rows, (rows, 1). Past the table's end the last row repeats."""
    return tl.minimum(tl.program_id(0).to(tl.int64) * _ROWS + tl.arange(0, _ROWS), n_rows - 1)[:, None]


@triton.jit
def _log_parameters(
    log_parameters: tl.tensor, j: tl.tensor, p: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return the scale, the shift and the gain of some numbers."""
    scale = tl.load(log_parameters + j, j < p, 0.0)
    shift = tl.load(log_parameters + p + j, j < p, 0.0)
    return scale, shift, tl.load(log_parameters + 2 * p + j, j < p, 1.0)


@triton.jit
def _product(
    inputs: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    matrix: tl.tensor,
    stride: tl.tensor,
    is_column: tl.tensor,
) -> tl.tensor:
    """Return Σ_k inputs[k] · matrix[k], for k from `start` to `stop`.

    Args:
        inputs, matrix: point to some rows (rows, 1), and to some columns of a first row (1, columns).
    """
    result = tl.zeros((_ROWS, _COLUMNS), inputs.dtype.element_ty)
    for k in range(start, stop):
        result += tl.load(inputs + k) * tl.load(matrix + k * stride, is_column, 0.0)
    return result


@triton.jit(do_not_specialize=["n_rows", "n", "d", "p", "n_categories"])
def encode_kernel(
    values: tl.tensor,
    known: tl.tensor,
    order: tl.tensor,
    log_parameters: tl.tensor,
    indicator_scaling: tl.tensor,
    starts: tl.tensor,
    embedding: tl.tensor,
    features: tl.tensor,
    known_features: tl.tensor,
    n_rows: int,
    n: int,
    d: int,
    p: int,
    n_categories: int,
) -> None:
    row = _rows_of_tile(n_rows)
    offsets = tl.arange(0, _COLUMNS)[None, :]
    for first in range(0, p, _COLUMNS):
        j = first + offsets
        cell = row * n + tl.load(order + j, j < p, 0)
        x = tl.load(values + cell)
        is_known = tl.load(known + cell)
        scale, shift, gain = _log_parameters(log_parameters, j, p)
        magnitude = tl.minimum(tl.abs(x) / tl.where(scale > 0, scale, 1.0), 1e18)
        asinh = tl.log(magnitude + tl.sqrt(magnitude * magnitude + 1))
        z = (tl.where(x < 0, -asinh, asinh) - shift) / gain
        tl.store(features + row * d + j, tl.where(scale > 0, z, x) * is_known, j < p)
        tl.store(known_features + row * d + j, is_known, j < p)

    for category in range(n_categories):
        feature_stop = tl.load(starts + n_categories + category + 2)
        for first in range(tl.load(starts + n_categories + category + 1), feature_stop, _COLUMNS):
            e = first + offsets
            coordinates = tl.zeros((_ROWS, _COLUMNS), values.dtype.element_ty)
            indicator_sum = tl.zeros((_ROWS, 1), values.dtype.element_ty)
            for level in range(tl.load(starts + category), tl.load(starts + category + 1)):
                at = row * n + tl.load(order + p + level)
                excess = (tl.load(values + at) - tl.load(indicator_scaling + level)) * tl.load(known + at)
                indicator = excess / tl.load(indicator_scaling + n - p + level)
                indicator_sum += indicator
                coordinates += indicator * tl.load(embedding + level * (d - p) + e, e < feature_stop, 0.0)
            has_level = tl.zeros_like(coordinates) + (indicator_sum > 0.5).to(coordinates.dtype)
            tl.store(features + row * d + p + e, coordinates * has_level, e < feature_stop)
            tl.store(known_features + row * d + p + e, has_level, e < feature_stop)


@triton.jit
def _logits(
    affine: tl.tensor,
    squared_norm: tl.tensor,
    level: tl.tensor,
    is_level: tl.tensor,
    decoder: tl.tensor,
    n_levels: tl.tensor,
    df: tl.constexpr,
    floor_share: tl.constexpr,
) -> tl.tensor:
    """Return some levels' logits, from the readout's product. Past a category's end they are very low."""
    affine += tl.load(decoder + level, is_level, 0.0)
    prior = tl.load(decoder + n_levels + level, is_level, 1.0)
    exponent = tl.load(decoder + 2 * n_levels + level, is_level, 0.0)
    squared_floor = floor_share * floor_share * prior
    root = tl.sqrt(affine * affine + 4 * squared_floor)
    of_indicators = tl.log(tl.maximum(affine, 0.0) + 2 * squared_floor / (root + tl.abs(affine)))
    of_embedded = tl.log(prior) - exponent * tl.log(tl.maximum(squared_norm + affine, 0.0) / df + 1)
    return tl.where(is_level, tl.where(exponent > 0, of_embedded, of_indicators), -1e30)


@triton.jit(do_not_specialize=["n_rows", "n", "d", "p", "n_categories"])
def decode_kernel(
    points: tl.tensor,
    order: tl.tensor,
    log_parameters: tl.tensor,
    indicator_scaling: tl.tensor,
    starts: tl.tensor,
    whitening: tl.tensor,
    readout: tl.tensor,
    decoder: tl.tensor,
    fills: tl.tensor,
    n_rows: int,
    n: int,
    d: int,
    p: int,
    n_categories: int,
    df: tl.constexpr,
    floor_share: tl.constexpr,
) -> None:
    row = _rows_of_tile(n_rows)
    offsets = tl.arange(0, _COLUMNS)[None, :]
    for first in range(0, p, _COLUMNS):
        j = first + offsets
        z = tl.load(points + row * d + j, j < p, 0.0)
        scale, shift, gain = _log_parameters(log_parameters, j, p)
        exponential = tl.exp(tl.minimum(tl.maximum(z * gain + shift, -_MAX_EXPONENT), _MAX_EXPONENT))
        x = tl.where(scale > 0, scale * (exponential - 1 / exponential) / 2, z)
        tl.store(fills + row * n + tl.load(order + j, j < p, 0), x, j < p)

    coordinates = points + row * d + p
    n_levels = n - p
    for category in range(n_categories):
        level_start = tl.load(starts + category)
        level_stop = tl.load(starts + category + 1)
        start = tl.load(starts + n_categories + category + 1)
        stop = tl.load(starts + n_categories + category + 2)
        squared_norm = tl.zeros((_ROWS, 1), points.dtype.element_ty)
        for first in range(start, stop, _COLUMNS):
            e = first + offsets
            whitened = _product(coordinates, start, stop, whitening + e, d - p, e < stop)
            squared_norm += tl.sum(whitened * whitened, 1, keep_dims=True)

        # The softmax takes two passes, of which the first finds its maximum and its sum.
        maximum = tl.zeros_like(squared_norm) - 1e30
        weight_sum = tl.zeros_like(squared_norm)
        for first in range(level_start, level_stop, _COLUMNS):
            level = first + offsets
            is_level = level < level_stop
            affine = _product(coordinates, start, stop, readout + level, n_levels, is_level)
            logits = _logits(affine, squared_norm, level, is_level, decoder, n_levels, df, floor_share)
            raised = tl.maximum(maximum, tl.max(logits, 1, keep_dims=True))
            weight_sum = weight_sum * tl.exp(maximum - raised) + tl.sum(
                tl.exp(logits - raised), 1, keep_dims=True
            )
            maximum = raised
        for first in range(level_start, level_stop, _COLUMNS):
            level = first + offsets
            is_level = level < level_stop
            affine = _product(coordinates, start, stop, readout + level, n_levels, is_level)
            logits = _logits(affine, squared_norm, level, is_level, decoder, n_levels, df, floor_share)
            zero = tl.load(indicator_scaling + level, is_level, 0.0)
            step = tl.load(indicator_scaling + n_levels + level, is_level, 0.0)
            column = tl.load(order + p + level, is_level, 0)
            tl.store(
                fills + row * n + column, zero + step * tl.exp(logits - maximum) / weight_sum, is_level
            )


@torch.library.custom_op("conveyor::encode", mutates_args=())
def encode(
    values: Tensor,
    known: Tensor,
    order: Tensor,
    log_parameters: Tensor,
    indicator_scaling: Tensor,
    starts: Tensor,
    embedding: Tensor,
) -> tuple[Tensor, Tensor]:
    """The features and their mask, each (rows, d). The tensors are contiguous, and the floats of one dtype.

    Args:
        starts: (2, C + 1) in int32, where each category's levels and its features start, and the last end.
    """
    n_rows, n = values.shape
    p = log_parameters.shape[1]
    d = p + embedding.shape[1]
    # Two halves of one tensor would be aligned in ways that vary with the rows, each with its own binary.
    result = (values.new_empty(n_rows, d), values.new_empty(n_rows, d))
    encode_kernel[(triton.cdiv(n_rows, TILE_ROWS),)](
        *(values, known, order, log_parameters, indicator_scaling, starts, embedding, *result),
        *(n_rows, n, d, p, starts.shape[1] - 1),
    )
    return result


@torch.library.custom_op("conveyor::decode", mutates_args=())
def decode(
    points: Tensor,
    order: Tensor,
    log_parameters: Tensor,
    indicator_scaling: Tensor,
    starts: Tensor,
    whitening: Tensor,
    readout: Tensor,
    decoder: Tensor,
    df: float,
    floor_share: float,
) -> Tensor:
    """Filled features (rows, d) as columns (rows, n). The arguments are as for `encode`.

    Args:
        decoder: (3, L), the levels' offsets, priors and exponents.
    """
    n_rows, d = points.shape
    fills = points.new_empty(n_rows, len(order))
    decode_kernel[(triton.cdiv(n_rows, TILE_ROWS),)](
        *(points, order, log_parameters, indicator_scaling, starts, whitening, readout, decoder, fills),
        *(n_rows, len(order), d, log_parameters.shape[1], starts.shape[1] - 1, df, floor_share),
    )
    return fills
