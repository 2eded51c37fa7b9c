"""What the benchmarks share: tables, hidden cells, and results as Markdown."""

import argparse
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn import datasets

from conveyor.metrics import MAE, RMSE

BUNDLED = ("breast_cancer", "diabetes", "digits", "iris", "wine")
TRIAL_ROWS = 4000
_MAX_RUNS = 500


def add_table_arguments(parser: argparse.ArgumentParser, default: Sequence[str] = BUNDLED) -> None:
    about = "CSV files, folders of them, or scikit-learn's bundled tables (default: %(default)s)"
    parser.add_argument("tables", nargs="*", default=default, help=about)
    parser.add_argument("--ignore", nargs="+", default=[], metavar="COLUMN", help="labels and ids")


def tables(sources: Iterable[str], ignore: Sequence[str] = ()) -> Iterator[tuple[str, np.ndarray]]:
    """Each table's name and its columns of numbers."""
    for source in sources:
        if source in BUNDLED:
            yield source, getattr(datasets, f"load_{source}")().data
            continue
        for path in sorted(Path(source).glob("*.csv")) if Path(source).is_dir() else [Path(source)]:
            frame = pd.read_csv(path).drop(columns=list(ignore), errors="ignore").select_dtypes("number")
            if frame.shape[1] > 1:
                yield path.stem, frame.to_numpy(float)


def shuffled(table: np.ndarray, max_rows: int, rng: np.random.Generator) -> np.ndarray:
    """The shuffled rows, less the columns that are constant or nearly empty in the first `max_rows`."""
    rows = rng.permutation(table)
    rows = rows[:, np.isnan(rows[:max_rows]).mean(0) < 0.9]
    return rows[:, np.nanstd(rows[:max_rows], 0) > 1e-12]


def _mar_probabilities(rows: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Each cell's probability of being hidden, logistic in the 30% of the columns that stay whole."""
    n_columns = rows.shape[1]
    causes = rng.permutation(n_columns)[: max(1, round(0.3 * n_columns))]
    standardised = (rows - np.nanmean(rows, 0)) / np.nanstd(rows, 0)
    logits = np.nan_to_num(standardised[:, causes]) @ rng.uniform(-0.5, 0.5, (len(causes), n_columns))
    odds = share / (1 - share) * np.exp(logits / logits.std(0))
    probabilities = odds / (1 + odds)
    probabilities[:, causes] = 0
    return probabilities


class Split(NamedTuple):
    """A train/test split of a table with hidden cells.

    Attributes:
        train, test: the rows to fit on and the new rows to fill, both with gaps.
        truth: the test rows before cells were hidden.
        deviation: each column's standard deviation.
    """

    train: np.ndarray
    test: np.ndarray
    truth: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, setting: str) -> "Split":
        """Split at most `TRIAL_ROWS` rows, 30% of them for the test, and hide cells.

        Args:
            setting: mcarP hides a cell with probability P%. marP keeps 30% of the columns whole, and
                hides about P% of the others, with odds that depend on the whole ones.
        """
        rng = np.random.default_rng(0)
        rows = shuffled(table, TRIAL_ROWS, rng)[:TRIAL_ROWS]
        share = int(setting.lstrip("mcar")) / 100
        probability = _mar_probabilities(rows, share, rng) if setting.startswith("mar") else share
        gappy = np.where(rng.random(rows.shape) < probability, np.nan, rows)
        n_train = int(0.7 * len(rows))
        return cls(gappy[:n_train], gappy[n_train:], rows[n_train:], np.nanstd(rows, 0))

    @property
    def hidden(self) -> torch.Tensor:
        return torch.from_numpy(np.isnan(self.test) & ~np.isnan(self.truth))

    def errors(self, filled: np.ndarray) -> dict[str, float]:
        """The RMSE and MAE over the hidden cells of the test rows, in standard deviations."""
        pair = [torch.from_numpy(x / self.deviation) for x in (filled, self.truth)]
        return {"rmse": float(RMSE()(*pair, self.hidden)), "mae": float(MAE()(*pair, self.hidden))}


def least_seconds(*jobs: Callable[[], Any], budget: float = 1.0) -> list[float]:
    """Each job's least time, in at least two runs and in as many more as fit in the budget.

    The jobs take turns, so that a busy spell of the machine slows them alike.
    """
    runs: list[list[float]] = []
    while len(runs) < 2 or (len(runs) < _MAX_RUNS and np.sum(runs) < budget):
        runs.append([*map(_seconds, jobs)])
    return list(np.min(runs, 0))


def _seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def with_summary(rows: Iterable[list[Any]], worst: Sequence[Callable[..., Any]]) -> Iterator[list[Any]]:
    """Rows of a name and some ratios, then their geometric means and, by `min` or `max`, their worst."""
    ratios = []
    for row in rows:
        ratios.append(row[1:])
        yield row
    yield ["geometric mean", *np.exp(np.nanmean(np.log(ratios), 0))]
    yield ["worst", *(pick(column) for pick, column in zip(worst, zip(*ratios, strict=True), strict=True))]


def show(header: Sequence[str], rows: Iterable[Sequence[Any]], decimals: int = 2) -> None:
    """Print a Markdown table, row by row as they come."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{cell:.{decimals}f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join("" if cell == "nan" else cell for cell in cells) + " |", flush=True)
