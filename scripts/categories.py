"""Hide a fifth of the known cells of mixed tables, and count the categories that are filled rightly."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from imputers import MiceForest
from trial import show

from conveyor import ConveyorImputer
from conveyor.metrics import CategoryAccuracy

_MOST_CODES = 10


def compare(path: Path, repeats: int) -> list[Any]:
    """Categories are the columns of words that Conveyor models, and those of a few whole numbers."""
    frame = pd.read_csv(path)
    types = ConveyorImputer("linear", factors=1, shrinkage=1, effort="fast").fit(frame).types_
    frame = frame[
        [name for name in frame if types[name] not in ("id", "text") and frame[name].nunique() > 1]
    ]
    levels = {
        name: pd.Index(frame[name].dropna().unique()).sort_values()
        for name in frame
        if types[name] not in ("number", "integer")
        or (types[name] == "integer" and frame[name].nunique() <= _MOST_CODES)
    }
    categorical = [j for j, name in enumerate(frame) if name in levels and types[name] != "date"]

    def numbers(table: pd.DataFrame) -> np.ndarray:
        codes = {name: own.get_indexer(table[name]) for name, own in levels.items()}
        return np.where(table.isna(), np.nan, table.assign(**codes).to_numpy(float))

    def fills(gappy: pd.DataFrame) -> Iterator[np.ndarray]:
        yield numbers(ConveyorImputer().fit_transform(gappy))
        yield MiceForest(categorical).fit(numbers(gappy)).transform(None)
        yield numbers(gappy.fillna(gappy.mode().iloc[0]))

    metrics, truth = (
        [CategoryAccuracy() for _ in range(3)],
        torch.from_numpy(numbers(frame)[:, categorical]),
    )
    for seed in range(repeats):
        hidden = (np.random.default_rng(seed).random(frame.shape) < 0.2) & frame.notna().to_numpy()
        for metric, filled in zip(metrics, fills(frame.mask(hidden)), strict=True):
            metric.update(
                torch.from_numpy(filled[:, categorical]), truth, torch.tensor(hidden[:, categorical])
            )
    return [path.stem, len(categorical), *(100 * float(metric.compute()) for metric in metrics)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", type=Path, help="CSV files")
    parser.add_argument("--repeats", type=int, default=3, help="with other cells hidden")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    header = ["right, %", "columns", "Conveyor", "miceforest", "commonest level"]
    show(header, (compare(path, args.repeats) for path in args.tables), 1)


if __name__ == "__main__":
    main()
