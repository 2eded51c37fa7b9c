"""A new dense conveyor, and the LightningModule that trains it."""

from typing import Any

import lightning
import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.dense.conveyor import DenseConveyor
from conveyor.nn.dense.neuron import DenseNeuron, WideConverters, WideSummator
from conveyor.nn.paper.bases import Carleman
from conveyor.nn.preprocessing.levels import OneHotEncoding
from conveyor.tuning.distilling.soap import Soap

_SHRINKAGE = 1.0
_LEARNING_RATE = 0.007
# The known cells count a little, so that the points stay a reconstruction of the row.
_WEIGHT_OF_KNOWN = 0.01
_WEIGHT_OF_LEVELS = 0.5


def untrained(width: int, factors: int, dimensions: int, generator: torch.Generator) -> DenseConveyor:
    """Its summators point at random, and its converters are zero."""

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32)

    def neuron(first: bool) -> DenseNeuron:
        weights = normal(dimensions, width) / width**0.5
        relays = None if first else normal(2, dimensions, dimensions) * 0.7 / dimensions**0.5
        summator = WideSummator(weights, 0 * weights, relays, 0.5 * normal(dimensions), _SHRINKAGE)
        zeros, basis = 0 * weights, Carleman.uniform(2).float()
        return DenseNeuron(summator, WideConverters(zeros, zeros[0], zeros.repeat(2, 1, 1), basis))

    return DenseConveyor(neuron(k == 0) for k in range(factors))


class Student(lightning.LightningModule):
    """Minimises the gaps' distance from the teacher's fills: squared, or for levels the cross-entropy."""

    def __init__(self, conveyor: DenseConveyor, levels: OneHotEncoding | None, steps: int) -> None:
        super().__init__()
        self.conveyor, self.levels, self.steps = conveyor, levels, steps
        self.numbers = conveyor.width - (len(levels.level_category) if levels else 0)

    def training_step(self, lesson: tuple[Tensor, Tensor], index: int) -> Tensor:
        (answers, known), p = lesson, self.numbers
        points = self.conveyor.reconstruct(Batch(answers * known, known), len(self.conveyor.neurons))
        # Beyond a deviation or two, a miss counts as its size, so that the far-out rows cannot take over.
        losses = 2 * torch.nn.functional.huber_loss(points[:, :p], answers[:, :p], "none", 1.5)
        if self.levels:
            surprise = -answers[:, p:] * self.levels.chances(points[:, p:]).clamp_min(1e-20).log()
            losses = torch.cat([losses, _WEIGHT_OF_LEVELS * surprise], 1)
        return (losses * (1 - known * (1 - _WEIGHT_OF_KNOWN))).sum(1).mean()

    def configure_optimizers(self) -> Any:
        layers = [
            {"params": [*part.parameters()], "axis": axis}
            for neuron in self.conveyor.neurons
            for part, axis in ((neuron.summator, 1), (neuron.converters, 0))
        ]
        optimiser = Soap(layers, _LEARNING_RATE)

        def share(step: int) -> float:
            return max(0, min(25 * (step + 1) / self.steps, 1, 1.4 * (1 - step / self.steps)))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, share)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
