"""The speed of the CPU kernel of Carleman layers, on float32 tensors with 20% gaps.

For each table it gives the rows a second of a whole fill on one thread, and the share of the core's peak
that the layers' products reach. The other figures are ratios of times in the same run.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch

import conveyor
from benchmarks.harness.cases import Case
from benchmarks.harness.markdown import Table, with_summary
from benchmarks.harness.run import Run
from benchmarks.harness.timing import Job, least_seconds
from benchmarks.speed import BATCH_CELLS
from conveyor.kernels import simd

TABLES = ("diabetes", "breast_cancer", "digits")
_PEAK_STEPS = 2_000_000
_PEAK_SUMS = 6


@numba.njit
def _multiply_and_add(like: np.ndarray, n_steps: int) -> int:
    """Keep the core's arithmetic busy with sums that stay in registers, and return the lanes of one."""
    vectors = simd.empty_tile(like, (1,))
    x = simd.splat(vectors, like[0])
    a, b, c, d, e, f = x, x + 1, x + 2, x + 3, x + 4, x + 5
    for _ in range(n_steps):
        a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
    vectors[0] = a + b + c + d + e + f
    lanes = simd.as_numbers(vectors)
    like[1] = lanes.sum()
    return len(lanes)


def products_per_row(model: conveyor.Calculator) -> int:
    """The multiplications of the layers' matrix products, without any padding."""
    n = model.blend.in_features
    layers: Any = model.neurons
    return sum((len(layer.linear_steps) + 1) * 2 * n * n + 5 * n * layer.width for layer in layers)


def on_threads(count: int, job: Job) -> None:
    torch.set_num_threads(count)
    job()
    torch.set_num_threads(1)


def onnx_session(model: conveyor.Calculator) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        conveyor.export(model, Path(folder) / "model.onnx")
        return onnxruntime.InferenceSession(Path(folder) / "model.onnx", options)


def figures(case: Case) -> list[float]:
    fitted, new = (
        rows.select_dtypes("number").to_numpy(np.float32) for rows in (case.fitted_rows, case.new_rows)
    )
    model = conveyor.fit(fitted, "carleman").requires_grad_(False)
    rows = np.resize(new, (BATCH_CELLS // new.shape[1], new.shape[1]))
    x = torch.from_numpy(rows)
    peak_job = partial(_multiply_and_add, np.full(2, 0.5, np.float32), _PEAK_STEPS)
    peak_products = _PEAK_SUMS * _PEAK_STEPS * peak_job()
    fill, peak, onnx, interval, two_threads = least_seconds(
        partial(model, x),
        peak_job,
        partial(onnx_session(model).run, None, {"x": rows}),
        partial(model.interval, x),
        partial(on_threads, 2, partial(model, x)),
        budget=5,
    )
    # The kernel passes over complete rows.
    products = products_per_row(model) * int(x.isnan().any(1).sum())
    share_of_peak = (products / fill) / (peak_products / peak)
    return [len(x) / fill / 1000, share_of_peak, onnx / fill, fill / two_threads, interval / fill]


def measure(run: Run) -> Iterator[Table]:
    rows = ([case.label, *figures(case)] for case in run.cases(TABLES, split=True))
    header = [
        "",
        "thousand rows a second",
        "share of the peak",
        "times ONNX Runtime",
        "gain from a second thread",
        "an interval, in fills",
    ]
    yield Table(header, with_summary(rows, [min, min, min, min, max]))
