"""The chosen curves on rows that they have not seen: lessons for levels and trees, and the calibration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from conveyor.fitting.base.rows import FOLDS, ChunkedData, fold_of
from conveyor.fitting.calibration.calibrate import FoldModel, calibrate
from conveyor.fitting.columns.coding import FoldCodings
from conveyor.fitting.panel.smoother import PanelSample, fit_panel_smoother
from conveyor.fitting.selection.candidates import Holdout
from conveyor.fitting.selection.selection import FitConfig, Selection
from conveyor.fitting.trees.bagging import MANY_CELLS, fit_bagged_trees
from conveyor.fitting.trees.out_of_fold import predict_out_of_fold
from conveyor.nn.base.batch import Batch
from conveyor.nn.panel.smoother import PanelSmoother
from conveyor.nn.predictors.boosted import Stages
from conveyor.nn.preprocessing.coding import IdentityCoding
from conveyor.nn.preprocessing.columns import Columns
from conveyor.nn.statistics.calibration import Calibration
from conveyor.nn.trees.boosted import BoostedTrees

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
    coding: IdentityCoding
    trees: list[BoostedTrees]
    calibration: Calibration
    neighbours: PanelSmoother | None


def cross_fit(
    plan: Selection,
    sample: Sample,
    codings: FoldCodings,
    columns: Columns,
    config: FitConfig,
    panel: PanelSample | None,
    advance: Callable[[], Any],
) -> Findings:
    preset, fold, seed, (rows, d) = config.preset, sample.fold, config.seed, sample.inside.values.shape
    with_trees = config.with_trees and rows >= _FEWEST_ROWS_FOR_TREES and len(codings.variable.unique()) > 1
    with_lessons = with_trees or (codings.folds[0] is not codings.whole and rows >= FOLDS)
    count = preset.folds(rows, d)
    bags = max(count, preset.bags(rows, d)) if with_trees else count
    blends = [
        plan.without_fold(k, ChunkedData([sample.inside.take(fold != k)]))
        for k in range(FOLDS if with_lessons else count)
    ]

    def unseen(k: int, fold: Tensor, numbers: Tensor) -> Tensor:
        # Of many rows, half a fold is plenty, and the trees may have the other half.
        return (fold == k) & ((numbers // FOLDS % 2 == 0) | (rows <= MANY_CELLS))

    held_out = [unseen(k, fold, sample.numbers) for k in range(bags)]
    trees, bagged = list[BoostedTrees](), [list[BoostedTrees]()] * bags
    if with_lessons:
        lessons = predict_out_of_fold(sample.inside, fold, blends, codings.variable, seed)
        advance()
        if levels := codings.whole.levels:
            pairs = map(lessons.fills_and_truth, lessons.each[-levels.count :])
            codings = codings.refit_decoder([[own.to(fold.device) for own in pair] for pair in pairs])
    if with_trees:
        woods = fit_bagged_trees(
            lessons, codings, codings.whole.codes(sample.rows), held_out, preset.size_factor, seed
        )
        chosen = (range(bags), *([k] for k in range(bags)))
        trees, *bagged = ([own.to(fold.device) for own in woods.neurons(some)] for some in chosen)
        advance()

    models = [Stages(codings.folds[k], blends[k], bagged[k]) for k in range(bags)]
    generator, questions = torch.Generator().manual_seed(seed), preset.questions(len(columns.variable))
    scored, exams = sample.dirty or sample.rows, []
    for stages, own in zip(models[:count], held_out, strict=False):
        holdout = Holdout.on(sample.rows.take(own), columns.variable, questions // count, generator)
        exams.append(FoldModel(stages, holdout, scored.take(own)))
    calibration, neighbours = calibrate(exams, columns, sample.dirty is not None), None
    if panel is not None:
        numbers = panel.numbers.to(fold.device)
        pupils = [(own, unseen(k, fold_of(numbers, seed), numbers)) for k, own in enumerate(models)]
        neighbours = fit_panel_smoother(panel, pupils, columns, 3 * questions, config.robust, seed)
    if neighbours and (share := neighbours.calibration.contamination) is not None:
        # A unit that changes surprises its neighbours, which does not make the table dirtier.
        neighbours.calibration.contamination = share.clamp(max=calibration.contamination)
    return Findings(codings.whole, trees, calibration, neighbours)
