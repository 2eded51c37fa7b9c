import pandas as pd
import pytest
import torch
from seeds import numpy_generator
from support import normal, punch, quick_fit, same

from conveyor import ConveyorImputer


def findings(frame):
    model = quick_fit(punch(torch.tensor(frame.to_numpy(float)), 0.1), "soft", names=list(frame))
    return [finding.split(",")[0] for finding in model.notes["findings"]]


def test_relations_are_found_and_named():
    rng = numpy_generator(0)
    frame = pd.DataFrame(100 * rng.dirichlet([3, 2, 4], 300), columns=["sand", "silt", "clay"]).round(1)
    frame = frame.assign(celsius=rng.normal(15, 8, 300).round(1), other=rng.random(300))
    frame["fahrenheit"] = 1.8 * frame.celsius + 32
    shares, degrees = sorted(findings(frame), key=lambda text: "celsius" in text)
    assert shares == "sand + silt + clay = 100"
    assert degrees in ("fahrenheit = 1.8 × celsius + 32", "1.8 × celsius + 32 = fahrenheit")


def test_a_few_typos_do_not_hide_a_relation():
    frame = pd.DataFrame(numpy_generator(0).integers(0, 90, (600, 2)), columns=["a", "b"])
    frame["total"] = frame.a + frame.b
    frame.loc[[5, 77], "total"] += 50
    assert findings(frame) == ["total = a + b"]


@pytest.mark.parametrize("period", [360, 1440])
def test_a_sum_that_wraps_around_in_a_few_rows_is_no_relation(period):
    rng = numpy_generator(0)
    frame = pd.DataFrame({"start": rng.integers(0, period - 40, 1500), "step": rng.integers(0, 40, 1500)})
    frame.loc[:7, ["start", "step"]] = [period - 5, 20]
    assert findings(frame.assign(end=frame.start + frame.step)) == ["end = start + step"]
    assert findings(frame.assign(end=(frame.start + frame.step) % period)) == []


@pytest.mark.parametrize("noise", [0.01, 1])
def test_what_only_nearly_holds_is_no_relation(noise):
    x = normal(300, 3).numpy()
    x[:, 2] = x[:, 0] + x[:, 1] + noise * x[:, 2]
    assert findings(pd.DataFrame(x, columns=[*"abc"])) == []


@pytest.mark.parametrize("seed", range(3))
def test_two_relations_that_share_columns_both_hold_for_any_gaps(seed):
    a, b, c = normal(300, 3, seed=seed).T
    x = torch.stack([a, b, c, a + b, a + b - 2 * c], 1)
    filled = quick_fit(punch(x, 0.1), "soft")(punch(x, 0.5, seed + 1))
    same(filled[:, 3:], torch.stack([filled[:, :2].sum(1), filled[:, 3] - 2 * filled[:, 2]], 1), 1e-8)


@pytest.mark.parametrize("places", [0, 2])
def test_a_files_rows_add_up_after_rounding_and_no_part_is_negative(command, tmp_path, places):
    rng = numpy_generator(places)
    frame = pd.DataFrame(rng.gamma(1, [30, 5, 1], (300, 3)).round(places), columns=[*"abc"])
    frame["total"] = frame.sum(axis=1).round(places)
    gappy = frame.mask(rng.random(frame.shape) < 0.3).dropna(how="all")
    gappy.to_csv(tmp_path / "t.csv", index=False, float_format=f"%.{places}f")
    assert "total = a + b + c" in command("fill", "t.csv", "-o", "o.csv", "--effort", "fast").err
    draws = ConveyorImputer(effort="fast").fit(gappy).sample(gappy, 2, seed=0)
    written = pd.read_csv(tmp_path / "o.csv")
    for filled in (written, *draws):
        assert (filled.a + filled.b + filled.c - filled.total).abs().max() < 1e-9
        assert filled.min(axis=None) > -1e-9
    assert written.equals(written.round(places))


def test_a_relation_that_only_a_few_whole_rows_keep_is_none():
    x = normal(300, 4)
    x[:, 2] = x[:, 0] + x[:, 1] + 0.05 * x[:, 2] * (torch.arange(300) >= 40)
    x[40:, 3] = torch.nan
    assert quick_fit(x, "soft").relations is None


def test_an_interval_holds_a_cell_that_a_relation_settles_but_for_rounding():
    x = (normal(300, 1) * torch.tensor([1, 3])).round(decimals=3)
    low, high = quick_fit(x, "soft").interval(x.index_fill(1, torch.tensor(1), torch.nan))
    assert ((low <= x) & (x <= high))[:, 1].double().mean() > 0.97
    assert (high - low).max() < 0.005


@pytest.mark.parametrize("bounds", [None, (0, torch.inf)])
def test_a_relation_that_a_row_meets_bears_its_cells_out_within_the_known_range(bounds):
    parts = (normal(300, 1) + 0.1 * normal(300, 2, seed=1) + 5).round(decimals=2)
    model = quick_fit(torch.cat([parts, parts.sum(1, True)], 1), "soft", bounds=bounds)
    rows = torch.tensor([[4, 6, 10], [4, 6, 11], [4, 6, torch.nan], [500, 5, 505]]).double()
    assert model.repair(rows).flags.any(1).tolist() == [False, True, True, True]


def test_a_long_relation_needs_round_coefficients():
    frame = pd.DataFrame(normal(300, 5).numpy(), columns=[*"abcde"])
    weighted = frame.assign(mark=frame @ [0.1, 0.15, 0.2, 0.25, 0.3])
    arbitrary = frame.assign(mark=frame @ numpy_generator(0).uniform(0.1, 0.3, 5))
    assert len(findings(weighted)) == 1
    assert findings(arbitrary) == []
