"""What the benchmarks share: tables, hidden cells, and results as Markdown."""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn import datasets

from conveyor.metrics import MAE, RMSE

BUNDLED = ("breast_cancer", "diabetes", "digits", "iris", "wine")
TRIAL_ROWS = 4000


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    about = "CSV files, folders of them, or scikit-learn's bundled tables (default: %(default)s)"
    parser.add_argument("tables", nargs="*", default=BUNDLED, help=about)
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


def shuffled(table: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Without the columns that are constant or nearly empty in the first `most` of the shuffled rows."""
    rows = rng.permutation(table)
    rows = rows[:, np.isnan(rows[:most]).mean(0) < 0.9]
    return rows[:, np.nanstd(rows[:most], 0) > 1e-12]


class Candidate(NamedTuple):
    """Rows to fit on and new rows to fill, both with gaps; the new rows' truth; the columns' deviations."""

    train: np.ndarray
    test: np.ndarray
    truth: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, setting: str) -> "Candidate":
        """At most 4,000 rows, of which 30% are new.

        Args:
            setting: mcarP hides a cell with the chance P%. marP keeps 30% of the columns whole, and
                hides about P% of the others, with odds that depend on the whole ones.
        """
        rng = np.random.default_rng(0)
        rows = shuffled(table, TRIAL_ROWS, rng)[:TRIAL_ROWS]
        deviation, share = np.nanstd(rows, 0), int(setting.lstrip("mcar")) / 100
        chances: Any = share
        if setting.startswith("mar"):
            n = rows.shape[1]
            causes = rng.permutation(n)[: max(1, round(0.3 * n))]
            whole, standard = np.isin(np.arange(n), causes), (rows - np.nanmean(rows, 0)) / deviation
            push = np.nan_to_num(standard[:, causes]) @ rng.uniform(-0.5, 0.5, (len(causes), n))
            odds = share / (1 - share) * np.exp(push / push.std(0))
            chances = odds / (1 + odds) * ~whole
        gappy, cut = np.where(rng.random(rows.shape) < chances, np.nan, rows), int(0.7 * len(rows))
        return cls(gappy[:cut], gappy[cut:], rows[cut:], deviation)

    @property
    def hidden(self) -> torch.Tensor:
        return torch.from_numpy(np.isnan(self.test) & ~np.isnan(self.truth))

    def errors(self, filled: np.ndarray) -> dict[str, float]:
        """Over the hidden cells of the new rows, in standard deviations."""
        pair = [torch.from_numpy(x / self.deviation) for x in (filled, self.truth)]
        return {"rmse": float(RMSE()(*pair, self.hidden)), "mae": float(MAE()(*pair, self.hidden))}


def show(header: Sequence[str], rows: Iterable[Sequence[Any]], decimals: int = 2) -> None:
    """Print a Markdown table, row by row as they come."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{cell:.{decimals}f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join("" if cell == "nan" else cell for cell in cells) + " |", flush=True)
