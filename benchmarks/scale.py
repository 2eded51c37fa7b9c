"""How time and peak memory grow with a planted table's rows and columns. Each job has its own process."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import starmap
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from pyarrow import parquet

import conveyor
from benchmarks.harness.markdown import Table
from benchmarks.harness.run import Run
from benchmarks.harness.timing import Job, least_seconds

ROOT = Path(__file__).resolve().parent.parent
ORCHARD = ROOT / "examples" / "orchard.csv"
_ROWS = (100_000, 1_000_000)
_WIDE_SHAPES = ((10_000, 1000), (100, 12_500), (100, 50_000))


def planted(rows: int, columns: int, seed: int = 0) -> torch.Tensor:
    """A noisy curved surface, the same for every seed, with 20% gaps."""
    mixing = torch.randn(
        min(max(3, columns // 50), 20), columns, generator=torch.Generator().manual_seed(0)
    )
    generator = torch.Generator().manual_seed(seed + 1)
    x = (torch.randn(rows, len(mixing), generator=generator) @ mixing / len(mixing) ** 0.5).sin()
    x += 0.1 * torch.randn(x.shape, generator=generator)
    return x.masked_fill_(torch.rand(x.shape, generator=generator) < 0.2, torch.nan)


@torch.no_grad()
def fit_and_fill(rows: int, columns: int) -> list[float]:
    """The seconds to fit a planted table, and those to fill it."""
    x = planted(rows, columns)
    start = time.perf_counter()
    model = conveyor.fit(x)
    fitted = time.perf_counter()
    model(x)
    return [fitted - start, time.perf_counter() - fitted]


def run_python(*arguments: Any) -> list[float]:
    """The seconds and the peak megabytes of a Python process."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], cwd=ROOT)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {arguments}")
    return [time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)]


def wide_table(rows: int, columns: int) -> list[Any]:
    figures = run_python("-c", f"from benchmarks import scale; scale.fit_and_fill({rows}, {columns})")
    return [f"{rows:,} × {columns:,}", *figures]


def write_csv(rows: int, path: Path) -> Path:
    with path.open("w") as file:
        for start in range(0, rows, 50_000):
            chunk = pd.DataFrame(planted(min(50_000, rows - start), 16, start).double().numpy().round(3))
            chunk.add_prefix("c").to_csv(file, index=False, header=start == 0)
    return path


def files(rows: int, folder: Path) -> list[float]:
    """The seconds and peak megabytes of `conveyor fit` on a CSV file, then those of `conveyor fill`."""
    table = write_csv(rows, folder / "table.csv")
    model = folder / "model"
    fit = run_python("-m", "conveyor", "fit", "-q", table, "-o", model)
    return fit + run_python(
        "-m", "conveyor", "fill", "-q", table, "--model", model, "-o", folder / "filled.csv"
    )


def beside_peers(folder: Path) -> Iterator[list[Any]]:
    """Time `conveyor fill` beside baselines, with the table and the model that `files` left in `folder`.

    Each time is the better of two.
    """
    csv_path = folder / "table.csv"
    parquet_path = folder / "table.parquet"
    model = folder / "model"
    out = folder / "out"

    def best(job: Job) -> float:
        return float(least_seconds(job, budget=0)[0])

    def fill(table: Path, *flags: Any) -> float:
        return best(lambda: run_python("-m", "conveyor", "fill", "-q", table, "-o", out, *flags))

    def line(job: str, ours: float, peer: str, theirs: float) -> list[Any]:
        return [job, ours, peer, theirs, f"{ours / theirs:.2f}"]

    pandas = best(lambda: pd.read_csv(csv_path).to_csv(out, index=False))
    yield line(
        "CSV, with the model", fill(csv_path, "--model", model), "pandas reads and writes it", pandas
    )
    frame = pd.read_csv(csv_path)
    frame.to_parquet(parquet_path)
    frame[:10].to_parquet(folder / "few.parquet")
    calculator = conveyor.load(model).requires_grad_(False)
    x = torch.tensor(frame.to_numpy())
    in_memory = best(lambda: calculator(x))
    start_up = fill(folder / "few.parquet", "--model", model)
    arrow = best(lambda: parquet.write_table(parquet.read_table(parquet_path), out))
    peer = f"the model's {in_memory:.1f}, start-up's {start_up:.1f} and twice Arrow's {arrow:.1f}"
    yield line(
        "Parquet, with the model",
        fill(parquet_path, "--model", model),
        peer,
        in_memory + start_up + 2 * arrow,
    )
    torch_alone = best(lambda: run_python("-c", "import torch"))
    yield line("examples/orchard.csv, with the fit", fill(ORCHARD), "importing torch", torch_alone)


def with_ratio(sizes: tuple[int, int], measure: Any) -> Iterator[list[Any]]:
    """The measurements at two sizes, and then their ratios."""
    results = []
    for rows in sizes:
        results.append(measure(rows))
        yield [f"{rows:,}", *results[-1]]
    yield ["ratio", *(f"{large / small:.2f}" for small, large in zip(*results, strict=True))]


def measure(run: Run) -> Iterator[Table]:
    parts = run.chosen(["files", "wide", "rows"])
    if "files" in parts:
        with tempfile.TemporaryDirectory() as folder:
            results = with_ratio(_ROWS, lambda rows: files(rows, Path(folder)))
            yield Table(
                ["rows of 16 columns, as CSV", "fit, s", "fit, MB", "fill, s", "fill, MB"], results, 0
            )
            yield Table(["conveyor fill", "s", "beside", "s", "ratio"], beside_peers(Path(folder)), 1)
    if "wide" in parts:
        yield Table(["rows × columns", "fit and fill, s", "peak, MB"], starmap(wide_table, _WIDE_SHAPES), 0)
    if "rows" in parts:
        yield Table(
            ["rows of 16 columns", "fit, s", "fill, s"],
            with_ratio(_ROWS, lambda rows: fit_and_fill(rows, 16)),
            1,
        )
