"""How many rows a second each kind of model fills, on a device and on the CPU."""

import contextlib
import copy
import time
from collections.abc import Iterator

import torch
from torch import Tensor

from conveyor.cli.checks.promises import NotApplicableError, Trial
from conveyor.fitting.fit import fit
from conveyor.model.calculator import Calculator

_N_ROWS = 120_000
_REPEATS = 3


def speed_lines(trial: Trial) -> Iterator[str]:
    """The lines of a table. The rows already lie on the device, so copying them is not timed."""
    models = {
        "default": trial.on_cpu,
        "quasilinear": fit(trial.x, "quasilinear", factors=4, shrinkage=0.05),
    }
    with contextlib.suppress(NotApplicableError):
        models["distilled"] = trial.student
    devices = list(dict.fromkeys([trial.device, torch.device("cpu")]))
    x = trial.x.repeat(_N_ROWS // len(trial.x), 1)
    yield f"Rows a second, in batches of {len(x):,} rows of {x.shape[1]} columns:"
    yield " " * 12 + "".join(f"{device!s:>14}" for device in devices)
    for name, model in models.items():
        rates = [_rows_per_second(copy.deepcopy(model).to(device), x.to(device)) for device in devices]
        yield f"{name:12}" + "".join(f"{rate:>14,.0f}" for rate in rates)


@torch.no_grad()
def _rows_per_second(model: Calculator, x: Tensor) -> float:
    seconds = []
    for _ in range(1 + _REPEATS):
        start = time.perf_counter()
        # Reading a cell waits for the device.
        model(x)[-1, 0].item()
        seconds.append(time.perf_counter() - start)
    return len(x) / min(seconds[1:])
