"""One model with all the parts at once: a coding, trees, a relation, censoring and a panel smoother."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from clinic import DETECTION_LIMIT, visits, with_gaps

import conveyor
from conveyor import ConveyorImputer

TRUTH = visits(80, seed=2)
TABLE = with_gaps(TRUTH, seed=3)
GAPS = TABLE.isna()


@pytest.fixture(scope="module")
def imputer():
    bounds = (None, {"assay": DETECTION_LIMIT})
    imputer = ConveyorImputer(
        group="patient", time="day", bounds=bounds, effort="fast", options={"nodes": 4}
    )
    return imputer.fit(with_gaps(visits(100, seed=0), seed=1))


def assert_promises_hold(completed):
    """No gap is left, known cells are as they were, and the relation and the bound are kept."""
    assert completed.notna().all(axis=None)
    pd.testing.assert_frame_equal(completed.mask(GAPS), TABLE, check_exact=True)
    np.testing.assert_allclose(completed.a + completed.b, completed.total, rtol=0, atol=1e-5)
    assert completed.assay[GAPS.assay].max() <= DETECTION_LIMIT
    assert completed.load.min() > 0
    assert set(completed.ward) == set(TRUTH.ward)


def test_every_part_is_present(imputer):
    model = imputer.model_
    assert model.coding.levels.count == 1
    log_scales = model.coding.log_parameters[0]
    assert log_scales.count_nonzero() == 1
    assert len(model.trees) > 0
    assert model.relations is not None
    assert "total = a + b" in imputer.summary().replace("'", "")
    assert model.bounds.censoring.isfinite().any()
    assert model.smoother is not None


def test_fills_keep_known_cells_the_relation_and_the_bound(imputer):
    assert_promises_hold(imputer.transform(TABLE))


def test_each_part_predicts_its_column(imputer):
    filled = imputer.transform(TABLE)

    def error_ratio(name):
        """The mean absolute error, as a share of that of the best constant for these very gaps."""
        truth = TRUTH[name][GAPS[name]]
        return (filled[name][GAPS[name]] - truth).abs().mean() / (truth - truth.median()).abs().mean()

    assert error_ratio("weight") < 0.1
    assert error_ratio("step") < 0.4
    assert error_ratio("load") < 0.6
    assert error_ratio("assay") < 0.9
    assert (filled.ward == TRUTH.ward)[GAPS.ward].mean() > 0.75


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_intervals_cover_at_about_their_level_and_keep_the_bound(imputer, level):
    low, high = imputer.interval(TABLE, level)
    coverage = {
        name: TRUTH[name].between(low[name], high[name])[GAPS[name]].mean()
        for name in ("step", "load", "weight", "assay")
    }
    # A column has about 100 gaps, and about as many calibrated it.
    tolerance = 3 * (2 * level * (1 - level) / 100) ** 0.5
    assert coverage == pytest.approx(dict.fromkeys(coverage, level), abs=tolerance)
    assert np.mean(list(coverage.values())) == pytest.approx(level, abs=tolerance / 2)
    assert high.assay[GAPS.assay].max() <= DETECTION_LIMIT


def test_draws_keep_the_promises_differ_and_stay_with_their_group(imputer):
    draws = imputer.sample(TABLE, 12, seed=0)
    for draw in draws:
        assert_promises_hold(draw)
        assert (draw.weight - TRUTH.weight)[GAPS.weight].abs().mean() < 1.5
    for name in ("step", "load", "weight", "assay"):
        assert (
            np.mean([(first[name] != second[name])[GAPS[name]] for first, second in pairwise(draws)]) > 0.8
        )


def test_censored_draws_have_the_mean_and_the_deviation_of_the_truth(imputer):
    (draw,) = imputer.sample(TABLE, 1, seed=0)
    drawn = draw.assay[GAPS.assay]
    truth = TRUTH.assay[GAPS.assay]
    assert drawn.mean() == pytest.approx(truth.mean(), abs=0.3 * truth.std())
    assert drawn.std() == pytest.approx(truth.std(), rel=0.3)


def test_repair_finds_a_jump_within_a_group_and_spares_the_rest(imputer):
    row = GAPS.weight.rolling(5, center=True).sum().eq(0).idxmax()
    dirty = TABLE.copy()
    dirty.loc[row, "weight"] += 20
    repaired, flags, _ = imputer.repair(dirty)
    assert flags.weight[row]
    assert repaired.weight[row] == pytest.approx(TRUTH.weight[row], abs=2)
    assert flags.to_numpy().mean() < 0.003


def test_a_pickle_and_a_saved_model_give_the_same(imputer, tmp_path):
    def results(fitted):
        return [fitted.transform(TABLE), *fitted.interval(TABLE), *fitted.sample(TABLE, 1, seed=0)]

    unpickled = pickle.loads(pickle.dumps(imputer))
    reloaded = pickle.loads(pickle.dumps(imputer))
    conveyor.save(imputer.model_, tmp_path / "model")
    reloaded.model_ = conveyor.load(tmp_path / "model")
    expected = results(imputer)
    for restored in (unpickled, reloaded):
        for result, original in zip(results(restored), expected, strict=True):
            pd.testing.assert_frame_equal(result, original, check_exact=True)


def test_censored_fills_have_the_mean_of_the_truth(imputer):
    truth = TRUTH.assay[GAPS.assay]
    assert imputer.transform(TABLE).assay[GAPS.assay].mean() == pytest.approx(
        truth.mean(), abs=0.3 * truth.std()
    )
