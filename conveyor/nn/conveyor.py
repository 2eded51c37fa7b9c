"""The neuron and the conveyor of §3."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Generic, Self, TypeVar

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.base.module import check_consistent, module_list
from conveyor.nn.runtime import dispatch

if TYPE_CHECKING:
    from conveyor.nn.soft.neuron import SoftNeuron

_PINNING_ROUNDS = 4


class Neuron(dispatch.RowWise):
    """One factor: a summator (row with gaps → position) and n converters (position → point)."""

    def prepack(self) -> dispatch.Packed | None:
        return None

    def points(self, batch: Batch) -> Tensor:
        """The points, (rows, n), for rows whose box plays no part."""
        raise NotImplementedError

    def pin(self, batch: Batch) -> Batch:
        """Let the a priori limits enter the projection.

        Where the point leaves a gap's limits, the nearest point of the parallelepiped P_x has that
        cell on the limit, so the cell counts as known there. For a line, each round is a Newton
        step on the distance to P_x.
        """
        if batch.box is None:
            return batch
        (low, high), gaps = batch.box.unbind(1), batch.known == 0
        pinned = free = batch._replace(box=None)
        for _ in range(_PINNING_ROUNDS):
            point = self.points(pinned).detach()
            below, above = gaps & (point <= low), gaps & (point >= high)
            values = torch.where(below, low, torch.where(above, high, batch.values))
            pinned = free._replace(values=values, known=batch.known + (below | above))
        return pinned

    def forward(self, batch: Batch) -> Tensor:
        """The point of this factor nearest to each row, (rows, n)."""
        return self.points(self.pin(batch))

    def encode(self, batch: Batch) -> Tensor:
        """The coordinates of that point along the factor, (rows, d)."""
        raise NotImplementedError

    def reconstruct(self, batch: Batch) -> Tensor:
        """Like `forward`, and meaningful in the known cells for every kind of neuron."""
        return self.forward(batch)

    def outline(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Points (m, n) along the factor where it passes these rows, and their weights (m,), or zeros."""
        raise NotImplementedError

    @property
    def straight(self) -> bool:
        """Whether its outline is only the main axis of something flat."""
        return False

    def as_variance_model(self) -> "SoftNeuron | None":
        """This neuron, if it can tell how rows scatter about it."""
        return None

    @classmethod
    def prepack_stack(cls, neurons: Sequence[Self]) -> dispatch.Packed | None:
        """Neurons of this family in a stack, as one kernel takes them."""
        return neurons[0].prepack() if len(neurons) == 1 else None


N = TypeVar("N", bound=Neuron, covariant=True)


class Conveyor(dispatch.RowWise, Generic[N]):
    """A stack of neurons of one family. Each gets what those before it left of the known cells.

    a_j ≅ Σ_q f_j^q(t^q)    (2.7)
    """

    is_dense = False
    """Whether it solves nothing, and so can compute in 16 bits, and passes on more than a residual."""

    def __init__(self, neurons: Iterable[N]) -> None:
        super().__init__()
        self.neurons = module_list(neurons)

    @property
    def width(self) -> int:
        return self.neurons[0].width

    @property
    def by_gaps(self) -> bool:
        return self.neurons[0].by_gaps

    def memory_per_row(self, gaps: int) -> int:
        return max(neuron.memory_per_row(gaps) for neuron in self.neurons)

    def check(self) -> None:
        check_consistent(len({(type(neuron), neuron.width) for neuron in self.neurons}) == 1)

    def prepack(self) -> dispatch.Packed | None:
        return self.neurons[0].prepack_stack(self.neurons)

    @dispatch.by_rows(dispatch.points)
    def forward(self, batch: Batch) -> Tensor:
        """The sum of the points, (rows, n), whose gap cells are the fills."""
        total = torch.zeros_like(batch.values)
        for neuron in self.neurons:
            point = neuron(batch)
            batch, total = batch.minus(point), total + point
        return total

    def reconstruct(self, batch: Batch, factors: int) -> Tensor:
        """Every cell from the first `factors` neurons, (rows, n)."""
        total = torch.zeros_like(batch.values)
        for neuron in list(self.neurons)[:factors]:
            point = neuron.reconstruct(batch)
            batch, total = batch.minus(point), total + point
        return total

    @dispatch.by_rows()
    def encode(self, batch: Batch) -> Tensor:
        """All neurons' coordinates side by side, (rows, Σ d)."""
        positions = []
        for neuron in self.neurons:
            positions.append(neuron.encode(batch))
            batch = batch.minus(neuron(batch))
        return torch.cat(positions, 1)
