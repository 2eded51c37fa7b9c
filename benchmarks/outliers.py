"""How well `Calculator.repair` finds errors that are planted in tables of numbers."""

from collections.abc import Iterator

import numpy as np
import torch
from sklearn.metrics import average_precision_score, f1_score

import conveyor
from benchmarks.harness.cases import prepared
from benchmarks.harness.markdown import Row, Table
from benchmarks.harness.run import Run
from benchmarks.harness.sources import NAMES

_MAX_ROWS = 1000
_SPOILT_SHARE = 0.05


@torch.no_grad()
def _repair(x: np.ndarray) -> conveyor.Repair:
    """The repair of some rows by a robust fit to them."""
    return conveyor.fit(x, robust=True).repair(torch.tensor(x))


def _spoil(truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A copy in which some cells move by 2 to 5 deviations, and some take another row's distant value."""
    dirty = truth.copy()
    deviation = np.nanstd(truth, 0)
    for i, j in np.argwhere((rng.random(truth.shape) < _SPOILT_SHARE) & ~np.isnan(truth)):
        distant = truth[np.abs(truth[:, j] - truth[i, j]) >= deviation[j], j]
        if rng.random() < 0.5:
            dirty[i, j] += rng.choice([-1, 1]) * rng.uniform(2, 5) * deviation[j]
        elif len(distant) > 0:
            dirty[i, j] = rng.choice(distant)
    return dirty


def _rows(run: Run) -> Iterator[Row]:
    figures = []
    for source, frame in run.frames(NAMES["numbers"]):
        rng = np.random.default_rng(0)
        truth = prepared(source._replace(rows=_MAX_ROWS), frame, rng).select_dtypes("number").to_numpy()
        dirty = _spoil(truth, rng)
        is_known = ~np.isnan(truth)
        is_wrong = (dirty != truth)[is_known]
        _, flags, scores = _repair(dirty)
        figures.append(
            [
                average_precision_score(is_wrong, scores.numpy()[is_known]),
                f1_score(is_wrong, flags.numpy()[is_known]),
                100 * _repair(truth).flags.numpy()[is_known].mean(),
            ]
        )
        yield [source.name, *figures[-1]]
    yield ["mean", *np.mean(figures, 0)]


def measure(run: Run) -> Iterator[Table]:
    yield Table(["", "average precision", "F1", "replaced when nothing was spoilt, %"], _rows(run))
