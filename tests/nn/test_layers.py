"""`CarlemanLayer` against its equation, and `Conveyor` as a sequence."""

import math

import pytest
import torch
from seeds import SEED
from support import OneDevice, normal, punch, random_layers, same

from conveyor.exceptions import ArgumentTypeError, OptionError
from conveyor.nn import CarlemanLayer, CarlemanNeuron, Conveyor, LinearNeuron
from conveyor.nn.layers import NODE, cardinal_functions
from conveyor.nn.paper.bases import Carleman

X = punch(normal(30, 4), 0.3)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(SEED)
        yield


def slow_fill(net, row):
    """The equation in the layer's docstring, for one row and one neuron at a time."""
    known = ~row.isnan()
    s = torch.zeros_like(row)

    def linear(step):
        a, b = step.weights.chunk(2)
        return (row - s)[known] @ a[known] + s @ b + step.offsets

    for layer in net:
        for step in layer.linear_steps:
            s = s + linear(step)
        points = linear(layer.shortcut)
        summator = layer.summator
        sigma = summator.shrinkage
        for k, y in enumerate(summator.weights):
            q = y[known].square().sum() / y.square().sum()
            t = (1 + sigma) * (y * (row - s))[known].sum() / (q + sigma)
            t = t + summator.total_weights[k] @ s + summator.bias[k]
            points = points + torch.stack(cardinal_functions(t)) @ layer.converters.coefficients[:, k]
        s = s + points
    return torch.where(known, row, s)


def test_a_stack_of_layers_is_its_equation():
    net = random_layers(4, widths=[5, 3])
    same(net(X), torch.stack([slow_fill(net, row) for row in X]), 1e-10)


def test_the_two_functions_are_carlemans():
    nodes = torch.tensor([-NODE, NODE]).double()
    basis = Carleman(nodes, torch.tensor([-1, 1]).double() / math.tanh(2 * NODE), band=2.0)
    t = torch.linspace(-30, 30, 4001).double()
    same(torch.stack(cardinal_functions(t)), basis(t), 1e-7)
    same(torch.stack(cardinal_functions(nodes)), torch.eye(2).double(), 1e-7)


def test_a_new_layer_changes_no_fill():
    net = random_layers(4, widths=[5])
    before = net(X)
    same(net.append(CarlemanLayer(4).double())(X), before, 1e-12)


def test_a_layer_takes_any_leading_shape_and_rows_without_known_cells():
    (layer,) = random_layers(4, widths=[5])
    same(layer(X.view(5, 6, 4)), layer(X).view(5, 6, 4), 1e-12)
    same(layer(X[3]), layer(X)[3], 1e-12)
    assert layer(X[:0]).shape == (0, 4)
    layer.summator.shrinkage = 0.0
    assert layer(torch.full((4,), torch.nan)).isfinite().all()


def test_gradients_are_right_despite_the_gaps():
    net = random_layers(4, widths=[3, 2])
    names, values = zip(*net.named_parameters(), strict=True)

    def fill(rows, *parameters):
        weights = dict(zip(names, parameters, strict=True))
        return torch.func.functional_call(net, weights, rows.masked_fill(X[:8].isnan(), torch.nan))

    assert torch.autograd.gradcheck(fill, (normal(8, 4).requires_grad_(), *values), fast_mode=True)


def test_layers_stay_on_their_device_and_compile_as_one_graph():
    net = random_layers(4, widths=[5, 3])
    same(torch.compile(net, fullgraph=True, backend="eager")(X), net(X), 1e-10)
    with OneDevice():
        net.to("meta")(X.to("meta")).sum().backward()


def test_a_wide_layer_grows_linearly_with_its_features():
    sizes = [sum(weights.numel() for weights in CarlemanLayer(n, 8).parameters()) for n in (1000, 2000)]
    assert sizes[1] <= 2 * sizes[0]


@pytest.mark.parametrize("kind", [CarlemanLayer, CarlemanNeuron, LinearNeuron])
def test_a_state_dict_restores_the_shrinkage(kind):
    saved = Conveyor([kind(4, shrinkage=0.6)])
    with torch.no_grad():
        for parameter in saved.parameters():
            parameter.normal_()
    loaded = Conveyor([kind(4)])
    loaded.load_state_dict(saved.state_dict())
    assert loaded[0].summator.shrinkage == 0.6
    same(loaded(X.float()), saved(X.float()))
    same(torch.func.functional_call(loaded, saved.state_dict(), X.float()), saved(X.float()), 1e-5)


def test_a_state_dict_without_options_loads_as_it_did():
    net = Conveyor([CarlemanNeuron(4, shrinkage=0.6)])
    net.load_state_dict(
        {name: weights for name, weights in net.state_dict().items() if "extra" not in name}
    )
    assert net[0].summator.shrinkage == 0.6


def test_a_conveyor_is_a_sequence_of_its_neurons():
    first, second, third, fourth = (LinearNeuron(4) for _ in range(4))
    net = Conveyor([first])
    assert net.append(third).insert(1, second).extend([fourth]) is net
    assert list(net) == [first, second, third, fourth]
    assert len(net) == 4
    assert net[0] == first
    assert net[-1] == fourth
    assert list(net[1:3]) == [second, third]
    same(net[:2].reconstruct(X), net.reconstruct(X, factors=2))

    net[0] = net.pop()
    del net[1]
    assert list(net + Conveyor([first])) == [fourth, third, first]
    assert {name.split(".")[1] for name in net.state_dict()} == {"0", "1"}


@pytest.mark.parametrize(
    ("edit", "kind"),
    [
        (lambda net: net.append(LinearNeuron(5)), OptionError),
        (lambda net: net.append(torch.nn.Linear(4, 4)), ArgumentTypeError),
        (lambda net: net.pop(), OptionError),
    ],
)
def test_a_refused_edit_leaves_the_conveyor_as_it_was(edit, kind):
    neuron = LinearNeuron(4)
    net = Conveyor([neuron])
    with pytest.raises(kind):
        edit(net)
    assert list(net) == [neuron]
