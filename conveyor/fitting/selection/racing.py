"""Racing mixtures: all solvers start on a few folds, and only the chosen ones go on to the others."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.fitting.mixture.presets import MANY_ROWS
from conveyor.fitting.mixture.solver import MixtureSolver
from conveyor.fitting.selection.candidates import Candidate, Fold, best_rmse
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.nn.mixture.statistics import points_at_temperatures, with_temperature
from conveyor.nn.neuron import pin

_TEMPERATURES = (1.0, 1.5, 2.5, 5.0)


class _Leniency(NamedTuple):
    """When a solver leaves the race.

    Attributes:
        patience: it leaves once this many splits in a row have not lowered its error.
        max_error_ratio: it also leaves once its error is this many times the leader's. Up to there, it may
            help a blend.
    """

    patience: int
    max_error_ratio: float


_STRICT = _Leniency(2, 1.15)
# With many rows, a mixture can get fine enough to recover from a bad start.
_LENIENT = _Leniency(4, 1.5)


class MixturePath:
    """One solver's mixtures of 1, 2, 4, ... components in each fold, fitted when first needed."""

    def __init__(self, solver: MixtureSolver, folds: Sequence[Fold]) -> None:
        self.solver = solver
        self._folds = folds
        self._growing = [
            replace(solver, seed=8 * solver.seed + k)(fold.train) for k, fold in enumerate(folds)
        ]
        self._neurons: list[list[MixtureNeuron]] = [[] for _ in folds]
        self._errors: dict[tuple[int, int], Tensor] = {}

    def candidates(self, n_splits: int, n_folds: int) -> list[Candidate]:
        """The mixture of 2^n_splits components at a few temperatures, validated in the first folds."""
        # The temperature has no effect on a single component.
        temperatures = _TEMPERATURES if n_splits > 0 else _TEMPERATURES[:1]
        errors = torch.cat([self._fold_errors(k, n_splits, temperatures) for k in range(n_folds)], 1)
        neurons = [self._neuron(k, n_splits) for k in range(n_folds)]
        return [
            Candidate(
                self.solver, [Conveyor([with_temperature(neuron, t)]) for neuron in neurons], cell_errors
            )
            for t, cell_errors in zip(temperatures, errors, strict=True)
        ]

    def _neuron(self, k: int, n_splits: int) -> MixtureNeuron:
        while len(self._neurons[k]) <= n_splits:
            self._neurons[k].append(next(self._growing[k]))
        return self._neurons[k][n_splits]

    def _fold_errors(self, k: int, n_splits: int, temperatures: Sequence[float]) -> Tensor:
        """The errors (temperatures, cells) on fold k's held-out cells."""
        if (k, n_splits) not in self._errors:
            neuron = self._neuron(k, n_splits)
            holdout = self._folds[k].holdout
            fills = points_at_temperatures(
                neuron, pin(neuron, holdout.inputs.cast(self.solver.dtype)), temperatures
            )
            self._errors[k, n_splits] = holdout.errors(fills.transpose(0, 1))
        return self._errors[k, n_splits]


def race(paths: Sequence[MixturePath], n_folds: int, n_rows: int) -> list[Candidate]:
    """Grow all solvers' mixtures side by side, as long as each keeps improving and keeps up."""
    leniency = _LENIENT if n_rows > MANY_ROWS else _STRICT
    tried: list[Candidate] = []
    histories: dict[MixturePath, list[float]] = {path: [] for path in paths}
    n_splits = 0
    while histories:
        for path, history in histories.items():
            candidates = path.candidates(n_splits, n_folds)
            history.append(best_rmse(candidates))
            tried += candidates
        n_splits += 1
        leading_rmse = best_rmse(tried)
        histories = {
            path: history
            for path, history in histories.items()
            if 2**n_splits <= path.solver.max_components and _is_promising(history, leading_rmse, leniency)
        }
    return tried


def _is_promising(history: list[float], leading_rmse: float, leniency: _Leniency) -> bool:
    """Whether a solver with these errors, by size, is worth another split."""
    patience, max_error_ratio = leniency
    if len(history) <= patience:
        return True
    recent = min(history[-patience:])
    return recent < history[-patience - 1] and recent < max_error_ratio * leading_rmse


def validate_in_all_folds(
    paths: Sequence[MixturePath], chosen: Sequence[Candidate], n_folds: int
) -> list[Candidate]:
    """The chosen mixtures again, at all temperatures."""
    finalists = []
    for path in paths:
        sizes = {candidate.size.size for candidate in chosen if candidate.solver is path.solver}
        for size in sorted(sizes):
            finalists += path.candidates(size.bit_length() - 1, n_folds)
    return finalists
