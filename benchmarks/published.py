"""The table of results of M3-Impute (arXiv 2410.08794), replayed on the data of its repository.

The protocol is GRAPE's. A table loses its last column, and is scaled to the range from 0 to 1. Then 30% of
its cells are hidden, and it is fitted and filled in one go. The figure is ten times the mean absolute
error. No default may be tuned on these results.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn.preprocessing import minmax_scale

from benchmarks.harness.markdown import Row, Table, geometric_mean
from benchmarks.harness.ours import VARIANTS
from benchmarks.harness.run import Run
from conveyor import ConveyorImputer


class Published(NamedTuple):
    """The paper's figures for filling with the mean, which checks the replay, and for its best method."""

    mean: float
    best: float


PUBLISHED = {
    "ai4i": Published(1.07, 0.75),
    "airfoil": Published(2.32, 1.09),
    "blood": Published(1.14, 0.63),
    "breast": Published(1.06, 0.33),
    "california-housing": Published(1.13, 0.54),
    "cmc": Published(2.35, 1.81),
    "concrete": Published(1.79, 0.71),
    "diabetes": Published(1.78, 1.17),
    "energy": Published(3.10, 1.31),
    "german": Published(2.52, 1.87),
    "housing": Published(1.85, 0.59),
    "ionosphere": Published(2.01, 1.01),
    "iris": Published(2.15, 0.82),
    "kin8nm": Published(2.50, 2.49),
    "letter": Published(1.28, 0.52),
    "libras": Published(1.82, 0.10),
    "naval": Published(2.31, 0.04),
    "power": Published(1.68, 0.99),
    "protein": Published(0.91, 0.24),
    "spam": Published(0.23, 0.16),
    "steel": Published(1.80, 0.39),
    "wine": Published(0.98, 0.59),
    "wine-white": Published(0.76, 0.52),
    "yacht": Published(2.09, 1.33),
}
# Other benchmarks hold these tables too, and the defaults were chosen on those.
TUNED_ON = {
    "airfoil",
    "breast",
    "california-housing",
    "concrete",
    "diabetes",
    "energy",
    "housing",
    "ionosphere",
    "letter",
    "libras",
    "spam",
    "wine-white",
}
_KNOWN_SHARE = 0.7
_METHODS = ("default", "carleman")


def read(path: Path) -> np.ndarray:
    """A table's features, each scaled to the range from 0 to 1. Rows that lack a field are left out."""
    rows = np.genfromtxt(path, invalid_raise=False)
    return minmax_scale(rows[~np.isnan(rows).any(1), :-1])


def errors(truth: np.ndarray) -> list[float]:
    """The figures of the columns' means, and of each of Conveyor's methods."""
    draws = torch.rand(truth.shape, generator=torch.Generator().manual_seed(0))
    hidden = (draws >= _KNOWN_SHARE).numpy()
    gappy = np.where(hidden, np.nan, truth)
    fills = [
        np.nanmean(gappy, 0),
        *(ConveyorImputer(**VARIANTS[name]).fit_transform(gappy) for name in _METHODS),
    ]
    return [10 * float(np.abs(filled - truth)[hidden].mean()) for filled in fills]


def _rows(paths: dict[str, Path]) -> Iterator[Row]:
    ratios = {}
    for name, path in paths.items():
        of_means, *ours = errors(read(path))
        mean, best = PUBLISHED[name]
        ratios[name] = [of_means / mean, *(error / best for error in ours)]
        yield [f"{name} (tuned on)" if name in TUNED_ON else name, best, *ours, *ratios[name]]

    blank = [""] * (1 + len(_METHODS))
    yield ["geometric mean", *blank, *geometric_mean(list(ratios.values()))]
    if others := [row for name, row in ratios.items() if name not in TUNED_ON]:
        yield ["the same, without those tuned on", *blank, *geometric_mean(others)]
    n_won = (np.array(list(ratios.values()))[:, 1:] < 1).sum(0)
    yield ["tables won", *blank, "", *(f"{count} of {len(ratios)}" for count in n_won)]


def measure(run: Run) -> Iterator[Table]:
    paths = {name: run.file(f"{name}/data/data.txt") for name in run.chosen(PUBLISHED)}
    header = [
        "",
        "best published",
        *_METHODS,
        "mean / the paper's",
        *(f"{name} / best" for name in _METHODS),
    ]
    yield Table(header, _rows(paths), decimals=3)
