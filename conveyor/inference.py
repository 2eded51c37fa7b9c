"""Batch inference: rows shared among devices, or passed through §3's pipeline of stages."""

import contextlib
import copy
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import cycle, groupby
from typing import Any

import torch
from torch import Tensor

from conveyor.nn.batch import Batch
from conveyor.nn.calculator import Calculator
from conveyor.nn.chunks import chunk_rows
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.inputs import Situated, is_stream

Device = str | torch.device


def fill_batches(
    model: Calculator,
    x: Any,
    *,
    devices: Device | Sequence[Device] | None = None,
    batch_size: int | None = None,
    pipeline: bool = False,
) -> Any:
    """Fill rows batch by batch, without gradients. Results lie where their rows did, in their order.

    Args:
        x: a tensor or array (..., n), which gives a tensor; or an iterable of them, which gives an
            iterator with a tensor for each, and is read only a little ahead.
        devices: a worker for each; one may be named twice. None is the model's own.
        batch_size: the most rows that a worker takes at once. None suits it to the device. It is
            halved whenever the device runs out of memory.
        pipeline: give each worker some consecutive neurons, and not some of the rows.
    """
    if batch_size is not None and batch_size < 1:
        raise ValueError(f"batch_size must be at least 1, not {batch_size}.")
    named = [devices] if isinstance(devices, str | torch.device) else devices or [model.device]
    places = [checked_device(device) for device in named]
    size = batch_size or min(chunk_rows(8 * len(model.deviation), place) for place in places)
    if is_stream(x):
        # A reader may reuse its buffer while the workers are still at the last chunk.
        copies = (chunk.clone() if isinstance(chunk, Tensor) else chunk for chunk in x)
        return _filled(model, copies, places, size, pipeline)
    (filled,) = _filled(model, [x], places, size, pipeline)
    return filled


def checked_device(name: Device) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (AssertionError, RuntimeError) as error:
        cause = str(error).splitlines()[0][:100]
        raise ValueError(f"The device {str(name)!r} cannot be used here ({cause}). Try cpu.") from None


class _Worker:
    """A model's replica on one device. On CUDA two threads take turns, so copies overlap compute."""

    def __init__(self, model: Calculator, device: torch.device) -> None:
        self.device, self.most, self.local = device, 2**62, threading.local()
        self.model = model if model.device == device else _replica(model, device)
        self.pool = ThreadPoolExecutor(2 if device.type == "cuda" else 1)

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        with torch.no_grad():
            if self.device.type != "cuda":
                yield
                return
            if not hasattr(self.local, "stream"):
                self.local.stream = torch.cuda.Stream(self.device)
            self.local.stream.wait_stream(torch.cuda.default_stream(self.device))
            with torch.cuda.stream(self.local.stream):
                yield
            self.local.stream.synchronize()

    def fetch(self, rows: Tensor) -> Tensor:
        if self.device.type == "cuda" and rows.device.type == "cpu":
            return rows.pin_memory().to(self.device, non_blocking=True)
        return rows.to(self.device, torch.float32 if self.device.type == "mps" else None)

    def halving(self, function: Callable[[slice], Tensor], rows: int) -> Tensor:
        """`function` over all the rows, in pieces as large as the device's memory has allowed."""
        while True:
            size = min(self.most, max(rows, 1))
            try:
                pieces = [function(slice(start, start + size)) for start in range(0, max(rows, 1), size)]
                return pieces[0] if len(pieces) == 1 else torch.cat(pieces)
            except torch.OutOfMemoryError:
                if size == 1:
                    raise
                self.most = size // 2

    def fill(self, rows: Tensor) -> Tensor:
        with self.working():
            filled = self.halving(
                lambda part: self.model(self.fetch(rows[part])).to(rows.device), len(rows)
            )
            return filled if filled.dtype == rows.dtype else torch.where(rows.isnan(), filled, rows)


def _replica(model: Calculator, device: torch.device) -> Calculator:
    replica = copy.deepcopy(model)
    return (replica.float() if device.type == "mps" else replica).to(device)


@dataclass
class _Parcel:
    """What travels down the pipeline: rows, and each conveyor's sum of points so far."""

    rows: Tensor
    batch: Batch
    inside: Batch
    points: dict[int, Tensor]


def _stage(worker: _Worker, neurons: list[tuple[int, int]], before: "Future[_Parcel]") -> _Parcel:
    parcel = before.result()
    with worker.working():
        batch = parcel.inside.to(worker.device)
        for c, own in groupby(neurons, key=lambda pair: pair[0]):
            part = Conveyor(worker.model.blend.conveyors[c].neurons[q] for _, q in own)
            so_far = parcel.points[c].to(worker.device) if c in parcel.points else None
            rest = batch if so_far is None else batch.minus(so_far)
            point = worker.halving(lambda rows: part(rest.take(rows)), rest.rows)  # noqa: B023
            parcel.points[c] = point if so_far is None else so_far + point
    return parcel


def _pipeline(workers: list[_Worker]) -> Callable[[Tensor], "Future[Tensor]"]:
    first, last = workers[0], workers[-1]
    neurons = [(c, q) for c, own in enumerate(first.model.blend.conveyors) for q in range(len(own.neurons))]
    cuts = [round(k * len(neurons) / len(workers)) for k in range(len(workers) + 1)]

    def begin(rows: Tensor) -> _Parcel:
        with first.working():
            batch = first.model.prepare(first.fetch(rows))
            return _Parcel(rows, batch, first.model.stages.coding.encode(batch), {})

    def end(before: "Future[_Parcel]") -> Tensor:
        parcel = before.result()
        with last.working():
            points = last.model.blend.mean([point.to(last.device) for point in parcel.points.values()])
            points = last.model.stages.finish(
                parcel.batch.to(last.device), parcel.inside.to(last.device), points
            )
            fills = last.model.merge(Situated(last.fetch(parcel.rows)), points).to(parcel.rows.device)
            return torch.where(parcel.rows.isnan(), fills.to(parcel.rows.dtype), parcel.rows)

    def submit(rows: Tensor) -> "Future[Tensor]":
        parcel = first.pool.submit(begin, rows)
        for worker, start, stop in zip(workers, cuts, cuts[1:], strict=False):
            parcel = worker.pool.submit(_stage, worker, neurons[start:stop], parcel)
        return last.pool.submit(end, parcel)

    return submit


def _filled(
    model: Calculator, tables: Iterable[Any], devices: list[torch.device], size: int, pipeline: bool
) -> Iterator[Tensor]:
    workers = [_Worker(model, device) for device in devices]
    turns = cycle(workers)

    def share(rows: Tensor) -> "Future[Tensor]":
        worker = next(turns)
        return worker.pool.submit(worker.fill, rows)

    # Cuts take two passes through the neurons, which a pipeline cannot make.
    submit = _pipeline(workers) if pipeline and not model.has_cuts else share
    pending: deque[tuple[torch.Size, list[Future[Tensor]]]] = deque()

    def oldest() -> Tensor:
        shape, futures = pending.popleft()
        return torch.cat([future.result() for future in futures]).reshape(shape)

    try:
        for table in map(model.checked, tables):
            rows = table.reshape(-1, table.shape[-1])
            pieces = rows.split(max(1, min(size, -(-len(rows) // len(workers)))))
            pending.append((table.shape, [submit(piece) for piece in pieces]))
            if len(pending) > len(workers):
                yield oldest()
        while pending:
            yield oldest()
    finally:
        for worker in workers:
            worker.pool.shutdown(cancel_futures=True)
