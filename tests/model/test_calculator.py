"""What every method's model promises."""

import numpy as np
import pytest
import torch
from seeds import generator
from support import curve, error, fitted, normal, punch, quick_fit, same

import conveyor
from conveyor.model.uncertainty.scores.error_patterns import is_sentinel

TRUTH = curve(400, seed=7)
X = punch(TRUTH, seed=7)


def test_new_rows_are_filled_and_known_cells_kept_bit_for_bit(model, method):
    filled = model(X)
    assert error(filled, X, TRUTH) < (0.6 if method == "linear" else 0.4)
    assert torch.equal(filled[~X.isnan()], X[~X.isnan()])


def test_a_rows_result_does_not_depend_on_its_batch(model):
    for job in (model, model.reconstruct, model.encode, lambda x: model.repair(x).scores):
        same(torch.cat([job(row[None]) for row in X[:8]]), job(X)[:8], 1e-9)


@pytest.mark.parametrize("shape", [(5,), (0, 5), (2, 3, 5), (2, 0, 5)])
def test_any_leading_dimensions(model, shape):
    x = X.flatten()[: np.prod(shape)].reshape(shape)
    for result in (model(x), model.reconstruct(x), *model.interval(x), *model.repair(x)):
        assert result.shape == shape
    assert model.encode(x).shape[:-1] == shape[:-1]
    assert model.sample(x, 3).shape == (3, *shape)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_inputs_dtype_is_kept(model, dtype):
    exact = model(X)
    for x in (X, X.float()):
        filled = model.to(dtype)(x)
        assert filled.dtype == x.dtype
        same(filled.double() / TRUTH.std(0), exact / TRUTH.std(0), 2e-3)


def test_fills_stay_in_the_observed_range_even_far_from_the_data(model):
    x = torch.cat([X[:50] * 1e6, X[:50] * -1e30, torch.full((1, 5), torch.nan)])
    train = punch(curve(500)).numpy()
    for filled in (model(x), model.float()(x.float())):
        fills = filled.detach().masked_fill(~x.isnan(), torch.nan).numpy()
        assert filled.isfinite().all()
        assert (np.nanmin(fills, 0) >= np.nanmin(train, 0) - 1e-4).all()
        assert (np.nanmax(fills, 0) <= np.nanmax(train, 0) + 1e-4).all()


def test_intervals_cover_as_they_say(model):
    for level in (0.6, 0.9):
        low, high = model.interval(X, level)
        assert ((low <= TRUTH) & (high >= TRUTH))[X.isnan()].double().mean() == pytest.approx(
            level, abs=0.08
        )
        assert ((low <= model(X)) & (model(X) <= high)).all()


@pytest.mark.parametrize("method", ["linear", "soft"])
def test_draws_keep_the_dependence_between_a_rows_gaps(method):
    base = normal(600, 3)
    x = torch.cat([base, base[:, :1] + 0.2 * normal(600, 1, seed=1)], 1)
    model = quick_fit(x, method, factors=3)
    row = torch.tensor([torch.nan, 0.5, -1, torch.nan]).double()
    draws = model.sample(row, 1000, generator()).detach()
    same(draws, model.sample(row, 1000, generator()))
    assert torch.corrcoef(draws[:, [0, 3]].T)[0, 1] > 0.9
    assert (draws[:, 1] == 0.5).all()


def test_repair_finds_a_wrong_cell_and_spares_its_neighbours(model, method):
    dirty = punch(TRUTH, 0.05, seed=3)
    spoiled = torch.zeros_like(TRUTH, dtype=torch.bool)
    spoiled[::10, 4] = True
    dirty[spoiled] = TRUTH[spoiled] + 3 * TRUTH[:, 4].std()
    values, flags, scores = model.repair(dirty, false_alarms=0.01)
    assert flags[spoiled].double().mean() > 0.85
    assert flags[~spoiled].double().mean() < 0.04
    assert error(values, TRUTH.masked_fill(spoiled, torch.nan), TRUTH) < 1
    untouched = ~flags & ~dirty.isnan()
    assert torch.equal(values[untouched], dirty[untouched])
    assert (scores[dirty.isnan()] == 0).all()


def test_by_default_only_what_is_very_probably_wrong_is_replaced(model, method):
    dirty = TRUTH.clone()
    dirty[::10, 4] += (3 if method in ("soft", "auto") else 10) * TRUTH[:, 4].std()
    flags = model.repair(dirty).flags
    assert flags[::10, 4].double().mean() > 0.85
    assert flags[dirty == TRUTH].double().mean() < 0.004


@pytest.mark.parametrize("rate", [0.02, 0.1])
def test_false_alarms_are_as_asked(rate):
    flags = fitted("soft").repair(X, rate).flags
    assert flags[~X.isnan()].double().mean() == pytest.approx(rate, rel=0.5)


def test_more_factors_reconstruct_better():
    model = fitted("quasilinear")
    one, two = (((model.reconstruct(TRUTH, k) - TRUTH) / TRUTH.std(0)).square().mean() for k in (1, 2))
    assert two < one < 0.1


def test_the_summary_tells_the_choice_and_the_errors():
    model = fitted("auto")
    assert "mixture of" in model.summary()
    truth = curve(5000, seed=8)
    x = punch(truth, seed=8)
    actual = ((model(x) - truth).square().sum(0) / x.isnan().sum(0)).sqrt()
    assert ((model.expected_error / actual).log().abs() < 1).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m(X[:, :4]), "rows of 5 columns"),
        (lambda m: m(torch.tensor([[0, 0, torch.inf, 0, 0]])), "infinity in row 0, column 2"),
        (lambda m: m([["a"] * 5]), "ConveyorImputer"),
        (lambda m: m.reconstruct(X, 3), "from 1 to the model's 2"),
        (lambda m: m.interval(X, 90), "between 0 and 1"),
        (lambda m: m.sample(X, 0), "at least 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted("linear"))


def test_an_empty_calculator_says_so():
    with pytest.raises(RuntimeError, match="load a state_dict"):
        conveyor.Calculator()(X)


def test_draws_scatter_as_much_as_the_truth_does():
    variances = []
    # A model draws from a small pool of its residuals, so the variance of one model is itself noisy.
    for seed in range(8):
        x = normal(1500, 2, seed=seed) @ torch.tensor([[1, 0.8], [0, 0.6]]).double()
        model = conveyor.fit(x, "soft", nodes=1, warp=False, shrinkage=0, effort="thorough")
        draws = model.sample(x[:300].index_fill(1, torch.tensor(1), torch.nan), 20, generator(seed))
        variances.append(draws[..., 1].var(0).mean())
    assert torch.stack(variances).mean().item() == pytest.approx(0.6**2, rel=0.08)


def test_a_stack_gives_the_same_with_and_without_gradients():
    x = torch.cat([X, 50 * X[:20], torch.full((1, 5), torch.nan)])
    for options in ({"method": "linear"}, {"method": "quasilinear", "converters": "spline"}, {}):
        model = conveyor.fit(X, **{"method": "quasilinear", "factors": 4, "shrinkage": 0.01} | options)
        with torch.no_grad():
            fused = model.reconstruct(x)
        same(fused, model.reconstruct(x), 1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nines_are_codes_and_round_numbers_are_not(dtype):
    assert is_sentinel(torch.tensor([-1, -9, -9.99, 99, -999, 999.9, 9999, 999_999], dtype=dtype)).all()
    assert not is_sentinel(
        torch.tensor([0, 1, 9, 9.5, 98, 100, 1e4, -1e5, 1e6, 999_999.94, 1e9], dtype=dtype)
    ).any()
