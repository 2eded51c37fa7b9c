"""Each of the paper's methods as a solver of one neuron."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch

from conveyor.fitting.base.greedy import grow
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.paper.linear import line_steps, until_halted
from conveyor.fitting.paper.quasilinear import bend
from conveyor.fitting.paper.soc import self_organise
from conveyor.nn.base.batch import Batch
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.paper.neurons import PaperNeuron
from conveyor.nn.paper.summators import Summator

Stack = Conveyor[PaperNeuron[Summator]]


@dataclass(frozen=True)
class PaperSolver:
    """Fits a linear, quasilinear or soc neuron."""

    method: str
    options: NeuronOptions
    shrinkage: float

    def __call__(self, rows: ChunkedData) -> Iterator[PaperNeuron[Summator]]:
        if self.method == "soc":
            yield self_organise(rows, self.options, self.shrinkage)
            return
        line = until_halted(line_steps(rows, self.options, self.shrinkage), self.options)
        yield line if self.method == "linear" else bend(rows, line, self.options)

    def refit(self, trial: Stack, rows: ChunkedData) -> Stack:
        *_, conveyor = grow(rows, self, len(trial.neurons))
        if not self.options.orthogonalise:
            return conveyor

        def filled(block: Batch) -> Batch:
            values = torch.where(block.known > 0, block.values, conveyor(block))
            return Batch(values, torch.ones_like(values))

        once = replace(self, options=replace(self.options, orthogonalise=False))
        return once.refit(trial, rows.map(filled))

    def with_fewer_steps(self) -> Self:
        return self

    def varies(self, conveyor: Stack) -> bool:
        return False

    def describe(self, conveyor: Stack) -> str:
        count = len(conveyor.neurons)
        return f"{count} {self.method} factor{'s' * (count > 1)}, shrinkage {self.shrinkage:g}"

    def measure(self, conveyor: Stack) -> tuple[str, str, int]:
        return self.method, "factors", len(conveyor.neurons)
