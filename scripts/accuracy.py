"""Hide cells of tables, fill them with each imputer, and print the errors as ratios to the first one's."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from imputers import IMPUTERS, Ours
from scipy.stats import gmean
from trial import Candidate, add_table_arguments, show, tables

from conveyor.metrics import Coverage


def measure(name: str, trial: Candidate) -> dict[str, float]:
    imputer = IMPUTERS[name]().fit(trial.train)
    figures = trial.errors(imputer.transform(trial.test))
    if isinstance(imputer, Ours):
        with torch.no_grad():
            low, high = imputer.model.interval(torch.from_numpy(trial.test))
        figures["coverage"] = float(Coverage()(low, high, torch.from_numpy(trial.truth), trial.hidden))
    return figures


def report(setting: str, results: pd.DataFrame, names: list[str]) -> None:
    rmse, mae, coverage = (
        results.reindex(columns=["table", "imputer", figure]).pivot(index="table", columns="imputer")[
            figure
        ]
        for figure in ("rmse", "mae", "coverage")
    )
    first, *others = names
    ratios, mae_ratios = (own[others].div(own[first], axis=0) for own in (rmse, mae))
    rows = [[table, rmse[first][table], *own] for table, own in ratios.iterrows()]
    rows += [
        ["geometric mean", "", *gmean(ratios)],
        ["worst", "", *ratios.max()],
        ["MAE, geometric mean", "", *gmean(mae_ratios)],
        ["90% intervals cover, mean", "", *coverage[others].mean()],
        ["90% intervals cover, least", "", *coverage[others].min()],
    ]
    show([setting, f"{first}'s RMSE", *others], rows, decimals=3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_table_arguments(parser)
    parser.add_argument("--settings", nargs="+", default=["mcar20"], help="such as mcar20, mcar50, mar30")
    usual = ["missforest", "default", "iterative", "knn"]
    parser.add_argument("--imputers", nargs="+", choices=IMPUTERS, default=usual)
    parser.add_argument("--results", type=Path, help="a file to add results to; those in it are reused")
    args = parser.parse_args()
    lines = args.results.read_text().splitlines() if args.results and args.results.exists() else []
    done = {(own["setting"], own["table"], own["imputer"]): own for own in map(json.loads, lines)}
    for setting in args.settings:
        results: list[dict[str, Any]] = []
        for table, numbers in tables(args.tables, args.ignore):
            print(f"{setting}: {table}", file=sys.stderr)
            for name in args.imputers:
                if (result := done.get((setting, table, name))) is None:
                    result = {"setting": setting, "table": table, "imputer": name}
                    result |= measure(name, Candidate.of(numbers, setting))
                    if args.results:
                        with args.results.open("a") as file:
                            print(json.dumps(result), file=file)
                results.append(result)
        report(setting, pd.DataFrame(results), args.imputers)


if __name__ == "__main__":
    main()
