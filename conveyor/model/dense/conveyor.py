"""A stack of dense neurons."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.model.dense.neuron import DenseNeuron, DenseStep
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.neuron import Neuron, points_of, positions_of
from conveyor.runtime import dispatch


class DenseConveyor(Conveyor[Neuron]):
    """A conveyor in which a dense neuron gets the activations of the one before it, beside the residual.

    It has no kernel, since torch's matrix products are as fast.
    """

    def _steps(self, batch: Batch) -> Iterator[tuple[Tensor, Tensor]]:
        """Each neuron's positions, and the sum of the points so far."""
        x = batch.with_nan()
        total = torch.zeros_like(x)
        activations: list[Tensor] = []
        for neuron in self.neurons:
            if isinstance(neuron, DenseNeuron):
                step = neuron(x - total, activations, return_step=True)
            else:
                residual = batch.minus(total)
                step = DenseStep(points_of(neuron, residual), positions_of(neuron, residual), activations)
            activations = step.activations
            total = total + step.point
            yield step.positions, total

    @dispatch.in_chunks()
    def _points(self, batch: Batch) -> Tensor:
        return self._reconstruction(batch, len(self.neurons))

    def _reconstruction(self, batch: Batch, factors: int) -> Tensor:
        totals = [total for _, total in islice(self._steps(batch), factors)]
        return totals[-1]

    @dispatch.in_chunks()
    def _positions(self, batch: Batch) -> Tensor:
        return torch.cat([positions for positions, _ in self._steps(batch)], 1)
