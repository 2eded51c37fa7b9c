"""Measuring a model's errors, residual quantiles and repair scores on rows that it was not fitted on."""

from collections.abc import Sequence

import torch
from torch import Tensor

from conveyor.fitting.calibration.donors import fit_donors
from conveyor.fitting.calibration.residuals import FoldModel, HeldOutPredictions, predict_held_out
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.calibration import Calibration, stored_probabilities
from conveyor.model.uncertainty.scores.decisions import (
    MIN_CONTAMINATION,
    error_posterior,
    estimate_contamination,
)
from conveyor.model.uncertainty.scores.parameters import RepairParameters
from conveyor.model.uncertainty.scores.scorer import CellScorer

# An estimate from few cells is shrunk towards its prior as if by this many more.
_PRIOR_CELLS = 20
_ENOUGH_SCORES = 100
_MAX_SCORED_CELLS = 12_000
# The mean absolute value of a standard normal.
MEAN_ABSOLUTE_NORMAL = 0.8


def calibrate(
    fold_models: Sequence[FoldModel],
    columns: Columns,
    parameters: RepairParameters,
    *,
    contaminated: bool,
    optimism: Tensor | None = None,
) -> Calibration:
    """The `Calibration` of a kind of model, from its fits without some folds.

    Args:
        contaminated: whether the folds' rows hold wrong cells, which must not count as false alarms.
        optimism: (n,), the factors by which the errors are too small, if the models have seen the rows.
    """
    if not any(len(fold.holdout.targets) for fold in fold_models):
        return prior_calibration(columns)
    cells = predict_held_out(fold_models)
    if optimism is not None:
        cells = cells.with_errors_times(optimism)
    counts = cells.sum_by_column(torch.ones_like(cells.errors))
    rmse = _expected_rmse(cells, counts, columns)
    std_scale = _std_scale(cells, counts, columns)
    residual_quantiles = _residual_quantiles(cells, counts, std_scale, columns)

    scores, known = _score_rows(fold_models, columns, std_scale, rmse, parameters)
    score_quantiles = _score_quantiles(scores[known & columns.is_first], contaminated=contaminated)
    contamination = estimate_contamination(scores, known, columns)
    donors = fit_donors(cells, std_scale, fold_models[0].predictor.coding, columns)
    return Calibration(rmse, std_scale, residual_quantiles, score_quantiles, donors, contamination)


def expected_rmse(fold_models: Sequence[FoldModel], columns: Columns) -> Tensor:
    """The `rmse` (n,) of `calibrate` alone."""
    if not any(len(fold.holdout.targets) for fold in fold_models):
        return columns.stats.std
    cells = predict_held_out(fold_models)
    return _expected_rmse(cells, cells.sum_by_column(torch.ones_like(cells.errors)), columns)


def prior_calibration(columns: Columns) -> Calibration:
    """That of a model for which no cell could be held out: it is no better than the mean."""
    prior = Calibration.prior(columns.stats.std)
    contamination = prior.rmse.new_tensor(MIN_CONTAMINATION)
    return Calibration(
        columns.stats.std,
        prior.std_scale,
        prior.residual_quantiles,
        prior.score_quantiles,
        None,
        contamination,
    )


def _expected_rmse(cells: HeldOutPredictions, counts: Tensor, columns: Columns) -> Tensor:
    """Each column's RMSE (n,), by a ratio estimator.

    The ratio to the mean's error on the same cells hardly depends on which rare values they happen to hold.
    """
    std = columns.stats.std
    # Real fills are clipped. On a log scale, one that is not may be off by many orders of magnitude.
    low, high = columns.standardise_values(columns.clip_range)[:, cells.columns].to(cells.errors)
    squares_of_fills = cells.sum_by_column(
        ((cells.targets + cells.errors).clamp(low, high) - cells.targets).square()
    )
    squares_of_mean = cells.sum_by_column((cells.targets - columns.stats.mean[cells.columns]).square())
    min_squares = (counts + 1) * std.square() / 4
    sums = torch.stack([squares_of_fills, squares_of_mean, min_squares])

    def ratio(sums: Tensor, prior: Tensor | float) -> Tensor:
        """The fills' squared error over the mean's. Variance that the cells lack counts at `prior`."""
        of_fills, of_mean, minimum = sums
        unseen = (minimum - of_mean).clamp_min(0)
        return (of_fills + prior * unseen) / (of_mean + unseen)

    # A level that was hardly held out is predicted about as well as its category's others.
    sums_by_variable = torch.zeros_like(sums).index_add(1, columns.variable, sums)[:, columns.variable]
    prior = ratio(sums_by_variable, 1).where(columns.is_level, 1)
    return std * ratio(sums, prior).sqrt()


def _std_scale(cells: HeldOutPredictions, counts: Tensor, columns: Columns) -> Tensor:
    """The factors (n,) that make the model's standard deviations match its absolute errors.

    Unlike squared errors, those cannot be upset by one extreme cell.
    """
    expected = MEAN_ABSOLUTE_NORMAL * cells.sum_by_column(cells.transformed_std)
    ratios = cells.sum_by_column(cells.absolute_errors) / expected.clamp_min(1e-12)
    # The prior is the median over the variables, so that a category counts once.
    has_cells = counts > 0
    counted = has_cells & columns.is_first
    prior = ratios[counted if counted.any() else has_cells].median()
    return _shrunk(ratios, prior, counts).clamp_min(1e-6)


def _residual_quantiles(
    cells: HeldOutPredictions, counts: Tensor, std_scale: Tensor, columns: Columns
) -> Tensor:
    """Each column's quantiles of (truth - fill) / std, shrunk towards those of all columns."""
    residuals = -cells.errors / cells.std / std_scale[cells.columns]
    # A category's many levels would outnumber the numbers.
    is_number = ~columns.is_level[cells.columns]
    typical = residuals[is_number] if is_number.any() else residuals
    pooled = _shrunk(
        _quantiles(typical), Calibration.prior(std_scale).residual_quantiles[:, 0], len(typical)
    )

    quantiles = []
    for of_column in residuals[cells.columns.argsort(stable=True)].split(counts.long().tolist()):
        quantiles.append(
            _shrunk(_quantiles(of_column), pooled, len(of_column) / 3) if len(of_column) else pooled
        )
    return torch.stack(quantiles, 1) * std_scale


def _score_rows(
    fold_models: Sequence[FoldModel],
    columns: Columns,
    std_scale: Tensor,
    rmse: Tensor,
    parameters: RepairParameters,
) -> tuple[Tensor, Tensor]:
    """The repair scores (rows, n) of some of each fold's rows, and the mask of their known cells."""
    first_rows = slice(max(8, _MAX_SCORED_CELLS // len(columns.variable.unique()) // len(fold_models)))
    scores = []
    known = []
    for fold in fold_models:
        rows = fold.rows.take(first_rows)
        scorer = CellScorer(fold.predictor, columns, std_scale, rmse, parameters)
        scores.append(scorer(rows, fold.context.take(first_rows)))
        known.append(rows.known > 0)
    return torch.cat(scores), torch.cat(known)


def _score_quantiles(scores: Tensor, *, contaminated: bool) -> Tensor:
    """The quantiles of the sound cells' scores.

    In a contaminated table, each cell counts as far as it is sound.
    """
    quantiles = _quantiles(scores, 1 - error_posterior(scores) if contaminated else None)
    if len(scores) > _ENOUGH_SCORES:
        return quantiles
    return _shrunk(quantiles, Calibration.prior(scores[:1]).score_quantiles, len(scores))


def _shrunk(estimate: Tensor, prior: Tensor, n_cells: Tensor | float) -> Tensor:
    return (n_cells * estimate + _PRIOR_CELLS * prior) / (n_cells + _PRIOR_CELLS)


def _quantiles(values: Tensor, weights: Tensor | None = None) -> Tensor:
    """Weighted quantiles at the `stored_probabilities`.

    Ranks are out of count + 1, which covers a new value.
    """
    values, order = values.sort()
    ranks = (torch.ones_like(values) if weights is None else weights[order]).cumsum(0)
    wanted = stored_probabilities(values) * (ranks[-1] + 1)
    above = torch.searchsorted(ranks, wanted).clamp_max(len(values) - 1)
    below = (above - 1).clamp_min(0)
    fraction = (wanted - ranks[below]) / (ranks[above] - ranks[below]).clamp_min(1e-12)
    return values[below].lerp(values[above], fraction.clamp(0, 1))
