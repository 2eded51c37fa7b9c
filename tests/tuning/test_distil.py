import copy
import json
import os
import signal

import lightning
import onnxruntime
import pytest
import torch
from seeds import generator
from support import (
    CATEGORIES,
    OneDevice,
    curve,
    error,
    fitted,
    fitted_on_mixed,
    mixed,
    normal,
    punch,
    punch_mixed,
    same,
)
from torch import nn
from torch.export.passes import move_to_device_pass
from torch.utils._python_dispatch import TorchDispatchMode

import conveyor
from conveyor.exceptions import OptionWarning
from conveyor.nn import CarlemanLayer
from conveyor.tuning.soap import Soap

TRUTH = mixed(400, seed=5).float()
X = punch_mixed(TRUTH, seed=5)
GAPS = X.isnan()
SMALL = {"factors": 1, "dimensions": 4, "steps": 3}


@pytest.fixture(scope="module")
def taught():
    return conveyor.distil(fitted_on_mixed(), punch_mixed(mixed(700)), factors=2, dimensions=24, steps=400)


@pytest.fixture
def student(taught):
    return copy.deepcopy(taught)


def errors(model, x=X):
    """The numbers' RMSE, and the share of wrong levels."""
    filled = model(x).float()
    wrong = [
        (filled[:, levels].argmax(1) != TRUTH[:, levels].argmax(1))[GAPS[:, levels[0]]]
        for levels in CATEGORIES
    ]
    return error(filled[:, :5], X[:, :5], TRUTH[:, :5]), torch.cat(wrong).double().mean().item()


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.seen.append((function.overloadpacket.__name__, args, result))
        return result


def host_waits(model, x, monkeypatch):
    """The operations that need a tensor's values, but for the CPU's own check for infinities."""
    monkeypatch.setattr("conveyor.model.operations.refuse_infinity", lambda x: None)
    tolist = torch.Tensor.tolist
    listed = []
    monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: listed.append(tensor) or tolist(tensor))
    with Operations() as operations:
        model(x)
    waiting = (
        "_local_scalar_dense",
        "nonzero",
        "bincount",
        "unique_consecutive",
        "_unique2",
        "masked_select",
        "equal",
    )
    masks = [
        args
        for name, args, _ in operations.seen
        if name == "index" and torch.bool in [getattr(index, "dtype", None) for index in args[1]]
    ]
    return len(listed) + len(masks) + sum(name in waiting for name, *_ in operations.seen)


def test_it_comes_close_to_its_teacher_and_says_how_close(student):
    (numbers, levels) = errors(student)
    (their_numbers, their_levels) = errors(fitted_on_mixed())
    assert numbers < 1.15 * their_numbers
    assert levels < their_levels + 0.05
    assert f"{student.notes['distillation']['teacher']:.3g}" in student.summary()
    filled = student(X)
    same(filled[:, 0] + filled[:, 1], filled[:, 2], 1e-5)


def test_the_student_is_made_of_the_public_layers(student):
    assert [(type(layer), layer.width) for layer in student.neurons] == [(CarlemanLayer, 24)] * 2


@pytest.mark.filterwarnings("ignore::conveyor.exceptions.AccuracyWarning")
@pytest.mark.slow
def test_a_table_too_wide_for_the_closed_form_is_distilled_by_training_alone():
    truth = normal(300, 3) @ normal(3, 260, seed=1) + 0.3 * normal(300, 260, seed=2)
    x = punch(truth)
    teacher = conveyor.fit(x, "linear", factors=1, dimensions=3, shrinkage=0.05)
    student = conveyor.distil(teacher, x, factors=1, dimensions=8, steps=120)
    assert error(student(x), x, truth) < 0.6


@pytest.mark.filterwarnings("ignore::conveyor.exceptions.AccuracyWarning")
def test_a_checkpoint_of_a_former_student_starts_anew(tmp_path):
    torch.save({"state_dict": {"conveyor.neurons.0.summator.bias": torch.zeros(4)}}, tmp_path / "old.ckpt")
    arguments = (fitted("linear"), punch(curve(50)))
    with pytest.warns(OptionWarning, match="starts anew"):
        student = conveyor.distil(*arguments, **SMALL, trainer={"ckpt_path": tmp_path / "old.ckpt"})
    same(student.state_dict(), conveyor.distil(*arguments, **SMALL).state_dict())


def test_a_bad_student_is_warned_of_and_a_seed_repeats_it():
    before = torch.get_rng_state()
    with pytest.warns(UserWarning, match="much worse"):
        first, second = (conveyor.distil(fitted("soft"), punch(curve(200)), **SMALL) for _ in range(2))
    same(first.state_dict(), second.state_dict())
    same(torch.get_rng_state(), before)


def test_it_does_all_that_a_calculator_does(student, tmp_path):
    low, high = student.interval(X)
    assert 0.8 < ((low <= TRUTH) & (high >= TRUTH))[:, 3:6][GAPS[:, 3:6]].double().mean() < 0.98
    assert student.sample(X, 2, generator())[..., 9:].amax(2).min() > 0.999
    dirty = TRUTH.clone()
    dirty[::10, 4] += 30
    assert student.repair(dirty).flags[::10, 4].double().mean() > 0.8
    assert student.encode(X).shape == (400, 48)
    assert (student.reconstruct(TRUTH) - TRUTH)[:, :5].abs().mean() < 0.5
    conveyor.save(student, tmp_path / "m")
    parent = nn.Sequential(conveyor.Calculator())
    parent.load_state_dict(nn.Sequential(student).state_dict())
    for fill in (
        parent,
        conveyor.load(tmp_path / "m"),
        lambda x: conveyor.fill_batches(student, x, pipeline=True),
    ):
        same(fill(X), student(X), 1e-5)
    tuned = conveyor.finetune(student, X, epochs=1, steps_per_epoch=3).notes["validation"]
    assert tuned["after"] <= tuned["before"]


def test_under_autocast_it_computes_in_16_bits_and_is_as_good(student):
    with torch.autocast("cpu", torch.bfloat16), Operations() as operations:
        narrow, _ = errors(student)
    wide = [
        result for name, _, result in operations.seen if name in ("mm", "addmm") and result.shape[1] == 24
    ]
    assert {product.dtype for product in wide} == {torch.bfloat16}
    assert narrow < 1.02 * errors(student)[0]


def test_it_is_finite_for_blank_and_far_out_rows_and_so_are_its_gradients(student):
    x = torch.cat([X[:20] * 1e30, X[:20] * -1e4, torch.full((1, 21), torch.nan)]).requires_grad_()
    filled = student(x)
    filled[20:].sum().backward()
    assert all(
        tensor.isfinite().all() for tensor in (filled, x.grad, *(p.grad for p in student.parameters()))
    )


def test_only_soft_curves_make_the_host_wait(student, monkeypatch):
    x = punch(curve(50))
    assert [host_waits(fitted(method), x, monkeypatch) for method in ("linear", "quasilinear", "soc")] == [
        0,
        0,
        0,
    ]
    assert host_waits(student, X, monkeypatch) == 0
    for model, rows in ((fitted("auto"), x), (fitted_on_mixed(), X.double())):
        assert host_waits(model, rows, monkeypatch) == 2 * len(model.blend.conveyors)


@pytest.mark.filterwarnings("error:This model solves")
@pytest.mark.slow
def test_its_exports_are_described_and_can_move_to_a_device(student, tmp_path):
    conveyor.export(student, tmp_path / "m.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    same(torch.from_numpy(session.run(None, {"x": X.numpy()})[0]), student(X), 1e-3)
    assert len(json.loads(session.get_modelmeta().custom_metadata_map["conveyor.inputs"])) == 21
    conveyor.export(student, tmp_path / "m.pt2")
    moved = move_to_device_pass(torch.export.load(tmp_path / "m.pt2"), "meta").module()
    x = X.to("meta")
    with OneDevice():
        assert moved(x).is_meta


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("sent", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_ends_it_as_it_would_any_program_even_under_slurm(
    sent, raised, monkeypatch, interruptible
):
    class Signalling(lightning.Callback):
        def on_train_batch_start(self, *_):
            os.kill(os.getpid(), sent)

    for name, value in {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", "SLURM_NTASKS_PER_NODE": "4"}.items():
        monkeypatch.setenv(name, value)
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    with pytest.raises(raised) as caught:
        conveyor.distil(fitted("linear"), punch(curve(50)), **SMALL, trainer={"callbacks": [Signalling()]})
    assert sent == signal.SIGINT or caught.value.code == 143
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == handlers


def test_the_optimiser_solves_an_ill_conditioned_regression_that_adam_does_not():
    x = normal(200, 8) * torch.logspace(-2, 0, 8) @ torch.linalg.qr(normal(8, 8, seed=1)).Q
    y = x @ normal(8, 3, seed=2) + 1
    losses = []
    for optimiser_of in (
        lambda parameters: Soap([{"params": parameters, "axis": 0}], 0.05),
        lambda parameters: torch.optim.Adam(parameters, 0.05),
    ):
        weights, offsets = (
            torch.zeros(shape, dtype=x.dtype, requires_grad=True) for shape in ((8, 3), (3,))
        )
        optimiser = optimiser_of([weights, offsets])
        for step in range(200):
            optimiser.param_groups[0]["lr"] = 0.05 * min(1, 2 - step / 100)
            optimiser.zero_grad()
            loss = (x @ weights + offsets - y).square().mean()
            loss.backward()
            optimiser.step()
        losses.append(loss.item())
    assert losses[0] < losses[1] / 10
