"""The chosen curves on rows that they have not seen: lessons for levels and trees, and the calibration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from conveyor.fitting.choosing.calibrating import calibrate
from conveyor.fitting.choosing.plan import Plan, Request
from conveyor.fitting.choosing.trials import Quiz
from conveyor.fitting.coding import Codings
from conveyor.fitting.rows import FOLDS, Rows
from conveyor.fitting.trees.lessons import make_lessons
from conveyor.fitting.trees.woods import grow_woods
from conveyor.nn.batch import Batch
from conveyor.nn.calibration import Calibration
from conveyor.nn.coding import Uncoded
from conveyor.nn.columns import Columns
from conveyor.nn.stages import Stages
from conveyor.nn.trees.neurons import TreeNeurons

_FEWEST_ROWS_FOR_TREES = 30


@dataclass(frozen=True)
class Sample:
    """Standardised rows of the table.

    Attributes:
        inside: the same in the neurons' coordinates.
        dirty: the same with their suspect cells still in, after a screening.
        fold: (rows,).
    """

    rows: Batch
    inside: Batch
    dirty: Batch | None
    fold: Tensor


class Findings(NamedTuple):
    coding: Uncoded
    trees: list[TreeNeurons]
    calibration: Calibration


def examine(
    plan: Plan,
    sample: Sample,
    codings: Codings,
    columns: Columns,
    request: Request,
    advance: Callable[[], Any],
) -> Findings:
    budget, fold, device = request.budget, sample.fold, sample.fold.device
    with_trees = (
        request.with_trees
        and sample.rows.rows >= _FEWEST_ROWS_FOR_TREES
        and len(codings.variable.unique()) > 1
    )
    with_lessons = with_trees or (codings.folds[0] is not codings.whole and sample.rows.rows >= FOLDS)
    count = budget.folds(*sample.inside.values.shape)
    blends = [
        plan.without_fold(k, Rows([sample.inside.take(fold != k)]))
        for k in range(FOLDS if with_lessons else count)
    ]
    held_out = [fold == k for k in range(count)]
    trees: list[TreeNeurons] = []
    bagged = [trees] * count
    if with_lessons:
        lessons = make_lessons(sample.inside, fold, blends, codings.variable, request.seed)
        advance()
        if levels := codings.whole.levels:
            pairs = map(lessons.fills_and_truth, lessons.each[-levels.count :])
            codings = codings.sharpened([[own.to(device) for own in pair] for pair in pairs])
    if with_trees:
        bags = max(count, budget.bags(*sample.inside.values.shape))
        woods = grow_woods(
            lessons, codings, codings.whole.codes(sample.rows), bags, budget.fineness, request.seed
        )
        trees, *bagged = (
            [own.to(device) for own in woods.neurons(some)]
            for some in (range(bags), *([k] for k in range(count)))
        )
        held_out = [torch.from_numpy(own).to(device) for own in woods.held_out[:count]]
        advance()

    generator = torch.Generator().manual_seed(request.seed)
    exams = [
        (
            Stages(codings.folds[k], blends[k], bagged[k]),
            Quiz.on(
                sample.rows.take(own),
                columns.variable,
                budget.questions(len(columns.variable)) // count,
                generator,
            ),
            (sample.rows if sample.dirty is None else sample.dirty).take(own),
        )
        for k, own in enumerate(held_out)
    ]
    return Findings(codings.whole, trees, calibrate(exams, columns, contaminated=sample.dirty is not None))
