"""How time and peak memory grow with a planted table's rows and columns. Each job has its own process."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from trial import show

import conveyor


def planted(rows: int, columns: int, seed: int = 0) -> torch.Tensor:
    """A noisy curved surface, the same for every seed, with 20% gaps."""
    mixing = torch.randn(max(3, columns // 50), columns, generator=torch.Generator().manual_seed(0))
    generator = torch.Generator().manual_seed(seed + 1)
    x = (torch.randn(rows, len(mixing), generator=generator) @ mixing / len(mixing) ** 0.5).sin()
    x += 0.1 * torch.randn(x.shape, generator=generator)
    return x.masked_fill_(torch.rand(x.shape, generator=generator) < 0.2, torch.nan)


@torch.no_grad()
def fit_and_fill(rows: int, columns: int) -> list[float]:
    x, start = planted(rows, columns), time.perf_counter()
    model, fitted = conveyor.fit(x), time.perf_counter()
    model(x)
    return [fitted - start, time.perf_counter() - fitted]


def child(*arguments: Any) -> list[float]:
    """The seconds and the peak megabytes of a Python process."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], cwd=Path(__file__).parent)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {arguments}")
    return [time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)]


def files(rows: int, folder: Path) -> list[float]:
    table, model = folder / "table.csv", folder / f"{rows}.safetensors"
    with table.open("w") as file:
        for start in range(0, rows, 50_000):
            chunk = pd.DataFrame(planted(min(50_000, rows - start), 10, start).double().numpy().round(3))
            chunk.add_prefix("c").to_csv(file, index=False, header=start == 0)
    fit = child("-m", "conveyor", "fit", "-q", table, "-o", model)
    return fit + child("-m", "conveyor", "fill", "-q", table, "--model", model, "-o", folder / "filled.csv")


def with_ratio(sizes: tuple[int, int], measure: Any) -> Iterator[list[Any]]:
    results = []
    for rows in sizes:
        results.append(measure(rows))
        yield [f"{rows:,}", *results[-1]]
    yield ["ratio", *(f"{large / small:.2f}" for small, large in zip(*results, strict=True))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["rows", "files", "wide"])
    parser.add_argument("--rows", type=int, default=100_000, help="of the smaller table")
    args = parser.parse_args()
    only, sizes = args.only, (args.rows, 10 * args.rows)
    if only in (None, "files"):
        with tempfile.TemporaryDirectory() as folder:
            results = with_ratio(sizes, lambda rows: files(rows, Path(folder)))
            show(["rows of 10 columns, as CSV", "fit, s", "fit, MB", "fill, s", "fill, MB"], results, 0)
    if only in (None, "wide"):
        figures = child("-c", "import scale; scale.fit_and_fill(10_000, 1000)")
        show(["rows × columns", "fit and fill, s", "peak, MB"], [["10,000 × 1,000", *figures]], 0)
    if only in (None, "rows"):
        results = with_ratio(sizes, lambda rows: fit_and_fill(rows, 16))
        show(["rows of 16 columns", "fit, s", "fill, s"], results, 1)


if __name__ == "__main__":
    main()
