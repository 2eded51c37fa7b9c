"""The paper's three methods behind the `Solver` interface."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from conveyor.core.batch import Batch
from conveyor.fitting.base.greedy import ModelSize, grow
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.paper.linear import fit_line
from conveyor.fitting.paper.quasilinear import fit_quasilinear
from conveyor.fitting.paper.soc import self_organise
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
        line = fit_line(rows, self.options, self.shrinkage)
        yield line if self.method == "linear" else fit_quasilinear(rows, line, self.options)

    def refit(self, template: Stack, rows: ChunkedData) -> Stack:
        *_, conveyor = grow(rows, self, len(template.neurons))
        if not self.options.orthogonalise:
            return conveyor

        # On a table without gaps the factors come out orthogonal (§1.3).
        filled_rows = rows.map(lambda block: Batch.complete(conveyor(block.with_nan(), block.box)))
        *_, conveyor = grow(filled_rows, self, len(template.neurons))
        return conveyor

    def with_fewer_steps(self) -> Self:
        return self

    def benefits_from_bagging(self, conveyor: Stack) -> bool:
        return False

    def describe(self, conveyor: Stack) -> str:
        count = len(conveyor.neurons)
        noun = "factor" if count == 1 else "factors"
        return f"{count} {self.method} {noun}, shrinkage {self.shrinkage:g}"

    def size_of(self, conveyor: Stack) -> ModelSize:
        return ModelSize(self.method, "factors", len(conveyor.neurons))
