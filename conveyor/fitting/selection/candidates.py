"""Cross-validating conveyors of growing size on held-out cells of rows that they were not fitted on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from conveyor.fitting.base.config import EffortPreset
from conveyor.fitting.base.greedy import Solver, grow
from conveyor.fitting.base.holdout import Holdout, hold_out_cells
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.paper.solver import PaperSolver
from conveyor.fitting.soft.solver import SoftSolver
from conveyor.nn.base.batch import Batch
from conveyor.nn.base.units import Encoded
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.neuron import Neuron
from conveyor.nn.soft.neuron import SoftNeuron

_TEMPERATURES = (1.0, 1.5, 2.5, 5.0)
_PATIENCE = 4
# With more features, doubling a mixture costs so much, and helps so seldom, that one clear loss ends it.
_COSTLY_WIDTH = 64


class Fold(NamedTuple):
    """One split of the sample."""

    train: ChunkedData
    holdout: Holdout


def make_folds(
    sample: Encoded[Batch], fold: Tensor, variable: Tensor, preset: EffortPreset, seed: int
) -> list[Fold]:
    """As many splits as the preset asks for. A row of fold -1 is never held out."""
    generator = torch.Generator().manual_seed(seed)
    n_folds = preset.n_validation_folds(*sample.values.shape)
    max_rows = preset.max_holdout_rows(len(variable)) // n_folds
    return [
        Fold(
            train=ChunkedData([sample.take(fold != k)]),
            holdout=hold_out_cells(sample.take(fold == k), variable, max_rows, generator),
        )
        for k in range(n_folds)
    ]


@dataclass(frozen=True)
class Candidate:
    """One kind and size of conveyor, with its fit in each fold and its errors on held-out cells."""

    solver: Solver[Any]
    conveyors: Sequence[Conveyor[Neuron]]
    errors: Tensor

    @property
    def rmse(self) -> float:
        return math.sqrt(float(self.errors.square().sum()) / max(1, len(self.errors)))

    @property
    def factors(self) -> int:
        return len(self.conveyors[0].neurons)


def best_rmse(candidates: Sequence[Candidate]) -> float:
    return min(candidate.rmse for candidate in candidates)


def stack_candidates(
    solver: PaperSolver, folds: Sequence[Fold], max_factors: int, *, stop_early: bool
) -> list[Candidate]:
    """Conveyors of 1, 2, 3, ... factors, up to `max_factors`, or until more have stopped helping."""
    candidates: list[Candidate] = []
    residuals = [fold.holdout.inputs for fold in folds]
    fills = [torch.zeros_like(residual.values) for residual in residuals]
    for conveyors in zip(*(grow(fold.train, solver, max_factors) for fold in folds), strict=True):
        errors = []
        for k, conveyor in enumerate(conveyors):
            point = conveyor.neurons[-1].points(residuals[k])
            residuals[k] = residuals[k].minus(point)
            fills[k] = fills[k] + point
            errors.append(folds[k].holdout.errors(fills[k]))
        candidates.append(Candidate(solver, list(conveyors), torch.cat(errors)))

        earlier = candidates[:-_PATIENCE]
        if stop_early and earlier and best_rmse(candidates[-_PATIENCE:]) >= 0.997 * best_rmse(earlier):
            break
    return candidates


def mixture_candidates(solver: SoftSolver, folds: Sequence[Fold]) -> Iterator[Candidate]:
    """Mixtures of 1, 2, 4, ... components at a few temperatures, until finer ones have long done worse."""
    by_fold = [replace(solver, seed=8 * solver.seed + k)(fold.train) for k, fold in enumerate(folds)]
    history: list[float] = []
    for neurons in zip(*by_fold, strict=True):
        candidates = _at_temperatures(solver, neurons, folds)
        # The temperature has no effect on a single component.
        yield from candidates if history else candidates[:1]
        history.append(best_rmse(candidates))
        if len(history) > _PATIENCE and min(history[-3:]) > 1.01 * min(history[:-3]):
            return
        if folds[0].train.width > _COSTLY_WIDTH and history[-1] > 1.04 * min(history):
            return


def _at_temperatures(
    solver: SoftSolver, neurons: Sequence[SoftNeuron], folds: Sequence[Fold]
) -> list[Candidate]:
    """A candidate for each temperature, given each fold's mixture."""
    errors = []
    for fold, neuron in zip(folds, neurons, strict=True):
        inputs = fold.holdout.inputs.cast(solver.dtype)
        fills = neuron.points_at_temperatures(neuron.pin(inputs), _TEMPERATURES)
        errors.append(fold.holdout.errors(fills.transpose(0, 1)))
    return [
        Candidate(
            solver, [Conveyor([neuron.with_temperature(temperature)]) for neuron in neurons], cell_errors
        )
        for temperature, cell_errors in zip(_TEMPERATURES, torch.cat(errors, 1), strict=True)
    ]
