"""A model's replica on one device, with the threads that feed it."""

import contextlib
import copy
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from conveyor.exceptions import OptionError
from conveyor.kernels.threads import submit
from conveyor.model.calculator import Calculator

Device = str | torch.device


def checked_device(name: Device) -> torch.device:
    """The device of this name, or an error that says why it cannot be used."""
    try:
        return torch.empty(0, device=name).device
    except (AssertionError, RuntimeError) as error:
        cause = str(error).splitlines()[0][:100]
        raise OptionError(f"The device {str(name)!r} cannot be used here ({cause}). Try cpu.") from None


class Worker:
    """A model's replica on one device. On CUDA two threads take turns, so that copies overlap compute."""

    def __init__(self, model: Calculator, device: torch.device) -> None:
        self.device = device
        self.model = model if model.device == device else copy.deepcopy(model).to(device)
        self.pool = ThreadPoolExecutor(2 if device.type == "cuda" else 1)
        self._max_rows = 2**62
        self._thread_state = threading.local()
        if device.type == "cuda":
            # torch loads its linear algebra at the first call, and two threads that make it together crash.
            torch.linalg.cholesky_ex(torch.ones(1, 1, device=device))

    def submit(self, work: Callable[[], Tensor], rows: Tensor) -> "Future[Tensor]":
        """Queue work on some rows, under the caller's autocast, and on CUDA after its streams' work."""
        autocast = _current_autocast(self.device)
        cuda_devices = {device for device in (rows.device, self.device) if device.type == "cuda"}
        events = [torch.cuda.current_stream(device).record_event() for device in cuda_devices]

        def run() -> Tensor:
            for event in events:
                event.synchronize()
            with self._computing(), autocast:
                return work()

        return submit(self.pool, run)

    @contextlib.contextmanager
    def _computing(self) -> Iterator[None]:
        """A context without gradients. On CUDA it has the thread's own stream, and waits for that."""
        with torch.no_grad():
            if self.device.type != "cuda":
                yield
                return
            if not hasattr(self._thread_state, "stream"):
                self._thread_state.stream = torch.cuda.Stream(self.device)
            stream = self._thread_state.stream
            with torch.cuda.stream(stream):
                yield
            stream.synchronize()

    def fetch(self, rows: Tensor) -> Tensor:
        """Rows on this worker's device."""
        if self.device.type == "cuda" and rows.device.type == "cpu":
            return rows.pin_memory().to(self.device, non_blocking=True)
        dtype = torch.float32 if self.device.type == "mps" else None
        return record_stream(rows).to(self.device, dtype)

    def map_pieces(self, function: Callable[[slice], Tensor], n_rows: int) -> Tensor:
        """Apply a function to all rows, in pieces that are halved whenever memory runs out."""
        n_rows = max(n_rows, 1)
        while True:
            size = min(self._max_rows, n_rows)
            try:
                pieces = [function(slice(start, start + size)) for start in range(0, n_rows, size)]
                return pieces[0] if len(pieces) == 1 else torch.cat(pieces)
            except torch.OutOfMemoryError:
                if size == 1:
                    raise
                self._max_rows = size // 2

    def fill(self, rows: Tensor) -> Tensor:
        """Rows (rows, N) filled here, and brought back to their own device and dtype."""
        filled = self.map_pieces(
            lambda piece: _delivered(self.model(self.fetch(rows[piece])), rows.device), len(rows)
        )
        return filled if filled.dtype == rows.dtype else torch.where(rows.isnan(), filled, rows)


def _current_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """This thread's autocast as a context, for another thread to enter."""
    if not torch.amp.is_autocast_available(device.type) or not torch.is_autocast_enabled(device.type):
        return contextlib.nullcontext()
    return torch.autocast(device.type, torch.get_autocast_dtype(device.type))


def _delivered(result: Tensor, device: torch.device) -> Tensor:
    """A result on its rows' device. From CUDA it goes to pinned memory, which is the fastest to write."""
    if not result.is_cuda or device.type != "cpu":
        return result.to(device)
    pinned = result.to(device, non_blocking=True)
    torch.cuda.current_stream(result.device).synchronize()
    return pinned


def record_stream(tensor: Tensor) -> Tensor:
    """Keep CUDA from reusing a tensor's memory while a stream other than its own still reads it."""
    if tensor.is_cuda:
        tensor.record_stream(torch.cuda.current_stream(tensor.device))
    return tensor
