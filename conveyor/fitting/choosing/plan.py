"""Deciding on a sample, by hidden cells, which conveyors to fit on the whole table."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from conveyor.fitting.choosing.budget import WIDEST_FULL, Budget, soft_solvers
from conveyor.fitting.choosing.calibrating import calibrate
from conveyor.fitting.choosing.trials import Fold, Trial, cascade_trials, make_folds, stack_trials
from conveyor.fitting.choosing.weights import column_weights, pick_members
from conveyor.fitting.design import Design
from conveyor.fitting.greedy import Solver, grow
from conveyor.fitting.paper.solver import PaperSolver
from conveyor.fitting.rows import Rows
from conveyor.fitting.soft.solver import SoftSolver
from conveyor.nn.batch import Batch
from conveyor.nn.blend import Blend
from conveyor.nn.calibration import Calibration
from conveyor.nn.columns import Columns
from conveyor.nn.conveyor import Conveyor

_SHRINKAGES = (0.6, 0.2, 0.06, 0.015, 0.002)
_MOST_FACTORS = 40
# A conveyor must lower the mean square error by 1% for every so many numbers that it holds per row.
_FOOTPRINT_PER_PERCENT = 4000

Member = tuple[Solver[Any], Conveyor[Any]]


@dataclass(frozen=True)
class Request:
    """What the user asked `fit` for. None leaves a choice to the hidden cells."""

    method: str
    factors: int | None
    shrinkage: float | None
    design: Design
    budget: Budget
    seed: int


@dataclass(frozen=True)
class Plan:
    """The conveyors to carry over to the whole table, each as it was fitted on part of the sample."""

    members: list[Member]
    logits: Tensor
    guide: Member | None
    calibration: Calibration
    notes: dict[str, Any]

    def carry_out(self, rows: Rows, advance: Callable[[], Any]) -> Blend:
        def refit(member: Member) -> Conveyor[Any]:
            solver, trial = member
            advance()
            # Trials share parts such as the warp, and a saved model's tensors must be its own.
            return solver.refit(copy.deepcopy(trial).to(rows.device), rows)

        guide = refit(self.guide).neurons[0] if self.guide else None
        return Blend(map(refit, self.members), self.logits.to(rows.device), guide)


def choose(
    sample: Batch, dirty: Batch | None, columns: Columns, request: Request, advance: Callable[[], Any]
) -> Plan:
    """
    Args:
        sample: standardised rows.
        dirty: the same rows with their suspect cells still in, after a screening.
        advance: called after each piece of work.
    """
    budget, design = request.budget, request.design
    folds = make_folds(sample, columns.variable, budget.validation_rows, request.seed)
    blended = request.method in ("auto", "soft")
    solvers = soft_solvers(
        sample,
        columns.profile,
        design if blended else Design(warp=False, nodes=1),
        request.shrinkage if blended else None,
        budget.fineness,
        request.seed,
    )
    if blended:
        tried = _candidates(solvers, folds, request, advance)
        chosen = _blend(tried, folds, request)
    else:
        stacks = _stacks(folds, request, advance)
        chosen = [_sufficient(stacks, request)]
        tried = [trial for trial in stacks if trial.solver is chosen[0].solver]
    places = torch.cat([fold.quiz.columns for fold in folds])
    errors = torch.stack([trial.errors for trial in chosen])
    logits = column_weights(errors, places, len(columns.active)).log()

    guides: list[Conveyor[Any]] = []
    guiding = solvers[min(1, len(solvers) - 1) if solvers[0].rank else 0]
    if not any(trial.conveyors[0].neurons[0].as_guide() for trial in chosen):
        guides = [next(grow(fold.train, guiding, 1)) for fold in folds]
    exams = [
        (
            Blend(
                [trial.conveyors[k] for trial in chosen], logits, guides[k].neurons[0] if guides else None
            ),
            fold.quiz,
            (sample if dirty is None else dirty).take(fold.held_out),
        )
        for k, fold in enumerate(folds)
    ]
    calibration = calibrate(exams, columns, contaminated=dirty is not None)
    advance()

    members, member_logits, names = [], [], []
    for trial, own, share in zip(chosen, logits, logits.softmax(0).mean(1).tolist(), strict=True):
        # Fits from different folds differ only where the cascade had room to go different ways.
        first = trial.conveyors[0]
        varied = trial.solver.varies(first)
        copies = min(len(folds), budget.copies) if varied and request.factors is None else 1
        members += [(trial.solver, trial.conveyors[k]) for k in range(copies)]
        member_logits += [own - own.new_tensor(copies).log()] * copies
        name = trial.solver.describe(first) + f", {copies} fits" * (copies > 1)
        names.append(f"{share:.0%} {name}" if len(chosen) > 1 else name)
    notes = {"method": request.method, "choice": "; ".join(names), "trials": _error_curves(tried)}
    guide = (guiding, guides[0]) if guides else None
    return Plan(members, torch.stack(member_logits), guide, calibration, notes)


def _stacks(folds: list[Fold], request: Request, advance: Callable[[], Any]) -> list[Trial]:
    """Conveyors of ever more factors, at ever less shrinkage until that does harm."""
    most = request.factors or min(max(4, 2 * folds[0].train.width), _MOST_FACTORS)
    counted = slice(-1 if request.factors else 0, None)
    stacks: list[Trial] = []
    best = math.inf
    for shrinkage in _SHRINKAGES if request.shrinkage is None else [request.shrinkage]:
        solver = PaperSolver(request.method, request.design, shrinkage)
        trials = stack_trials(solver, folds, most, stop_early=request.factors is None)
        advance()
        stacks += trials
        if _least(trials[counted]) > 1.005 * best + 1e-9:
            break
        best = _least(trials[counted])
    return stacks


def _sufficient(stacks: list[Trial], request: Request) -> Trial:
    """The best of those with the fewest factors that do about as well as any, or with the given number."""

    def factors(trial: Trial) -> int:
        return len(trial.conveyors[0].neurons)

    enough = 1.015 * _least(stacks) + 0.003 * stacks[0].error
    count = request.factors or min(factors(trial) for trial in stacks if trial.error <= enough)
    # Rounded, so that the summing order of a stream or a team cannot break a tie.
    return min((own for own in stacks if factors(own) == count), key=lambda own: round(own.error, 9))


def _error_curves(trials: list[Trial]) -> list[dict[str, Any]]:
    """For each solver, the error on hidden cells against the number of factors, or of nodes."""
    curves: dict[int, dict[str, Any]] = {}
    for trial in trials:
        name, unit, size = trial.solver.measure(trial.conveyors[0])
        errors = curves.setdefault(id(trial.solver), {"name": name, "unit": unit, "errors": {}})["errors"]
        errors[str(size)] = min(round(trial.error, 4), errors.get(str(size), math.inf))
    return list(curves.values())


def _least(trials: list[Trial]) -> float:
    return min(trial.error for trial in trials)


def _candidates(
    solvers: list[SoftSolver], folds: list[Fold], request: Request, advance: Callable[[], Any]
) -> list[Trial]:
    trials: list[Trial] = []
    for solver in solvers:
        trials += cascade_trials(solver, folds)
        advance()
    width = folds[0].train.width
    if request.method == "auto" and request.factors is None and width <= WIDEST_FULL:
        shrinkage = 0.2 if request.shrinkage is None else request.shrinkage
        design = replace(request.design, nodes=None, tolerance=10 * request.design.tolerance)
        trials += stack_trials(PaperSolver("quasilinear", design, shrinkage), folds, 12, True)
        advance()
    return trials


def _blend(trials: list[Trial], folds: list[Fold], request: Request) -> list[Trial]:
    width = folds[0].train.width
    gaps = round(float(width - folds[0].quiz.batch.known.sum(1).mean().nan_to_num()))
    costs = [trial.conveyors[0].footprint(gaps) / _FOOTPRINT_PER_PERCENT / 100 for trial in trials]
    costs = [cost * min(1, 16 / width) ** 2 / request.budget.fineness**2 for cost in costs]
    errors = torch.stack([trial.errors for trial in trials])
    most = request.factors or request.budget.members
    return [trials[i] for i in pick_members(errors, costs, most, request.factors is not None)]
