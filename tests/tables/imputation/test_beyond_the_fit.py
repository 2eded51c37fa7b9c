"""Rows that lie beyond those of the fit."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from ruled_tables import fast, hide, quick
from seeds import numpy_generator
from sklearn.linear_model import LinearRegression
from support import QUICKLY, normal, same

import conveyor
from conveyor.exceptions import ExtrapolationWarning
from conveyor.model.statistics.trend import Trend


def months(first, last, seed=0):
    """A population, spending that grows a little faster than it, and a rate without a trend."""
    rng = numpy_generator(seed)
    people = 200 + 0.2 * np.arange(first, last) + rng.normal(0, 0.1, last - first)
    spending = 30 * people + 0.05 * (people - 200) ** 2 + rng.normal(0, 40, last - first)
    return pd.DataFrame({"people": people, "spending": spending, "rate": rng.normal(5, 1, last - first)})


@functools.cache
def fitted_on_early_months():
    return fast().fit(months(0, 400))


def test_later_rows_get_a_warning_and_intervals_that_widen():
    later = months(400, 560, seed=1)
    with pytest.warns(ExtrapolationWarning, match=r"1\d\d rows lie beyond the fitted rows in 'people'\."):
        low, high = fitted_on_early_months().interval(later.assign(spending=np.nan))
    assert later.spending.between(low.spending, high.spending).mean() > 0.85
    widths = (high.spending - low.spending).to_numpy()
    assert 40 < widths[:10].mean() < widths[70:80].mean() / 2 < widths[-10:].mean() / 3


def test_a_single_far_record_gets_a_warning():
    with pytest.warns(ExtrapolationWarning, match="1 row lies"):
        fitted_on_early_months().fill_record({"people": 2000})


@pytest.mark.parametrize("seed", range(3))
def test_ordinary_new_rows_get_no_warning_and_keep_their_coverage(seed):
    rng = numpy_generator(seed)
    size = rng.normal(size=(3500, 1))
    frame = pd.DataFrame(
        np.c_[size + rng.normal(size=(3500, 3)), np.exp(size + rng.normal(size=(3500, 2)))]
    )
    frame[5] = rng.standard_t(3, 3500)
    gappy = hide(frame.add_prefix("c"), [f"c{j}" for j in range(6)], 0.2)
    imputer = quick().fit(gappy[:500])
    with warnings.catch_warnings(action="error"):
        low, high = imputer.interval(gappy[500:])
        for row in gappy[500:].abs().idxmax():
            imputer.transform(gappy.loc[max(500, row - 25) : row + 25])
    is_covered = (low.to_numpy() <= frame[500:]) & (high.to_numpy() >= frame[500:])
    assert 0.87 < is_covered.to_numpy()[gappy[500:].isna()].mean() < 0.93


def test_repair_keeps_a_shift_and_still_mends_a_code_and_scattered_errors():
    imputer = fitted_on_early_months()
    later = months(400, 560, seed=1)
    later.loc[50, "rate"] = -999
    with pytest.warns(ExtrapolationWarning):
        assert np.argwhere(imputer.repair(later).flags).tolist() == [[50, 2]]

    ordinary = months(0, 400, seed=2)
    ordinary.loc[::20, "spending"] *= 10
    with warnings.catch_warnings(action="error"):
        assert imputer.repair(ordinary).flags.spending[::20].all()


def test_repair_keeps_a_column_whose_relation_has_changed_within_its_range():
    changed = months(50, 300, seed=3)
    changed["spending"] += 500
    assert not fitted_on_early_months().repair(changed).flags.to_numpy().any()


@pytest.mark.filterwarnings("ignore::conveyor.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize("method", ["auto", "quasilinear"])
def test_with_infinite_bounds_fills_follow_the_trend_as_a_linear_model_does(method):
    # Just past the fitted rows, the model hands over to the line.
    early = months(0, 400)
    later = months(440, 700, seed=1)
    imputer = conveyor.ConveyorImputer(method, effort="fast", bounds=(-np.inf, np.inf)).fit(early)
    new = later.assign(spending=np.nan)
    linear = (
        LinearRegression().fit(early[["people", "rate"]], early.spending).predict(new[["people", "rate"]])
    )
    filled = imputer.transform(new)
    assert (filled.spending - later.spending).abs().mean() < 1.05 * np.abs(linear - later.spending).mean()
    in_torch = imputer.model_(imputer.to_tensor(new).requires_grad_())
    same(in_torch.detach(), torch.tensor(filled.to_numpy()), 1e-4)


def test_the_trend_is_the_conditional_mean_of_a_normal_distribution():
    root = normal(6, 6)
    covariance = root @ root.T + torch.eye(6)
    known = (normal(40, 6, seed=1) > 0).double()
    excess = normal(40, 6, seed=2) * known
    shifts = Trend(torch.arange(6), covariance.inverse(), moves_fills=True)(excess, known)
    for row, is_known, shift in zip(excess, known.bool(), shifts, strict=True):
        expected = covariance[:, is_known] @ torch.linalg.solve(
            covariance[is_known][:, is_known], row[is_known]
        )
        same(shift, expected * ~is_known, 1e-4)


def test_the_command_warns_and_promises_no_error(command):
    months(0, 400).to_csv("early.csv", index=False)
    hide(months(400, 500), ["spending"]).to_csv("later.csv", index=False)
    command("fit", "early.csv", "-o", "model", *QUICKLY)
    said = command("fill", "later.csv", "--model", "model", "-o", "out.csv").err
    assert "beyond the fitted rows in 'people' and 'spending'" in said
    assert "Expected error" not in said
