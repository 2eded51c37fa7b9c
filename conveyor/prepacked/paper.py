"""A stack of the paper's neurons in the layout that its kernel reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.kernels.paper import stack
from conveyor.kernels.paper.bases import NO_BASIS
from conveyor.kernels.paper.summators import CLOSED_CURVE, LINE, OPEN_CURVE
from conveyor.nn.paper.converters import CurveConverters, LinearConverters
from conveyor.nn.paper.neurons import PaperNeuron
from conveyor.nn.paper.summators import BrokenLineSummator, LinearSummator, Summator, ridge_of
from conveyor.runtime.prepack_cache import to_array


class PrepackedSummator(NamedTuple):
    """One summator's share of the layout.

    Attributes:
        code: its kind, as in `kernels.paper.summators`.
        weights: (k, n): a line's weights and then its thresholds, or vertices with a neighbour at each end.
    """

    code: int
    weights: Tensor
    ridge: float


class PrepackedConverters(NamedTuple):
    """One neuron's converters' share of the layout.

    Attributes:
        weights: (basis_size ** dimensions + dimensions + 1, n): the coefficients, slopes and offsets.
        basis_code: the basis's kind, as in `kernels.paper.bases`.
        constants: the middles, the radii, and the basis's own constants.
    """

    weights: Tensor
    dimensions: int
    basis_code: int = NO_BASIS
    basis_size: int = 0
    constants: Sequence[float] = ()


class PrepackedStack:
    """The kernel of a `Conveyor` of the paper's neurons. See `kernels.paper.stack` for the arrays."""

    def __init__(self, modules: Sequence[PaperNeuron[Summator]], box: Tensor | None) -> None:
        neurons = [(_summator(neuron.summator), _converters(neuron.converters)) for neuron in modules]
        weights = torch.cat([part.weights for neuron in neurons for part in neuron])
        self.dtype = weights.dtype
        self.in_features = weights.shape[1]
        self.weights = to_array(weights)
        self.layout = _layout(neurons)
        self.box = to_array(weights[:0] if box is None else box.to(self.dtype))

        max_constants = max(len(converters.constants) for _, converters in neurons)
        self.constants = np.zeros((len(neurons), 1 + max_constants), self.weights.dtype)
        for constants, (summator, converters) in zip(self.constants, neurons, strict=True):
            constants[: 1 + len(converters.constants)] = [summator.ridge, *converters.constants]

        max_dimensions = max(converters.dimensions for _, converters in neurons)
        self.cost = max(1, self.weights.size * (1 + max_dimensions) // 8)

    def points(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        points = np.empty_like(values)
        stack.run(self.layout, self.weights, self.constants, self.box, values, known, points)
        return points


def _summator(summator: Summator) -> PrepackedSummator:
    if isinstance(summator, BrokenLineSummator):
        code = CLOSED_CURVE if summator.closed else OPEN_CURVE
        return PrepackedSummator(code, summator.padded_vertices(), ridge_of(summator))
    assert isinstance(summator, LinearSummator)
    return PrepackedSummator(
        LINE, torch.cat([summator.weights, summator.thresholds[None]]), ridge_of(summator)
    )


def _converters(converters: LinearConverters) -> PrepackedConverters:
    line = torch.cat([converters.slopes, converters.offsets[None]])
    if not isinstance(converters, CurveConverters):
        return PrepackedConverters(line, converters.dimensions)
    basis = converters.basis
    return PrepackedConverters(
        weights=torch.cat([converters.coefficients, line]),
        dimensions=converters.dimensions,
        basis_code=basis.kernel_code,
        basis_size=basis.size,
        constants=[*converters.middle.tolist(), *converters.radius.tolist(), *basis.kernel_constants()],
    )


def _layout(neurons: Sequence[tuple[PrepackedSummator, PrepackedConverters]]) -> np.ndarray:
    """For each neuron, where its parts lie among the weights, and their kinds and sizes."""
    layout = []
    start = 0
    for summator, converters in neurons:
        middle = start + len(summator.weights)
        end = middle + len(converters.weights)
        kinds = [summator.code, converters.dimensions, converters.basis_code, converters.basis_size]
        layout.append([start, middle, end, *kinds])
        start = end
    return np.array(layout, np.uint32)
