"""Pipeline parallelism, as in §3: each worker runs some consecutive neurons, and passes its sums on."""

from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import NO_CONTEXT, Batch, Context, RawRows
from conveyor.core.units import Encoded, Raw
from conveyor.inference.workers import Worker
from conveyor.model.blend import Blend
from conveyor.model.calculator import Calculator
from conveyor.model.predictors.ensemble import Ensemble
from conveyor.model.steps import is_censored, steps_of
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.neuron import points_of


class _NeuronIndex(NamedTuple):
    conveyor: int
    neuron: int


def can_be_pipelined(model: Calculator) -> bool:
    """Whether residuals and sums are all that its neurons pass on.

    Censoring, windows and other kinds of conveyor need more.
    """
    has_context = is_censored(model) or model.takes_sequences
    return not has_context and all(type(conveyor) is Conveyor for conveyor in model.blend.conveyors)


class Pipeline:
    """A model's neurons, shared out in their order among some workers. The last also finishes the fills."""

    def __init__(self, workers: Sequence[Worker]) -> None:
        conveyors = workers[0].model.blend.conveyors
        neurons = [
            _NeuronIndex(c, q) for c, conveyor in enumerate(conveyors) for q in range(len(conveyor.neurons))
        ]
        ends = [round(k * len(neurons) / len(workers)) for k in range(len(workers) + 1)]
        self.stages = [
            _Stage(worker, neurons[start:stop], is_last=worker is workers[-1])
            for worker, (start, stop) in zip(workers, pairwise(ends), strict=True)
        ]

    def submit(self, rows: Raw[Tensor]) -> "Future[Tensor]":
        """Queue rows (rows, N) at every stage. The result is the filled rows."""
        future: Future[Tensor] | None = None
        for stage in self.stages:
            future = stage.worker.submit(partial(stage.run, rows, future), rows)
        assert future is not None
        return future


class _PartialEnsemble(Ensemble):
    """An ensemble whose conveyors have run up to some neuron, and of which some more neurons are to run.

    Args:
        sums: (rows, conveyors, d), each conveyor's sum of points so far. None stands for zeros.
    """

    def __init__(self, blend: Blend, neurons: Sequence[_NeuronIndex], sums: Encoded[Tensor] | None) -> None:
        super().__init__(blend)
        self.neurons = neurons
        self.sums = sums

    def advance(self, batch: Encoded[Batch]) -> list[Encoded[Tensor]]:
        """Each conveyor's sum of points after these neurons."""
        conveyors = self.blend.conveyors
        batch = batch.cast(self.blend.dtype)
        sums = (
            [torch.zeros_like(batch.values)] * len(conveyors)
            if self.sums is None
            else [*self.sums.to(self.blend.dtype).unbind(1)]
        )
        for c, q in self.neurons:
            sums[c] = sums[c] + points_of(conveyors[c].neurons[q], batch.minus(sums[c]), sums[c])
        return sums

    def predict_mean(self, batch: Encoded[Batch], context: Context = NO_CONTEXT) -> Encoded[Tensor]:
        return self.blend.average(self.advance(batch)).to(batch.values.dtype)


class _Stage(NamedTuple):
    """One worker's share of the neurons."""

    worker: Worker
    neurons: Sequence[_NeuronIndex]
    is_last: bool

    def run(self, rows: Raw[Tensor], previous: "Future[Tensor] | None") -> Tensor:
        """The conveyors' sums (rows, conveyors, d) so far, or from the last stage the filled rows.

        Between stages the sums lie where the rows do, so that any piece of them can be copied on its own.
        """
        sums = None if previous is None else previous.result()
        return self.worker.map_pieces(
            lambda piece: self._run_piece(rows[piece], None if sums is None else sums[piece]), len(rows)
        )

    def _run_piece(self, rows: Raw[Tensor], sums: Tensor | None) -> Tensor:
        model = self.worker.model
        x = self.worker.fetch(rows)
        ensemble = _PartialEnsemble(
            model.blend, self.neurons, None if sums is None else self.worker.fetch(sums)
        )
        steps = steps_of(model, ensemble=ensemble)
        if self.is_last:
            filled = steps.fill(RawRows(x))
            return torch.where(rows.isnan(), filled.to(rows.device).to(rows.dtype), rows)
        encoded = steps.predictor.coding.encode(steps.columns.to_batch(x))
        return torch.stack(ensemble.advance(encoded), 1).to(rows.device)
