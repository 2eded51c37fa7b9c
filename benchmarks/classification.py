"""The AUC of a classifier behind a conveyor, on tables of up to 1,500 rows that lose 30% of their cells."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.harness.markdown import Table
from benchmarks.harness.run import Run

# Each table's target, and the columns that must not predict.
TABLES = {
    "penguins": ("sex", []),
    "biopsy": ("class", ["ID"]),
    "credit_data": ("Status", []),
    "mlc_churn": ("churn", []),
    "attrition": ("Attrition", []),
    "wage": ("health_ins", ["wage"]),
}
MAX_ROWS = 1500
HIDDEN_SHARE = 0.3
FOLDS = 3
TRAINING_STEPS = 600
STUDENT = {"dimensions": 32, "steps": 1000}


def compare_fills(frame: pd.DataFrame, target: str, ignored: list[str]) -> pd.DataFrame:
    """For each way to fill, a column of the figures of `training/classifier.py`."""
    from training.classifier import BATCH_SIZE, compare

    frame = frame.drop(columns=ignored).dropna(subset=target)
    frame = frame.sample(min(len(frame), MAX_ROWS), random_state=0)
    labels = (frame.pop(target).pipe(lambda column: column != column.min())).to_numpy()
    gappy = frame.mask(np.random.default_rng(0).random(frame.shape) < HIDDEN_SHARE)
    epochs = round(TRAINING_STEPS * BATCH_SIZE / (len(frame) * (1 - 1 / FOLDS)))
    return pd.DataFrame(compare(gappy, labels, {}, STUDENT, FOLDS, epochs, seed=0))


def measure(run: Run) -> Iterator[Table]:
    results = {
        source.name: compare_fills(frame, *TABLES[source.name])
        for source, frame in run.frames(TABLES)
        if source.name in TABLES
    }
    aucs, seconds = (
        pd.DataFrame({name: each.loc[figure] for name, each in results.items()}).T
        for figure in ("auc", "seconds")
    )
    aucs.loc["mean"] = aucs.mean()
    slowdowns = seconds.mean() / seconds["mean"].mean()
    rows = [
        *aucs.itertuples(),
        ["time to train, beside mean filling", *(f"{ratio:.0f}" for ratio in slowdowns)],
    ]
    yield Table(["AUC", *aucs.columns], rows, decimals=3)
