"""Trying conveyors on hidden cells of rows that they were not fitted on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from conveyor.fitting.base.greedy import Solver, grow
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.paper.solver import PaperSolver
from conveyor.fitting.selection.effort import EffortPreset
from conveyor.fitting.soft.solver import SoftSolver
from conveyor.nn.base.batch import Batch
from conveyor.nn.conveyor import Conveyor, Neuron

_TEMPERATURES = (1.0, 1.5, 2.5, 5.0)
_PATIENCE = 4
# With more columns a level costs so much, and helps so seldom, that one clear loss ends the cascade.
_COSTLY_WIDTH = 64


@dataclass(frozen=True)
class Holdout:
    """Rows with a few known cells hidden: the questions, the `cells` asked for, and the answers."""

    batch: Batch
    cells: Tensor
    answers: Tensor

    @classmethod
    def on(cls, rows: Batch, variable: Tensor, most: int, generator: torch.Generator) -> "Holdout":
        """Ask for each known cell once, in copies of its row, up to `most` copies in all.

        A copy loses one variable, or a tenth of many, so its gaps are much like a real row's.
        """
        _, which = variable.unique(return_inverse=True)
        count = int(which.max()) + 1
        turns = math.ceil(count / max(1, count // 10))
        luck = torch.rand(rows.rows, count, generator=generator, dtype=torch.float64, device="cpu")
        turn = (luck.argsort(1) % turns).to(variable.device)[:, which]
        cells = torch.cat([(turn == k) & (rows.known > 0) for k in range(turns)])
        copies = cells.any(1).nonzero()[:most, 0]
        batch, cells = rows.take(copies % max(1, rows.rows)), cells[copies]
        return cls(batch.hide(cells), cells, batch.values[cells])

    @property
    def columns(self) -> Tensor:
        return self.cells.nonzero()[:, 1]

    def errors(self, fills: Tensor) -> Tensor:
        return fills[..., self.cells] - self.answers


@dataclass(frozen=True)
class Fold:
    train: ChunkedData
    holdout: Holdout


def make_folds(
    sample: Batch, fold: Tensor, variable: Tensor, preset: EffortPreset, seed: int
) -> list[Fold]:
    """As many folds as the budget asks for. A row of fold -1 is never held out."""
    generator, count = torch.Generator().manual_seed(seed), preset.folds(*sample.values.shape)
    copies = preset.questions(len(variable)) // count
    return [
        Fold(
            ChunkedData([sample.take(fold != k)]),
            Holdout.on(sample.take(fold == k), variable, copies, generator),
        )
        for k in range(count)
    ]


@dataclass(frozen=True)
class Candidate:
    """One kind of conveyor: its fit in each fold, and its errors on all the folds' hidden cells."""

    solver: Solver[Any]
    conveyors: Sequence[Conveyor[Neuron]]
    errors: Tensor

    @property
    def error(self) -> float:
        return math.sqrt(float(self.errors.square().sum()) / max(1, len(self.errors)))


def stack_trials(solver: PaperSolver, folds: list[Fold], most: int, stop_early: bool) -> list[Candidate]:
    """Conveyors of 1, 2, 3, ... factors, up to `most`, or until more have stopped helping."""
    trials: list[Candidate] = []
    batches = [fold.holdout.batch for fold in folds]
    fills = [torch.zeros_like(batch.values) for batch in batches]
    for conveyors in zip(*(grow(fold.train, solver, most) for fold in folds), strict=True):
        for k, conveyor in enumerate(conveyors):
            point = conveyor.neurons[-1](batches[k])
            batches[k], fills[k] = batches[k].minus(point), fills[k] + point
        errors = torch.cat([fold.holdout.errors(own) for fold, own in zip(folds, fills, strict=True)])
        trials.append(Candidate(solver, list(conveyors), errors))
        earlier, recent = trials[:-_PATIENCE], trials[-_PATIENCE:]
        if stop_early and earlier and _best(recent) >= 0.997 * _best(earlier):
            break
    return trials


def cascade_trials(solver: SoftSolver, folds: list[Fold]) -> Iterator[Candidate]:
    """Every level of the cascade at a few temperatures, until finer ones have long done worse."""
    cascades = [
        grow(fold.train, replace(solver, seed=8 * solver.seed + k), 1) for k, fold in enumerate(folds)
    ]
    history: list[float] = []
    for conveyors in zip(*cascades, strict=True):
        errors = []
        for fold, conveyor in zip(folds, conveyors, strict=True):
            neuron = conveyor.neurons[0]
            fills = neuron.points_at_temperatures(neuron.pin(fold.holdout.batch), _TEMPERATURES)
            errors.append(fold.holdout.errors(fills.transpose(0, 1)))
        each = zip(torch.cat(errors, 1), _TEMPERATURES, strict=True)
        trials = [
            Candidate(solver, [Conveyor([c.neurons[0].with_temperature(heat)]) for c in conveyors], own)
            for own, heat in each
        ]
        yield from trials if history else trials[:1]
        history.append(_best(trials))
        if len(history) > _PATIENCE and min(history[-3:]) > 1.01 * min(history[:-3]):
            return
        if folds[0].train.width > _COSTLY_WIDTH and history[-1] > 1.04 * min(history):
            return


def _best(trials: list[Candidate]) -> float:
    return min(trial.error for trial in trials)
