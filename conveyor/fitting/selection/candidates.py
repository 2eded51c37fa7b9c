"""Cross-validating conveyors of growing size on held-out cells of rows that they were not fitted on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Encoded
from conveyor.fitting.base.config import EffortPreset
from conveyor.fitting.base.greedy import ModelSize, Solver, grow
from conveyor.fitting.base.holdout import Holdout, hold_out_cells
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.paper.solver import PaperSolver
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.neuron import Neuron, points_of

_PATIENCE = 4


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
    # Candidates are compared on the same cells, which takes fewer of them than measuring one's error.
    max_rows = preset.max_holdout_rows(len(variable)) // (2 * n_folds)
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
    def size(self) -> ModelSize:
        return self.solver.size_of(self.conveyors[0])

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
            point = points_of(conveyor.neurons[-1], residuals[k], fills[k])
            residuals[k] = residuals[k].minus(point)
            fills[k] = fills[k] + point
            errors.append(folds[k].holdout.errors(fills[k]))
        candidates.append(Candidate(solver, list(conveyors), torch.cat(errors)))

        earlier = candidates[:-_PATIENCE]
        if stop_early and earlier and best_rmse(candidates[-_PATIENCE:]) >= 0.997 * best_rmse(earlier):
            break
    return candidates
