"""Quasilinear neurons and self-organising curves."""

from itertools import islice, pairwise

import numpy as np
import pytest
import torch
from scipy.interpolate import make_lsq_spline
from seeds import generator
from support import curve, error, normal, punch, rows_of, same

import conveyor
from conveyor.core.batch import Batch
from conveyor.fitting.base.elastic import Elasticity
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.paper.linear import line_steps
from conveyor.fitting.paper.quasilinear import fit_quasilinear, roughness
from conveyor.fitting.paper.soc import elastic_steps, refine
from conveyor.nn.neuron import points_of, positions_of
from conveyor.nn.paper.bases import Carleman, Polynomial, Spline

STANDARD = (curve(200) - curve(200).mean(0)) / curve(200).std(0)


def bent(x, options):
    with torch.no_grad():
        return fit_quasilinear(rows_of(x), next(line_steps(rows_of(x), options, 0))[0], options)


def test_unsmoothed_spline_converters_are_scipys_least_squares_spline():
    neuron = bent(STANDARD, NeuronOptions(converters="spline", nodes=8, smoothing=0))
    batch = Batch.from_nan(STANDARD)
    converters = neuron.converters
    t, order = (
        ((positions_of(neuron, batch) - converters.middle) / converters.radius)[:, 0]
        .detach()
        .clamp(-1, 1)
        .sort()
    )
    knots = np.r_[[-1] * 3, np.linspace(-1, 1, 6), [1] * 3]
    np.testing.assert_allclose(
        points_of(neuron, batch).detach()[order], make_lsq_spline(t, STANDARD[order], knots)(t), atol=1e-6
    )


@pytest.mark.parametrize("converters", ["carleman", "polynomial", "spline"])
def test_the_converters_minimise_their_functional(converters):
    x = punch(STANDARD)
    neuron = bent(x, NeuronOptions(converters=converters, smoothing=0.5))
    batch = Batch.from_nan(x)
    f = neuron.converters.coefficients
    penalty = 0.5 * (f * (roughness(neuron.converters.basis, 1) @ f)).sum()
    (gradient,) = torch.autograd.grad(
        batch.minus(points_of(neuron, batch)).values.square().sum() + penalty, f
    )
    assert gradient.abs().max() < 1e-6 < penalty


@pytest.mark.parametrize("basis", [Carleman.uniform(5), Polynomial(4), Spline(6)], ids=type)
def test_roughness_is_the_integral_of_the_squared_second_derivative(basis):
    f = normal(basis.size)
    t = torch.linspace(
        1e-7 - basis.penalty_radius, basis.penalty_radius - 1e-7, 20001, dtype=torch.float64
    ).requires_grad_()
    (first,) = torch.autograd.grad((f @ basis(t)).sum(), t, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), t)
    assert f @ roughness(basis, 1) @ f == pytest.approx(
        torch.trapezoid(second.square(), t).item(), rel=1e-3
    )


@pytest.mark.parametrize("extrapolation", ["tangent", "carleman"])
@pytest.mark.parametrize("converters", ["polynomial", "spline"])
def test_every_kind_of_converter_beats_the_line(converters, extrapolation):
    truth = curve(3000)
    x = punch(truth)
    line = conveyor.fit(x, "linear", 1, shrinkage=0.01)
    model = conveyor.fit(
        x, "quasilinear", 1, shrinkage=0.01, converters=converters, extrapolation=extrapolation
    )
    assert error(model(x), x, truth) < 0.7 * error(line(x), x, truth)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_principal_surface_follows_a_planted_one(dimensions):
    t = 2 * torch.rand(800, dimensions, generator=generator(), dtype=torch.float64) - 1
    x = torch.cat([3 * t, t[:, :1] * t[:, -1:]], 1)
    model = conveyor.fit(x, "quasilinear", 1, scale=1, shrinkage=0, dimensions=dimensions)
    assert (model.reconstruct(x) - x)[:, -1].std() < 0.3 * x[:, -1].std()


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("count", [4, 9])
def test_the_banded_solve_is_stationary(count, closed):
    weights = normal(count, 3).square()
    sums = normal(count, 3, seed=1)
    y = Elasticity(0.7, 0.2, closed).solve(weights, sums).requires_grad_()
    ((weights * y.square() - 2 * sums * y).sum() + Elasticity(0.7, 0.2, closed).energy(y)).backward()
    assert y.grad.abs().max() < 1e-9


@pytest.mark.parametrize("closed", [False, True])
def test_each_elastic_update_lowers_the_functional(closed):
    with torch.no_grad():
        steps = elastic_steps(rows_of(punch(STANDARD)), normal(7, 5), NeuronOptions(closed=closed), 0.01)
        values = [value for _, value in islice(steps, 10)]
    assert all(after <= before + 1e-12 for before, after in pairwise(values))
    assert values[-1] < values[0] / 2


def test_node_splitting_can_split_only_long_segments():
    nodes = torch.tensor([[0.0], [1], [9]])
    same(refine(nodes, 9, NeuronOptions(split="long"))[:, 0], torch.tensor([0.0, 1, 5, 9]))
    same(refine(nodes, 9, NeuronOptions())[:, 0], torch.tensor([0.0, 0.5, 1, 5, 9]))


@pytest.mark.parametrize(("shape", "options"), [("circle", {"closed": True}), ("spiral", {"nodes": 33})])
def test_soc_recovers_what_quasilinear_cannot(shape, options):
    u = torch.rand(600, generator=generator(), dtype=torch.float64)
    angle, radius = (2 * torch.pi * u, 1) if shape == "circle" else (3 * torch.pi * u, 0.4 + u)
    turns = torch.arange(8) * torch.pi / 8
    truth = (radius * torch.cos(angle - turns[:, None])).T + 0.02 * normal(600, 8)
    x = punch(truth)
    soc = conveyor.fit(x, "soc", 1, shrinkage=0, **options)
    quasilinear = conveyor.fit(x, "quasilinear", 1, shrinkage=0)
    assert error(soc(x), x, truth) < 0.2
    assert error(quasilinear(x), x, truth) > 0.5
