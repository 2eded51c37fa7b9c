"""The chosen curves on rows that they have not seen: lessons for levels and trees, and the calibration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from conveyor.fitting.base.rows import FOLDS, Rows, fold_of
from conveyor.fitting.calibration.calibrate import Exam, calibrate
from conveyor.fitting.columns.coding import Codings
from conveyor.fitting.panel.smoother import Panel, fit_neighbours
from conveyor.fitting.selection.candidates import Quiz
from conveyor.fitting.selection.selection import Plan, Request
from conveyor.fitting.trees.bagging import MANY_CELLS, grow_woods
from conveyor.fitting.trees.out_of_fold import make_lessons
from conveyor.nn.base.batch import Batch
from conveyor.nn.panel.smoother import Neighbours
from conveyor.nn.predictors.boosted import Stages
from conveyor.nn.preprocessing.coding import Uncoded
from conveyor.nn.preprocessing.columns import Columns
from conveyor.nn.statistics.calibration import Calibration
from conveyor.nn.trees.boosted import TreeNeurons

_FEWEST_ROWS_FOR_TREES = 30


@dataclass(frozen=True)
class Sample:
    """Standardised rows of the table.

    Attributes:
        inside: the same in the neurons' coordinates.
        dirty: the same with their suspect cells still in, after a screening.
        fold, numbers: (rows,), the latter in the table.
    """

    rows: Batch
    inside: Batch
    dirty: Batch | None
    fold: Tensor
    numbers: Tensor


class Findings(NamedTuple):
    coding: Uncoded
    trees: list[TreeNeurons]
    calibration: Calibration
    neighbours: Neighbours | None


def examine(
    plan: Plan,
    sample: Sample,
    codings: Codings,
    columns: Columns,
    request: Request,
    panel: Panel | None,
    advance: Callable[[], Any],
) -> Findings:
    budget, fold, seed, (rows, d) = request.budget, sample.fold, request.seed, sample.inside.values.shape
    with_trees = (
        request.with_trees and rows >= _FEWEST_ROWS_FOR_TREES and len(codings.variable.unique()) > 1
    )
    with_lessons = with_trees or (codings.folds[0] is not codings.whole and rows >= FOLDS)
    count = budget.folds(rows, d)
    bags = max(count, budget.bags(rows, d)) if with_trees else count
    blends = [
        plan.without_fold(k, Rows([sample.inside.take(fold != k)]))
        for k in range(FOLDS if with_lessons else count)
    ]

    def unseen(k: int, fold: Tensor, numbers: Tensor) -> Tensor:
        # Of many rows, half a fold is plenty, and the trees may have the other half.
        return (fold == k) & ((numbers // FOLDS % 2 == 0) | (rows <= MANY_CELLS))

    held_out = [unseen(k, fold, sample.numbers) for k in range(bags)]
    trees, bagged = list[TreeNeurons](), [list[TreeNeurons]()] * bags
    if with_lessons:
        lessons = make_lessons(sample.inside, fold, blends, codings.variable, seed)
        advance()
        if levels := codings.whole.levels:
            pairs = map(lessons.fills_and_truth, lessons.each[-levels.count :])
            codings = codings.sharpened([[own.to(fold.device) for own in pair] for pair in pairs])
    if with_trees:
        woods = grow_woods(
            lessons, codings, codings.whole.codes(sample.rows), held_out, budget.fineness, seed
        )
        chosen = (range(bags), *([k] for k in range(bags)))
        trees, *bagged = ([own.to(fold.device) for own in woods.neurons(some)] for some in chosen)
        advance()

    models = [Stages(codings.folds[k], blends[k], bagged[k]) for k in range(bags)]
    generator, questions = torch.Generator().manual_seed(seed), budget.questions(len(columns.variable))
    scored, exams = sample.dirty or sample.rows, []
    for stages, own in zip(models[:count], held_out, strict=False):
        quiz = Quiz.on(sample.rows.take(own), columns.variable, questions // count, generator)
        exams.append(Exam(stages, quiz, scored.take(own)))
    calibration, neighbours = calibrate(exams, columns, sample.dirty is not None), None
    if panel is not None:
        numbers = panel.numbers.to(fold.device)
        pupils = [(own, unseen(k, fold_of(numbers, seed), numbers)) for k, own in enumerate(models)]
        neighbours = fit_neighbours(panel, pupils, columns, 3 * questions, request.robust, seed)
    if neighbours and (share := neighbours.calibration.wrong_share) is not None:
        # A unit that changes surprises its neighbours, which does not make the table dirtier.
        neighbours.calibration.wrong_share = share.clamp(max=calibration.wrong_share)
    return Findings(codings.whole, trees, calibration, neighbours)
