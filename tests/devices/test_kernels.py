"""The GPU kernels in Triton's interpreter, against the torch forms on the CPU."""

import copy
import functools
import importlib.util
import sys

import pytest
import torch
from devices.simulated import DEVICE, recording, tf32
from support import CATEGORIES, mixed, normal, punch, punch_mixed, quick_fit, random_layers, same

from conveyor.core.batch import Batch
from conveyor.exceptions import PerformanceWarning
from conveyor.fused import MAX_LAYER_FEATURES
from conveyor.kernels.availability import torch_forms_only
from conveyor.kernels.gpu import layers as layer_kernel
from conveyor.model.constraints.relations import Relations
from conveyor.nn import CarlemanLayer, CarlemanNeuron, Conveyor, LinearNeuron

pytestmark = pytest.mark.filterwarnings("error::conveyor.exceptions.PerformanceWarning")


def on_device(module):
    return copy.deepcopy(module).requires_grad_(False).to(DEVICE)


def fill_by(kernel, net, x):
    """The fills on the device, which must come from the kernel of this name."""
    with recording() as activity:
        filled = on_device(net)(x.to(DEVICE))
    assert kernel in activity.launches
    return filled.cpu()


def awkward_rows(rows, n):
    """Rows with gaps. The first is empty, and the last has a cell far out."""
    x = punch(normal(rows, n), 0.3)
    x[-1, 0] = 300
    x[0] = torch.nan
    return x


def assert_close_by_row(filled, expected, tolerance):
    scale = expected.detach().abs().amax(1, True).clamp_min(1)
    same(filled.double() / scale, expected.detach() / scale, tolerance)


@pytest.mark.parametrize(
    ("rows", "n", "widths"),
    [(1, 1, [1]), (65, 7, [5, 33]), (37, 17, [16, 3, 19]), (19, 33, [21]), (3, MAX_LAYER_FEATURES, [9])],
)
def test_layers_match_the_torch_form(rows, n, widths):
    net = random_layers(n, widths)
    x = awkward_rows(rows, n)
    assert_close_by_row(fill_by("layers", copy.deepcopy(net).float(), x.float()), net(x), 2e-5)


def test_layers_take_strided_rows_and_huge_values():
    net = random_layers(5, [8])
    x = awkward_rows(20, 10)[:, ::2]
    x[5, 1] = 1e15
    assert_close_by_row(
        fill_by("layers", copy.deepcopy(net).float(), x.float().T.contiguous().T), net(x), 2e-5
    )


def random_neurons(neurons):
    net = Conveyor(neurons).double()
    for index, parameter in enumerate(net.parameters()):
        parameter.data = 0.4 * normal(*parameter.shape, seed=index)
    return net


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
@pytest.mark.parametrize(
    "neurons",
    [
        lambda: [LinearNeuron(7), CarlemanNeuron(7, nodes=5), CarlemanNeuron(7, nodes=2)],
        lambda: [
            CarlemanNeuron(7, 3, 2),
            LinearNeuron(7, 3),
            CarlemanNeuron(7, 2, 3),
            CarlemanNeuron(7, 4),
        ],
    ],
    ids=["curves", "surfaces"],
)
def test_the_papers_neurons_match_the_torch_form(neurons, dtype, tolerance):
    net = random_neurons(neurons())
    x = awkward_rows(131, 7)
    assert_close_by_row(
        fill_by("paper_neurons", copy.deepcopy(net).to(dtype), x.to(dtype)), net(x), tolerance
    )


def test_a_position_on_a_node_gets_that_nodes_value():
    net = random_neurons([CarlemanNeuron(3, nodes=5)])
    empty_row = torch.full((1, 3), torch.nan, dtype=torch.float64)
    converters = net[0].converters
    same(
        fill_by("paper_neurons", net, empty_row)[0],
        (converters.offsets + converters.coefficients[2]).detach(),
        1e-6,
    )


@functools.cache
def carleman_model():
    """It has a sum and two categories."""
    model = quick_fit(punch_mixed(mixed(700)), "carleman", categories=CATEGORIES)
    assert model.relations is not None
    return model


@functools.cache
def coding_with_coordinates():
    coding = quick_fit(punch_mixed(mixed(700)), "linear", categories=CATEGORIES).coding
    # The third number gets a logarithm.
    coding.log_parameters[:, 2] = torch.tensor([0.5, 0.2, 1.3])
    assert (coding.levels.exponents > 0).any()
    assert (coding.levels.exponents == 0).any()
    return coding


@pytest.mark.parametrize("has_levels", [True, False])
def test_the_coding_matches_the_torch_form(has_levels):
    coding = coding_with_coordinates()
    if not has_levels:
        order = torch.arange(coding.n_numbers).flip(0)
        coding = type(coding)(order, coding.log_parameters, coding.indicator_scaling[:, :0], None)
    batch = Batch.from_nan(awkward_rows(70, len(coding.order)))
    points = 2 * normal(70, coding.n_features)
    with recording() as activity:
        encoded = on_device(coding).encode(batch.to(DEVICE))
        decoded = on_device(coding).decode(points.to(DEVICE))
    assert {"encode", "decode"} <= set(activity.launches)
    same(encoded.values.cpu(), coding.encode(batch).values, 1e-10)
    same(encoded.known.cpu(), coding.encode(batch).known)
    same(decoded.cpu(), coding.decode(points), 1e-8)


@pytest.mark.parametrize("limits_for_each_row", [False, True])
def test_relations_match_the_cpu_kernel_with_limits_and_dependent_sums(limits_for_each_row):
    # The third sum follows from the first two.
    coefficients = torch.tensor([[1.0, 1, -1, 0, 0], [0, 0, 1, 1, -1], [1, 1, 0, 1, -1]]).double()
    errors = 0.1 + normal(2, 5).abs()
    constants = torch.tensor([0.5, 0, 0.5]).double()
    relations = Relations(torch.tensor([6, 0, 2, 3, 4]), coefficients, constants, errors, errors[0])
    filled = normal(77, 7, seed=1).abs().clamp_max(2)
    gaps = punch(filled, 0.5).isnan()
    limits = torch.tensor([[0.0], [2.0]]).double().expand(2, 7)
    if limits_for_each_row:
        limits = limits * (1 + normal(77, 1, 7).abs())
    arguments = (filled, gaps, limits)
    with recording() as activity:
        projected = on_device(relations)(*(each.to(DEVICE) for each in arguments))
    assert "project" in activity.launches
    same(projected.cpu(), relations(*arguments), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_whole_fill_takes_few_launches_and_no_wait(dtype):
    model = copy.deepcopy(carleman_model()).cast(dtype, torch.float32)
    x = punch_mixed(mixed(50, seed=5), 0.3).to(dtype)
    moved = on_device(model)
    rows = x.to(DEVICE)
    moved(rows[:2])
    with recording() as activity:
        filled = moved(rows)
    assert not activity.waits
    assert len(activity.launches) <= 40, activity.launches
    same(filled.cpu() / model.deviation, model(x).detach() / model.deviation, 1e-3)


def test_a_change_to_the_weights_is_seen_at_once():
    net = random_layers(4, [6]).float()
    x = awkward_rows(9, 4).float()
    moved = on_device(net)
    moved(x.to(DEVICE))
    for each in (net, moved):
        each[0].shortcut.offsets.data.add_(1)
    assert_close_by_row(moved(x.to(DEVICE)).cpu(), net(x).double(), 2e-5)


def test_the_kernel_follows_tf32_and_autocast(monkeypatch):
    precisions = []
    run = layer_kernel.run
    monkeypatch.setattr(layer_kernel, "run", lambda *args: precisions.append(args[-1]) or run(*args))
    net = random_layers(6, [8]).float()
    x = punch(normal(20, 6)).float()
    exact = fill_by("layers", net, x)
    assert precisions[-1] == "ieee"
    with tf32():
        fill_by("layers", net, x)
    assert precisions[-1] == "tf32"
    with torch.autocast(DEVICE.type, torch.float16):
        rounded = fill_by("layers", net, x)
    assert precisions[-1] == "float16"
    assert 1e-5 < (rounded - exact).abs().max() < 0.02


def launches_of(net, x):
    with recording() as activity:
        net(x)
    return activity.launches


def test_gradients_hooks_and_wide_tables_take_the_torch_form_without_a_warning():
    net = on_device(random_layers(4, [6]).float())
    x = punch(normal(9, 4)).float().to(DEVICE)
    assert "layers" in launches_of(net, x)
    assert "layers" not in launches_of(net, x.clone().requires_grad_())
    assert "layers" not in launches_of(copy.deepcopy(net).requires_grad_(), x)
    assert "layers" not in launches_of(net, x[:0])
    with torch_forms_only():
        assert "layers" not in launches_of(net, x)
    net[0].register_forward_hook(lambda *_: None)
    assert "layers" not in launches_of(net, x)

    n = MAX_LAYER_FEATURES + 1
    assert "layers" not in launches_of(
        on_device(random_layers(n, [2]).float()), normal(3, n).float().to(DEVICE)
    )


def wrong_results(values, *_):
    return torch.ones_like(values)


def a_crash(*_):
    raise RuntimeError("out of shared memory")


@pytest.mark.parametrize(("fault", "cause"), [(wrong_results, "differ"), (a_crash, "shared memory")])
def test_a_faulty_kernel_gives_way_to_the_torch_form_with_one_warning(monkeypatch, fault, cause):
    monkeypatch.setattr(layer_kernel, "run", fault)
    net = random_layers(4, [6]).float()
    x = punch(normal(9, 4)).float()
    with pytest.warns(PerformanceWarning, match=cause) as caught:
        fills = [on_device(net)(x.to(DEVICE)).cpu() for _ in range(2)]
    assert len(caught) == 1
    for filled in fills:
        same(filled, net(x).detach(), 1e-5)


def test_without_triton_the_torch_form_runs_with_one_warning(monkeypatch):
    monkeypatch.delitem(sys.modules, "triton")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    net = on_device(random_layers(4, [6]).float())
    x = punch(normal(9, 4)).float().to(DEVICE)
    with pytest.warns(PerformanceWarning, match="pip install triton") as caught:
        launches = launches_of(net, x) + launches_of(net, x)
    assert len(caught) == 1
    assert "layers" not in launches


def test_a_cell_beyond_the_range_of_float16_leaves_no_gap():
    net = random_layers(5, [8]).float()
    x = torch.tensor([[1e6, 0.5, torch.nan, 0, torch.nan]])
    with torch.autocast(DEVICE.type, torch.float16):
        assert not fill_by("layers", net, x).isnan().any()
    with torch.autocast("cpu", torch.float16):
        assert not net(x).isnan().any()


def test_new_layers_do_not_vouch_for_their_kernel(monkeypatch):
    x = awkward_rows(9, 6).float()
    on_device(Conveyor([CarlemanLayer(6, 11)]))(x.to(DEVICE))
    run = layer_kernel.run
    monkeypatch.setattr(layer_kernel, "run", lambda *arguments: 2 * run(*arguments))
    with pytest.warns(PerformanceWarning, match="differ"):
        on_device(random_layers(6, [11]).float())(x.to(DEVICE))
