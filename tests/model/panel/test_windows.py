"""Models of windows (batch, time, n)."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest
import torch
from support import error, normal, punch, quick_fit, same

import conveyor
from conveyor.core.batch import Batch
from conveyor.exceptions import DataError, OptionError
from conveyor.fitting.panel.windows import WindowReader
from conveyor.model.panel.index import PanelIndex, SortedPanel
from conveyor.model.panel.smoother import PanelSmoother


def series(n_windows, length=16, seed=0):
    """Windows of four columns that mix two smooth signals, and one column of noise."""
    phases = 3 * normal(n_windows, 1, 2, seed=seed)
    signals = (phases + torch.arange(length)[:, None] * torch.tensor([0.25, 0.4])).sin()
    mixing = torch.tensor([[1.0, 0.5, 0, 1, 0], [0, 1, 1, -1, 0]]).double()
    noise = normal(n_windows, length, 5, seed=seed + 1) * torch.tensor([0.05, 0.05, 0.05, 0.05, 1])
    return signals @ mixing + noise + torch.tensor([0, 10, 0, 100, 0])


def with_lost_cells_and_rows(truth, seed=0):
    is_lost = punch(truth[..., :1], 0.1, seed + 1).isnan()
    return punch(truth, 0.2, seed).masked_fill(is_lost, torch.nan)


@functools.cache
def _fitted(past_only):
    return quick_fit(with_lost_cells_and_rows(series(120)), "soft", sequences=True, past_only=past_only)


def fitted(past_only=False):
    return copy.deepcopy(_fitted(past_only))


TRUTH = series(60, seed=7)
X = with_lost_cells_and_rows(TRUTH, seed=7)


def error_of_signals(filled):
    return error(*(each[..., :4].flatten(0, 1) for each in (filled, X, TRUTH)))


@pytest.mark.parametrize("past_only", [False, True])
@pytest.mark.parametrize(("length", "gap_share"), [(1, 0.3), (2, 0.3), (9, 0.0), (23, 0.3), (23, 0.85)])
def test_the_features_are_those_of_a_panel(past_only, length, gap_share):
    smoother = fitted(past_only).smoother
    windows = Batch.from_nan(punch(normal(11, length, 5), gap_share))
    index = PanelIndex(np.arange(11).repeat(length), np.tile(np.arange(length, dtype=float), 11))
    rows = Batch(windows.values.flatten(0, 1), windows.known.flatten(0, 1))
    of_panel = PanelSmoother.features_of(
        smoother, rows, SortedPanel(index, 1.0, past_only), torch.arange(5)
    )
    same(smoother.window_features(windows), of_panel, 1e-9)


def test_it_beats_interpolation_and_a_model_of_rows():
    interpolated = np.stack(
        [pd.DataFrame(window).interpolate(limit_direction="both") for window in X.numpy()]
    )
    of_rows = quick_fit(with_lost_cells_and_rows(series(120)).flatten(0, 1), "soft")
    own = error_of_signals(fitted()(X))
    assert own < 0.8 * error_of_signals(torch.from_numpy(interpolated))
    assert own < 0.6 * error_of_signals(of_rows(X))


def test_the_expected_error_and_the_intervals_are_those_of_windows():
    model = fitted()
    low, high = model.interval(X)
    assert 0.82 < ((low <= TRUTH) & (high >= TRUTH))[X.isnan()].double().mean() < 0.97
    expected = (model.expected_error / model.deviation)[:4].square().mean().sqrt()
    assert 0.6 < expected / error_of_signals(model(X)) < 1.6


def test_repair_finds_a_spike_by_its_neighbours_in_time():
    dirty = TRUTH.clone()
    # The row agrees with itself, so only the window can tell.
    dirty[:, 8, :] = torch.nan
    dirty[:, 8, 0] = TRUTH[:, 8, 0] - 1.2 * TRUTH[:, 8, 0].sign()
    repair = fitted().repair(dirty, false_alarms=0.01)
    assert repair.flags[:, 8, 0].double().mean() > 0.8
    assert (repair.values - TRUTH)[:, 8, 0].abs().median() < 0.2
    assert fitted().sample(X, 2).shape == (2, *X.shape)


@pytest.mark.parametrize("with_gradients", [False, True])
def test_with_past_only_no_later_row_matters(with_gradients):
    changed = X.clone()
    changed[:, 9:] = punch(series(60, seed=3), 0.5)[:, 9:]
    with torch.set_grad_enabled(with_gradients):
        model = fitted(past_only=True)
        same(model(changed)[:, :9], model(X)[:, :9], 1e-10)
        same(model(X[:, :9]), model(X)[:, :9], 1e-10)
        assert not torch.allclose(fitted()(changed)[:, :9], fitted()(X)[:, :9])


def test_gradients_reach_the_neighbours():
    model = fitted()
    known = ~X[:1, :6].isnan()
    x = TRUTH[:1, :6].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda values: model(values, known=known), x, atol=1e-4)

    known = torch.ones(1, 6, 5, dtype=torch.bool)
    known[0, 3] = False
    (gradient,) = torch.autograd.grad(model(x, known=known)[0, 3, 0], x)
    assert gradient[0, [2, 4], 0].min() > 0.1


def test_windows_stay_whole_on_every_way(tmp_path):
    model = fitted().requires_grad_(False)
    expected = model(X)
    conveyor.save(model, tmp_path / "model")
    same(conveyor.load(tmp_path / "model").requires_grad_(False)(X), expected)
    same(model(X.unflatten(0, (6, 10))).flatten(0, 1), expected, 1e-10)
    same(torch.vmap(model)(X[:5]), expected[:5], 1e-8)
    same(
        conveyor.fill_batches(model, X, devices=["cpu"] * 2, batch_size=40, pipeline=True), expected, 1e-10
    )
    same(torch.compile(model, backend="aot_eager", fullgraph=True)(X[:4]), expected[:4], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
def test_an_export_takes_any_batch_and_length(tmp_path, suffix):
    import onnxruntime

    model = quick_fit(with_lost_cells_and_rows(series(60)).float(), "linear", sequences=True)
    path = tmp_path / f"model{suffix}"
    conveyor.export(model, path)
    x = X[:3, :7].float()
    if suffix == ".pt2":
        filled = torch.export.load(path).module()(x)
    else:
        filled = torch.from_numpy(onnxruntime.InferenceSession(path).run(None, {"x": x.numpy()})[0])
    same(filled, model(x).detach(), 1e-4)


def rows_read(x):
    return torch.cat([chunk.x for chunk in WindowReader(x, past_only=False).chunks()])


def test_sliding_windows_give_each_row_once_but_flags_are_all_kept():
    long_series = punch(normal(400, 3))
    sliding = long_series.unfold(0, 20, 1).mT
    assert len(rows_read(sliding)) < 1.2 * len(long_series)
    assert len(rows_read(iter(sliding.split(100)))) == len(rows_read(sliding))
    # The first small batch cannot yet tell overlaps from chance.
    assert len(rows_read(iter(sliding.split(50)))) < 50 * 20 + 1.2 * len(long_series)
    assert len(rows_read(long_series.view(20, 20, 3))) == 400
    assert len(rows_read((normal(50, 20, 2) > 0).double())) == 1000


def test_days_that_share_an_outage_do_not_count_as_overlapping():
    hours = torch.arange(24.0, dtype=torch.float64).expand(30, 24)[..., None]
    days = torch.cat([normal(30, 24, 2), hours], 2)
    days[:, :5, :2] = torch.nan
    days[:, -5:, :2] = 0
    assert sum(len(chunk.x) for chunk in WindowReader(days, past_only=False).chunks()) == 30 * 24


def test_a_stream_of_batches_gives_the_same_model():
    windows = with_lost_cells_and_rows(series(60))
    whole, streamed = (quick_fit(x, "linear", sequences=True) for x in (windows, iter(windows.split(25))))
    same(streamed(X), whole(X), 1e-6)


def test_what_does_not_fit_windows_is_refused_with_advice(tmp_path):
    with pytest.raises(DataError, match="add sequences=True"):
        conveyor.fit(X)
    with pytest.raises(DataError, match=r"One series is x\[None\]"):
        conveyor.fit(X[0], sequences=True)
    with pytest.raises(OptionError, match="past_only goes with it"):
        conveyor.fit(X[0], past_only=True)
    with pytest.raises(DataError, match="window of one"):
        fitted()(X[0, 0])
    with pytest.raises(OptionError, match="takes only windows"):
        conveyor.calibrate(fitted(), X)
    conveyor.save(fitted(), tmp_path / "model")
    with pytest.raises(OptionError, match="group and its time"):
        conveyor.ConveyorImputer.load(tmp_path / "model")
