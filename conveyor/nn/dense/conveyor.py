"""A stack of dense neurons."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.dense.neuron import DenseNeuron
from conveyor.nn.runtime import dispatch


class DenseConveyor(Conveyor[DenseNeuron]):
    """Each neuron gets what those before it left of the cells, and the last one's converted values."""

    is_dense = True

    def prepack(self) -> None:
        """Its products are as fast in torch as a kernel's would be."""

    def steps(self, batch: Batch) -> Iterator[tuple[Tensor, Tensor]]:
        """Each neuron's positions, and the sum of the points so far."""
        converted: list[Tensor] = []
        total = None
        for neuron in self.neurons:
            t, point, converted = neuron.step(batch if total is None else batch.minus(total), converted)
            yield t, (total := point if total is None else total + point)

    @dispatch.by_rows()
    def forward(self, batch: Batch) -> Tensor:
        return self.reconstruct(batch, len(self.neurons))

    def reconstruct(self, batch: Batch, factors: int) -> Tensor:
        return [total for _, total in islice(self.steps(batch), factors)][-1]

    @dispatch.by_rows()
    def encode(self, batch: Batch) -> Tensor:
        return torch.cat([t for t, _ in self.steps(batch)], 1)
