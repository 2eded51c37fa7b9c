"""Time every method and peer in one run, on one table with 20% gaps, and plot error against speed."""

import argparse
import pickle
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from imputers import IMPUTERS, Ours
from matplotlib.figure import Figure
from trial import TRIAL_ROWS, Trial, show, shuffled, tables

import conveyor

_USUAL = (
    "missforest iterative knn miceforest default fast thorough soft soc linear quasilinear quasilinear-8"
)
_BATCH_CELLS = 320_000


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


def batch_of(table: np.ndarray) -> np.ndarray:
    """The rows that every imputer is timed on: the table's own, repeated if few, with new gaps."""
    rng = np.random.default_rng(0)
    rows = shuffled(table, TRIAL_ROWS, rng)[::-1]
    rows = np.resize(rows, (_BATCH_CELLS // rows.shape[1], rows.shape[1]))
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


def measure(name: str, trial: Trial, batch: np.ndarray, compiled: bool) -> Iterator[Result]:
    imputer, test = IMPUTERS[name](), trial.test
    fit_seconds = seconds(partial(imputer.fit, trial.train), 1, 0)
    size, row = file_size(name, imputer), test[np.isnan(test).sum(1) >= 0.2 * test.shape[1] - 1][:1]

    def result(label: str) -> Result:
        fill = imputer.transform
        rmse = trial.errors(fill(test))["rmse"]
        return Result(label, rmse, fit_seconds, throughput(fill, batch), seconds(partial(fill, row)), size)

    yield result(name)
    if compiled:
        imputer.model = torch.compile(imputer.model, fullgraph=True, dynamic=True)
        imputer.transform(row)
        yield result(f"{name}, compiled")


def sharing(name: str, trial: Trial, batch: np.ndarray, workers: int) -> list[Any]:
    """How much faster several workers are than one: by sharing the rows, and as §3's pipeline."""
    model = IMPUTERS[name]().fit(trial.train).model
    x = torch.from_numpy(batch).repeat(8, 1)
    one, *several = (
        seconds(partial(conveyor.fill_batches, model, x, devices=["cpu"] * count, pipeline=staged))
        for count, staged in ((1, False), (workers, False), (workers, True))
    )
    return [name, *(one / own for own in several)]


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
    parser.add_argument("--compile", nargs="*", default=[], metavar="IMPUTER", help="needs a C++ compiler")
    parser.add_argument("--workers", type=int, help="compare sharing the rows with the pipeline")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--plot", type=Path, help="where to write the picture")
    args = parser.parse_args()
    ((_, table),) = tables([args.table])
    trial = Trial.of(table, "mcar20")
    trial = trial._replace(train=trial.train.astype(args.dtype), test=trial.test.astype(args.dtype))
    batch = batch_of(table.astype(args.dtype))
    threads = torch.get_num_threads()
    print(f"{trial.train.shape} to fit on, {len(batch)} rows to fill, {args.dtype}, {threads} thread(s)")
    results: list[Result] = []

    def rows() -> Iterator[list[str]]:
        for name in args.imputers:
            for own in measure(name, trial, batch, name in args.compile):
                results.append(own)
                yield [
                    own.name, f"{own.rmse:.3f}", f"{own.fit_seconds:.3g}", f"{own.rows_a_second:,.0f}",
                    f"{own.rows_a_second / results[0].rows_a_second:,.1f}", f"{1000 * own.latency:,.2f}",
                    f"{own.size / 1000:,.0f}",
                ]  # fmt: skip
        floor = throughput(lambda x: torch.from_numpy(x).nan_to_num(), batch)
        yield ["only replacing the NaNs", "", "", f"{floor:,.0f}", "", "", ""]

    show(["", "RMSE", "fit, s", "rows a second", "× the first", "one row, ms", "file, kB"], rows())
    if args.plot:
        plot(results, args.plot)
    if args.workers:
        shared = (sharing(name, trial, batch, args.workers) for name in ("default", "quasilinear-8"))
        show([f"speed-up with {args.workers} workers", "sharing the rows", "pipeline"], shared)


if __name__ == "__main__":
    main()
