"""`conveyor.nn` as a user meets it: neurons that are built from sizes, trained, fitted and extended."""

import copy
import subprocess
import sys

import pandas as pd
import pytest
import torch
from seeds import SEED, generator
from support import ORCHARD, OneDevice, curve, error, fitted, normal, punch, quick_fit, same
from torch import nn

import conveyor
from conveyor.exceptions import (
    ArgumentTypeError,
    DataError,
    ModelError,
    OptionError,
    OptionWarning,
    StateError,
)
from conveyor.nn import CarlemanConverters, CarlemanNeuron, Conveyor, LinearNeuron, LinearSummator, Neuron

RAW = curve(600)
TRUTH = ((RAW - RAW.mean(0)) / RAW.std(0)).float()
X = punch(TRUTH)
GAPS = X.isnan()

NEURONS = {
    "line": lambda: LinearNeuron(5),
    "plane": lambda: LinearNeuron(5, dimensions=2),
    "curve": lambda: CarlemanNeuron(5, nodes=7),
    "surface": lambda: CarlemanNeuron(5, nodes=4, dimensions=2),
}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(SEED)
        yield


@pytest.fixture(params=NEURONS)
def neuron(request, seeded):
    return NEURONS[request.param]()


class TanhNeuron(Neuron):
    def __init__(self, n):
        converters = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, n))
        super().__init__(LinearSummator(n), converters)


class BiasNeuron(Neuron):
    """It has neither a summator nor converters."""

    def __init__(self, n):
        super().__init__()
        self.bias = nn.Parameter(torch.randn(n))

    def forward(self, x):
        return self.bias.expand_as(x)


class ShiftedNeuron(CarlemanNeuron):
    def forward(self, x):
        return super().forward(x) + 1


def train(net, optimiser, steps):
    rng = generator()
    for _ in range(steps):
        hidden = (torch.rand(X.shape, generator=rng) < 0.2) & ~GAPS
        optimiser.zero_grad()
        (net(X.masked_fill(hidden, torch.nan))[hidden] - X[hidden]).square().mean().backward()
        optimiser.step()


def test_a_neuron_is_its_converters_of_its_summator_for_any_leading_shape(neuron):
    same(neuron(X), neuron.converters(neuron.summator(X)))
    same(neuron(X.view(20, 30, 5)), neuron(X).view(20, 30, 5), 1e-5)
    same(neuron(X[3]), neuron(X)[3], 1e-5)
    assert neuron(X[:0]).shape == (0, 5)
    assert neuron(torch.full((5,), torch.nan)).isfinite().all()


def test_the_summator_is_formula_1_6():
    summator = LinearSummator(5, shrinkage=0)
    nn.init.normal_(summator.thresholds)
    y = summator.weights[0]
    rows = X[~GAPS.all(1)]
    expected = (y * (rows - summator.thresholds)).nansum(1) / (y.square() * ~rows.isnan()).sum(1)
    same(summator(rows)[:, 0], expected, 2e-3)


def test_carleman_converters_pass_through_their_coefficients_at_their_nodes():
    converters = CarlemanConverters(3, nodes=5)
    nn.init.normal_(converters.coefficients)
    t = torch.linspace(-1, 1, 5)[:, None] * converters.radius
    same(converters(t), t @ converters.slopes + converters.coefficients, 1e-5)


def test_gradients_are_right_despite_the_gaps(neuron):
    net = Conveyor([neuron, CarlemanNeuron(5)]).double()
    names, values = zip(*net.named_parameters(), strict=True)
    values = [(value + 0.1 * torch.randn_like(value)).detach().requires_grad_() for value in values]

    def fill(rows, *parameters):
        return torch.func.functional_call(
            net, dict(zip(names, parameters, strict=True)), rows.masked_fill(GAPS[:8], torch.nan)
        )

    assert torch.autograd.gradcheck(fill, (TRUTH[:8].double().requires_grad_(), *values), fast_mode=True)


def test_a_conveyor_keeps_the_known_cells_and_sums_its_neurons_points():
    first = CarlemanNeuron(5)
    second = LinearNeuron(5)
    expected = torch.where(GAPS, first(X) + second(X - first(X)), X)
    for gradients in (True, False):
        with torch.set_grad_enabled(gradients):
            filled = Conveyor([first, second])(X)
        same(filled, expected, 1e-4)
        same(filled[~GAPS], X[~GAPS])


def test_a_neuron_shows_only_what_is_meant_for_a_user(neuron):
    shown = {name for name in dir(neuron) if not name.startswith("_")} - set(dir(nn.Module()))
    assert shown <= {"summator", "converters", "in_features", "from_weights"}


def test_modules_print_their_sizes():
    text = repr(Conveyor([CarlemanNeuron(12, nodes=9), LinearNeuron(12, dimensions=3)]))
    assert "LinearSummator(in_features=12, dimensions=1, shrinkage=0.05)" in text
    assert "out_features=12, dimensions=1, nodes=9" in text
    assert "LinearConverters(out_features=12, dimensions=3)" in text


@pytest.mark.parametrize(
    "optimiser",
    [lambda p: torch.optim.Adam(p, 0.02), lambda p: torch.optim.SGD(p, 0.03, momentum=0.9)],
    ids=["Adam", "SGD"],
)
def test_a_conveyor_trains_from_scratch_to_beat_any_line(optimiser):
    net = Conveyor([CarlemanNeuron(5), LinearNeuron(5)])
    train(net, optimiser(net.parameters()), 600)
    line = conveyor.fit_neurons(Conveyor([LinearNeuron(5)]), X)
    assert error(net(X), X, TRUTH) < 0.85 * error(line(X), X, TRUTH)


def test_training_from_scratch_finds_the_main_curve_from_any_start():
    errors = []
    for _ in range(8):
        net = Conveyor([CarlemanNeuron(5)])
        train(net, torch.optim.Adam(net.parameters(), 0.02), 60)
        errors.append(error(net(X), X, TRUTH))
    # The curve along the main axis has an error near 0.3, and one across it near 0.8.
    assert max(errors) < 0.55


def test_fit_neurons_without_gaps_is_the_truncated_svd():
    x = normal(80, 6) * torch.tensor([5, 3, 2, 1, 0.5, 0.2]) @ normal(6, 6, seed=1)
    net = Conveyor([LinearNeuron(6, shrinkage=0), LinearNeuron(6, 2, shrinkage=0)]).double()
    conveyor.fit_neurons(net, x)
    u, s, v = torch.linalg.svd(x - x.mean(0), full_matrices=False)
    same(net.reconstruct(x), u[:, :3] * s[:3] @ v[:3] + x.mean(0), 1e-7)


def test_fit_neurons_gives_the_neurons_of_fit_and_keeps_the_parameter_objects():
    model = conveyor.fit(punch(RAW), "quasilinear", 2, shrinkage=0.05)
    net = Conveyor([CarlemanNeuron(5), CarlemanNeuron(5)]).double()
    parameters = list(net.parameters())
    conveyor.fit_neurons(net, model.columns.to_batch(punch(RAW)).with_nan())
    assert all(before is after for before, after in zip(parameters, net.parameters(), strict=True))
    assert [type(neuron) for neuron in model.neurons] == [CarlemanNeuron, CarlemanNeuron]
    same(net.neurons.state_dict(), model.neurons.state_dict(), 1e-6)


def test_a_models_neurons_are_the_ones_that_fill(model, no_gradients):
    assert all(isinstance(neuron, Neuron) for neuron in model.neurons)
    before = model(punch(RAW))
    for parameter in model.neurons[0].parameters():
        parameter.mul_(1.2)
    assert not torch.allclose(model(punch(RAW)), before)


def test_weights_are_labelled_by_column_name():
    frame = pd.read_csv(ORCHARD)[["variety", "height_m", "girth_cm"]].assign(constant=1.0)
    model = conveyor.ConveyorImputer("linear", factors=1).fit(frame).model_
    weights = model.weights(0)
    assert list(weights)[:3] == ["height_m", "girth_cm", "variety[0]"]
    assert weights.loc["summator.weights[0]", "girth_cm"] == model.neurons[0].summator.weights[0, 1]


def test_a_users_neurons_stack_train_and_go_through_a_state_dict():
    def build():
        return Conveyor([LinearNeuron(5), TanhNeuron(5), BiasNeuron(5), CarlemanNeuron(5)])

    net = build()
    before = error(net(X), X, TRUTH)
    train(net, torch.optim.Adam(net.parameters(), 0.02), 100)
    assert error(net(X), X, TRUTH) < 0.5 * before
    restored = build()
    restored.load_state_dict(net.state_dict())
    with torch.no_grad():
        same(restored(X), net(X), 1e-6)


def test_fit_neurons_fits_around_a_users_neuron_and_warns():
    bias = BiasNeuron(5)
    weights = copy.deepcopy(bias.state_dict())
    with pytest.warns(OptionWarning, match="Neuron 0, a BiasNeuron"):
        net = conveyor.fit_neurons(Conveyor([bias, CarlemanNeuron(5)]), X)
    same(bias.state_dict(), weights)
    same(net(X), conveyor.fit_neurons(Conveyor([CarlemanNeuron(5)]), X)(X), 1e-3)


@pytest.mark.parametrize("gradients", [True, False])
def test_a_subclass_forward_always_counts(gradients):
    plain = CarlemanNeuron(5)
    shifted = ShiftedNeuron(5)
    shifted.load_state_dict(plain.state_dict())
    with torch.set_grad_enabled(gradients):
        same(Conveyor([shifted])(X)[GAPS], Conveyor([plain])(X)[GAPS] + 1, 1e-5)


def test_a_users_neuron_works_inside_a_fitted_model_but_goes_into_no_file(tmp_path):
    model = fitted("quasilinear")
    x = punch(RAW)
    before = model(x)
    model.neurons.append(TanhNeuron(5).double())
    after = model(x)
    assert not torch.allclose(after, before)
    with torch.no_grad():
        same(model(x), after, 1e-9)
        same(conveyor.fill_batches(model, x, devices=["cpu", "cpu"], pipeline=True), after, 1e-9)

    restored = fitted("quasilinear")
    restored.neurons.append(TanhNeuron(5).double())
    restored.load_state_dict(model.state_dict())
    same(restored(x), after)
    with pytest.raises(StateError, match="TanhNeuron"):
        conveyor.Calculator().load_state_dict(model.state_dict())
    with pytest.raises(ModelError, match="TanhNeuron"):
        conveyor.save(model, tmp_path / "model")


def test_a_soft_neuron_stacks_with_the_papers():
    (soft,) = quick_fit(X, "soft").neurons
    net = Conveyor([LinearNeuron(5), soft])
    with torch.no_grad():
        by_kernels = net(X)
    same(by_kernels, net(X), 1e-3)


def test_a_conveyor_stays_on_its_device_and_compiles_as_one_graph():
    net = Conveyor([CarlemanNeuron(5), LinearNeuron(5, 2), TanhNeuron(5)])
    same(torch.compile(net, fullgraph=True, backend="eager")(X), net(X), 1e-4)
    with OneDevice():
        net.to("meta")(X.to("meta")).sum().backward()
    assert CarlemanNeuron(5, device="meta", dtype=torch.float64).converters.basis.nodes.is_meta


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: CarlemanNeuron(5, nodes=1), OptionError, "nodes must be"),
        (lambda: LinearNeuron(0), OptionError, "in_features must be"),
        (lambda: Conveyor([]), OptionError, "at least one neuron"),
        (lambda: Conveyor([nn.Linear(5, 5)]), ArgumentTypeError, "not a neuron"),
        (lambda: Conveyor([LinearNeuron(4), LinearNeuron(5)]), OptionError, "same number of features"),
        (lambda: LinearNeuron(4)(X), DataError, "rows of 4 columns"),
        (lambda: Conveyor([LinearNeuron(5)])(X.numpy()), ArgumentTypeError, "floating-point tensor"),
        (lambda: conveyor.fit_neurons(LinearNeuron(5), X * torch.nan), DataError, "no known cell"),
    ],
)
def test_mistakes_are_named(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_a_bare_import_is_enough():
    subprocess.run([sys.executable, "-c", "import conveyor; conveyor.nn.CarlemanNeuron(3)"], check=True)


class Halved(CarlemanNeuron):
    def forward(self, x):
        return super().forward(x) / 2


def test_loading_a_state_dict_never_removes_a_users_neuron():
    model = quick_fit(X, "quasilinear", factors=2)
    state = copy.deepcopy(model.state_dict())
    model.neurons[0] = Halved(X.shape[1])
    with pytest.raises(StateError, match="would remove your Halved"):
        model.load_state_dict(state)
    assert isinstance(model.neurons[0], Halved)
    with pytest.raises(StateError, match="Replace its items"):
        model.neurons = nn.ModuleList([Halved(X.shape[1])])


def test_fit_neurons_says_when_the_closed_form_is_not_the_neurons_own():
    with pytest.warns(OptionWarning, match="overrides its equation"):
        conveyor.fit_neurons(Halved(X.shape[1]), X)

    neuron = LinearNeuron(X.shape[1])
    nn.utils.parametrizations.weight_norm(neuron.summator, "weights")
    before = copy.deepcopy(neuron.state_dict())
    with pytest.warns(OptionWarning, match="keeps its weights"):
        conveyor.fit_neurons(neuron, X)
    assert all(torch.equal(before[name], weights) for name, weights in neuron.state_dict().items())


def test_mistakes_with_neurons_are_named():
    n = X.shape[1]
    with pytest.raises(ModelError, match="as wide as its input"):
        Conveyor([Neuron(LinearSummator(n), nn.Identity())])(X)
    with pytest.warns(OptionWarning), pytest.raises(DataError, match="NaN for a gap"):
        conveyor.fit_neurons(Neuron(nn.Linear(n, 1), nn.Linear(1, n)), X)

    net = Conveyor([LinearNeuron(n)]).requires_grad_(False)
    with pytest.raises(DataError, match="infinity in row 0, column 1"):
        net(X.index_fill(1, torch.tensor(1), torch.inf))
    net.neurons.append(LinearNeuron(n + 1).requires_grad_(False))
    with pytest.raises(ModelError, match="do not fit together"):
        net(X)
