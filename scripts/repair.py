"""Spoil cells of tables, or take a table and its corrected release, and see which errors repair finds."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import average_precision_score, f1_score
from trial import add_table_arguments, show, shuffled, tables

import conveyor


@torch.no_grad()
def repaired(x: np.ndarray) -> conveyor.Repair:
    """The repair of `x` by a robust fit to it, as arrays."""
    result = conveyor.fit(x, robust=True).repair(torch.tensor(x))
    return conveyor.Repair(*(tensor.numpy() for tensor in result))


def spoil(truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A copy with errors in about 5% of the cells.

    Half of them move by 2 to 5 standard deviations, and half take a distant value from another row.
    """
    dirty = truth.copy()
    deviation = np.nanstd(truth, 0)
    for i, j in np.argwhere((rng.random(truth.shape) < 0.05) & ~np.isnan(truth)):
        if rng.random() < 0.5:
            dirty[i, j] += rng.choice([-1, 1]) * rng.uniform(2, 5) * deviation[j]
        else:
            distant = truth[np.abs(truth[:, j] - truth[i, j]) >= deviation[j], j]
            if len(distant):
                dirty[i, j] = rng.choice(distant)
    return dirty


def planted_errors(table: np.ndarray) -> list[float]:
    """The metrics of a repair of planted errors, in the order of the header in `main`."""
    rng = np.random.default_rng(0)
    truth = shuffled(table, 1000, rng)[:1000]
    dirty = spoil(truth, rng)
    known = ~np.isnan(truth)
    deviation = np.nanstd(truth, 0)
    result = repaired(dirty)
    wrong = (dirty != truth)[known]
    z_scores = np.abs(dirty - np.nanmedian(dirty, 0)) / np.nanstd(dirty, 0)
    before, after = (np.linalg.norm(((x - truth) / deviation)[known]) for x in (dirty, result.values))
    precisions = (average_precision_score(wrong, scores[known]) for scores in (result.scores, z_scores))
    f1 = f1_score(wrong, result.flags[known])
    return [*precisions, f1, float(after / before), 100 * repaired(truth).flags[known].mean()]


def real_errors(first: Path, corrected: Path, ignore: list[str]) -> None:
    """Print how repair flags and ranks the cells that a later release of a table corrected."""
    old, new = (pd.read_csv(path).drop(columns=ignore, errors="ignore") for path in (first, corrected))
    x = old.to_numpy(float)
    wrong = (x != new.to_numpy(float)) & ~np.isnan(x)
    result = repaired(x)
    ranks = pd.Series(result.scores.ravel()).rank(ascending=False, method="max").to_numpy(int)
    found = pd.DataFrame(
        {
            "column": old.columns[wrong.nonzero()[1]],
            "flagged": result.flags[wrong],
            "rank": ranks[wrong.ravel()],
        }
    )
    rows = [
        [name, len(errors), errors["flagged"].sum(), errors["rank"].min(), int(errors["rank"].median())]
        for name, errors in [*found.groupby("column"), ("all", found)]
    ]
    show(["column", "errors", "flagged", "best rank", "median rank"], rows)
    print(f"\n{result.flags.sum()} of {(~np.isnan(x)).sum()} known cells were flagged.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_table_arguments(parser)
    parser.add_argument("--corrected", type=Path, help="a later release of the one table given")
    args = parser.parse_args()
    if args.corrected:
        real_errors(Path(args.tables[0]), args.corrected, args.ignore)
        return
    results = {name: planted_errors(table) for name, table in tables(args.tables, args.ignore)}
    results["mean"] = np.mean(list(results.values()), 0).tolist()
    header = [
        "table",
        "average precision",
        "of each column alone",
        "F1",
        "error left",
        "replaced when clean, %",
    ]
    show(header, ([name, *metrics] for name, metrics in results.items()), 3)


if __name__ == "__main__":
    main()
