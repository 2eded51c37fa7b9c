"""Deciding on a sample, by hidden cells, which conveyors to fit on the whole table."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from conveyor.fitting.base.greedy import Solver, grow
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.paper.solver import PaperSolver
from conveyor.fitting.selection.candidates import Candidate, Fold, cascade_trials, make_folds, stack_trials
from conveyor.fitting.selection.effort import EffortPreset, soft_solvers
from conveyor.fitting.selection.weights import column_weights, pick_members
from conveyor.fitting.soft.solver import SoftSolver
from conveyor.nn.base.batch import Batch
from conveyor.nn.blend import Blend
from conveyor.nn.conveyor import Conveyor

_SHRINKAGES = (0.6, 0.2, 0.06, 0.015, 0.002)
_MOST_FACTORS = 40
# A conveyor must lower the mean square error by 1% for every so many numbers that it holds per row.
_FOOTPRINT_PER_PERCENT = 4000


class Selected(NamedTuple):
    """A kind of conveyor, its fit without each of the first folds, and how many of those fits to keep."""

    solver: Solver[Any]
    fits: Sequence[Conveyor[Any]]
    copies: int = 1

    def refit(self, k: int, rows: ChunkedData, with_fewer_steps: bool) -> Conveyor[Any]:
        # Trials share parts such as the warp, and a saved model's tensors must be its own.
        trial = copy.deepcopy(self.fits[k % len(self.fits)]).to(rows.device)
        return (self.solver.with_fewer_steps() if with_fewer_steps else self.solver).refit(trial, rows)


@dataclass(frozen=True)
class FitConfig:
    """What the user asked `fit` for. None leaves a choice to the hidden cells."""

    method: str
    factors: int | None
    shrinkage: float | None
    options: NeuronOptions
    preset: EffortPreset
    seed: int
    robust: bool

    @property
    def is_soft(self) -> bool:
        return self.method in ("auto", "soft")

    @property
    def as_printed(self) -> bool:
        """Whether the paper's formulas are to stand alone, with no limits and no relations."""
        return self.shrinkage == 0 and not self.is_soft

    @property
    def with_trees(self) -> bool:
        return self.method == "auto"


@dataclass(frozen=True)
class Selection:
    """The conveyors to carry over to the whole table.

    Attributes:
        logits: (members, d), as for `Blend`.
        rows: how many the choice was made on.
    """

    members: list[Selected]
    logits: Tensor
    guide: Selected | None
    rows: int
    notes: dict[str, Any]

    def refit(self, rows: ChunkedData, total: int, advance: Callable[[], Any]) -> Blend:
        # One pass over so many rows moves a soft curve as far as several over a few.
        with_fewer_steps, conveyors, logits = total > 4 * self.rows, [], []
        for member, own in zip(self.members, self.logits.to(rows.device), strict=True):
            conveyors += [member.refit(k, rows, with_fewer_steps) for k in range(member.copies)]
            logits += [own - math.log(member.copies)] * member.copies
            advance()
        guide = self.guide.refit(0, rows, with_fewer_steps).neurons[0] if self.guide else None
        return Blend(conveyors, torch.stack(logits), guide)

    def without_fold(self, k: int, rows: ChunkedData) -> Blend:
        """One conveyor of each kind, fitted on `rows`, which are all but fold k of a sample."""
        count = sum(block.rows for block in rows.blocks)

        def fitted(member: Selected) -> Conveyor[Any]:
            at_hand = k < len(member.fits) and count <= self.rows
            return (
                copy.deepcopy(member.fits[k]) if at_hand else member.refit(k, rows, count > 2 * self.rows)
            )

        return Blend(
            map(fitted, self.members), self.logits, fitted(self.guide).neurons[0] if self.guide else None
        )


def choose(
    sample: Batch,
    fold: Tensor,
    profile: Tensor,
    variable: Tensor,
    config: FitConfig,
    advance: Callable[[], Any],
) -> Selection:
    """
    Args:
        sample: rows in the neurons' coordinates, which `profile` and `variable` describe as in `Columns`.
        advance: called after each piece of work.
    """
    preset, options = config.preset, config.options
    folds = make_folds(sample, fold, variable, preset, config.seed)
    blended = config.is_soft
    solvers = soft_solvers(
        sample,
        profile,
        options if blended else NeuronOptions(warp=False, nodes=1),
        config.shrinkage if blended else None,
        preset.size_factor,
        config.seed,
    )
    if blended:
        tried = _candidates(solvers, folds, advance)
        chosen = _blend(tried, folds, config)
    else:
        stacks = _stacks(folds, config, advance)
        chosen = [_sufficient(stacks, config)]
        tried = [trial for trial in stacks if trial.solver is chosen[0].solver]
    places = torch.cat([fold.holdout.columns for fold in folds])
    errors = torch.stack([trial.errors for trial in chosen])
    logits = column_weights(errors, places, len(variable)).log()

    guide = None
    if not any(trial.conveyors[0].neurons[0].as_variance_model() for trial in chosen):
        guiding = solvers[min(1, len(solvers) - 1) if solvers[0].rank else 0]
        guide = Selected(guiding, [next(grow(own.train, guiding, 1)) for own in folds])

    members, names = [], []
    for trial, share in zip(chosen, logits.softmax(0).mean(1).tolist(), strict=True):
        first = trial.conveyors[0]
        varied = trial.solver.varies(first) and config.factors is None
        members.append(
            Selected(trial.solver, trial.conveyors, min(len(folds), preset.copies) if varied else 1)
        )
        name = trial.solver.describe(first) + f", {members[-1].copies} fits" * (members[-1].copies > 1)
        names.append(f"{share:.0%} {name}" if len(chosen) > 1 else name)
    notes = {"method": config.method, "choice": "; ".join(names), "trials": _error_curves(tried)}
    return Selection(members, logits, guide, sample.rows, notes)


def _stacks(folds: list[Fold], config: FitConfig, advance: Callable[[], Any]) -> list[Candidate]:
    """Conveyors of ever more factors, at ever less shrinkage until that does harm."""
    most = config.factors or min(max(4, 2 * folds[0].train.width), _MOST_FACTORS)
    counted = slice(-1 if config.factors else 0, None)
    stacks: list[Candidate] = []
    best = math.inf
    for shrinkage in _SHRINKAGES if config.shrinkage is None else [config.shrinkage]:
        solver = PaperSolver(config.method, config.options, shrinkage)
        trials = stack_trials(solver, folds, most, stop_early=config.factors is None)
        advance()
        stacks += trials
        if _least(trials[counted]) > 1.005 * best + 1e-9:
            break
        best = _least(trials[counted])
    return stacks


def _sufficient(stacks: list[Candidate], config: FitConfig) -> Candidate:
    """The best of those with the fewest factors that do about as well as any, or with the given number."""

    def factors(trial: Candidate) -> int:
        return len(trial.conveyors[0].neurons)

    enough = 1.015 * _least(stacks) + 0.003 * stacks[0].error
    count = config.factors or min(factors(trial) for trial in stacks if trial.error <= enough)
    # Rounded, so that the summing order of a stream or a team cannot break a tie.
    return min((own for own in stacks if factors(own) == count), key=lambda own: round(own.error, 9))


def _error_curves(trials: list[Candidate]) -> list[dict[str, Any]]:
    """For each solver, the error on hidden cells against the number of factors, or of nodes."""
    curves: dict[int, dict[str, Any]] = {}
    for trial in trials:
        name, unit, size = trial.solver.measure(trial.conveyors[0])
        errors = curves.setdefault(id(trial.solver), {"name": name, "unit": unit, "errors": {}})["errors"]
        errors[str(size)] = min(round(trial.error, 4), errors.get(str(size), math.inf))
    return list(curves.values())


def _least(trials: list[Candidate]) -> float:
    return min(trial.error for trial in trials)


def _candidates(
    solvers: list[SoftSolver], folds: list[Fold], advance: Callable[[], Any]
) -> list[Candidate]:
    trials: list[Candidate] = []
    for solver in solvers:
        trials += cascade_trials(solver, folds)
        advance()
    return trials


def _blend(trials: list[Candidate], folds: list[Fold], config: FitConfig) -> list[Candidate]:
    width = folds[0].train.width
    gaps = round(float(width - folds[0].holdout.batch.known.sum(1).mean().nan_to_num()))
    costs = [trial.conveyors[0].memory_per_row(gaps) / _FOOTPRINT_PER_PERCENT / 100 for trial in trials]
    costs = [cost * min(1, 16 / width) ** 2 / config.preset.size_factor**2 for cost in costs]
    errors = torch.stack([trial.errors for trial in trials])
    most = config.factors or config.preset.members
    return [trials[i] for i in pick_members(errors, costs, most, config.factors is not None)]
