"""A stack of the paper's neurons as the kernel takes it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.kernels.paper import stack
from conveyor.kernels.paper.bases import NO_BASIS
from conveyor.nn.runtime.prepack_cache import array


class PrepackedSummator(NamedTuple):
    """
    Attributes:
        kind: one of those in `kernels.paper.summators`.
        rows: (k, n): a line's weights and then its thresholds, or apexes with a neighbour at each end.
    """

    kind: int
    rows: Tensor
    ridge: float


class PrepackedConverters(NamedTuple):
    """
    Attributes:
        rows: (size ** d + d + 1, n), the coefficients, slopes and offsets.
        kind, size: of the basis, as in `kernels.paper.bases`.
        numbers: the middles (d), the radii (d), and those of the basis.
    """

    rows: Tensor
    dimensions: int
    kind: int = NO_BASIS
    size: int = 0
    numbers: Sequence[float] = ()


class PrepackedStack:
    def __init__(self, neurons: Sequence[tuple[PrepackedSummator, PrepackedConverters]]) -> None:
        layout, start = [], 0
        for summator, converters in neurons:
            middle = start + len(summator.rows)
            end = middle + len(converters.rows)
            layout.append(
                [start, middle, end, summator.kind, converters.dimensions, converters.kind, converters.size]
            )
            start = end
        self.dtype, self.width = neurons[0][0].rows.dtype, neurons[0][0].rows.shape[1]
        self.layout = np.array(layout, np.uint32)
        self.table = array(torch.cat([own.rows for neuron in neurons for own in neuron]))
        self.numbers = np.zeros(
            (len(neurons), 1 + max(len(c.numbers) for _, c in neurons)), self.table.dtype
        )
        for numbers, (summator, converters) in zip(self.numbers, neurons, strict=True):
            numbers[: 1 + len(converters.numbers)] = [summator.ridge, *converters.numbers]
        widest = max(converters.dimensions for _, converters in neurons)
        self.cost = self.table.size * (1 + widest) // 8

    def points(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        points = np.empty_like(values)
        stack.run(self.layout, self.table, self.numbers, values, known, points)
        return points
