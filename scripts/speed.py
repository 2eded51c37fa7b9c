"""Time every method and peer in one run, on one table with 20% gaps, and plot error against speed."""

import argparse
import pickle
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from imputers import IMPUTERS, Exported, Ours
from matplotlib.figure import Figure
from trial import TRIAL_ROWS, Candidate, show, shuffled, tables

import conveyor
from conveyor.kernels import simd

_USUAL = (
    "missforest iterative knn miceforest default distilled fast thorough soft soc linear quasilinear "
    "quasilinear-8"
)
_TRAINING_ROWS = 2048


class Result(NamedTuple):
    name: str
    rmse: float
    fit_seconds: float
    rows_a_second: float
    latency: float
    size: float


def seconds(work: Callable[[], Any], runs: int = 3, budget: float = 4.0) -> float:
    """The least time of so many runs, and of as many more as fit in the budget."""
    times: list[float] = []
    while len(times) < runs or sum(times) < budget:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def batch_of(table: np.ndarray, count: int) -> np.ndarray:
    """The rows that every imputer is timed on: the table's own, repeated if few, with new gaps."""
    rng = np.random.default_rng(0)
    rows = shuffled(table, TRIAL_ROWS, rng)[::-1]
    rows = np.resize(rows, (count, rows.shape[1]))
    return np.where(rng.random(rows.shape) < 0.2, np.nan, rows).astype(table.dtype)


def throughput(fill: Callable[[np.ndarray], Any], rows: np.ndarray) -> float:
    return len(rows) / seconds(partial(fill, rows))


def file_size(name: str, imputer: Any) -> float:
    if name == "miceforest":
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model"
        if isinstance(imputer, Ours):
            conveyor.save(imputer.model, path)
        else:
            with path.open("wb") as file:
                pickle.dump(imputer, file)
        return path.stat().st_size


def _training_step(model: conveyor.Calculator, rows: torch.Tensor) -> float:
    """Reading a number back makes a device finish."""
    model(rows := rows.clone().requires_grad_()).square().mean().backward()
    return 0 if rows.grad is None else float(rows.grad[0, 0])


def measure(
    name: str, trial: Candidate, batch: np.ndarray, compiled: bool, device: str
) -> Iterator[Result]:
    imputer, test = IMPUTERS[name](), trial.test
    if isinstance(imputer, Ours):
        imputer.device = torch.device(device)
    # Our first fit may compile or load the kernels, and a second is quick to make.
    runs = 2 if isinstance(imputer, Ours) and not imputer.distilled else 1
    fit_seconds = seconds(partial(imputer.fit, trial.train), runs, 0)
    size, row = file_size(name, imputer), test[np.isnan(test).sum(1) >= 0.2 * test.shape[1] - 1][:1]

    def result(label: str, fill: Callable[[np.ndarray], Any] = imputer.transform) -> Result:
        rmse = trial.errors(fill(test))["rmse"]
        return Result(label, rmse, fit_seconds, throughput(fill, batch), seconds(partial(fill, row)), size)

    yield result(name)
    if name in ("default", "distilled"):
        rows = torch.from_numpy(batch[:_TRAINING_ROWS]).to(device)
        step = seconds(partial(_training_step, imputer.model, rows))
        yield Result(f"{name}, forward and backward", np.nan, np.nan, len(rows) / step, np.nan, np.nan)
    if name == "distilled":
        exported = Exported(imputer.model)
        memory = exported.memory(np.resize(batch, (100_000, batch.shape[1])))
        print(
            f"ONNX Runtime takes {memory:.0f} MB more for 100,000 rows.",
            file=sys.stderr,
        )
        yield result(f"{name}, ONNX Runtime", exported.transform)
    if compiled:
        imputer.model = torch.compile(imputer.model, fullgraph=True, dynamic=True)
        imputer.transform(row)
        yield result(f"{name}, compiled")


def sharing(name: str, trial: Candidate, batch: np.ndarray, workers: int) -> list[Any]:
    """How much faster several are than one: threads, workers that share the rows, and §3's pipeline."""
    model = IMPUTERS[name]().fit(trial.train).model.requires_grad_(False)
    x = torch.from_numpy(batch)
    one, *several = (
        seconds(partial(conveyor.fill_batches, model, x, devices=["cpu"] * count, pipeline=staged))
        for count, staged in ((1, False), (workers, False), (workers, True))
    )
    alone, before = seconds(partial(model, x)), torch.get_num_threads()
    torch.set_num_threads(workers)
    together = seconds(partial(model, x))
    torch.set_num_threads(before)
    return [name, alone / together, *(one / own for own in several)]


@numba.njit
def _multiply_and_add(like: np.ndarray, rounds: int) -> float:
    """Twelve independent chains, which keep a CPU's multipliers busy."""
    room = simd.empty(like, (12,))
    for chain in range(12):
        room[chain] = simd.splat(room, like[0] + chain)
    a, b, c, d, e, f = room[0], room[1], room[2], room[3], room[4], room[5]
    g, h, i, j, k, m = room[6], room[7], room[8], room[9], room[10], room[11]
    for _ in range(rounds):
        a, b, c, d, e, f = a * a + a, b * b + b, c * c + c, d * d + d, e * e + e, f * f + f
        g, h, i, j, k, m = g * g + g, h * h + h, i * i + i, j * j + j, k * k + k, m * m + m
    return simd.total(a + b + c + d + e + f + g + h + i + j + k + m)


@torch.no_grad()
def share_of_peak(trial: Candidate, batch: np.ndarray) -> list[float]:
    """The soft kernel's GFLOP/s, the peak's, and their ratio. Only the linear algebra is counted."""
    model, rounds = IMPUTERS["soft"]().fit(trial.train).model, 10**7
    rows = model.prepare(torch.from_numpy(batch))
    gaps = (1 - rows.known).sum(1).double()
    operations = 0.0
    for conveyor_ in model.blend.conveyors:
        stretches, m, n = conveyor_.neurons[0].summator.nodes.shape
        each = n * (n + m + 1) + gaps**3 / 3 + m * gaps * (gaps + 2)
        operations += 2 * stretches * float(each[gaps > 0].sum())
    reached = operations / seconds(partial(model.blend, rows)) / 1e9
    busy = seconds(partial(_multiply_and_add, np.ones(1, batch.dtype), rounds))
    peak = 2 * 12 * simd.count(batch.dtype) * rounds / busy / 1e9
    return [reached, peak, reached / peak]


def plot(results: list[Result], path: Path) -> None:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    spread, placed = np.ptp([result.rmse for result in results]), list[Result]()
    for result in sorted(results, key=lambda result: result.rows_a_second):
        peer = result.name in ("missforest", "iterative", "knn", "miceforest", "mean")
        point = (result.rows_a_second, result.rmse)
        axes.plot(*point, "s" if peer else "o", color="0.45" if peer else "C0")
        near = [own for own in placed if 5 * own.rows_a_second > point[0]]
        crowd = sum(abs(own.rmse - result.rmse) < spread / 20 for own in near)
        line = {"arrowstyle": "-", "color": "0.7", "linewidth": 0.6, "relpos": (1, 1)}
        axes.annotate(
            result.name, point, (-8, -3 - 14 * crowd), textcoords="offset points", ha="right", fontsize=9,
            arrowprops=line if crowd else None,
        )  # fmt: skip
        placed.append(result)
    axes.set(xscale="log", xlabel="rows a second", ylabel="RMSE, in standard deviations")
    axes.margins(0.17, 0.08)
    axes.grid(alpha=0.25)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", default="digits", help="a CSV file, or a bundled table")
    parser.add_argument("--imputers", nargs="*", choices=IMPUTERS, default=_USUAL.split())
    parser.add_argument("--rows", type=int, default=80_000, help="in the batch to fill")
    parser.add_argument("--ignore", nargs="+", default=[], metavar="COLUMN", help="labels and ids")
    parser.add_argument("--peak", action="store_true", help="compare the soft kernel with the CPU's peak")
    parser.add_argument("--compile", nargs="*", default=[], metavar="IMPUTER", help="needs a C++ compiler")
    parser.add_argument("--workers", type=int, help="compare so many threads, and workers, with one")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument(
        "--device", default="cpu", help="for Conveyor, such as cuda; the peers stay on the CPU"
    )
    parser.add_argument("--plot", type=Path, help="where to write the picture")
    args = parser.parse_args()
    ((_, table),) = tables([args.table], args.ignore)
    trial = Candidate.of(table, "mcar20")
    trial = trial._replace(train=trial.train.astype(args.dtype), test=trial.test.astype(args.dtype))
    batch = batch_of(table.astype(args.dtype), args.rows)
    threads = torch.get_num_threads()
    print(f"{trial.train.shape} to fit on, {len(batch)} rows to fill, {args.dtype}, {threads} thread(s)")
    results: list[Result] = []

    def rows() -> Iterator[list[str]]:
        for name in args.imputers:
            for own in measure(name, trial, batch, name in args.compile, args.device):
                results.append(own)
                yield [
                    own.name, f"{own.rmse:.3f}", f"{own.fit_seconds:.3g}", f"{own.rows_a_second:,.0f}",
                    f"{own.rows_a_second / results[0].rows_a_second:,.1f}", f"{1000 * own.latency:,.3f}",
                    f"{own.size / 1000:,.0f}",
                ]  # fmt: skip
        floor = throughput(lambda x: torch.from_numpy(x).nan_to_num(), batch)
        yield ["only replacing the NaNs", "", "", f"{floor:,.0f}", "", "", ""]

    show(["", "RMSE", "fit, s", "rows a second", "× the first", "one row, ms", "file, kB"], rows())
    if args.plot:
        plot([own for own in results if not np.isnan(own.rmse)], args.plot)
    if args.workers:
        shared = (sharing(name, trial, batch, args.workers) for name in ("default", "quasilinear-8"))
        show([f"speed-up with {args.workers} workers", "threads", "sharing the rows", "pipeline"], shared)
    if args.peak:
        show(["soft kernel, GFLOP/s", "peak", "share"], [share_of_peak(trial, batch)])


if __name__ == "__main__":
    main()
