"""The paper's neuron: one position for each row, and the point there."""

from collections.abc import Sequence
from typing import Generic, Self, TypeVar

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.base.module import check_consistent
from conveyor.nn.conveyor import Neuron
from conveyor.nn.paper.converters import LinearConverters
from conveyor.nn.paper.prepacked import PrepackedStack
from conveyor.nn.paper.summators import Summator
from conveyor.nn.runtime import dispatch

S = TypeVar("S", bound=Summator, covariant=True)

_OUTLINE_POINTS = 200


class PaperNeuron(Neuron, Generic[S]):
    """point = f(t),    t = the summator's projection of the row's known cells"""

    def __init__(self, summator: S, converters: LinearConverters) -> None:
        super().__init__()
        self.summator = summator
        self.converters = converters

    @property
    def width(self) -> int:
        return self.summator.shape[1]

    def memory_per_row(self, gaps: int) -> int:
        return self.summator.memory_per_row + self.converters.memory_per_row

    def check(self) -> None:
        check_consistent(self.summator.shape == self.converters.slopes.shape)

    def prepack(self) -> PrepackedStack:
        return self.prepack_stack([self])

    @classmethod
    def prepack_stack(cls, neurons: Sequence[Self]) -> PrepackedStack:
        return PrepackedStack(
            [(neuron.summator.packed(), neuron.converters.packed()) for neuron in neurons]
        )

    @dispatch.by_rows(dispatch.points)
    def points(self, batch: Batch) -> Tensor:
        return self.converters(self.summator(batch))

    def encode(self, batch: Batch) -> Tensor:
        return self.summator(self.pin(batch))

    def outline(self, batch: Batch) -> tuple[Tensor, Tensor]:
        t = self.encode(batch)
        along = t.median(0).values.repeat(_OUTLINE_POINTS, 1)
        along[:, 0] = torch.linspace(float(t[:, 0].min()), float(t[:, 0].max()), _OUTLINE_POINTS)
        return self.converters(along), torch.zeros_like(along[:, 0])
