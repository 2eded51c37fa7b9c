"""Tables of many columns, which get factor analysis."""

import warnings

import numpy as np
import pytest
import torch
from scipy.sparse.csgraph import connected_components
from seeds import generator
from support import error, normal, punch, same
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import conveyor

# Fills may leave the observed range, as those of the references do.
UNBOUNDED = (-torch.inf, torch.inf)


def planted(rows, strengths, columns, noise):
    """Factors of these strengths with noise, and the loadings."""
    loadings = strengths[:, None] * normal(len(strengths), columns, seed=1)
    return normal(rows, len(strengths)) @ loadings + noise * normal(rows, columns, seed=2), loadings


def test_fills_are_nearly_those_of_the_planted_covariance():
    truth, loadings = planted(200, torch.ones(4).double(), 300, noise=0.2)
    x = punch(truth)
    model = conveyor.fit(x, bounds=UNBOUNDED, effort="fast")
    covariance = loadings.T @ loadings + 0.2**2 * torch.eye(300)
    best = torch.stack(
        [
            covariance[:, known] @ torch.linalg.solve(covariance[known][:, known], row[known])
            for row, known in zip(x, x == x, strict=True)
        ]
    )
    assert "rank" in model.notes["choice"]
    assert error(model(x), x, truth) < 1.1 * error(best, x, truth)


def test_weak_factors_count_nearly_as_in_the_best_soft_thresholded_svd():
    truth, _ = planted(80, 1 / torch.arange(1, 61).double() ** 0.7, 400, noise=0.1)
    x = punch(truth)
    errors = []
    filled = x.nan_to_num()
    for threshold in 2.0 ** torch.arange(5, -2, -1):
        for _ in range(20):
            left, values, right = torch.linalg.svd(filled, full_matrices=False)
            filled = x.where(x == x, left * (values - threshold).relu() @ right)
        errors.append(error(filled, x, truth))
    assert error(conveyor.fit(x, bounds=UNBOUNDED)(x), x, truth) < 1.1 * min(errors)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_smooth_spectra_are_filled_closely(dtype):
    wavelengths = torch.linspace(0, 1, 90).double()
    peaks = (-((wavelengths - torch.linspace(0, 1, 12)[:, None]) / 0.15).square()).exp()
    truth = (3 + normal(200, 12) @ peaks).round(decimals=5).to(dtype)
    x = punch(truth, 0.1)
    model = conveyor.fit(x, bounds=UNBOUNDED)
    assert error(model(x), x, truth) < 0.005


def test_trees_are_grown_in_a_wide_table_only_if_a_probe_shows_a_gain(monkeypatch):
    monkeypatch.setattr("conveyor.fitting.base.config._MAX_FULL_WIDTH", 10)
    smooth, _ = planted(1500, torch.ones(3).double(), 16, noise=0.3)
    stepped = smooth.clone()
    stepped[:, 8:] = 3.0 * (smooth[:, :8].abs() > 1) + 0.1 * normal(1500, 8)
    assert not conveyor.fit(smooth, effort="fast").trees
    assert conveyor.fit(stepped, effort="fast").trees


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for leaf in tree_leaves(result):
            if isinstance(leaf, torch.Tensor):
                self.size = max(self.size, leaf.untyped_storage().nbytes() // leaf.element_size())
        return result


def test_no_tensor_of_the_fit_has_a_number_for_each_pair_of_columns():
    x = punch(planted(12, torch.ones(2).double(), 3000, noise=0.3)[0])
    with LargestTensor() as largest:
        conveyor.fit(x, effort="fast")(x)
    assert x.numel() <= largest.size < 3000**2 / 4


@pytest.mark.parametrize("seed", range(5))
def test_unconnected_blocks_are_those_of_the_graph_of_columns(seed):
    pairs = torch.randint(30, (22, 2), generator=generator(seed)).repeat(3, 1)
    x = normal(66, 30).where(torch.zeros(66, 30).scatter(1, pairs, 1) > 0, torch.nan)
    known = (x == x).numpy()
    _, labels = connected_components(known.T @ known)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        conveyor.fit(x, "linear", 1, shrinkage=0.1)
    blocks = [np.flatnonzero(labels == label).tolist() for label in dict.fromkeys(labels[known.any(0)])]
    assert f"columns: {', '.join(map(str, blocks))}." in str([str(warning.message) for warning in caught])


def test_a_row_is_filled_alike_alone_and_among_others():
    x = punch(planted(60, torch.ones(3).double(), 100, noise=0.2)[0])
    model = conveyor.fit(x, effort="fast")
    x[0] = torch.nan
    same(torch.cat([model(row[None]) for row in x[:5]]), model(x)[:5], 1e-9)
