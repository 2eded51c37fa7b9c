"""Time `ConveyorImputer` beside one LightGBM model for each column, frame in and frame out.

Both are fitted on 70% of a table with 20% gaps. They then fill new rows: a large batch, and one row at a
time. Ours also fills those rows as records. Each figure is LightGBM's time over ours, but for the error,
which is ours over LightGBM's.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd
import torch
from frame_cases import SUITES, Case, Source
from frame_peers import LightGBM
from trial import TRIAL_ROWS, add_table_arguments, least_seconds, show, shuffled, tables, with_summary

from conveyor import ConveyorImputer
from conveyor.fitting.base.options import Method

TABLES = ("breast_cancer", "diabetes", "digits", "credit_data", "attrition", "mlc_churn", "sacramento")
_BATCH_CELLS = 600_000
_N_SINGLE_ROWS = 20


def load_cases(sources: Sequence[str], ignore: list[str]) -> Iterator[tuple[str, Case]]:
    """The frames of the mixed suite by name, and tables of numbers as `trial.tables` takes them."""
    for source in sources:
        if source in SUITES["mixed"]:
            yield source, Case.of(SUITES["mixed"][source])
            continue
        for name, table in tables([source], ignore):
            rng = np.random.default_rng(0)
            truth = pd.DataFrame(shuffled(table, TRIAL_ROWS, rng)[:TRIAL_ROWS]).add_prefix("c")
            yield (
                name,
                Case(Source("", Path(source).name), truth, truth.mask(rng.random(truth.shape) < 0.2)),
            )


def split(case: Case) -> tuple[pd.DataFrame, Case]:
    """The rows to fit on, and the case of the new rows."""
    n_train = int(0.7 * len(case.gappy))
    return case.gappy[:n_train], case._replace(truth=case.truth[n_train:], gappy=case.gappy[n_train:])


def jobs(imputer: Any, train: pd.DataFrame, new: pd.DataFrame) -> list[Callable[[], Any]]:
    """The fit, the batch and the single rows."""
    batch = pd.concat([new] * -(-_BATCH_CELLS // new.size), ignore_index=True)
    singles = [new[row : row + 1] for row in range(_N_SINGLE_ROWS)]
    return [
        partial(imputer.fit, train),
        partial(imputer.transform, batch),
        lambda: [*map(imputer.transform, singles)],
    ]


def beside_lightgbm(case: Case, method: Method) -> list[float]:
    train, test = split(case)
    imputers: list[Any] = [LightGBM(), ConveyorImputer(method)]
    gains = []
    for pair in zip(*(jobs(imputer, train, test.gappy) for imputer in imputers), strict=True):
        theirs, ours = least_seconds(*pair)
        gains.append(theirs / ours)
    records = test.gappy[:_N_SINGLE_ROWS].to_dict("records")
    *_, their_single_rows = jobs(imputers[0], train, test.gappy)
    theirs, ours = least_seconds(their_single_rows, lambda: [*map(imputers[1].fill_record, records)])
    gains.append(theirs / ours)
    their_rmse, our_rmse = (test.errors(imputer.transform(test.gappy))[0] for imputer in imputers)
    return [*gains, our_rmse / their_rmse]


def gain_from_threads(case: Case, method: Method, threads: int) -> list[float]:
    """Our time on one thread over that on several, for the fit and the batch."""
    train, test = split(case)

    def run_on(count: int, job: Callable[[], Any]) -> None:
        torch.set_num_threads(count)
        job()

    gains = []
    for job in jobs(ConveyorImputer(method), train, test.gappy)[:2]:
        on_one, on_several = least_seconds(partial(run_on, 1, job), partial(run_on, threads, job))
        gains.append(on_one / on_several)
    return gains


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_table_arguments(parser, default=TABLES)
    parser.add_argument("--method", choices=get_args(Method), default="auto")
    parser.add_argument("--threads", type=int, help="compare so many threads with one instead")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    cases = load_cases(args.tables, args.ignore)
    if args.threads:
        rows = ([name, *gain_from_threads(case, args.method, args.threads)] for name, case in cases)
        show([f"gain from {args.threads} threads", "fit", "batch"], with_summary(rows, [min, min]))
    else:
        rows = ([name, *beside_lightgbm(case, args.method)] for name, case in cases)
        show(
            ["", "fit", "batch", "one row", "record", "RMSE"], with_summary(rows, [min, min, min, min, max])
        )


if __name__ == "__main__":
    main()
