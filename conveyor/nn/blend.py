"""Conveyors side by side, and what they say together of standardised rows."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from conveyor.nn.base.batch import Batch
from conveyor.nn.base.module import SerializableModule, as_parameter, check_consistent, module_list
from conveyor.nn.conveyor import Conveyor, Neuron
from conveyor.nn.predictors.prepacked import PackedBlend
from conveyor.nn.runtime.prepack_cache import array
from conveyor.nn.soft.neuron import SoftNeuron


class Blend(SerializableModule):
    """A weighted mean of conveyors' fills, with weights of its own in each column.

    Args:
        conveyors: B of them, the weightiest first.
        logits: (B, n). Their softmax over B gives the weights.
        guide: the paper's neurons give a point and no spread. Where there are no others, this joint
            linear neuron tells how the fills' errors vary and go together. It never fills.
    """

    def __init__(
        self, conveyors: Iterable[Conveyor[Neuron]], logits: Tensor, variance_model: SoftNeuron | None
    ) -> None:
        super().__init__()
        self.conveyors = module_list(conveyors)
        self.variance_model = variance_model
        self.logits = as_parameter(logits)
        if len(logits) == 1:
            _freeze(self, recurse=False)
        if variance_model is not None:
            _freeze(variance_model, recurse=True)

    @property
    def factors(self) -> int:
        return sum(len(conveyor.neurons) for conveyor in self.conveyors)

    @property
    def is_dense(self) -> bool:
        return self.conveyors[0].is_dense

    def check(self) -> None:
        widths = {part.width for part in (*self.conveyors, *self.mixtures()[0])}
        check_consistent(self.logits.shape == (len(self.conveyors), *widths) and self.mixtures()[0])

    def prepack(self) -> PackedBlend | None:
        packed = [own for conveyor in self.conveyors if (own := conveyor.prepack())]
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

    def mixtures(self) -> tuple[list[SoftNeuron], Tensor]:
        """The neurons that have a spread, and their shares, which add up to one."""
        if self.variance_model is not None:
            return [self.variance_model], self.logits.new_ones(1)
        guides = [conveyor.neurons[0].as_variance_model() for conveyor in self.conveyors]
        places = [i for i, own in enumerate(guides) if own is not None]
        return [own for own in guides if own is not None], self.logits[places].softmax(0).mean(1)

    def deviations(self, batch: Batch) -> Tensor:
        """The standard deviation of the gaps by the soft neurons, (rows, n)."""
        neurons, shares = self.mixtures()
        means, variances = torch.stack([own.moments(batch._replace(box=None)) for own in neurons]).unbind(2)
        shares = shares[:, None, None]
        mean = (means * shares).sum(0)
        return ((variances + (means - mean).square()) * shares).sum(0).clamp_min(1e-10).sqrt()

    def leave_one_out(self, batch: Batch, wanted: Tensor) -> Tensor:
        """The soft neurons'. Logarithms are averaged: a cell passes only if none is much surprised."""
        neurons, shares = self.mixtures()
        return (torch.stack([neuron.leave_one_out(batch, wanted) for neuron in neurons], 3) * shares).sum(3)


def _freeze(module: nn.Module, recurse: bool) -> None:
    """Turn parameters that no fill depends on into buffers, so that optimisers and DDP pass them by."""
    for part in module.modules() if recurse else [module]:
        for name, parameter in list(part.named_parameters(recurse=False)):
            delattr(part, name)
            part.register_buffer(name, parameter.detach())
