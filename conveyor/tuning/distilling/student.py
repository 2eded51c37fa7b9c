"""A new dense conveyor, and the LightningModule that trains it."""

from typing import Any

import lightning
import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from conveyor.core.batch import Batch
from conveyor.model.dense.conveyor import DenseConveyor
from conveyor.model.dense.neuron import DenseNeuron, WideConverters, WideSummator
from conveyor.model.preprocessing.levels import OneHotEncoding
from conveyor.nn.paper.bases import Carleman
from conveyor.tuning.data import Pair
from conveyor.tuning.distilling.soap import Soap

_SHRINKAGE = 1.0
_LEARNING_RATE = 0.007
# Beyond this many standard deviations an error counts linearly, so that far-out rows cannot take over.
_HUBER_DELTA = 1.5
# The known cells count a little, so that the points stay a reconstruction of the row.
_WEIGHT_OF_KNOWN = 0.01
_WEIGHT_OF_LEVELS = 0.5


def untrained_conveyor(
    width: int, factors: int, dimensions: int, generator: torch.Generator
) -> DenseConveyor:
    """A float32 conveyor whose summators point at random, and whose converters are zero."""

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32)

    def neuron(*, is_first: bool) -> DenseNeuron:
        weights = normal(dimensions, width) / width**0.5
        recurrent_weights = None if is_first else normal(2, dimensions, dimensions) * 0.7 / dimensions**0.5
        zeros = torch.zeros_like(weights)
        summator = WideSummator(weights, zeros, recurrent_weights, 0.5 * normal(dimensions), _SHRINKAGE)
        converters = WideConverters(zeros, zeros[0], zeros.repeat(2, 1, 1), Carleman.uniform(2).float())
        return DenseNeuron(summator, converters)

    return DenseConveyor(neuron(is_first=index == 0) for index in range(factors))


class Student(lightning.LightningModule):
    """Trains a dense conveyor on the teacher's fills, by Huber's loss and by cross-entropy for levels.

    Args:
        levels: the encoding of the categories, whose features come last, or None if there are none.
        steps: of the whole training, for the schedule of the learning rate.
    """

    def __init__(self, conveyor: DenseConveyor, levels: OneHotEncoding | None, steps: int) -> None:
        super().__init__()
        self.conveyor = conveyor
        self.levels = levels
        self.steps = steps

    def training_step(self, pair: Pair, index: int) -> Tensor:
        targets, known = pair
        points = self.conveyor.reconstruct(Batch(targets, known).with_nan())
        p = targets.shape[1] - (0 if self.levels is None else len(self.levels.level_category))
        losses = 2 * huber_loss(points[:, :p], targets[:, :p], "none", _HUBER_DELTA)
        if self.levels is not None:
            cross_entropy = (
                -targets[:, p:] * self.levels.probabilities(points[:, p:]).clamp_min(1e-20).log()
            )
            losses = torch.cat([losses, _WEIGHT_OF_LEVELS * cross_entropy], 1)
        weights = 1 - known * (1 - _WEIGHT_OF_KNOWN)
        loss = (losses * weights).sum(1).mean()
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def configure_optimizers(self) -> Any:
        layers = []
        for neuron in self.conveyor.neurons:
            layers.append({"params": [*neuron.summator.parameters()], "axis": 1})
            layers.append({"params": [*neuron.converters.parameters()], "axis": 0})
        optimiser = Soap(layers, _LEARNING_RATE)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, self._rate_factor)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def _rate_factor(self, step: int) -> float:
        """A trapezoid: a short linear warm-up, a plateau, and a linear decay to zero."""
        warm_up = 25 * (step + 1) / self.steps
        decay = 1.4 * (1 - step / self.steps)
        return max(0, min(warm_up, 1, decay))
