"""Batch inference: rows shared among devices, or passed through §3's pipeline of stages."""

import contextlib
import copy
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import cycle, groupby
from typing import Any

import torch
from torch import Tensor

from conveyor.model.calculator import Calculator
from conveyor.nn.base.inputs import RawRows, is_stream
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.runtime.chunks import chunk_rows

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
    filler = Filler(model, devices, batch_size, pipeline)
    if is_stream(x):
        # A reader may reuse its buffer while the workers are still at the last chunk.
        return filler.stream(chunk.clone() if isinstance(chunk, Tensor) else chunk for chunk in x)
    return filler(x)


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
        if device.type == "cuda":
            # torch loads its linear algebra at the first call, and two threads that make it together crash.
            torch.linalg.cholesky_ex(torch.ones(1, 1, device=device))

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
        return _used_here(rows).to(self.device, torch.float32 if self.device.type == "mps" else None)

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


def _used_here(tensor: Tensor) -> Tensor:
    """Keep CUDA from reusing a tensor's memory while a stream other than its own still reads it."""
    if tensor.is_cuda:
        tensor.record_stream(torch.cuda.current_stream(tensor.device))
    return tensor


def _replica(model: Calculator, device: torch.device) -> Calculator:
    replica = copy.deepcopy(model)
    return (replica.float() if device.type == "mps" else replica).to(device)


def _stage(
    worker: _Worker,
    neurons: list[tuple[int, int]],
    last: bool,
    rows: Tensor,
    before: "Future[Tensor] | None",
) -> Tensor:
    """Each conveyor's sum of points so far (rows, conveyors, d), or from the last stage the filled rows.

    Between stages these lie where the rows do, so that any piece of them can be copied on its own.
    """
    model, so_far = worker.model, before.result() if before else None

    def piece(part: slice) -> Tensor:
        x = worker.fetch(rows[part])
        inside = model.stages.coding.encode(batch := model.prepare(x))
        points = [torch.zeros_like(inside.values)] * len(model.blend.conveyors)
        if so_far is not None:
            points = [*worker.fetch(so_far[part]).unbind(1)]
        for c, own in groupby(neurons, key=lambda pair: pair[0]):
            stack = Conveyor(model.blend.conveyors[c].neurons[q] for _, q in own)
            points[c] = points[c] + stack(inside.minus(points[c]))
        if not last:
            return torch.stack(points, 1).to(rows.device)
        fills = model.constraints.merge(
            RawRows(x), model.stages.finish(batch, inside, model.blend.mean(points))
        )
        return torch.where(rows[part].isnan(), fills.to(rows.device).to(rows.dtype), rows[part])

    with worker.working():
        return worker.halving(piece, len(rows))


def _pipeline(workers: list[_Worker]) -> Callable[[Tensor], "Future[Tensor]"]:
    conveyors = workers[0].model.blend.conveyors
    neurons = [(c, q) for c, own in enumerate(conveyors) for q in range(len(own.neurons))]
    cuts = [round(k * len(neurons) / len(workers)) for k in range(len(workers) + 1)]

    def submit(rows: Tensor) -> "Future[Tensor]":
        futures: list[Future[Tensor]] = []
        for worker, start, stop in zip(workers, cuts, cuts[1:], strict=False):
            before = futures[-1] if futures else None
            futures.append(
                worker.pool.submit(_stage, worker, neurons[start:stop], worker is workers[-1], rows, before)
            )
        return futures[-1]

    return submit


class Filler:
    """Workers with their copies of a model, which serve any number of tables. See `fill_batches`."""

    def __init__(
        self,
        model: Calculator,
        devices: Device | Sequence[Device] | None,
        batch_size: int | None,
        pipeline: bool,
    ) -> None:
        if batch_size is not None and batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, not {batch_size}.")
        named = [devices] if isinstance(devices, str | torch.device) else devices or [model.device]
        self.model, self.workers = model, [_Worker(model, checked_device(own)) for own in named]
        self.size = batch_size or min(
            chunk_rows(8 * len(model.deviation), own.device) for own in self.workers
        )
        self.turns = cycle(self.workers)
        # A stage passes on only a residual. Cuts and dense neurons need more.
        self.piped = pipeline and not model.has_cuts and not model.blend.is_dense

    def _share(self, rows: Tensor) -> "Future[Tensor]":
        worker = next(self.turns)
        return worker.pool.submit(worker.fill, rows)

    def __call__(self, x: Any) -> Tensor:
        (filled,) = self.stream([x])
        return filled

    def stream(self, tables: Iterable[Any]) -> Iterator[Tensor]:
        submit, count = _pipeline(self.workers) if self.piped else self._share, len(self.workers)
        pending: deque[tuple[torch.Size, list[Future[Tensor]]]] = deque()

        def oldest() -> Tensor:
            shape, futures = pending[0]
            filled = torch.cat([_used_here(future.result()) for future in futures]).reshape(shape)
            pending.popleft()
            return filled

        try:
            for table in map(self.model.checked, tables):
                rows = table.reshape(-1, table.shape[-1])
                pieces = rows.split(max(1, min(self.size, -(-len(rows) // count))))
                pending.append((table.shape, [submit(piece) for piece in pieces]))
                if len(pending) > count:
                    yield oldest()
            while pending:
                yield oldest()
        finally:
            for worker in self.workers if pending else ():
                worker.pool.shutdown(cancel_futures=True)
