"""Which path runs, and that the kernels' is safe."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import ORCHARD, curve, fitted, punch, quick_fit, same
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader

import conveyor
from conveyor.core.module import own_tensors
from conveyor.kernels.mixture import fill
from conveyor.kernels.threads import in_pieces
from conveyor.nn.mixture.statistics import sufficient_statistics
from conveyor.nn.mixture.summator import MixtureSummator

X = punch(curve(50, seed=3))
MANY = punch(curve(20_000, seed=4))


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def plainly(model, x=X):
    with torch.enable_grad():
        return model(x.clone().requires_grad_()).detach()


class Operations(TorchFunctionMode):
    """Records the names of the torch functions that are called.

    Unlike a dispatch mode, it lets kernels run.
    """

    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.names.add(function.__name__)
        return function(*args, **(kwargs or {}))


def test_a_whole_fill_runs_in_kernels_with_no_torch_arithmetic(model, no_gradients):
    expected = plainly(model)
    model(X)
    with Operations() as operations:
        filled = model(X)
    same(filled, expected, 1e-8)
    assert operations.names <= {"__get__", "data_ptr", "is_complex", "is_floating_point", "numpy"}


def test_the_mixtures_run_in_kernels_in_every_job_without_gradients(monkeypatch, command):
    model = fitted("soft")
    monkeypatch.setattr(MixtureSummator, "forward", None)
    with torch.no_grad():
        model(X), model.interval(X), model.repair(X), model.reconstruct(X)
    conveyor.fill_batches(model, X)
    quick_fit(X, "auto", robust=True, bounds=(-1e4, None))
    command("repair", ORCHARD, "--effort", "fast")
    with pytest.raises(TypeError, match="not callable"):
        model(X)
    model.requires_grad_(False)(X)


def test_transforms_and_hooks_get_the_plain_form(monkeypatch):
    model = fitted("soft").requires_grad_(False)
    seen = []
    expected = model(X)
    _, slope = torch.func.jvp(model, (X,), (torch.ones_like(X),))
    assert slope[X.isnan()].abs().sum() > 0
    hook = model.blend.conveyors[0].neurons[0].summator.register_forward_hook(lambda *_: seen.append(1))
    same(model(X), expected, 1e-9)
    assert seen
    hook.remove()
    monkeypatch.setattr(MixtureSummator, "forward", None)
    same(model(X), expected)


def _through_data(model):
    for parameter in model.parameters():
        parameter.data.mul_(1.05)


def _by_new_storage(model):
    for parameter in model.parameters():
        parameter.data = parameter.data * 1.05


def _by_assigned_state(model):
    state = {
        key: value * 1.05 if value.is_floating_point() else value
        for key, value in model.state_dict().items()
    }
    model.load_state_dict(state, assign=True)


def _by_training(model):
    with torch.enable_grad():
        model(X).sum().backward()
    torch.optim.Adam(model.parameters(), 0.05, fused=True).step()


def _by_another_model(model):
    model.load_state_dict(quick_fit(punch(curve(60)), "linear").state_dict())


def _by_plain_attribute(model):
    summator = model.neurons[0].summator
    if hasattr(summator, "shrinkage"):
        summator.shrinkage = 3.0
    else:
        summator.df = 300


def _by_replaced_method(model):
    model.neurons[0].forward = lambda x, *total: torch.ones_like(x)


def _by_new_class(model):
    class Constant(type(model.neurons[0])):
        def forward(self, x, *total):
            return torch.ones_like(x)

    model.neurons[0].__class__ = Constant


@pytest.mark.parametrize(
    "change",
    [
        _by_plain_attribute,
        _by_replaced_method,
        _by_new_class,
        _through_data,
        _by_new_storage,
        _by_assigned_state,
        _by_training,
        _by_another_model,
    ],
)
def test_kernels_never_go_stale(model, change, no_gradients):
    before = model(X)
    change(model)
    assert not torch.allclose(model(X), before)
    same(model(X), plainly(model), 1e-8)


def test_the_number_of_threads_changes_no_bit(model, threads, no_gradients):
    results = []
    for count in (1, 3):
        threads(count)
        results.append(
            [
                model(MANY),
                *sufficient_statistics(model.blend.mixtures()[0][0], model.columns.to_batch(MANY)),
            ]
        )
    same(*results)


def test_torchs_number_of_threads_is_used(threads, monkeypatch, no_gradients):
    model = fitted("soft")
    kernel = fill.fill
    used = set()

    def slowly(*arguments):
        used.add(threading.get_ident())
        time.sleep(0.05)
        kernel(*arguments)

    monkeypatch.setattr(fill, "fill", slowly)
    threads(3)
    model(MANY)
    assert len(used) == 3


def test_several_threads_may_share_a_model(model):
    pieces = MANY.split(500)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(model.requires_grad_(False), pieces))
    same(results, [model(piece) for piece in pieces])


@pytest.mark.filterwarnings("ignore")
def test_forked_workers_fill_after_the_parent_has_used_threads(threads):
    model = fitted("auto").requires_grad_(False)
    threads(2)
    expected = model(MANY)
    loader = DataLoader(
        MANY.split(5000), None, num_workers=2, collate_fn=model, multiprocessing_context="fork", timeout=60
    )
    same(torch.cat(list(loader)), expected)


@pytest.mark.parametrize("count", [1, 2])
def test_an_interrupt_drops_the_pieces_not_begun(count, interruptible):
    begun = []

    def work(rows):
        begun.append(rows)
        if len(begun) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        in_pieces(work, 10**6, 10**6, count)
    assert len(begun) < 100


@pytest.mark.slow
def test_a_file_with_any_tensor_cut_short_is_refused(model, tmp_path):
    for tensor in [tensor for module in model.modules() for tensor in own_tensors(module).values()]:
        if tensor.ndim:
            whole = tensor.data
            tensor.data = tensor.data[..., 1:].clone()
            conveyor.save(model, tmp_path / "m")
            tensor.data = whole
            with pytest.raises(ValueError, match="damaged"):
                conveyor.load(tmp_path / "m")


@pytest.mark.parametrize("index", [-1, 5, 10**9])
def test_a_column_that_is_not_there_reaches_no_kernel(index, no_gradients):
    state = fitted("soft").state_dict()
    state["columns.active"][-1] = index
    model = conveyor.Calculator()
    model.load_state_dict(state)
    with pytest.raises(ValueError, match="damaged"):
        model(X)
