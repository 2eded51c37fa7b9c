"""The neuron and the conveyor of §3."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from conveyor.nn.batch import Batch, in_chunks
from conveyor.nn.paper.fused import can_fuse, fused_points
from conveyor.nn.part import Part

_PINNING_ROUNDS = 4


class Neuron(Part):
    """One factor: a summator (row with gaps → position) and n converters (position → point)."""

    by_gaps = False
    """Whether the cost of a row grows with its gap count, so that sorting the rows pays."""

    def __init__(self, summator: Any, converters: Any) -> None:
        super().__init__()
        self.summator = summator
        self.converters = converters

    def footprint(self, gaps: int) -> int:
        return int(self.summator.footprint(gaps) + self.converters.footprint(gaps))

    def locate(self, batch: Batch) -> Any:
        """The summator's answer for rows whose box plays no part."""
        return self.summator(batch)

    def place(self, batch: Batch) -> Tensor:
        """The points, (rows, n), for rows whose box plays no part."""
        return self.converters(self.locate(batch))

    def pin(self, batch: Batch) -> Batch:
        """Let the a priori limits enter the projection.

        Where the point leaves a gap's limits, the nearest point of the parallelepiped P_x has that
        cell on the limit, so the cell counts as known there. For a line, each round is a Newton
        step on the distance to P_x.
        """
        if batch.box is None:
            return batch
        (low, high), gaps, pinned = batch.box.unbind(1), batch.known == 0, batch
        for _ in range(_PINNING_ROUNDS):
            point = self.place(pinned).detach()
            below, above = gaps & (point <= low), gaps & (point >= high)
            values = torch.where(below, low, torch.where(above, high, batch.values))
            pinned = batch._replace(values=values, known=batch.known + (below | above))
        return pinned

    def forward(self, batch: Batch) -> Tensor:
        """The point of this factor nearest to each row, (rows, n)."""
        return self.place(self.pin(batch))

    def encode(self, batch: Batch) -> Tensor:
        """The coordinates of that point along the factor, (rows, d)."""
        return self.locate(self.pin(batch))

    def reconstruct(self, batch: Batch) -> Tensor:
        """Like `forward`, and meaningful in the known cells for every kind of neuron."""
        return self.forward(batch)


class Conveyor(Part):
    """A stack of neurons. Each gets what those before it left of the known cells; the points add up.

    a_j ≅ Σ_q f_j^q(t^q)    (2.7)
    """

    def __init__(self, neurons: Iterable[Neuron]) -> None:
        super().__init__()
        self.neurons: Any = nn.ModuleList(neurons)

    def footprint(self, gaps: int) -> int:
        return max(neuron.footprint(gaps) for neuron in self.neurons)

    def forward(self, batch: Batch) -> Tensor:
        """The sum of the points, (rows, n), whose gap cells are the fills."""
        return self._run(batch, "__call__", len(self.neurons))

    def reconstruct(self, batch: Batch, factors: int) -> Tensor:
        """Every cell from the first `factors` neurons, (rows, n)."""
        return self._run(batch, "reconstruct", factors)

    def encode(self, batch: Batch) -> Tensor:
        """All neurons' coordinates side by side, (rows, Σ d)."""

        def run(chunk: Batch) -> Tensor:
            positions = []
            for neuron in self.neurons:
                positions.append(neuron.encode(chunk))
                chunk = chunk.minus(neuron(chunk))
            return torch.cat(positions, 1)

        return in_chunks(run, batch, self.footprint, self.neurons[0].by_gaps)

    def _run(self, batch: Batch, job: str, factors: int) -> Tensor:
        first, *rest = neurons = list(self.neurons)[:factors]

        def run(chunk: Batch) -> Tensor:
            if can_fuse(neurons, chunk):
                return fused_points(neurons, chunk)
            total = point = getattr(first, job)(chunk)
            for neuron in rest:
                chunk = chunk.minus(point)
                point = getattr(neuron, job)(chunk)
                total = total + point
            return total

        return in_chunks(run, batch, self.footprint, first.by_gaps)
