"""Fitting the `PanelSmoother` on held-out cells that lack as many neighbours as real gaps do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import Batch, Context
from conveyor.core.units import Raw, Standardised
from conveyor.fitting.base.config import FitConfig
from conveyor.fitting.base.holdout import Holdout, hold_out_cells, missing_together
from conveyor.fitting.calibration.calibrate import calibrate, expected_rmse, prior_calibration
from conveyor.fitting.calibration.residuals import FoldModel
from conveyor.fitting.panel.cycles import find_cycles
from conveyor.fitting.panel.residual_regression import ResidualRegression
from conveyor.fitting.panel.weights import HoldoutResiduals, fit_std_weights, fit_weights
from conveyor.model.panel.features import ADJUSTED_FROM, PanelInterpolators
from conveyor.model.panel.index import PanelIndex, SortedPanel
from conveyor.model.panel.interpolation import Interpolator
from conveyor.model.panel.seasons import Season
from conveyor.model.panel.smoother import CALENDAR_WEIGHT, PanelSmoother
from conveyor.model.predictors.build import RowParts, build_predictor
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.uncertainty.scores.error_patterns import find_gross_outliers

SAMPLE_CELLS = 400_000
MIN_SAMPLE_ROWS = 2000
"""The size of the sample of whole groups on which a smoother is fitted."""

# Whatever the table's own gaps are like, new rows may have long outages, and may be wholly missing.
_LONG_OUTAGE_SHARE = 0.06
_MEAN_LONG_OUTAGE = 8
_MIN_EMPTY_ROW_SHARE = 0.04
_MAX_EMPTY_ROW_SHARE = 0.5


class PanelSample(NamedTuple):
    """Some whole groups of a panel.

    Attributes:
        x: (rows, N), with NaN for a gap.
        row_numbers: (rows,), in the whole table.
        key_columns: the columns that hold the group or the time.
        optional: whether the smoother is to be kept only if it helps.
        is_past_only: as for `SortedPanel`.
        has_calendar: whether the groups share one clock, so that they may have a season.
        calendar_columns, zone: those that hold the time's own cycles, and the zone of its clock.
        censoring: as for `RawRows`.
    """

    x: Raw[Tensor]
    panel_index: PanelIndex
    row_numbers: Tensor
    key_columns: list[int]
    optional: bool
    is_past_only: bool = False
    has_calendar: bool = True
    calendar_columns: Sequence[int] = ()
    zone: str = ""
    censoring: Raw[Tensor] | None = None

    def without_gross_outliers(self, logarithmic: Tensor) -> "PanelSample":
        """The sample without its gross outliers, except in groups that mostly consist of them."""
        outliers = find_gross_outliers(self.x, logarithmic.to(self.x.device)).cpu().numpy()
        outliers = self.panel_index.minority_in_group(outliers)
        return self._replace(x=self.x.masked_fill(torch.from_numpy(outliers).to(self.x.device), torch.nan))


class PanelFold(NamedTuple):
    """The parts of a model of single rows, and a mask of the panel sample's rows that it has not seen."""

    parts: RowParts
    held_out: Tensor


class _Outages(NamedTuple):
    """The shares of the held-out cells in a made-up long outage, and in a row with only its keys."""

    long_share: float
    empty_row_share: float


def fit_panel_smoother(
    sample: PanelSample, folds: Sequence[PanelFold], columns: Columns, config: FitConfig
) -> PanelSmoother | None:
    """A smoother with its calibration, or None if it is optional and does not help."""
    variable = columns.variable
    rows = columns.to_batch(sample.x.to(columns.centre))
    panel = SortedPanel(sample.panel_index, None, sample.is_past_only)
    cells = (folds[0].parts.coding.transform(rows.values) * rows.known).cpu().numpy()
    known = (rows.known > 0).cpu().numpy()
    regressors = columns.regressors().cpu().numpy()
    interpolators = PanelInterpolators.for_table(panel, known, variable.cpu().numpy())
    regression = ResidualRegression.prepare(
        panel, interpolators, cells, known, regressors, variable.cpu().numpy(), sample.has_calendar
    )
    column_weights = _column_weights(columns, sample).to(rows.values)
    is_measured = (column_weights > CALENDAR_WEIGHT).cpu().numpy() & ~columns.is_level.cpu().numpy()
    cycles = (
        find_cycles(panel, cells[:, is_measured], known[:, is_measured], sample.zone)
        if sample.has_calendar
        else []
    )
    seasons = [Season.of(panel, cycle, sample.zone) for cycle in cycles]

    def smoother(weights: Tensor, std_weights: Tensor, slopes: np.ndarray) -> PanelSmoother:
        return PanelSmoother(
            weights=weights,
            std_weights=std_weights,
            regressors=torch.from_numpy(regressors),
            slopes=torch.from_numpy(slopes),
            column_weights=column_weights,
            step=panel.step,
            period=regression.period,
            calibration=prior_calibration(columns),
            cycles=cycles,
            zone=sample.zone,
        ).to(variable.device)

    # Each fold has slopes and weights that were fitted without it, so that its errors are out of fold.
    fold_slopes = [regression.slopes(~fold.held_out.cpu().numpy()) for fold in folds]
    predictions = [regression.design @ slopes for slopes in fold_slopes]

    def held_out(outages: _Outages) -> list[FoldModel]:
        """The folds' models of single rows, with holdouts in which these outages fall."""
        rng = np.random.default_rng(config.seed)
        with_outages = _with_outages(interpolators, panel, outages.long_share, rng)
        contexts = _contexts(
            with_outages, with_outages.features(cells, seasons), regressors, predictions, folds, rows
        )
        together = missing_together(columns, config.compounds)
        return _fold_models(
            folds, rows, contexts, together, column_weights, outages.empty_row_share, config
        )

    real_outages = _Outages(long_share=0, empty_row_share=_empty_row_share(rows, column_weights))
    fold_models = held_out(
        _Outages(_LONG_OUTAGE_SHARE, max(real_outages.empty_row_share, _MIN_EMPTY_ROW_SHARE))
    )
    residuals = [HoldoutResiduals.measure(model, column_weights) for model in fold_models]

    def weights_from(parts: Sequence[HoldoutResiduals]) -> Tensor:
        has_several_groups = len(np.unique(sample.panel_index.groups)) > 1
        return fit_weights(HoldoutResiduals.join(parts), variable, config.robust, has_several_groups)

    fold_weights = [
        weights_from([*residuals[:k], *residuals[k + 1 :]] or residuals) for k in range(len(folds))
    ]
    errors = torch.cat(
        [part.errors(weights) for part, weights in zip(residuals, fold_weights, strict=True)]
    )
    all_residuals = HoldoutResiduals.join(residuals)
    if sample.optional and not all_residuals.shows_gain(errors, variable):
        return None
    std_weights = fit_std_weights(all_residuals, errors, variable)

    predictors = [
        build_predictor(fold.parts, smoother=smoother(weights, std_weights, slopes))
        for fold, weights, slopes in zip(folds, fold_weights, fold_slopes, strict=True)
    ]

    def smoothed(models: list[FoldModel]) -> list[FoldModel]:
        return [model._replace(predictor=own) for model, own in zip(models, predictors, strict=True)]

    final = smoother(weights_from(residuals), std_weights, regression.slopes(np.ones(rows.rows, bool)))
    final.calibration = calibrate(
        smoothed(fold_models), columns, config.repair_parameters, contaminated=config.robust
    )
    # In a skewed panel, the few made-up outages would decide the expected error.
    final.calibration.rmse = expected_rmse(smoothed(held_out(real_outages)), columns)
    return final


def _column_weights(columns: Columns, sample: PanelSample) -> Tensor:
    """Weights (n,) that add up to one: the same for each variable, and zero for the group and the time."""
    is_key = torch.isin(columns.active, columns.active.new_tensor(sample.key_columns))
    is_calendar = torch.isin(columns.active, columns.active.new_tensor(sample.calendar_columns))
    weights = ~is_key / columns.variable_sizes
    return (weights.to(columns.centre) / weights.sum().clamp_min(1)).masked_fill(
        is_calendar, CALENDAR_WEIGHT
    )


def _with_outages(
    interpolators: PanelInterpolators, panel: SortedPanel, long_share: float, rng: np.random.Generator
) -> PanelInterpolators:
    """Interpolators that put each cell in an outage like a real gap's, or at times in a long one."""

    def with_outage(known: np.ndarray) -> Interpolator:
        n_rows = len(known)
        runs = panel.gap_runs(known)
        real = (
            runs[:, rng.integers(runs.shape[1], size=n_rows)] if runs.size else np.zeros((2, n_rows), int)
        )
        long = rng.geometric(1 / _MEAN_LONG_OUTAGE, (2, n_rows)) * (rng.random(n_rows) < long_share)
        return Interpolator(panel, known, ignored=real + long)

    return interpolators._replace(interpolators=[with_outage(i.known) for i in interpolators.interpolators])


def _contexts(
    interpolators: PanelInterpolators,
    features: np.ndarray,
    regressors: np.ndarray,
    predictions: Sequence[np.ndarray],
    folds: Sequence[PanelFold],
    rows: Batch,
) -> list[Context]:
    """The panel features of each fold's held-out rows, adjusted by that fold's regression."""
    contexts = []
    for fold, predicted in zip(folds, predictions, strict=True):
        interpolators.adjust(features, regressors, predicted)
        contexts.append(
            Context(panel_features=torch.from_numpy(features).to(rows.values)).take(fold.held_out)
        )
    return contexts


def _fold_models(
    folds: Sequence[PanelFold],
    rows: Standardised[Batch],
    contexts: Sequence[Context],
    variable: Tensor,
    column_weights: Tensor,
    empty_share: float,
    config: FitConfig,
) -> list[FoldModel]:
    """Each fold's model of single rows, with a holdout in which some rows have nothing but their keys."""
    generator = torch.Generator().manual_seed(config.seed)
    max_rows = 3 * config.preset.max_holdout_rows(len(variable)) // len(folds)
    fold_models = []
    for fold, context in zip(folds, contexts, strict=True):
        unseen = rows.take(fold.held_out)
        holdout = hold_out_cells(unseen, variable, max_rows, generator, context)
        holdout = _with_empty_rows(holdout, column_weights, empty_share, generator)
        fold_models.append(FoldModel(build_predictor(fold.parts), holdout, unseen, context))
    return fold_models


def _empty_row_share(rows: Batch, column_weights: Tensor) -> float:
    """The share of the gaps that lie in rows with nothing but their keys, up to a limit."""
    missing = 1 - rows.known @ column_weights
    share = float(missing[missing > 0.999].sum() / missing.sum().clamp_min(1))
    return min(share, _MAX_EMPTY_ROW_SHARE)


def _with_empty_rows(
    holdout: Holdout, column_weights: Tensor, share: float, generator: torch.Generator
) -> Holdout:
    """The holdout with all but the keys hidden in a share of its rows.

    Its panel features change in place.
    """
    uniform = torch.rand(holdout.inputs.rows, generator=generator, device="cpu")
    is_empty = (uniform < share).to(column_weights.device)
    features = holdout.context.panel_features
    assert features is not None
    # An empty row has no other column to adjust an estimate by.
    for adjusted, source in ADJUSTED_FROM.items():
        features[is_empty, adjusted] = features[is_empty, source]
    return holdout._replace(
        inputs=holdout.inputs.hide(is_empty[:, None] & (column_weights > CALENDAR_WEIGHT))
    )
