"""Time the CPU kernel of Carleman layers, on float32 tensors with 20% gaps.

For each table it gives the rows a second of a whole fill on one thread, and the share of the core's peak
that the layers' products reach. The other figures are ratios of times in the same run.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
import torch
from imputers import Exported
from trial import Split, add_table_arguments, least_seconds, show, tables, with_summary

import conveyor
from conveyor.kernels import simd

_BATCH_CELLS = 600_000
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


def on_threads(count: int, job: Callable[[], Any]) -> None:
    torch.set_num_threads(count)
    job()
    torch.set_num_threads(1)


def measure(split: Split) -> list[float]:
    model = conveyor.fit(split.train.astype(np.float32), "carleman").requires_grad_(False)
    n_columns = split.test.shape[1]
    rows = np.resize(split.test.astype(np.float32), (_BATCH_CELLS // n_columns, n_columns))
    x = torch.from_numpy(rows)
    peak_job = partial(_multiply_and_add, np.full(2, 0.5, np.float32), _PEAK_STEPS)
    peak_products = _PEAK_SUMS * _PEAK_STEPS * peak_job()
    fill, peak, onnx, interval, two_threads = least_seconds(
        partial(model, x),
        peak_job,
        partial(Exported(model).transform, rows),
        partial(model.interval, x),
        partial(on_threads, 2, partial(model, x)),
        budget=5,
    )
    # The kernel passes over complete rows.
    products = products_per_row(model) * int(x.isnan().any(1).sum())
    share_of_peak = (products / fill) / (peak_products / peak)
    return [len(x) / fill / 1000, share_of_peak, onnx / fill, fill / two_threads, interval / fill]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_table_arguments(parser)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    rows = ([name, *measure(Split.of(table, "mcar20"))] for name, table in tables(args.tables, args.ignore))
    header = [
        "",
        "thousand rows a second",
        "share of the peak",
        "times ONNX Runtime",
        "gain from a second thread",
    ]
    show([*header, "an interval, in fills"], with_summary(rows, [min, min, min, min, max]))


if __name__ == "__main__":
    main()
