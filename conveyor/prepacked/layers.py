"""A stack of Carleman layers in the layout that its kernel reads."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from conveyor.kernels import layers as kernels
from conveyor.kernels import simd
from conveyor.nn.layers import CarlemanLayer, LinearStep
from conveyor.runtime.prepack_cache import to_array


class PrepackedLayers:
    """The kernel of a `Conveyor` of Carleman layers. See `kernels.layers` for the arrays."""

    def __init__(self, layers: Sequence[CarlemanLayer]) -> None:
        weights = torch.cat([piece for layer in layers for piece in _layer_weights(layer)])
        self.dtype = weights.dtype
        self.in_features = layers[0].in_features
        self.weights = to_array(weights)
        self.sizes = np.array([[len(layer.linear_steps), layer.width] for layer in layers], np.int64)
        self.cost = max(1, self.weights.size // simd.count(self.weights.dtype))

    def points(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        points = np.zeros_like(values)
        kernels.run(self.sizes, self.weights, values, known, points)
        return points


def has_kernel(layer: CarlemanLayer) -> bool:
    """Whether its linear steps have full rank. A wide table's are left to torch's matrix products."""
    return all(step.basis is None for step in (*layer.linear_steps, layer.shortcut))


def _layer_weights(layer: CarlemanLayer) -> Iterator[Tensor]:
    """A layer's weights, in the order in which the kernel multiplies by them."""
    for step in layer.linear_steps:
        yield _in_blocks(_with_offsets(step))

    summator = layer.summator
    shares, floor = summator.normalisation()
    of_summators = [
        summator.weights.T,
        torch.cat([shares.T, floor[None]]),
        torch.cat([summator.total_weights.T, summator.bias[None]]),
    ]
    yield _in_blocks(torch.cat(of_summators))

    lower, upper = layer.converters.coefficients / math.tanh(2 * kernels.NODE)
    yield _in_blocks(
        torch.cat([_with_offsets(layer.shortcut), kernels.NODE * (upper + lower), upper - lower])
    )


def _with_offsets(step: LinearStep) -> Tensor:
    return torch.cat([step.weights, step.offsets[None]])


def _in_blocks(matrix: Tensor) -> Tensor:
    """A matrix (inputs, outputs) as (blocks, inputs, OUTPUTS_AT_ONCE), padded with zeros and flattened."""
    padded = pad(matrix, (0, -matrix.shape[1] % kernels.OUTPUTS_AT_ONCE))
    return padded.unflatten(1, (-1, kernels.OUTPUTS_AT_ONCE)).transpose(0, 1).flatten()
