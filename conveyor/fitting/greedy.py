"""The greedy loop, which serves every family of neurons."""

from collections.abc import Callable, Iterator

from conveyor.fitting.rows import Rows
from conveyor.nn.conveyor import Conveyor, Neuron


def grow(rows: Rows, solver: Callable[[Rows], Iterator[Neuron]], factors: int) -> Iterator[Conveyor]:
    """The greedy loop: fit a neuron, pass on the residual, repeat. Yields every conveyor on the way."""
    stack: list[Neuron] = []
    for _ in range(factors):
        if stack:
            rows = residual(rows, stack[-1])
        for neuron in solver(rows):
            yield Conveyor([*stack, neuron])
        stack.append(neuron)


def residual(rows: Rows, part: Neuron | Conveyor) -> Rows:
    return rows.map(lambda block: block.minus(part(block)))
