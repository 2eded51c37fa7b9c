from itertools import islice, pairwise

import pytest
import torch
from support import error, normal, punch, rows_of, same

import conveyor
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.paper.linear import line_steps, until_converged
from conveyor.nn.neuron import positions_of

TABLE = normal(60, 6) * torch.tensor([5, 3, 2, 1, 0.5, 0.2]) @ normal(6, 6, seed=1) + 4


@pytest.mark.parametrize("offset", [True, False])
@pytest.mark.parametrize(("factors", "dimensions"), [(1, 1), (3, 1), (2, 2), (1, 3), (1, 5)])
def test_without_gaps_it_is_the_truncated_svd(factors, dimensions, offset):
    model = conveyor.fit(
        TABLE, "linear", factors, scale=1, shrinkage=0, dimensions=dimensions, offset=offset
    )
    mean = TABLE.mean(0) * offset
    rank = factors * dimensions
    u, s, v = torch.linalg.svd(TABLE - mean, full_matrices=False)
    same(model.reconstruct(TABLE), u[:, :rank] * s[:rank] @ v[:rank] + mean, 1e-7)
    assert model.encode(TABLE).shape == (60, rank)


@pytest.mark.parametrize("shrinkage", [0, 0.1])
@pytest.mark.parametrize("dimensions", [1, 2])
def test_each_update_lowers_the_functional(dimensions, shrinkage):
    x = punch(TABLE, 0.3)
    values = []
    for neuron, reported in islice(
        line_steps(rows_of(x), NeuronOptions(dimensions=dimensions), shrinkage), 8
    ):
        batch = rows_of(x).blocks[0]
        values.append(
            (
                (x - neuron(x)).square().nansum() + shrinkage * positions_of(neuron, batch).square().sum()
            ).item()
        )
        assert reported == pytest.approx(values[-1])
    assert all(after <= before + 1e-9 for before, after in pairwise(values))
    assert values[-1] < values[0]


@pytest.mark.parametrize(
    ("options", "last"), [(NeuronOptions(tolerance=0.2), 3), (NeuronOptions(tolerance=0, target=30), 2)]
)
def test_both_halting_rules(options, last):
    assert until_converged(enumerate([100, 50, 25, 24, 23.9, 23.9]), options) == last


def test_a_planted_plane_is_recovered_with_the_fewest_factors():
    # The loadings point all around the plane, so that any few known cells place a row.
    angles = torch.arange(12).double()
    truth = normal(1000, 2) @ torch.stack([angles.cos(), angles.sin()]) + 0.03 * normal(1000, 12, seed=2)
    x = punch(truth)
    model = conveyor.fit(x, "linear", dimensions=2)
    assert model.factors == 1
    assert error(model(x), x, truth.clamp(*model.columns.observed_range)) < 0.05


def test_refitting_on_the_filled_table_makes_the_factors_orthogonal():
    def overlap(orthogonalise):
        model = conveyor.fit(punch(TABLE, 0.3), "linear", 3, shrinkage=0, orthogonalise=orthogonalise)
        axes = torch.cat([neuron.summator.weights for neuron in model.blend.conveyors[0].neurons])
        return (axes @ axes.T - torch.eye(3)).abs().max()

    assert overlap(True) < 1e-8 < 1e-3 < overlap(False)


def test_bounds_enter_the_projection():
    t = normal(100, 1)
    model = conveyor.fit(
        t.repeat(1, 3), "linear", 1, scale=1, shrinkage=0, bounds=(None, [None, 1.0, None])
    )
    # The second cell stops at 1. The line's nearest point to (3, 1, ·) is 2, where a clip leaves 3.
    same(model(torch.tensor([3, torch.nan, torch.nan]).double()), torch.tensor([3.0, 1, 2]).double(), 1e-6)
