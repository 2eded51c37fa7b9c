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
from trial import Split, add_table_arguments, show, tables

from conveyor.metrics import Coverage


def measure(name: str, trial: Split) -> dict[str, float]:
    """The RMSE and MAE of one imputer, and for Conveyor the coverage of its 90% intervals."""
    imputer = IMPUTERS[name]().fit(trial.train)
    metrics = trial.errors(imputer.transform(trial.test))
    if isinstance(imputer, Ours):
        with torch.no_grad():
            low, high = imputer.model.interval(torch.from_numpy(trial.test))
        metrics["coverage"] = float(Coverage()(low, high, torch.from_numpy(trial.truth), trial.hidden))
    return metrics


def report(setting: str, results: pd.DataFrame, names: list[str]) -> None:
    """Print each table's RMSE as a ratio to the first imputer's, and summaries over the tables."""

    def by_table_and_imputer(metric: str) -> pd.DataFrame:
        long = results.reindex(columns=["table", "imputer", metric])
        return long.pivot(index="table", columns="imputer")[metric]

    rmse = by_table_and_imputer("rmse")
    mae = by_table_and_imputer("mae")
    coverage = by_table_and_imputer("coverage")
    first, *others = names
    ratios = rmse[others].div(rmse[first], axis=0)
    mae_ratios = mae[others].div(mae[first], axis=0)
    rows = [[table, rmse[first][table], *table_ratios] for table, table_ratios in ratios.iterrows()]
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
    done = {
        (record["setting"], record["table"], record["imputer"]): record for record in map(json.loads, lines)
    }
    for setting in args.settings:
        results: list[dict[str, Any]] = []
        for table, numbers in tables(args.tables, args.ignore):
            print(f"{setting}: {table}", file=sys.stderr)
            for name in args.imputers:
                result = done.get((setting, table, name))
                if result is None:
                    result = {"setting": setting, "table": table, "imputer": name}
                    result |= measure(name, Split.of(numbers, setting))
                    if args.results:
                        with args.results.open("a") as file:
                            print(json.dumps(result), file=file)
                results.append(result)
        report(setting, pd.DataFrame(results), args.imputers)


if __name__ == "__main__":
    main()
