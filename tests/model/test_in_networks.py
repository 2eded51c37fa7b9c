"""Masks, `vmap`, traces, and the layer's inputs for embeddings."""

import functools
import io

import numpy as np
import pandas as pd
import pytest
import torch
from clinic import visits, with_gaps
from seeds import generator
from support import (
    METHODS,
    curve,
    fitted,
    fitted_on_mixed,
    mixed,
    normal,
    punch,
    punch_mixed,
    quick_fit,
    random_layers,
    same,
)
from tables_of_all_types import all_types, imputer_of_all_types
from torch import nn

import conveyor
from conveyor.exceptions import ArgumentTypeError, DataError, OptionWarning
from conveyor.nn import CarlemanNeuron, Conveyor, MixtureNeuron

X = punch(curve(40, seed=3))
KNOWN = ~X.isnan()


def with_rubbish(x):
    """`x` with infinities and huge numbers in its gaps."""
    rubbish = torch.tensor([torch.inf, -1e300, 0, -torch.inf, torch.nan], dtype=x.dtype)
    return torch.where(x.isnan(), rubbish[torch.arange(x.numel()).view(x.shape) * 7 % 11 % 5], x)


OPERATIONS = {
    "fill": lambda model, x, **mask: model(x, **mask),
    "interval": lambda model, x, **mask: torch.stack(model.interval(x, **mask)),
    "sample": lambda model, x, **mask: model.sample(x, 2, generator(), **mask),
    "repair": lambda model, x, **mask: model.repair(x, **mask).values,
    "scores": lambda model, x, **mask: model.scores(x, **mask),
    "reconstruct": lambda model, x, **mask: model.reconstruct(x, **mask),
    "encode": lambda model, x, **mask: model.encode(x, **mask),
    "fill_batches": conveyor.fill_batches,
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_mask_gives_what_nan_gives(name):
    model = fitted("auto")
    same(OPERATIONS[name](model, with_rubbish(X), known=KNOWN), OPERATIONS[name](model, X))


@pytest.mark.parametrize(
    "make",
    [
        *(functools.partial(fitted, method) for method in METHODS),
        lambda: random_layers(5, [4]),
        lambda: random_layers(5, [4])[0],
        lambda: CarlemanNeuron(5).double(),
        lambda: CarlemanNeuron(5).double().summator,
        lambda: MixtureNeuron(5).double(),
        lambda: conveyor.FeatureLayer(fitted("linear")),
    ],
)
def test_what_lies_under_the_mask_reaches_no_gradient(make):
    module = make().requires_grad_()

    def gradients(x, **mask):
        x = x.clone().requires_grad_()
        return torch.autograd.grad(
            module(x, **mask).square().sum(), [x, *module.parameters()], allow_unused=True
        )

    with_mask = gradients(with_rubbish(X), known=KNOWN)
    same(with_mask, gradients(X))
    assert with_mask[0].isfinite().all()
    assert not with_mask[0][~KNOWN].any()


def test_the_fits_take_a_mask():
    x = punch(normal(150, 2) @ normal(2, 4, seed=1) / 2 + 0.5 * normal(150, 4, seed=2))
    mask = {"known": (~x.isnan()).numpy()}
    same(quick_fit(with_rubbish(x), "linear", **mask)(x), quick_fit(x, "linear")(x))
    nets = [Conveyor([CarlemanNeuron(4)]).double() for _ in range(2)]
    same(conveyor.fit_neurons(nets[0], with_rubbish(x), **mask)(x), conveyor.fit_neurons(nets[1], x)(x))
    same(
        conveyor.calibrate(nets[0], with_rubbish(x), held_out=True, **mask).expected_error,
        conveyor.calibrate(nets[1], x, held_out=True).expected_error,
    )
    brief = {"epochs": 1, "steps_per_epoch": 2, "synthetic": 0}
    same(
        conveyor.finetune(nets[0], with_rubbish(x), **mask, **brief)(x),
        conveyor.finetune(nets[1], x, **brief)(x),
    )


def test_a_mask_may_be_of_numbers_and_may_broadcast_and_nan_stays_a_gap():
    model = fitted("linear")
    expected = X.clone()
    expected[:, 1] = torch.nan
    same(model(X, known=torch.tensor([1.0, 0, 1, 1, 1])), model(expected))
    with pytest.raises(DataError, match="one entry for each cell"):
        model(X, known=KNOWN[:, :3])
    with pytest.raises(DataError, match="mark each gap with NaN"):
        conveyor.fit(iter([X]), known=KNOWN)
    with pytest.raises(ArgumentTypeError, match="marks its own gaps"):
        conveyor.calibrate(imputer_of_all_types(), all_types(40), known=KNOWN)


@functools.cache
def model_and_rows(kind):
    if kind in METHODS:
        return fitted(kind), X
    if kind == "categories, trees and a sum":
        return fitted_on_mixed(), punch_mixed(mixed(40, seed=3))
    if kind == "wide":
        x = punch(normal(60, 3) @ normal(3, 150, seed=1) + 0.1 * normal(60, 150, seed=2))
        return conveyor.fit(x, effort="fast"), x[:40]
    method, bounds = {
        "detection limits": ("soft", (None, [None, None, None, 2.0, None])),
        "a box": ("quasilinear", (None, [None, None, None, 2.0, None])),
        "no limits": ("soft", (-torch.inf, torch.inf)),
    }[kind]
    return quick_fit(punch(curve(300)), method, bounds=bounds), X


KINDS = [*METHODS, "categories, trees and a sum", "wide", "detection limits", "a box", "no limits"]


@pytest.mark.parametrize("kind", KINDS)
def test_vmap_gives_each_rows_fills_intervals_and_gradients(kind):
    model, x = model_and_rows(kind)
    x = x[:5]
    same(torch.vmap(model)(x), model(x), 1e-6)
    same(torch.vmap(model.interval)(x), model.interval(x), 1e-5)

    def loss(parameters, row):
        return torch.func.functional_call(model, parameters, (row,)).sum()

    parameters = {name: parameter.detach() for name, parameter in model.named_parameters()}
    by_row = torch.vmap(torch.func.grad(loss), (None, 0))(parameters, x)
    row = int(x.isnan().sum(1).argmax())
    expected = torch.autograd.grad(model(x[row]).sum(), list(model.parameters()), materialize_grads=True)
    same([gradient[row] for gradient in by_row.values()], list(expected), 1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
def test_a_trace_of_one_complete_row_fills_any_rows(kind):
    model, x = model_and_rows(kind)
    traced = torch.jit.trace(model, model(x[:1]).detach(), check_trace=False)
    same(traced(x), model(x), 1e-6)


def test_split_gives_the_levels_of_transform_and_the_numbers_of_the_layer():
    imputer = imputer_of_all_types()
    frame = all_types(80, seed=1)
    layer = imputer.to_module()
    x = imputer.to_tensor(frame)
    numbers, levels, gaps = layer.split(x)

    columns = [column for column in imputer._layout.encoder.columns if column.width]
    levelled = [column for column in columns if column.kind in ("boolean", "category", "ordered")]
    assert layer.cardinalities == [len(column.levels) for column in levelled]
    assert levels.dtype == torch.int64
    _, _, filled = imputer._prepare(imputer.transform(frame))
    np.testing.assert_array_equal(levels, filled.values[:, list(map(columns.index, levelled))])

    features = pd.DataFrame(layer(x).numpy(), columns=layer.feature_names)
    is_level = features.columns.str.split("=").str[0].isin([column.name for column in levelled])
    is_gap = features.columns.str.endswith(" is a gap")
    np.testing.assert_array_equal(numbers, features.loc[:, ~is_level & ~is_gap])
    np.testing.assert_array_equal(gaps, features.loc[:, is_gap])
    np.testing.assert_array_equal(gaps, frame[[column.name for column in columns]].isna())
    same(
        layer.split(x.nan_to_num(5).view(8, 10, -1), known=~x.isnan().view(8, 10, -1)).levels,
        levels.view(8, 10, -1),
    )


def test_a_network_with_a_layer_loads_from_its_state_dict_without_a_fit():
    imputer = imputer_of_all_types()
    layer = imputer.to_module()
    x = imputer.to_tensor(all_types(20, seed=1))
    network = nn.Sequential(layer, nn.Linear(layer.out_features, 2))
    file = io.BytesIO()
    torch.save(network.state_dict(), file)
    file.seek(0)

    fresh = nn.Sequential(conveyor.FeatureLayer(), nn.Linear(layer.out_features, 2))
    fresh.load_state_dict(torch.load(file, weights_only=True))
    same(fresh(x), network(x))
    same(fresh[0].split(x), layer.split(x))
    assert fresh[0].feature_names == layer.feature_names
    assert fresh[0].cardinalities == layer.cardinalities
    assert not any(parameter.requires_grad for parameter in fresh[0].parameters())


def test_the_layer_of_a_panel_says_what_it_leaves_out():
    frame = with_gaps(visits(20, seed=0), seed=0)
    imputer = conveyor.ConveyorImputer("linear", factors=1, group="patient", time="day").fit(frame)
    with pytest.warns(OptionWarning, match="single rows.*sequences=True"):
        imputer.to_module()
