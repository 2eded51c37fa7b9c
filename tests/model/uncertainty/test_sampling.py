import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from seeds import generator, numpy_generator
from support import ORCHARD, normal, punch, quick_fit

from conveyor import ConveyorImputer


def test_draws_look_like_their_columns():
    base = normal(2500, 1) + 0.7 * normal(2500, 4, seed=1)
    truth = torch.stack([base[:, 0], base[:, 1].relu(), (2 * base[:, 2]).round() / 2, base[:, 3].exp()], 1)
    x = punch(truth, 0.3)
    drawn = quick_fit(x, "auto", effort="balanced", nodes=4).sample(x, 1, generator())[0]
    gaps = x.isnan()
    _, zeros, grid, skewed = (column[gap] for column, gap in zip(drawn.T, gaps.T, strict=True))
    assert (zeros == 0).double().mean() == pytest.approx(0.5, abs=0.08)
    assert (grid % 0.5 == 0).double().mean() > 0.97
    assert scipy.stats.ks_2samp(skewed, truth[:, 3]).pvalue > 0.01
    ranks = [scipy.stats.spearmanr(table).statistic for table in (drawn, truth)]
    assert np.abs(ranks[0] - ranks[1]).max() < 0.07


def test_the_draws_means_vary_as_a_bayesian_regressions_do():
    x = normal(60, 2) @ torch.tensor([[1, 0.8], [0, 0.6]]).double()
    model = quick_fit(x, "soft", effort="balanced", nodes=1, warp=False)
    asked = normal(1000, 2, seed=1).index_fill(1, torch.tensor(1), torch.nan)
    means = model.sample(asked, 150, generator())[..., 1].mean(1)
    # Without the model's uncertainty, it would be 0.6 / √1000 = 0.02.
    assert means.std().item() == pytest.approx(0.6 / 60**0.5, rel=0.35)


def test_the_command_writes_mices_long_table(command, tmp_path):
    command("fill", ORCHARD, "--draws", 3, "-o", "long.csv", "--effort", "fast")
    long = pd.read_csv(tmp_path / "long.csv")
    original = pd.read_csv(ORCHARD)
    assert list(long) == [".imp", *original]
    zero, *draws = (
        imputation.drop(columns=".imp").reset_index(drop=True) for _, imputation in long.groupby(".imp")
    )
    pd.testing.assert_frame_equal(zero, original)
    assert len(draws) == 3
    assert not draws[0].equals(draws[1])
    for draw in draws:
        assert draw.notna().all(axis=None)
        pd.testing.assert_frame_equal(draw.mask(original.isna()), original)
    assert "already" in command("fill", "long.csv", "--draws", 2, status=1).err


@pytest.mark.parametrize("method", ["auto", "linear"])
def test_a_rare_value_is_drawn_about_as_often_as_it_occurs(method):
    rng = numpy_generator(0)
    size = rng.normal(size=(1500, 2)) @ [[1, 1], [0, 1]]
    is_rare = np.arange(1500) % 50 == 0
    truth = np.c_[
        size, is_rare * rng.lognormal(3, 0.5, 1500), np.roll(is_rare, 1) * rng.integers(1, 4, 1500)
    ]
    x = np.where(rng.random(truth.shape) < 0.2, np.nan, truth)
    draws = np.array(ConveyorImputer(method).fit(x).sample(x, 10, seed=0))
    for j in (2, 3):
        assert 0.007 < np.mean(draws[:, np.isnan(x[:, j]), j] != 0) < 0.04
