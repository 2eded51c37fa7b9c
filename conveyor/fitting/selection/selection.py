"""Deciding on a sample, by hidden cells, which conveyors to fit on the whole table."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from conveyor.fitting.base.greedy import Solver, grow
from conveyor.fitting.base.options import Design
from conveyor.fitting.base.rows import Rows
from conveyor.fitting.paper.solver import PaperSolver
from conveyor.fitting.selection.candidates import Fold, Trial, cascade_trials, make_folds, stack_trials
from conveyor.fitting.selection.effort import Budget, soft_solvers
from conveyor.fitting.selection.weights import column_weights, pick_members
from conveyor.fitting.soft.solver import SoftSolver
from conveyor.nn.base.batch import Batch
from conveyor.nn.blend import Blend
from conveyor.nn.conveyor import Conveyor

_SHRINKAGES = (0.6, 0.2, 0.06, 0.015, 0.002)
_MOST_FACTORS = 40
# A conveyor must lower the mean square error by 1% for every so many numbers that it holds per row.
_FOOTPRINT_PER_PERCENT = 4000


class Member(NamedTuple):
    """A kind of conveyor, its fit without each of the first folds, and how many of those fits to keep."""

    solver: Solver[Any]
    fits: Sequence[Conveyor[Any]]
    copies: int = 1

    def refit(self, k: int, rows: Rows, hurried: bool) -> Conveyor[Any]:
        # Trials share parts such as the warp, and a saved model's tensors must be its own.
        trial = copy.deepcopy(self.fits[k % len(self.fits)]).to(rows.device)
        return (self.solver.hurried() if hurried else self.solver).refit(trial, rows)


@dataclass(frozen=True)
class Request:
    """What the user asked `fit` for. None leaves a choice to the hidden cells."""

    method: str
    factors: int | None
    shrinkage: float | None
    design: Design
    budget: Budget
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
class Plan:
    """The conveyors to carry over to the whole table.

    Attributes:
        logits: (members, d), as for `Blend`.
        rows: how many the choice was made on.
    """

    members: list[Member]
    logits: Tensor
    guide: Member | None
    rows: int
    notes: dict[str, Any]

    def carry_out(self, rows: Rows, total: int, advance: Callable[[], Any]) -> Blend:
        # One pass over so many rows moves a soft curve as far as several over a few.
        hurried, conveyors, logits = total > 4 * self.rows, [], []
        for member, own in zip(self.members, self.logits.to(rows.device), strict=True):
            conveyors += [member.refit(k, rows, hurried) for k in range(member.copies)]
            logits += [own - math.log(member.copies)] * member.copies
            advance()
        guide = self.guide.refit(0, rows, hurried).neurons[0] if self.guide else None
        return Blend(conveyors, torch.stack(logits), guide)

    def without_fold(self, k: int, rows: Rows) -> Blend:
        """One conveyor of each kind, fitted on `rows`, which are all but fold k of a sample."""
        count = sum(block.rows for block in rows.blocks)

        def fitted(member: Member) -> Conveyor[Any]:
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
    request: Request,
    advance: Callable[[], Any],
) -> Plan:
    """
    Args:
        sample: rows in the neurons' coordinates, which `profile` and `variable` describe as in `Columns`.
        advance: called after each piece of work.
    """
    budget, design = request.budget, request.design
    folds = make_folds(sample, fold, variable, budget, request.seed)
    blended = request.is_soft
    solvers = soft_solvers(
        sample,
        profile,
        design if blended else Design(warp=False, nodes=1),
        request.shrinkage if blended else None,
        budget.fineness,
        request.seed,
    )
    if blended:
        tried = _candidates(solvers, folds, advance)
        chosen = _blend(tried, folds, request)
    else:
        stacks = _stacks(folds, request, advance)
        chosen = [_sufficient(stacks, request)]
        tried = [trial for trial in stacks if trial.solver is chosen[0].solver]
    places = torch.cat([fold.quiz.columns for fold in folds])
    errors = torch.stack([trial.errors for trial in chosen])
    logits = column_weights(errors, places, len(variable)).log()

    guide = None
    if not any(trial.conveyors[0].neurons[0].as_guide() for trial in chosen):
        guiding = solvers[min(1, len(solvers) - 1) if solvers[0].rank else 0]
        guide = Member(guiding, [next(grow(own.train, guiding, 1)) for own in folds])

    members, names = [], []
    for trial, share in zip(chosen, logits.softmax(0).mean(1).tolist(), strict=True):
        first = trial.conveyors[0]
        varied = trial.solver.varies(first) and request.factors is None
        members.append(
            Member(trial.solver, trial.conveyors, min(len(folds), budget.copies) if varied else 1)
        )
        name = trial.solver.describe(first) + f", {members[-1].copies} fits" * (members[-1].copies > 1)
        names.append(f"{share:.0%} {name}" if len(chosen) > 1 else name)
    notes = {"method": request.method, "choice": "; ".join(names), "trials": _error_curves(tried)}
    return Plan(members, logits, guide, sample.rows, notes)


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


def _candidates(solvers: list[SoftSolver], folds: list[Fold], advance: Callable[[], Any]) -> list[Trial]:
    trials: list[Trial] = []
    for solver in solvers:
        trials += cascade_trials(solver, folds)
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
