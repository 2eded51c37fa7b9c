"""Whole models on the simulated GPU, in their torch forms."""

import copy
import pickle
import queue
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from devices.simulated import DEVICE, recording, tf32
from support import (
    curve,
    error,
    fitted,
    fitted_on_mixed,
    measurements,
    mixed,
    normal,
    punch,
    punch_mixed,
    quick_fit,
    same,
)

import conveyor
from conveyor.core import linalg
from conveyor.exceptions import OptionError, PerformanceWarning
from conveyor.inference import batches
from conveyor.tuning import ConveyorModule


@pytest.fixture(autouse=True)
def without_the_slow_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET")


def quick_imputer(frame):
    return conveyor.ConveyorImputer("linear", factors=1, shrinkage=0.05).fit(frame)


def test_fills_intervals_and_scores_are_those_of_the_cpu(model):
    x = punch(curve(60, seed=3))
    moved = copy.deepcopy(model).to(DEVICE)
    with torch.no_grad():
        same(moved(x.to(DEVICE)).cpu(), model(x), 1e-4)
        same(torch.stack(moved.interval(x.to(DEVICE))).cpu(), torch.stack(model.interval(x)), 1e-4)
        same(moved.scores(x.to(DEVICE)).cpu(), model.scores(x), 1e-3)


@pytest.mark.parametrize("method", ["linear", "soc", "soft"])
def test_a_fit_runs_in_deterministic_mode(method):
    truth = curve(200)
    x = punch(truth)
    torch.use_deterministic_algorithms(True)
    try:
        model = quick_fit(x.to(DEVICE), method)
    finally:
        torch.use_deterministic_algorithms(False)
    assert model.device == DEVICE
    assert error(model(x.to(DEVICE)).cpu(), x, truth) < 0.7


def nearly_exact_rows(rows):
    return (normal(rows, 3) @ normal(3, 12, seed=1) + 0.003 * normal(rows, 12, seed=2)).float()


@pytest.mark.parametrize("method", ["soft", "carleman"])
def test_tf32_does_not_harm_a_fit(method):
    truth = nearly_exact_rows(400)
    x = punch(truth)
    with tf32():
        model = quick_fit(x.to(DEVICE), method).cpu()
    assert error(model(x), x, truth) < 0.02 + 2 * error(quick_fit(x, method)(x), x, truth)


def test_tf32_does_not_move_a_mixtures_intervals():
    x = punch(nearly_exact_rows(400), 0.3)
    model = quick_fit(x, "soft").requires_grad_(False)
    low, high = model.interval(x)
    with tf32():
        new_low, new_high = (end.cpu() for end in model.to(DEVICE).interval(x.to(DEVICE)))
    assert ((new_high - new_low) / (high - low) - 1)[x.isnan()].abs().mean() < 0.02


class TwoRanks:
    """A Fabric for two threads. As with NCCL, a pickled tensor stays on its sender's device."""

    world_size = 2

    def __init__(self, rank, inboxes):
        self.global_rank = rank
        self.inboxes = inboxes
        self.device = torch.device(DEVICE.type, rank)

    def exchange(self, value):
        self.inboxes[1 - self.global_rank].put(pickle.dumps(value))
        return pickle.loads(self.inboxes[self.global_rank].get(timeout=100))

    def all_reduce(self, tensor, reduce_op):
        return tensor.to(self.device) + self.exchange(tensor.cpu()).to(self.device)

    def broadcast(self, value, source):
        received = self.exchange(value)
        return value if source == self.global_rank else received


def test_two_devices_fit_one_model_and_each_keeps_its_own():
    x = punch(curve(200))
    inboxes = [queue.Queue(), queue.Queue()]

    def fit(rank):
        fabric = TwoRanks(rank, inboxes)
        return quick_fit(x.chunk(2)[rank].to(fabric.device), "linear", fabric=fabric)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(fit, range(2))
    assert {tensor.device.index for tensor in second.parameters()} == {1}
    same(second.cpu()(x), first.cpu()(x), 1e-9)


def test_a_tree_is_walked_only_for_the_rows_that_lack_its_column():
    model = fitted_on_mixed().requires_grad_(False)
    x = mixed(400, seed=3)
    x[:8] = punch_mixed(x[:8], 0.5)
    moved = copy.deepcopy(model).to(DEVICE)
    with recording() as activity:
        filled = moved(x.to(DEVICE))
    same(filled.cpu(), model(x), 1e-6)

    trees = moved.trees[0]
    batch = moved.coding.encode(moved.columns.to_batch(x.to(DEVICE)))
    rows, _ = trees._pairs_to_walk(batch)
    assert 0 < len(rows) <= 8 * len(trees.roots)
    assert "nonzero" in activity.launches


def test_many_matrices_are_factorised_in_pieces(monkeypatch):
    monkeypatch.setattr(linalg, "_MAX_GPU_BATCH", 4)
    roots = normal(3, 3, 2, 2)
    matrices = roots @ roots.mT + torch.eye(2)
    with recording() as activity:
        inverses, log_determinants = linalg.invert(matrices.to(DEVICE))
    assert activity.launches.count("linalg_cholesky_ex") == 3
    same(inverses.cpu(), matrices.inverse(), 1e-12)
    same(log_determinants.cpu(), matrices.logdet(), 1e-12)


def test_a_model_takes_an_array():
    x = punch(curve(20))
    model = fitted("linear")
    same(copy.deepcopy(model).to(DEVICE)(x.numpy()).cpu(), model(x), 1e-9)


def test_a_fitted_imputer_moves_to_a_new_device_and_keeps_one_worker(monkeypatch):
    frame = measurements()
    imputer = quick_imputer(frame)
    expected = imputer.transform(frame)
    on_cpu = imputer.model_
    workers = []
    make_worker = batches.Worker
    monkeypatch.setattr(batches, "Worker", lambda *args: workers.append(args) or make_worker(*args))

    imputer.set_params(device=DEVICE.type)
    for rows in (frame, frame, frame[3:4]):
        with recording() as activity:
            filled = imputer.transform(rows)
        assert activity.launches
        assert (filled - expected.loc[rows.index]).abs().max(axis=None) < 1e-9
    assert len(workers) == 1
    assert on_cpu.device.type == "cpu"
    with pytest.raises(OptionError, match="cannot be used"):
        imputer.set_params(device="abacus")
    assert imputer.device == DEVICE.type


def test_the_layer_never_makes_the_host_wait():
    frame = measurements()
    imputer = quick_imputer(frame)
    layer = imputer.to_module().to(DEVICE)
    rows = imputer.to_tensor(frame).to(DEVICE)
    with recording() as activity:
        layer(rows)
    assert not activity.waits


def test_adam_may_choose_its_multi_tensor_form():
    module = ConveyorModule(fitted("linear")).to(DEVICE)
    assert module.configure_optimizers()["optimizer"].defaults["fused"] is None


def test_a_large_batch_for_a_mixture_gets_advice_once(recwarn):
    rows = punch(curve(10_000)).to(DEVICE)
    mixture = fitted("soft").to(DEVICE)
    mixture(rows[:100])
    fitted("carleman").to(DEVICE)(rows)
    assert not recwarn.list
    with pytest.warns(PerformanceWarning, match="carleman.*distil.*no_grad") as caught:
        mixture(rows)
    with torch.no_grad():
        mixture(rows)
    assert len(caught) == 1
    assert not recwarn.list
