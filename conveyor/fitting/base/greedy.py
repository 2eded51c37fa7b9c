"""The greedy, forward stagewise loop, which serves every family of neurons."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, Self, TypeVar

from conveyor.fitting.base.rows import ChunkedData
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.neuron import Neuron, points_of

N = TypeVar("N", bound=Neuron)


class ModelSize(NamedTuple):
    """Where a conveyor lies on its solver's validation curve.

    Attributes:
        solver: the solver's name.
        unit: what `size` counts, "factors" or "nodes".
    """

    solver: str
    unit: str
    size: int


class Solver(Protocol[N]):
    """A closed-form or EM procedure that fits neurons of one kind."""

    def __call__(self, rows: ChunkedData) -> Iterator[N]:
        """One neuron for these rows, in ever finer forms."""

    def refit(self, template: Conveyor[N], rows: ChunkedData) -> Conveyor[N]:
        """A conveyor of the same size as `template`, fitted on these rows.

        It may start from its weights.
        """

    def with_fewer_steps(self) -> Self:
        """A solver that makes fewer passes, which suffice for a large table."""

    def benefits_from_bagging(self, conveyor: Conveyor[N]) -> bool:
        """Whether such a conveyor, started on other rows, would make other errors."""

    def describe(self, conveyor: Conveyor[N]) -> str:
        """A few words for the summary."""

    def size_of(self, conveyor: Conveyor[N]) -> ModelSize: ...


def grow(rows: ChunkedData, solver: Solver[N], factors: int) -> Iterator[Conveyor[N]]:
    """Fit a neuron, pass on the residual, and repeat. It yields every conveyor on the way."""
    stack: list[N] = []
    for _ in range(factors):
        if stack:
            rows = residual(rows, stack[-1])
        for neuron in solver(rows):
            yield Conveyor([*stack, neuron])
        stack.append(neuron)


def residual(rows: ChunkedData, neuron: Neuron) -> ChunkedData:
    """What a neuron leaves of the known cells."""
    return rows.map(lambda block: block.minus(points_of(neuron, block)))
