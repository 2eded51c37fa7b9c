"""Conveyors side by side, and what they say together of standardised rows."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from conveyor.nn.batch import Batch
from conveyor.nn.conveyor import Conveyor, Neuron
from conveyor.nn.packed import PackedBlend
from conveyor.nn.packs import array
from conveyor.nn.part import Part, expect, listed, trainable
from conveyor.nn.soft.neuron import SoftNeuron


class Blend(Part):
    """A weighted mean of conveyors' fills, with weights of its own in each column.

    Args:
        conveyors: B of them, the weightiest first.
        logits: (B, n). Their softmax over B gives the weights.
        guide: the paper's neurons give a point and no spread. Where there are no others, this joint
            linear neuron tells how the fills' errors vary and go together. It never fills.
    """

    def __init__(
        self, conveyors: Iterable[Conveyor[Neuron]], logits: Tensor, guide: SoftNeuron | None
    ) -> None:
        super().__init__()
        self.conveyors = listed(conveyors)
        self.guide = guide
        self.logits = trainable(logits)
        if len(logits) == 1:
            _freeze(self, recurse=False)
        if guide is not None:
            _freeze(guide, recurse=True)

    @property
    def factors(self) -> int:
        return sum(len(conveyor.neurons) for conveyor in self.conveyors)

    def check(self) -> None:
        widths = {part.width for part in (*self.conveyors, *self.soft_neurons()[0])}
        expect(self.logits.shape == (len(self.conveyors), *widths) and self.soft_neurons()[0])

    def pack(self) -> PackedBlend | None:
        packed = [own for conveyor in self.conveyors if (own := conveyor.pack())]
        return (
            PackedBlend(packed, array(self.logits.softmax(0))) if len(packed) == len(self.logits) else None
        )

    def forward(self, batch: Batch) -> Tensor:
        """The fills, (rows, n). The known cells' entries mean nothing."""
        return self.mean([conveyor(batch) for conveyor in self.conveyors])

    def reconstruct(self, batch: Batch, factors: int) -> Tensor:
        """Every cell from the first `factors` neurons, counted through the conveyors in turn."""
        points = []
        for conveyor in self.conveyors:
            if factors > 0:
                points.append(conveyor.reconstruct(batch, factors))
            factors -= len(conveyor.neurons)
        return self.mean(points)

    def mean(self, points: list[Tensor]) -> Tensor:
        """The weighted mean of the first conveyors' points."""
        if len(points) == 1:
            return points[0]
        return (torch.stack(points) * self.logits[: len(points)].softmax(0)[:, None]).sum(0)

    def soft_neurons(self) -> tuple[list[SoftNeuron], Tensor]:
        """The neurons that have a spread, and their shares, which add up to one."""
        if self.guide is not None:
            return [self.guide], self.logits.new_ones(1)
        soft = {
            i: own for i, conveyor in enumerate(self.conveyors) if (own := conveyor.neurons[0].as_guide())
        }
        return list(soft.values()), self.logits[list(soft)].softmax(0).mean(1)

    def moments(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the gaps by the soft neurons, each (rows, n)."""
        neurons, shares = self.soft_neurons()
        each = [neuron.moments(batch._replace(box=None)) for neuron in neurons]
        means, variances = torch.stack(each).unbind(2)
        shares = shares[:, None, None]
        mean = (means * shares).sum(0)
        variance = ((variances + (means - mean).square()) * shares).sum(0)
        return mean, variance.clamp_min(1e-10).sqrt()

    def draw(self, batch: Batch, draws: int, generator: torch.Generator | None) -> Tensor:
        """(draws, rows, n), each row of each draw from one soft neuron, picked by its share."""
        neurons, shares = self.soft_neurons()
        device = shares.device if generator is None else generator.device
        luck = torch.rand(batch.rows, draws, 1, generator=generator, device=device).to(shares.device)
        drawn = batch.values[:, None].expand(-1, draws, -1)
        for neuron, start in zip(neurons, shares.cumsum(0) - shares, strict=True):
            drawn = torch.where(luck >= start, neuron.draw(batch, draws, generator), drawn)
        return drawn.transpose(0, 1)


def _freeze(module: nn.Module, recurse: bool) -> None:
    """Turn parameters that no fill depends on into buffers, so that optimisers and DDP pass them by."""
    for part in module.modules() if recurse else [module]:
        for name, parameter in list(part.named_parameters(recurse=False)):
            delattr(part, name)
            part.register_buffer(name, parameter.detach())
