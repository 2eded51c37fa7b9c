"""The greedy loop, which serves every family of neurons."""

from collections.abc import Iterator
from typing import Protocol, Self, TypeVar

from conveyor.fitting.base.rows import ChunkedData
from conveyor.nn.conveyor import Conveyor, Neuron

N = TypeVar("N", bound=Neuron)


class Solver(Protocol[N]):
    """Fits neurons of one kind."""

    def __call__(self, rows: ChunkedData) -> Iterator[N]:
        """One neuron for these rows, in ever finer forms."""

    def refit(self, trial: Conveyor[N], rows: ChunkedData) -> Conveyor[N]:
        """A conveyor like `trial`, fitted on these rows."""

    def with_fewer_steps(self) -> Self:
        """The solver for so many rows that fewer passes do."""

    def varies(self, conveyor: Conveyor[N]) -> bool:
        """Whether a like conveyor, fitted on other rows, would err in other ways."""

    def describe(self, conveyor: Conveyor[N]) -> str: ...

    def measure(self, conveyor: Conveyor[N]) -> tuple[str, str, int]:
        """The solver's name, what its conveyors' size is counted in, and this one's."""


def grow(rows: ChunkedData, solver: Solver[N], factors: int) -> Iterator[Conveyor[N]]:
    """The greedy loop: fit a neuron, pass on the residual, repeat. Yields every conveyor on the way."""
    stack: list[N] = []
    for _ in range(factors):
        if stack:
            rows = residual(rows, stack[-1])
        for neuron in solver(rows):
            yield Conveyor([*stack, neuron])
        stack.append(neuron)


def residual(rows: ChunkedData, neuron: Neuron) -> ChunkedData:
    return rows.map(lambda block: block.minus(neuron(block)))
