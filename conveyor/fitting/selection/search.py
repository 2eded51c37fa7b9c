"""Model selection: which conveyors to fit on the whole table, by cross-validation on a sample."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Encoded
from conveyor.fitting.base.config import FitConfig, Progress
from conveyor.fitting.mixture.presets import mixture_solvers, variance_model_solver
from conveyor.fitting.paper.solver import PaperSolver
from conveyor.fitting.selection.candidates import (
    Candidate,
    Fold,
    best_rmse,
    make_folds,
    stack_candidates,
)
from conveyor.fitting.selection.racing import MixturePath, race, validate_in_all_folds
from conveyor.fitting.selection.selection import Selected, Selection
from conveyor.fitting.selection.stacking import emphasise_precise_cells, select_members, weights_by_column
from conveyor.model.preprocessing.columns import ColumnStats
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.mixture.neuron import MixtureNeuron

_SHRINKAGES = (0.6, 0.2, 0.06, 0.015, 0.002)
_MAX_FACTORS = 40
# The price of accuracy: each percent of mean square error is worth this many operations for a cell.
_OPERATIONS_PER_PERCENT = 6000


def select_model(
    sample: Encoded[Batch],
    fold: Tensor,
    stats: Encoded[ColumnStats],
    variable: Tensor,
    config: FitConfig,
    progress: Progress,
) -> Selection:
    """Select a blend of mixtures, or one stack of the paper's neurons.

    Args:
        fold: (rows,), each row's fold.
        variable: (d,), the first feature of each feature's variable.
    """
    size_factor = config.preset.size_factor
    folds = make_folds(sample, fold, variable, config.preset, config.seed)
    if config.is_soft:
        solvers = mixture_solvers(
            sample, stats, config.options, config.shrinkage, size_factor, config.seed, config.mixture_dtype
        )
        paths = [MixturePath(solver, folds) for solver in solvers]
        tried = race(paths, config.preset.n_racing_folds(*sample.values.shape), sample.rows)
        progress()
        finalists = validate_in_all_folds(paths, _select_blend(tried, folds, config), len(folds))
        chosen = _select_blend(finalists, folds, config)
        progress()
        variance_model = None
    else:
        stacks = _try_stacks(folds, config, progress)
        chosen = [_smallest_sufficient(stacks, config.factors)]
        tried = [candidate for candidate in stacks if candidate.solver is chosen[0].solver]
        solver = variance_model_solver(sample, stats, None, size_factor, config.seed)
        variance_model = Selected(solver, [Conveyor([next(solver(split.train))]) for split in folds])

    cell_columns = torch.cat([split.holdout.columns for split in folds])
    errors = torch.stack([candidate.errors for candidate in chosen])
    logits = weights_by_column(errors, cell_columns, len(variable)).log()
    members = [Selected(c.solver, c.conveyors, _n_fits(c, len(folds), config)) for c in chosen]
    notes = {
        "method": config.method,
        "choice": _describe(members, logits),
        "trials": _validation_curves(tried),
    }
    return Selection(members, logits, variance_model, sample.rows, notes)


def _select_blend(candidates: list[Candidate], folds: Sequence[Fold], config: FitConfig) -> list[Candidate]:
    """The members of the best blend, with each candidate charged for the work that it takes for a row."""
    width = folds[0].train.width
    gaps = round(float(width - folds[0].holdout.inputs.known.sum(1).mean().nan_to_num()))

    def cost(candidate: Candidate) -> float:
        (neuron,) = candidate.conveyors[0].neurons
        assert isinstance(neuron, MixtureNeuron)
        per_row = neuron.summator.covariance.operations_per_row(gaps, neuron.components)
        operations = per_row * _n_fits(candidate, len(folds), config) / width
        return operations / _OPERATIONS_PER_PERCENT / 100 / config.preset.size_factor**2

    errors = torch.stack([candidate.errors for candidate in candidates])
    # Candidates in a race have errors for the first folds only.
    cell_columns = torch.cat([split.holdout.columns for split in folds])[: errors.shape[1]]
    targets = torch.cat([split.holdout.targets for split in folds])[: errors.shape[1]]
    errors = emphasise_precise_cells(errors, cell_columns, targets)
    max_members = config.factors or config.preset.max_members
    indices = select_members(
        errors, [*map(cost, candidates)], max_members, exactly=config.factors is not None
    )
    return [candidates[index] for index in indices]


def _try_stacks(folds: Sequence[Fold], config: FitConfig, progress: Progress) -> list[Candidate]:
    """Conveyors of ever more factors, at ever less shrinkage until that does harm."""
    max_factors = config.factors or min(max(4, 2 * folds[0].train.width), _MAX_FACTORS)
    stacks: list[Candidate] = []
    previous_rmse = math.inf
    for shrinkage in _SHRINKAGES if config.shrinkage is None else [config.shrinkage]:
        solver = PaperSolver(config.method, config.options, shrinkage)
        candidates = stack_candidates(solver, folds, max_factors, stop_early=config.factors is None)
        progress()
        stacks += candidates
        rmse = candidates[-1].rmse if config.factors else best_rmse(candidates)
        if rmse > 1.005 * previous_rmse + 1e-9:
            break
        previous_rmse = rmse
    return stacks


def _smallest_sufficient(stacks: list[Candidate], factors: int | None) -> Candidate:
    """The best stack of `factors` neurons. For None, of the fewest that do about as well as any number."""
    if factors is None:
        good_enough = 1.015 * best_rmse(stacks) + 0.003 * stacks[0].rmse
        factors = min(stack.factors for stack in stacks if stack.rmse <= good_enough)
    # Rounded, so that the order in which chunks or processes are added up cannot break a tie.
    return min(
        (stack for stack in stacks if stack.factors == factors), key=lambda stack: round(stack.rmse, 9)
    )


def _n_fits(candidate: Candidate, n_folds: int, config: FitConfig) -> int:
    """How many of a candidate's folds' fits are kept: several if that helps and no size was asked for."""
    if config.factors is None and candidate.solver.benefits_from_bagging(candidate.conveyors[0]):
        return min(n_folds, config.preset.max_fits)
    return 1


def _describe(members: Sequence[Selected], logits: Tensor) -> str:
    """The members in words, with their mean weights if there are several."""
    descriptions = []
    for member, weight in zip(members, logits.softmax(0).mean(1).tolist(), strict=True):
        description = member.solver.describe(member.fold_fits[0])
        if member.n_fits > 1:
            description += f", averaged over {member.n_fits} fits"
        descriptions.append(f"{weight:.0%} {description}" if len(members) > 1 else description)
    return "; ".join(descriptions)


def _validation_curves(candidates: Sequence[Candidate]) -> list[dict[str, Any]]:
    """For each solver, the held-out error against the number of factors or of components."""
    curves: dict[int, dict[str, Any]] = {}
    for candidate in candidates:
        name, unit, size = candidate.size
        errors = curves.setdefault(id(candidate.solver), {"name": name, "unit": unit, "errors": {}})[
            "errors"
        ]
        errors[str(size)] = min(round(candidate.rmse, 4), errors.get(str(size), math.inf))
    return list(curves.values())
