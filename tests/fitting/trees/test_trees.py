import numpy as np
import pytest
import torch
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.tree import DecisionTreeRegressor
from support import error, normal, punch, same

import conveyor
from conveyor.fitting.trees.binning import Bins
from conveyor.fitting.trees.boosting import Grower, TreeParams, boost
from conveyor.fitting.trees.losses import SquaredError
from conveyor.fitting.trees.out_of_fold import OutOfFold
from conveyor.nn.base.batch import Batch
from conveyor.nn.trees.boosted import BoostedTrees

EXACT = TreeParams(
    leaves=9, depth=20, least=3, rate=1, ridge=1e-9, features=1, cells=1, rounds=1, patience=4, price=0
)


def binned(x, codes=None):
    """The bins of cells with NaN for a gap, whose fill is zero. A category has one more coordinate."""
    count, numbers = x.shape
    filled, known = np.nan_to_num(x).astype(np.float32), ~np.isnan(x)
    lessons = OutOfFold(filled, known, np.arange(count), x, np.zeros(count), [])
    bins = Bins(lessons, numbers, np.zeros((count, 0)), [], 255)
    if codes is not None:
        bins.cells, bins.sizes = (
            np.c_[bins.cells, codes].astype(np.uint16),
            np.r_[bins.sizes, codes.max() + 1],
        )
    return bins


def one_tree(bins, y, regime=EXACT):
    grower = Grower(bins.cells, bins, [np.zeros(len(y), bool)], regime, np.random.default_rng(0))
    tree = grower.add_tree(loss := SquaredError(y, 0, 1, regime.ridge), np.ones(len(y), bool))
    return tree, y - loss.left


@pytest.mark.parametrize("seed", range(4))
def test_a_tree_is_as_good_as_scikit_learns_best_first_one(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 30, (2000, 4)).astype(float)
    y = np.sin(x[:, 0] / 4) * (x[:, 1] > 11) + 0.3 * (x[:, 2] > 20) + 0.1 * rng.normal(size=2000)
    oracle = DecisionTreeRegressor(max_leaf_nodes=9, min_samples_leaf=3).fit(x, y).predict(x)
    assert np.std(y - one_tree(binned(x), y)[1]) == pytest.approx(np.std(y - oracle), rel=0.01)


def test_one_split_parts_any_set_of_levels():
    rng = np.random.default_rng(0)
    codes, chosen = rng.integers(0, 40, 900), rng.random(40) < 0.4
    tree, predicted = one_tree(binned(rng.normal(size=(900, 1)), codes), chosen[codes] * 1.0)
    assert np.abs(predicted - chosen[codes]).max() < 1e-6
    assert tree.nodes[0, 0] == 2


@pytest.mark.parametrize("seed", range(4))
def test_the_neurons_send_each_row_where_the_growing_did(seed):
    rng = np.random.default_rng(seed)
    x, codes = punch(normal(400, 3, seed=seed), 0.3, seed), rng.integers(0, 19, 400)
    y = (x[:, 0].isnan() * 2 + (x[:, 1] > 0.5) * x[:, 2].nan_to_num()).numpy() + np.sin(codes)
    tree, predicted = one_tree(bins := binned(x.numpy(), codes), y)
    flat = {name: torch.from_numpy(own) for name, own in bins.flattened([tree])._asdict().items()}
    gates, none = torch.zeros(1, dtype=torch.int32), torch.zeros(1).double()
    neurons = BoostedTrees(
        **flat, gates=gates, damping=none, error_left=none, coordinates=3, categories=1, depth=9
    )
    asked = (Batch.of(x), torch.zeros_like(x), torch.from_numpy(codes[:, None]).double())
    for gradients in (False, True):
        with torch.set_grad_enabled(gradients):
            same(neurons(*asked)[:, 0], torch.from_numpy(predicted) * x[:, 0].isnan(), 1e-9)


def test_boosting_is_as_good_as_scikit_learns_and_leaves_noise_alone():
    rng = np.random.default_rng(0)
    x, noise = punch(normal(4000, 5), 0.1).numpy(), 0.3 * rng.normal(size=4000)
    y = np.nan_to_num(np.sin(2 * x[:, 0]) + x[:, 1] * (x[:, 2] > 0)) + noise
    regime, bins, held = TreeParams(15, 8, 10, 0.1, 1, 1, 1, 200, 10, 0), binned(x), np.arange(4000) >= 3000
    oracle = HistGradientBoostingRegressor(max_leaf_nodes=15, min_samples_leaf=10).fit(x[~held], y[~held])

    def boosted(target):
        return boost(Grower(bins.cells, bins, [held], regime, rng), [SquaredError(target, 0, 0.1, 1)])

    assert boosted(y).squares < 1.05 * np.square(oracle.predict(x[held]) - y[held]).sum()
    assert boosted(noise).bags == [[]]


def test_auto_keeps_trees_where_they_help_and_soft_stays_smooth():
    x = normal(2500, 5)
    x[:, 4] = ((x[:, 0] > 0) ^ (x[:, 1] > 0.5)) + 0.05 * x[:, 4]
    asked = x[2000:].index_fill(1, torch.tensor(4), torch.nan)
    auto, soft = (conveyor.fit(x[:2000], method, effort="fast") for method in ("auto", "soft"))
    assert error(auto(asked), asked, x[2000:]) < 0.7 * error(soft(asked), asked, x[2000:])
    assert 4 in auto.trees[0].target_features
    assert not soft.trees
    assert not conveyor.fit(normal(2000, 2) @ normal(2, 2), effort="fast").trees
