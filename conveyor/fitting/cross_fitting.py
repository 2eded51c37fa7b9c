"""Cross-fitting: later parts of a model learn from the conveyors' out-of-fold predictions.

The level decoder, the trees and the panel smoother are all fitted to out-of-fold predictions, and the
calibration is measured on them. In-sample predictions would look better than those of new rows are.
"""

import functools
import math
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Encoded, Standardised
from conveyor.fitting.base.config import FitConfig, Progress, has_few_rows, is_wide
from conveyor.fitting.base.folds import FOLDS, fold_of
from conveyor.fitting.base.holdout import Holdout, hold_out_cells, missing_together
from conveyor.fitting.calibration.calibrate import calibrate
from conveyor.fitting.calibration.residuals import FoldModel
from conveyor.fitting.columns.coding import FoldCodings
from conveyor.fitting.columns.decoder import DecoderData
from conveyor.fitting.layers.students import TeacherFold, fit_students, n_student_folds
from conveyor.fitting.panel.smoother import PanelFold, PanelSample, fit_panel_smoother
from conveyor.fitting.selection.selection import Selection
from conveyor.fitting.trees.bagging import fit_bagged_trees
from conveyor.fitting.trees.out_of_fold import OutOfFold, predict_out_of_fold
from conveyor.fitting.trees.params import MANY_CELLS
from conveyor.model.blend import Blend
from conveyor.model.panel.smoother import PanelSmoother
from conveyor.model.predictors.build import RowParts, build_predictor
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.calibration import Calibration
from conveyor.model.trees.boosted import BoostedTrees

_MIN_ROWS_FOR_TREES = 30
_N_PROBED_VARIABLES = 24
# The share of the error that trees must save in a wide table, where they take most of the fit's time.
_MIN_PROBED_GAIN = 0.02


@dataclass(frozen=True)
class Sample:
    """The rows of the table that are held in memory. Each has at least one known cell.

    Attributes:
        encoded: each row by the coding of its fold.
        unfiltered: in a robust fit, the rows with their suspect cells still in. Otherwise the same as
            `rows`.
        fold, row_numbers: (rows,), the latter in the whole table.
    """

    rows: Standardised[Batch]
    encoded: Encoded[Batch]
    unfiltered: Standardised[Batch]
    fold: Tensor
    row_numbers: Tensor

    def is_held_out(self, k: int, fold: Tensor, row_numbers: Tensor) -> Tensor:
        """A mask of those rows, of this sample or another, that no part of fold k's model learns from."""
        if self.rows.rows <= MANY_CELLS:
            return fold == k
        # In a large sample half a fold is enough to validate on, so the trees learn from the other half.
        return (fold == k) & (row_numbers // FOLDS % 2 == 0)

    def held_out(self, k: int) -> Tensor:
        return self.is_held_out(k, self.fold, self.row_numbers)


class CrossFitResult(NamedTuple):
    """The parts of the final model that cross-fitting gives."""

    parts: RowParts
    calibration: Calibration
    smoother: PanelSmoother | None
    notes: dict[str, Any]


def cross_fit(
    selection: Selection,
    blend: Blend,
    sample: Sample,
    codings: FoldCodings,
    columns: Columns,
    config: FitConfig,
    panel: PanelSample | None,
    progress: Progress,
) -> CrossFitResult:
    """Fit the decoder, the trees and any layers, calibrate, and fit the smoother if the table is a panel.

    Args:
        blend: the selected conveyors, fitted on all rows.
    """
    coding, trees, fold_parts = _fit_row_models(selection, sample, codings, columns, config, progress)
    parts = RowParts(blend, coding, trees)
    notes = selection.notes
    holdouts = _holdouts(sample, columns, config)
    calibration = _calibrate_rows(fold_parts, holdouts, sample, columns, config)
    if config.has_layers:
        holdouts = holdouts[: n_student_folds(sample.rows.rows)]
        folds = [
            TeacherFold(fold_parts[k], sample.rows.take(sample.fold != k), holdout)
            for k, holdout in enumerate(holdouts)
        ]
        parts, fold_parts, notes = fit_students(
            parts, folds, sample.rows, calibration, columns, config, progress
        )
        calibration = _calibrate_rows(fold_parts, holdouts, sample, columns, config)
    smoother = (
        None if panel is None else _fit_smoother(panel, fold_parts, sample, columns, calibration, config)
    )
    return CrossFitResult(parts, calibration, smoother, notes)


def _fit_row_models(
    selection: Selection,
    sample: Sample,
    codings: FoldCodings,
    columns: Columns,
    config: FitConfig,
    progress: Progress,
) -> tuple[IdentityCoding, list[BoostedTrees], list[RowParts]]:
    """The final coding and trees, and for some folds the parts of a model that has not seen them."""
    shape = sample.encoded.values.shape

    @functools.cache
    def blend_without(k: int) -> Blend:
        return selection.without_fold(k, sample.encoded.take(sample.fold != k))

    has_trees = _may_have_trees(sample, codings, config)
    if has_trees and is_wide(*shape):
        has_trees = _probe_trees(blend_without(0), sample, codings, config)
    needs_all_folds = has_trees or (codings.depends_on_fold and sample.rows.rows >= FOLDS)
    n_models = config.preset.n_validation_folds(*shape)
    if has_trees:
        n_models = max(n_models, config.preset.n_bags(*shape))
    blends = [*map(blend_without, range(FOLDS if needs_all_folds else n_models))]

    trees: list[BoostedTrees] = []
    fold_trees: list[list[BoostedTrees]] = [[] for _ in range(n_models)]
    if needs_all_folds:
        wanted = has_trees & ~_are_compound(codings, columns, config)
        if codings.whole.levels is not None:
            wanted[-codings.whole.levels.count :] = True
        out_of_fold = predict_out_of_fold(
            sample.encoded, sample.fold, blends, codings.variable, wanted, config.seed
        )
        progress()
        codings = _refit_decoder(codings, out_of_fold, sample.fold.device)
    if has_trees:
        trees, fold_trees = _fit_trees(out_of_fold, sample, codings, n_models, config)
        for module in chain(trees, *fold_trees):
            module.to(blends[0].dtype)
        progress()
    return (
        codings.whole,
        trees,
        [RowParts(blends[k], codings.folds[k], fold_trees[k]) for k in range(n_models)],
    )


def _are_compound(codings: FoldCodings, columns: Columns, config: FitConfig) -> np.ndarray:
    """A mask (variables,) of the columns that hold one cell together.

    Trees would learn each from the others, which a gap lacks.
    """
    table_columns = columns.active[codings.whole.feature_columns(len(columns.active))]
    first_columns = table_columns[codings.variable.unique()].tolist()
    return np.isin(first_columns, [*chain(*config.compounds)])


def _may_have_trees(sample: Sample, codings: FoldCodings, config: FitConfig) -> bool:
    rows, width = sample.encoded.values.shape
    has_enough_rows = rows >= _MIN_ROWS_FOR_TREES and not has_few_rows(rows, width)
    return config.has_trees and has_enough_rows and len(codings.variable.unique()) > 1


def _probe_trees(blend: Blend, sample: Sample, codings: FoldCodings, config: FitConfig) -> bool:
    """Whether trees pay in a wide table, going by a few variables in the fold that `blend` has not seen."""
    rows = sample.fold == 0
    n_variables = len(codings.variable.unique())
    wanted = np.arange(n_variables) % math.ceil(n_variables / _N_PROBED_VARIABLES) == 0
    fold = sample.fold[rows]
    out_of_fold = predict_out_of_fold(
        sample.encoded.take(rows), fold, [blend], codings.variable, wanted, config.seed
    )
    level_codes = codings.whole.level_codes(sample.rows.take(rows))
    held_out = torch.arange(len(fold)) % 4 == 0
    bagged = fit_bagged_trees(
        out_of_fold, codings, level_codes, [held_out], config.preset.size_factor, config.seed
    )
    gain = sum(1 - trees.error_ratio for trees in (*bagged.of_numbers, *bagged.of_categories))
    return bool(gain > _MIN_PROBED_GAIN * wanted.sum())


def _refit_decoder(codings: FoldCodings, out_of_fold: OutOfFold, device: torch.device) -> FoldCodings:
    """The codings, with each category's decoder fitted to the out-of-fold fills of its features."""
    levels = codings.whole.levels
    if levels is None:
        return codings
    pairs = [out_of_fold.fills_and_truth(cells) for cells in out_of_fold.by_variable[-levels.count :]]
    return codings.refit_decoder(
        [DecoderData(fills.to(device), truth.to(device)) for fills, truth in pairs]
    )


def _fit_trees(
    out_of_fold: OutOfFold, sample: Sample, codings: FoldCodings, n_bags: int, config: FitConfig
) -> tuple[list[BoostedTrees], list[list[BoostedTrees]]]:
    """The mean of all the bags of trees, and each bag alone.

    Bag k has not seen the rows held out of fold k.
    """
    level_codes = codings.whole.level_codes(sample.rows)
    held_out = [sample.held_out(k) for k in range(n_bags)]
    bagged = fit_bagged_trees(
        out_of_fold, codings, level_codes, held_out, config.preset.size_factor, config.seed
    )

    def modules(bags: list[int]) -> list[BoostedTrees]:
        return [trees.to(sample.fold.device) for trees in bagged.modules(bags)]

    return modules([*range(n_bags)]), [modules([k]) for k in range(n_bags)]


def _holdouts(sample: Sample, columns: Columns, config: FitConfig) -> list[Holdout]:
    """For each validation fold, its rows with cells held out."""
    generator = torch.Generator().manual_seed(config.seed)
    n_folds = config.preset.n_validation_folds(*sample.encoded.values.shape)
    max_rows = config.preset.max_holdout_rows(len(columns.variable)) // n_folds
    variable = missing_together(columns, config.compounds)
    return [
        hold_out_cells(sample.rows.take(sample.held_out(k)), variable, max_rows, generator)
        for k in range(n_folds)
    ]


def _calibrate_rows(
    fold_parts: list[RowParts], holdouts: list[Holdout], sample: Sample, columns: Columns, config: FitConfig
) -> Calibration:
    """The calibration for single rows, on the validation folds."""
    fold_models = [
        FoldModel(build_predictor(fold_parts[k]), holdout, sample.unfiltered.take(sample.held_out(k)))
        for k, holdout in enumerate(holdouts)
    ]
    contaminated = sample.unfiltered is not sample.rows
    return calibrate(fold_models, columns, config.repair_parameters, contaminated=contaminated)


def _fit_smoother(
    panel: PanelSample,
    fold_parts: list[RowParts],
    sample: Sample,
    columns: Columns,
    row_calibration: Calibration,
    config: FitConfig,
) -> PanelSmoother | None:
    """The panel smoother with its own calibration, or None if it was optional and does not help."""
    row_numbers = panel.row_numbers.to(sample.fold.device)
    fold = fold_of(row_numbers, config.seed)
    folds = [
        PanelFold(parts, sample.is_held_out(k, fold, row_numbers)) for k, parts in enumerate(fold_parts)
    ]
    smoother = fit_panel_smoother(panel, folds, columns, config)
    if smoother is not None and smoother.calibration.contamination is not None:
        # A true change within a group looks like an error to the smoother, so its estimate of the
        # contamination is capped at that of single rows.
        contamination = smoother.calibration.contamination
        smoother.calibration.contamination = contamination.clamp(max=row_calibration.contamination)
    return smoother
