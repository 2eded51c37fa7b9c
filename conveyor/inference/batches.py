"""`conveyor.fill_batches`: filling many rows, batch by batch, on one device or several."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from itertools import chain, cycle
from typing import Any

import torch
from torch import Tensor

from conveyor.core.inputs import is_stream, with_gaps
from conveyor.exceptions import OptionError
from conveyor.inference.pipeline import Pipeline, can_be_pipelined
from conveyor.inference.workers import Device, Worker, checked_device, record_stream
from conveyor.model.bare import as_calculator
from conveyor.model.calculator import Calculator
from conveyor.model.operations import as_finite_input
from conveyor.nn.conveyor import Conveyor
from conveyor.runtime.chunks import chunk_rows
from conveyor.runtime.forking import fork_safe


@fork_safe
def fill_batches(
    model: Calculator | Conveyor[Any],
    x: Any,
    *,
    known: Any = None,
    devices: Device | Sequence[Device] | None = None,
    batch_size: int | None = None,
    pipeline: bool = False,
) -> Any:
    """Fill rows batch by batch, without gradients. Results lie where their rows did, in their order.

    Args:
        model: a `Calculator`, or a `conveyor.nn.Conveyor`, which takes standardised rows.
        x: a tensor or array (..., N), which gives a tensor; or an iterable of them, which gives an
            iterator with a tensor for each, and is read only a little ahead.
        known: false for further gaps, whatever `x` holds there.
        devices: a worker runs on each, and one may be named twice. None is the model's own.
        batch_size: the most rows that a worker takes at once. None suits it to the device. It is
            halved whenever the device runs out of memory.
        pipeline: give each worker some consecutive neurons, and not some of the rows.

    Example:
        >>> stream = conveyor.fill_batches(model, iter(x.split(100)))
        >>> torch.allclose(torch.cat(list(stream)), model(x), atol=1e-4)
        True
    """
    x = with_gaps(x, known)
    if not is_stream(x):
        return BatchFiller(as_calculator(model, x), devices, batch_size, pipeline=pipeline)(x)
    # A reader may reuse its buffer while the workers are still at the last chunk.
    chunks: Iterator[Any] = (chunk.clone() if isinstance(chunk, Tensor) else chunk for chunk in x)
    if isinstance(model, Conveyor):
        first = next(chunks, None)
        if first is None:
            return iter(())
        model = as_calculator(model, first)
        chunks = chain([first], chunks)
    return BatchFiller(model, devices, batch_size, pipeline=pipeline).stream(chunks)


class BatchFiller:
    """Workers with their replicas of a model, which serve any number of tables. See `fill_batches`."""

    def __init__(
        self,
        model: Calculator,
        devices: Device | Sequence[Device] | None = None,
        batch_size: int | None = None,
        *,
        pipeline: bool = False,
    ) -> None:
        if batch_size is not None and batch_size < 1:
            raise OptionError(f"batch_size must be at least 1, not {batch_size}.")
        if isinstance(devices, str | torch.device):
            devices = [devices]
        self.model = model
        self.workers = [Worker(model, checked_device(device)) for device in devices or [model.device]]
        numbers_per_row = 8 * len(model.columns.centre)
        self.batch_size = batch_size or min(chunk_rows(numbers_per_row, w.device) for w in self.workers)
        self._next_workers = cycle(self.workers)
        self._pipeline = Pipeline(self.workers) if pipeline and can_be_pipelined(model) else None

    def __call__(self, x: Any) -> Tensor:
        (filled,) = self.stream([x])
        return filled

    def stream(self, tables: Iterable[Any]) -> Iterator[Tensor]:
        """The tables filled, in their order. It reads one more ahead than there are workers."""
        pending: deque[tuple[torch.Size, list[Future[Tensor]]]] = deque()

        def finish_oldest() -> Tensor:
            shape, futures = pending[0]
            filled = torch.cat([record_stream(future.result()) for future in futures]).reshape(shape)
            pending.popleft()
            return filled

        try:
            for table in tables:
                x = as_finite_input(self.model, table)
                pending.append((x.shape, [self._submit(batch) for batch in self._batches(x)]))
                if len(pending) > len(self.workers):
                    yield finish_oldest()
            while pending:
                yield finish_oldest()
        finally:
            if pending:
                for worker in self.workers:
                    worker.pool.shutdown(cancel_futures=True)

    def _batches(self, x: Tensor) -> tuple[Tensor, ...]:
        """The rows of `x` in batches, of which there are enough for all the workers."""
        # A window stays whole.
        item_shape = x.shape[-2:] if self.model.takes_sequences else x.shape[-1:]
        items = x.reshape(-1, *item_shape)
        even_share = -(-len(items) // len(self.workers))
        return items.split(max(1, min(self.batch_size // item_shape[:-1].numel(), even_share)))

    def _submit(self, rows: Tensor) -> "Future[Tensor]":
        if self._pipeline is not None:
            return self._pipeline.submit(rows)
        worker = next(self._next_workers)
        return worker.submit(partial(worker.fill, rows), rows)
