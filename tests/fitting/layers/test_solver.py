"""The closed form of one layer, and the examples that it learns from."""

import pytest
import torch
from seeds import generator
from support import curve, fitted, fitted_on_mixed, mixed, normal, punch, punch_mixed, same

from conveyor.fitting.layers import solver
from conveyor.fitting.layers.solver import LayerSolver
from conveyor.fitting.layers.teacher import Examples, Teacher
from conveyor.nn import Conveyor

pytestmark = pytest.mark.usefixtures("no_gradients")


def examples_of(rows, n_patterns=100):
    """The rows themselves as targets, under random patterns of gaps."""
    known = torch.rand(n_patterns, 1, rows.shape[1], generator=generator()) > 0.3
    return Examples(rows.float().unflatten(0, (n_patterns, -1)), known.float())


def squared_error(examples, total):
    return ((total.view_as(examples.filled) - examples.filled) * (1 - examples.known)).square().sum()


def test_the_converters_minimise_the_penalised_error_on_the_gaps(monkeypatch):
    monkeypatch.setattr(solver, "_RELATIVE_RIDGE", 0)
    examples = examples_of((normal(1000, 2) @ normal(2, 4, seed=1)).sin())
    layer = LayerSolver(examples, generator()).fit_next(width=6, shrinkage=4.0).double()
    solved = [layer.converters.coefficients, *layer.shortcut.parameters()]
    with torch.enable_grad():
        loss = squared_error(examples, layer(examples.inputs.with_nan()))
        penalty = solver._RIDGE * sum(weights.square().sum() for weights in solved)
        of_loss = torch.autograd.grad(loss, solved)
        of_penalty = torch.autograd.grad(penalty, solved)
    for loss_slope, penalty_slope in zip(of_loss, of_penalty, strict=True):
        same(loss_slope, -penalty_slope, 0.01)


def test_the_solvers_sum_is_that_of_its_layers():
    examples = examples_of(normal(1000, 4))
    layers = LayerSolver(examples, generator())
    net = Conveyor([layers.fit_next(8, 4.0), layers.fit_next(8, 4.0)])
    same(net.reconstruct(examples.inputs.with_nan()), layers.total.flatten(0, 1), 1e-3)


def test_linear_steps_help_where_columns_are_nearly_exact():
    examples = examples_of(normal(4000, 3) @ normal(3, 12, seed=1))
    errors = []
    for n_steps in (0, solver.LINEAR_STEPS):
        layers = LayerSolver(examples, generator())
        layers.fit_next(8, 4.0, n_steps)
        errors.append(squared_error(examples, layers.total))
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.parametrize("rows", [torch.zeros(200, 3), normal(200, 1).repeat(1, 3), 1e4 * normal(200, 3)])
def test_constant_repeated_and_huge_features_give_finite_layers(rows):
    layer = LayerSolver(examples_of(rows), generator()).fit_next(16, 4.0)
    assert all(weights.isfinite().all() for weights in layer.parameters())


def test_every_variable_is_hidden_in_some_examples_and_a_category_as_a_whole():
    teacher = Teacher.of_model(fitted_on_mixed(), mixed(50))
    gaps = teacher.examples(400, generator()).known[:, 0] == 0
    assert gaps.any(0).all()
    assert gaps.any(1).all()
    assert gaps[:, 9:].all(1).equal(gaps[:, 9:].any(1))


def test_the_targets_are_the_teachers_fills():
    model = fitted("soft")
    examples = Teacher.of_model(model, punch(curve(100))).examples_in_units(500, generator())
    same(examples.filled.flatten(0, 1), model(examples.inputs.with_nan()), 1e-6)


def test_the_tables_own_patterns_of_gaps_are_among_the_examples():
    x = curve(100)
    x[:, :3] = torch.nan
    gaps = Teacher.of_model(fitted("soft"), x).examples(8000, generator()).known[:, 0] == 0
    assert gaps[:, :3].all(1).double().mean() > 0.3


def test_a_far_out_row_is_varied_more_often_than_the_others():
    x = curve(100)
    x[0, 1] = 3000
    teacher = Teacher.of_model(fitted("soft"), x)
    n_far_out = (teacher.new_rows(1000, generator())[:, 1] > 10).sum()
    assert n_far_out > 2 * 1000 / len(x)


def test_new_rows_hold_whole_levels():
    model = fitted_on_mixed()
    rows = Teacher.of_model(model, punch_mixed(mixed(50))).new_rows(200, generator())
    levels = model.columns.restore(rows, torch.float64)[:, 9:]
    same(levels.amax(1), torch.ones(200).double(), 1e-9)
