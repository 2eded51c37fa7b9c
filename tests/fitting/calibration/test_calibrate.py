"""The calibration of a stand-in model, whose errors are planted."""

import numpy as np
import pytest
import torch
from scipy import stats
from seeds import generator
from support import normal, rows_of, same

from conveyor.core.batch import Batch
from conveyor.fitting.base.config import ColumnSpec
from conveyor.fitting.base.holdout import Holdout
from conveyor.fitting.calibration.calibrate import calibrate, expected_rmse
from conveyor.fitting.calibration.residuals import FoldModel
from conveyor.fitting.columns.statistics import fit_column_stats
from conveyor.model.predictors.base import Prediction
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.statistics.calibration import interpolate_quantile
from conveyor.model.uncertainty.scores.parameters import RepairParameters

ROWS = 4000


class PlantedPredictor:
    """Gives fixed fills, and claims that each has a standard deviation of 0.1."""

    coding = IdentityCoding()

    def __init__(self, fills):
        self.fills = fills

    def predict(self, batch, context):
        return Prediction(self.fills, torch.full_like(self.fills, 0.1))


@pytest.fixture(autouse=True)
def planted_scores(monkeypatch):
    """Repair scores have tests of their own. Here they are spread evenly from 0 to 1."""

    def scores(rows, context):
        return torch.linspace(0, 1, rows.values.numel(), dtype=torch.float64).view_as(rows.values)

    monkeypatch.setattr("conveyor.fitting.calibration.calibrate.CellScorer", lambda *_: scores)


def planted(errors, held_out=None):
    """A fold whose fills have these errors (rows, n) in the held-out cells, and its columns."""
    truth = normal(*errors.shape, seed=9)
    truth = (truth - truth.mean(0)) / truth.std(0, correction=0)
    logarithmic = torch.zeros(truth.shape[1], dtype=torch.bool)
    columns = fit_column_stats(
        rows_of(truth), ColumnSpec(), centred=True, clipped=False, logarithmic=logarithmic
    )
    mask = torch.ones_like(truth, dtype=torch.bool) if held_out is None else held_out
    holdout = Holdout(Batch.from_nan(truth.masked_fill(mask, torch.nan)), mask, truth[mask])
    return [FoldModel(PlantedPredictor(truth + errors), holdout, Batch.from_nan(truth))], columns


def calibrated(errors, held_out=None, **options):
    return calibrate(*planted(errors, held_out), RepairParameters(), contaminated=False, **options)


def test_each_column_gets_its_own_error_and_the_factor_that_its_deviation_lacks():
    errors = normal(ROWS, 3) * torch.tensor([0.1, 0.2, 0.4])
    calibration = calibrated(errors)
    same(calibration.rmse, errors.square().mean(0).sqrt(), 1e-9)
    same(expected_rmse(*planted(errors)), calibration.rmse)
    assert calibration.std_scale.tolist() == pytest.approx([1, 2, 4], rel=0.06)


def test_the_residuals_quantiles_follow_a_skewed_error():
    quantiles = stats.expon.ppf((np.arange(ROWS) + 0.5) / ROWS)
    calibration = calibrated(-0.1 * torch.from_numpy(quantiles)[:, None])
    for probability in (0.5, 0.8, 0.95):
        found = float(interpolate_quantile(calibration.residual_quantiles, probability))
        assert found == pytest.approx(stats.expon.ppf(probability), rel=0.02)


def test_one_extreme_error_hardly_widens_the_intervals():
    errors = 0.1 * normal(ROWS, 1)
    spoilt = errors.clone()
    spoilt[0] = 10
    assert calibrated(spoilt).std_scale < 1.05 * calibrated(errors).std_scale


def test_a_column_with_few_held_out_cells_borrows_from_the_others():
    errors = 0.3 * normal(ROWS, 3)
    errors[:, 2] = 0
    held_out = torch.rand(errors.shape, generator=generator(0)) < 0.5
    held_out[:, 2] = torch.arange(ROWS) < 2
    assert calibrated(errors, held_out).std_scale[2] == pytest.approx(3, rel=0.2)


def test_optimism_multiplies_the_errors():
    errors = 0.1 * normal(ROWS, 2)
    factors = errors.new_tensor([1, 2])
    same(calibrated(errors, optimism=factors).rmse, factors * calibrated(errors).rmse, 1e-9)


def test_the_threshold_for_a_rate_of_false_alarms_is_that_quantile_of_the_scores():
    score_quantiles = calibrated(0.1 * normal(ROWS, 2)).score_quantiles
    assert float(interpolate_quantile(score_quantiles, 0.9)) == pytest.approx(0.9, abs=0.005)


def test_without_held_out_cells_a_model_counts_as_no_better_than_the_mean():
    errors = torch.zeros(20, 2, dtype=torch.float64)
    calibration = calibrated(errors, held_out=errors > 0)
    assert calibration.rmse.tolist() == pytest.approx([1, 1])
    assert calibration.donors is None
