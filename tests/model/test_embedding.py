"""The model as a part of a larger one."""

import io

import pytest
import torch
from support import OneDevice, curve, fitted, punch, quick_fit, same
from torch import nn

import conveyor

X = punch(curve(30, seed=3), seed=3)


def test_gradients_agree_with_finite_differences(model):
    gaps = X[:4].isnan()
    scale = model.deviation
    names, parameters = zip(*model.named_parameters(), strict=True)

    def fill(known, *values):
        x = (known * scale).masked_fill(gaps, torch.nan)
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), x) / scale

    known = (X[:4].nan_to_num() / scale).requires_grad_()
    assert gaps.any()
    assert torch.autograd.gradcheck(fill, (known, *parameters), fast_mode=True)


def test_every_parameter_and_known_cell_gets_a_finite_gradient(model):
    x = torch.cat([X, torch.full((1, 5), torch.nan), 1e4 * X[:3]]).float().requires_grad_()
    network = nn.Sequential(model, nn.Linear(5, 2)).float()
    network(x).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())
    assert x.grad.isfinite().all()
    assert (x.grad[x.isnan()] == 0).all()


def test_freezing_keeps_the_gradient_to_the_input(model):
    x = X.clone().requires_grad_()
    model.requires_grad_(False)(x)[X.isnan()].sum().backward()
    assert x.grad.abs().sum() > 0
    assert all(parameter.grad is None for parameter in model.parameters())


def test_nothing_goes_stale_when_the_weights_change(model):
    with torch.inference_mode():
        before = model(X)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.mul_(1.05)
        after = model(X)
    assert not torch.allclose(after, before)
    same(after, model(X.clone().requires_grad_()), 1e-9)


def test_autocast_and_half_precision_do_not_reach_the_solves(model):
    expected = model.float()(X.float())
    with torch.autocast("cpu", torch.bfloat16):
        under_autocast = model(X.float())
    # Layers solve nothing, and so follow autocast.
    tolerance = 0.05 if model.notes["method"] == "carleman" else 0
    same(under_autocast / model.deviation, expected / model.deviation, tolerance)
    assert nn.Sequential(model).bfloat16()(X.bfloat16()).dtype == torch.bfloat16
    same(model(X.float()), expected)


def test_a_parents_state_dict_loads_without_a_fit(model):
    parent = nn.Sequential(model, nn.Linear(5, 1).double())
    file = io.BytesIO()
    torch.save(parent.state_dict(), file)
    file.seek(0)
    fresh = nn.Sequential(conveyor.Calculator(), nn.Linear(5, 1).double())
    fresh.load_state_dict(torch.load(file, weights_only=True))
    same(fresh(X), parent(X))
    same(fresh[0].repair(X).scores, model.repair(X).scores)


def test_loading_like_weights_keeps_the_parameters_and_unlike_ones_the_dtype_and_freezing():
    model = fitted("quasilinear")
    other = fitted("quasilinear")
    held = next(model.parameters())
    other.notes["validation"] = {}
    model.load_state_dict(other.state_dict())
    assert next(model.parameters()) is held
    assert model.notes == other.notes
    model.float().requires_grad_(False).load_state_dict(fitted("soft").state_dict())
    assert {(parameter.dtype, parameter.requires_grad) for parameter in model.parameters()} == {
        (torch.float32, False)
    }


@pytest.mark.parametrize(("absent", "strict"), [("", True), ("columns.scale", False)])
def test_an_empty_calculator_refuses_half_a_state(absent, strict):
    state = {
        key: value for key, value in fitted("linear").state_dict().items() if not key.startswith(absent)
    }
    with pytest.raises(RuntimeError, match=absent or "structure"):
        conveyor.Calculator().load_state_dict(state, strict)


@pytest.mark.slow
def test_compiles_as_one_graph_for_any_batch_size(model):
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend="eager", dynamic=True)
    for rows in (30, 7):
        same(compiled(X[:rows]), model(X[:rows]), 1e-9)


def test_forward_and_backward_stay_on_the_device(model):
    model = model.to("meta")
    x = X.to("meta").requires_grad_()
    with OneDevice():
        model(x).sum().backward()
        results = [model.reconstruct(x), model.encode(x), *model.interval(x), x.grad]
    assert all(result.is_meta for result in results)


@pytest.mark.slow
def test_the_fit_makes_no_tensor_on_the_default_device(method):
    x = punch(curve(40))
    options = {"bounds": (-1e4, None), "robust": method == "linear", "factors": 1}
    options |= {"nodes": 2} if method in ("soft", "auto") else {"max_steps": 2}
    with torch.device("meta"), OneDevice():
        model = quick_fit(x, method, **options)
        results = [model(x), model.repair(x).values, model.sample(x, 2)]
    assert all(result.device.type == "cpu" for result in results)


def test_the_guard_catches_a_stray_tensor():
    with pytest.raises(AssertionError, match="mixes"), OneDevice():
        torch.ones(2, 2, device="meta") @ torch.ones(2, 2)


@pytest.mark.parametrize(
    "device", [pytest.param(name, marks=getattr(pytest.mark, name)) for name in ("cuda", "mps")]
)
def test_on_a_real_accelerator(method, device):
    x = punch(curve(300)).float()
    model = quick_fit(x.to(device), method)
    scale = curve(300).std(0).float()
    filled = model(x.to(device))
    filled.sum().backward()
    assert filled.device.type == device
    same(filled.cpu() / scale, model.cpu()(x) / scale, 1e-2)
    same(conveyor.fill_batches(model, x, devices=device, batch_size=64) / scale, model(x) / scale, 1e-2)
