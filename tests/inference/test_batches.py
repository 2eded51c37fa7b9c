import itertools

import pytest
import torch
from support import ORCHARD, curve, fitted, punch, same

import conveyor
import conveyor.inference
from conveyor.inference.workers import Worker
from conveyor.nn.conveyor import Conveyor

X = punch(curve(100, seed=3))


@pytest.mark.parametrize("pipeline", [False, True])
def test_workers_give_the_plain_result_in_order(model, pipeline):
    options = {"devices": ["cpu"] * 3, "batch_size": 17, "pipeline": pipeline}
    same(conveyor.fill_batches(model, X.reshape(4, 25, 5), **options), model(X).reshape(4, 25, 5), 1e-9)
    pieces = list(conveyor.fill_batches(model, iter(X.split([60, 0, 1, 39])), **options))
    assert [len(piece) for piece in pieces] == [60, 0, 1, 39]
    same(torch.cat(pieces), model(X), 1e-9)


def test_the_workers_run_under_their_callers_autocast():
    model = fitted("linear")
    dtypes = []
    model.register_forward_pre_hook(lambda *_: dtypes.append((torch.ones(2, 2) @ torch.ones(2, 2)).dtype))
    with torch.autocast("cpu", torch.bfloat16):
        conveyor.fill_batches(model, X)
    conveyor.fill_batches(model, X)
    assert dtypes == [torch.bfloat16, torch.float32]


def test_a_stream_is_read_only_a_little_ahead():
    count = itertools.count()
    next(conveyor.fill_batches(fitted("linear"), (X for _ in count)))
    assert next(count) < 4


@pytest.mark.parametrize("pipeline", [False, True])
def test_the_batch_is_halved_when_memory_runs_out(pipeline, monkeypatch):
    model = fitted("linear")
    forward = Conveyor.forward
    expected = model(X)

    def cramped(self, batch):
        if batch.rows > 20:
            raise torch.OutOfMemoryError
        return forward(self, batch)

    monkeypatch.setattr(Conveyor, "forward", cramped)
    same(conveyor.fill_batches(model, X, pipeline=pipeline), expected, 1e-9)


@pytest.mark.parametrize("pipeline", [False, True])
def test_a_workers_error_is_passed_on(pipeline):
    model = fitted("linear")
    model.blend.conveyors[0].neurons[0].register_forward_hook(lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        conveyor.fill_batches(model, X, devices=["cpu", "cpu"], pipeline=pipeline)


def test_an_absent_device_is_named():
    with pytest.raises(ValueError, match="'cuda:99' cannot be used"):
        conveyor.fill_batches(fitted("linear"), X, devices="cuda:99")


def test_a_stream_may_reuse_its_buffer():
    model = fitted("soft")
    x = punch(curve(120))
    buffer = torch.empty_like(x[:20])
    filled = conveyor.fill_batches(model, (buffer.copy_(chunk) for chunk in x.split(20)))
    same(torch.cat(list(filled)), model(x), 1e-9)


@pytest.mark.parametrize("pipeline", [False, True])
def test_the_batch_is_halved_when_a_copy_runs_out_of_memory(pipeline, monkeypatch):
    def cramped(self, rows):
        if len(rows) > 20:
            raise torch.OutOfMemoryError
        return rows

    monkeypatch.setattr(Worker, "fetch", cramped)
    model = fitted("quasilinear")
    same(conveyor.fill_batches(model, X, devices=["cpu"] * 2, pipeline=pipeline), model(X), 1e-9)


def test_the_command_sets_its_workers_up_once(command, monkeypatch):
    made = []
    worker = Worker
    monkeypatch.setattr(
        "conveyor.inference.batches.Worker", lambda *args: made.append(args) or worker(*args)
    )
    monkeypatch.setattr("conveyor.tables.files.delimited.CHUNK_CELLS", 1)
    command(
        "fill", ORCHARD, "--method", "linear", "--independent", "--device", "cpu,cpu", "--dtype", "float32"
    )
    assert [model.deviation.dtype for model, _ in made] == [torch.float32] * 2
