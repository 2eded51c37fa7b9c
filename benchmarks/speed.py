"""`ConveyorImputer`'s speed beside one LightGBM model for each column, frame in and frame out.

Both are fitted on 70% of a table with 20% gaps. They then fill new rows: a large batch, and one row at a
time. Ours also fills those rows as records. Each figure is LightGBM's time over ours, but for the error,
which is ours over LightGBM's.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from benchmarks.harness.cases import Case
from benchmarks.harness.markdown import Row, Table, with_summary
from benchmarks.harness.ours import VARIANTS
from benchmarks.harness.peers.trees import LightGBM
from benchmarks.harness.run import Run
from benchmarks.harness.timing import Job, least_seconds
from conveyor import ConveyorImputer

TABLES = ("breast_cancer", "diabetes", "digits", "credit_data", "attrition", "mlc_churn", "sacramento")
BATCH_CELLS = 600_000
_N_SINGLE_ROWS = 20


def _jobs(imputer: Any, case: Case) -> list[Job]:
    """The fit, the batch and the single rows."""
    new = case.new_rows
    batch = pd.concat([new] * -(-BATCH_CELLS // new.size), ignore_index=True)
    singles = [new[row : row + 1] for row in range(_N_SINGLE_ROWS)]
    return [
        partial(imputer.fit, case.fitted_rows),
        partial(imputer.transform, batch),
        lambda: [imputer.transform(row) for row in singles],
    ]


def _beside_lightgbm(case: Case, variant: str) -> list[float]:
    peer = LightGBM()
    imputer = ConveyorImputer(**VARIANTS[variant])
    records = case.new_rows[:_N_SINGLE_ROWS].to_dict("records")
    peers_jobs = _jobs(peer, case)
    pairs = [
        *zip(peers_jobs, _jobs(imputer, case), strict=True),
        (peers_jobs[-1], lambda: [imputer.fill_record(record) for record in records]),
    ]
    gains = [theirs / ours for theirs, ours in (least_seconds(*pair) for pair in pairs)]
    our_rmse, _ = case.errors(imputer.transform(case.gappy))
    peers_rmse, _ = case.errors(peer.transform(case.gappy))
    return [*gains, our_rmse / peers_rmse]


def ratios(run: Run, variant: str) -> Iterator[Row]:
    """For each table, its name, the gains in the fit, a batch, a row and a record, and the error."""
    return ([case.source.name, *_beside_lightgbm(case, variant)] for case in run.cases(TABLES, split=True))


def measure(run: Run) -> Iterator[Table]:
    for variant in ("default", "carleman"):
        header = [variant, "fit", "batch", "one row", "one record", "RMSE"]
        yield Table(header, with_summary(ratios(run, variant), [min, min, min, min, max]))
