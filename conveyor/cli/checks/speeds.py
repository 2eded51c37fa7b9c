"""How many rows a second each kind of model fills, on a device and on the CPU."""

import copy
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from conveyor.cli.checks.promises import Trial
from conveyor.kernels.availability import torch_forms_only

_N_ROWS = 120_000
_REPEATS = 3
_NAME_WIDTH = 28


def speed_lines(trial: Trial) -> Iterator[str]:
    """The lines of a table. The rows already lie on the device, so copying them is not timed."""
    devices = list(dict.fromkeys([trial.device, torch.device("cpu")]))
    x = trial.x.repeat(_N_ROWS // len(trial.x), 1)
    yield f"Rows a second, in batches of {len(x):,} rows of {x.shape[1]} columns:"
    yield " " * _NAME_WIDTH + "".join(f"{device!s:>14}" for device in devices)

    models = {
        "default": trial.on_cpu,
        "quasilinear": trial.quasilinear_on_cpu,
        "carleman": trial.layers_on_cpu,
    }
    for name, model in models.items():
        rates = [_rows_per_second(copy.deepcopy(model).to(device), x.to(device)) for device in devices]
        yield _line(name, rates)

    rows = x.to(trial.device)
    with torch_forms_only():
        unfused = _rows_per_second(trial.layers, rows)
    yield _line("carleman, without kernels", [unfused])
    yield _line("carleman, torch.compile", [_rows_per_second(torch.compile(trial.layers), rows)])


def _line(name: str, rates: list[float]) -> str:
    return name.ljust(_NAME_WIDTH) + "".join(f"{rate:>14,.0f}" for rate in rates)


@torch.no_grad()
def _rows_per_second(model: Callable[[Tensor], Tensor], x: Tensor) -> float:
    seconds = []
    for _ in range(1 + _REPEATS):
        start = time.perf_counter()
        # Reading a cell waits for the device.
        model(x)[-1, 0].item()
        seconds.append(time.perf_counter() - start)
    return len(x) / min(seconds[1:])
