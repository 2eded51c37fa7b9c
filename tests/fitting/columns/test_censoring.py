import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from seeds import generator
from support import normal, punch, quick_fit, same

import conveyor
from conveyor.core.distributions import TruncatedNormal

SHARED = 0.8 * normal(1500, 1) + 0.6 * normal(1500, 4, seed=1)
ASSAYS = {"lognormal": (7 + 0.8 * SHARED).exp(), "normal": 10 + 3 * SHARED, "negative": 3 * SHARED - 5}


@pytest.mark.parametrize(("low", "high"), [(-1e6, -1), (0.5, 1), (3, 1e6), (-1e6, 1e6)])
def test_a_truncated_normal_is_scipys(low, high):
    within = TruncatedNormal.between(*torch.tensor([0, 1, low, high]).double())
    oracle = scipy.stats.truncnorm(low, high)
    assert float(within.bin_centres() @ within.probabilities) == pytest.approx(oracle.mean(), abs=0.01)
    assert float(within.quantile(torch.tensor(0.2))) == pytest.approx(oracle.ppf(0.2), abs=0.02)


@pytest.mark.parametrize("kind", ASSAYS)
def test_below_a_detection_limit_fills_beat_any_constant(kind):
    truth = ASSAYS[kind]
    limit = float(truth.quantile(0.3))
    x = truth.masked_fill(truth < limit, torch.nan)
    gaps = truth < limit
    model = conveyor.fit(x, bounds=(None, limit), effort="fast", nodes=2).requires_grad_(False)
    fills = model(x)[gaps]
    (low, high) = model.interval(x)
    draws = model.sample(x, 1, generator())[0][gaps]
    assert (fills - truth[gaps]).square().mean() < 0.9 * truth[gaps].var()
    assert 0.8 < ((low <= truth) & (truth <= high))[gaps].double().mean() < 0.98
    assert max(fills.max(), high[gaps].max(), draws.max()) <= limit
    assert kind == "negative" or min(fills.min(), draws.min()) >= 0
    assert 0.7 < draws.std() / truth[gaps].std() < 1.3


def test_above_a_limit_in_a_stream_and_with_gradients():
    truth = ASSAYS["normal"]
    x = truth.masked_fill(truth > 12, torch.nan)
    options = {"bounds": (12, None), "nodes": 1}
    model, streamed = (quick_fit(source, "soft", **options) for source in (x, iter(x.split(70))))
    filled = model(x)
    same(streamed(x), filled, 1e-6)
    assert (filled - truth)[x.isnan()].mean().abs() < 0.4
    filled.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    same(torch.compile(model, fullgraph=True, backend="eager")(x), filled, 1e-8)


def test_a_wrong_cell_is_not_replaced_by_one_below_the_limit():
    truth = ASSAYS["normal"]
    x = truth.masked_fill(truth < 8, torch.nan)
    model = quick_fit(x, "soft", bounds=(None, 8), nodes=1)
    row = torch.tensor([14.0, 15, 90, 14]).double()
    assert 11 < model.repair(row).values[2] < 17


def test_bounds_that_hold_all_known_values_change_no_fill():
    x = punch(SHARED.relu())
    same(quick_fit(x, "soft", bounds=(0, None))(x), quick_fit(x, "soft")(x), 1e-9)


def test_the_papers_methods_do_not_collapse_onto_a_bound_beyond_the_known_values():
    t = torch.linspace(1, 10, 60).double()
    x = torch.stack([t, t.masked_fill(t < 4, torch.nan)], 1)
    same(conveyor.fit(x, "linear", 1, shrinkage=1e-6, bounds=(None, [None, 4]))(x)[:, 1], t, 0.1)


def test_a_marker_bounds_its_own_cells_and_the_flag_a_columns(command, tmp_path):
    truth = pd.DataFrame((0.7 * SHARED).exp().numpy(), columns=[*"abcd"]).round(2)
    frame = truth.astype(object)
    blank = truth.a.between(1.5, 1.8)
    frame["a"] = frame.a.mask(truth.a < 0.5, "<0.5").mask(truth.a > 3, ">3").mask(blank)
    frame["b"] = frame.b.mask(truth.b < 0.6)
    frame.to_csv(tmp_path / "t.csv", index=False)
    command(
        "fit",
        "t.csv",
        "-o",
        "m",
        "--missing=<0.5",
        "--missing=>3",
        "--bounds",
        "b=:0.6",
        "--effort",
        "fast",
    )
    command("fill", "t.csv", "--model", "m", "-o", "o.csv")
    filled = pd.read_csv(tmp_path / "o.csv")
    assert filled.a[truth.a < 0.5].between(0.1, 0.5, "neither").all()
    assert (filled.a[truth.a > 3] > 3).all()
    assert filled.a[blank].median() > 1
    assert np.abs(filled.b - truth.b)[truth.b < 0.6].mean() < np.abs(0.3 - truth.b)[truth.b < 0.6].mean()
    assert "Did you mean 'b'" in command("fill", "t.csv", "--bounds", "bb=0:", status=1).err


def test_a_bound_that_a_constant_column_lies_on_is_no_detection_limit():
    x = punch(torch.cat([SHARED, 0 * SHARED[:, :1]], 1))
    assert (quick_fit(x, "soft", bounds=([*[None] * 4, 0], None))(x)[:, 4] == 0).all()


def test_whole_numbers_stay_whole_and_reach_both_bounds(command, tmp_path):
    frame = pd.DataFrame((2 + 2 * SHARED).round().numpy(), columns=[*"abcd"])
    gaps = frame.a.between(1, 3) & (frame.index % 2 == 0)
    frame.assign(a=frame.a.mask(gaps)).to_csv(tmp_path / "t.csv", index=False, float_format="%.0f")
    command("fill", "t.csv", "--bounds", "a=1:3", "--draws", 1, "-o", "o.csv", "--effort", "fast")
    assert set(pd.read_csv(tmp_path / "o.csv").a[len(frame) :][gaps.to_numpy()]) == {1, 2, 3}


def test_a_total_is_kept_beside_a_marker(command, tmp_path):
    frame = pd.DataFrame((0.7 * SHARED[:, :3]).exp().numpy(), columns=[*"abc"]).round(2)
    frame["total"] = frame.sum(axis=1).round(2).mask(frame.index % 3 == 0)
    low = frame.c < 0.5
    frame.assign(c=frame.c.astype(object).mask(low, "<0.5")).to_csv(tmp_path / "t.csv", index=False)
    command("fill", "t.csv", "--missing=<0.5", "-o", "o.csv", "--effort", "fast")
    filled = pd.read_csv(tmp_path / "o.csv")
    assert (filled.a + filled.b + filled.c - filled.total).abs().max() < 1e-9
    assert (filled.c[low] < 0.5).all()
