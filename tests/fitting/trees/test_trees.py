import numpy as np
import pytest
import torch
from seeds import numpy_generator
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.tree import DecisionTreeRegressor
from support import error, normal, punch, same

import conveyor
from conveyor.core.batch import Batch
from conveyor.fitting.trees.binning import Bins
from conveyor.fitting.trees.boosting import boost
from conveyor.fitting.trees.flattening import VariableTrees, to_module
from conveyor.fitting.trees.grower import Grower
from conveyor.fitting.trees.losses import CrossEntropy, SquaredError
from conveyor.fitting.trees.out_of_fold import OutOfFold
from conveyor.fitting.trees.params import TreeParams
from conveyor.kernels.trees import grow

EXACT = TreeParams(
    max_leaves=9,
    max_depth=20,
    min_samples_leaf=3,
    learning_rate=1,
    l2_regularization=1e-9,
    max_features=1,
    subsample=1,
    max_trees=1,
    patience=4,
    min_gain_per_tree=0,
)


def binned(x, codes=None):
    """The bins of cells with NaN for a gap, whose fill is zero, and of one category if it is given."""
    n_rows, n_numbers = x.shape
    filled = np.nan_to_num(x).astype(np.float32)
    data = OutOfFold(filled, ~np.isnan(x), np.arange(n_rows), x, np.zeros(n_rows), [])
    bins = Bins(data, n_numbers, np.zeros((n_rows, 0)), [], 255)
    if codes is not None:
        bins.binned = np.c_[bins.binned, codes].astype(np.uint16)
        bins.sizes = np.r_[bins.sizes, codes.max() + 1]
    return bins


def grow_on_all_cells(bins, loss):
    everything = np.ones(len(bins.binned), bool)
    return Grower(bins.binned, bins, [~everything], EXACT, numpy_generator(0)).add_tree(loss, everything)


def one_tree(bins, y):
    """A regression tree, and its predictions."""
    loss = SquaredError(y, 0, EXACT)
    return grow_on_all_cells(bins, loss), y - loss.residuals


@pytest.mark.parametrize("n_levels", [0, 3, 12], ids=["number", "3 levels", "12 levels"])
@pytest.mark.parametrize("seed", range(4))
def test_the_kernel_grows_the_tree_that_numpy_does(seed, n_levels, monkeypatch):
    codes = numpy_generator(seed).integers(0, 9, 600)
    x = punch(normal(600, 3, seed=seed), 0.3 * (seed % 2), seed).numpy()
    y = np.isnan(x[:, 0]) + np.nan_to_num(x[:, 1]) + np.sin(codes)
    bins = binned(x, codes)

    def losses_after_a_tree():
        loss = SquaredError(y, 0, EXACT)
        if n_levels:
            loss = CrossEntropy(
                normal(600, n_levels).numpy(), y.argsort().argsort() * n_levels // 600, 0, EXACT
            )
        assert len(grow_on_all_cells(bins, loss).nodes) == 17
        return loss.losses(np.arange(600))

    by_kernel = losses_after_a_tree()
    monkeypatch.setattr("conveyor.fitting.trees.grower.kernels_available", lambda: False)
    monkeypatch.setattr(grow, "grow", None)
    np.testing.assert_allclose(losses_after_a_tree(), by_kernel, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_tree_is_as_good_as_scikit_learns_best_first_one(seed):
    rng = numpy_generator(seed)
    x = rng.integers(0, 30, (2000, 4)).astype(float)
    y = np.sin(x[:, 0] / 4) * (x[:, 1] > 11) + 0.3 * (x[:, 2] > 20) + 0.1 * rng.normal(size=2000)
    oracle = DecisionTreeRegressor(max_leaf_nodes=9, min_samples_leaf=3).fit(x, y).predict(x)
    assert np.std(y - one_tree(binned(x), y)[1]) == pytest.approx(np.std(y - oracle), rel=0.01)


def test_one_split_parts_any_set_of_levels():
    rng = numpy_generator(0)
    codes = rng.integers(0, 40, 900)
    chosen = rng.random(40) < 0.4
    tree, predicted = one_tree(binned(rng.normal(size=(900, 1)), codes), chosen[codes] * 1.0)
    assert np.abs(predicted - chosen[codes]).max() < 1e-6
    assert tree.nodes[0, 0] == 2


@pytest.mark.parametrize("seed", range(4))
def test_the_neurons_send_each_row_where_the_growing_did(seed):
    rng = numpy_generator(seed)
    x = punch(normal(400, 3, seed=seed), 0.3, seed)
    codes = rng.integers(0, 19, 400)
    y = (x[:, 0].isnan() * 2 + (x[:, 1] > 0.5) * x[:, 2].nan_to_num()).numpy() + np.sin(codes)
    bins = binned(x.numpy(), codes)
    tree, predicted = one_tree(bins, y)
    neurons = to_module([VariableTrees(0, slice(0, 1), [[tree]], error_ratio=1)], [0], bins, n_outputs=3)
    asked = (Batch.from_nan(x), torch.zeros_like(x), torch.from_numpy(codes[:, None]).double())
    for gradients in (False, True):
        with torch.set_grad_enabled(gradients):
            same(neurons(*asked)[:, 0], torch.from_numpy(predicted) * x[:, 0].isnan(), 1e-9)


def test_boosting_is_as_good_as_scikit_learns_and_leaves_noise_alone():
    rng = numpy_generator(0)
    x = punch(normal(4000, 5), 0.1).numpy()
    noise = 0.3 * rng.normal(size=4000)
    y = np.nan_to_num(np.sin(2 * x[:, 0]) + x[:, 1] * (x[:, 2] > 0)) + noise
    params = TreeParams(15, 8, 10, 0.1, 1, 1, 1, 200, 10, 0)
    bins = binned(x)
    held = np.arange(4000) >= 3000
    oracle = HistGradientBoostingRegressor(max_leaf_nodes=15, min_samples_leaf=10).fit(x[~held], y[~held])

    def boosted(target):
        return boost(Grower(bins.binned, bins, [held], params, rng), [SquaredError(target, 0, params)])

    assert boosted(y).squared_error < 1.05 * np.square(oracle.predict(x[held]) - y[held]).sum()
    # A tree may pass the validation by chance, but noise gets few of them.
    n_trees = [len(boosted(0.3 * rng.normal(size=4000)).bags[0]) for _ in range(5)]
    assert np.median(n_trees) == 0


def test_auto_keeps_trees_where_they_help_and_soft_stays_smooth():
    x = normal(2500, 5)
    x[:, 4] = ((x[:, 0] > 0) ^ (x[:, 1] > 0.5)) + 0.05 * x[:, 4]
    asked = x[2000:].index_fill(1, torch.tensor(4), torch.nan)
    auto, soft = (conveyor.fit(x[:2000], method, effort="fast") for method in ("auto", "soft"))
    assert error(auto(asked), asked, x[2000:]) < 0.7 * error(soft(asked), asked, x[2000:])
    assert 4 in auto.trees[0].target_features
    assert not soft.trees
    linear_tables = [normal(2000, 2, seed=seed) @ normal(2, 2, seed=9) for seed in range(5)]
    n_with_trees = sum(bool(conveyor.fit(table, effort="fast").trees) for table in linear_tables)
    assert n_with_trees <= 2
