"""Errors on real data frames, beside the best peer's. A frame is fitted and filled in one go."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness.cases import Case
from benchmarks.harness.markdown import Row, Table, with_summary
from benchmarks.harness.ours import fitted
from benchmarks.harness.peers.low_rank import softimpute
from benchmarks.harness.peers.mice import DRAWS, mice
from benchmarks.harness.peers.series import interpolation, same_hour, seasonal
from benchmarks.harness.peers.trees import lightgbm, missforest
from benchmarks.harness.run import Run
from benchmarks.harness.sources import NAMES


class Suite(NamedTuple):
    tables: Sequence[str]
    peers: Sequence[Callable[[Case], Any]]
    variants: Sequence[str] = ("default",)


SUITES = {
    "unseen": Suite(NAMES["unseen"], [missforest, lightgbm], ["default", "carleman"]),
    "mixed": Suite(NAMES["mixed"], [missforest, lightgbm], ["default", "carleman"]),
    "large": Suite(NAMES["large"], [lightgbm]),
    "panel": Suite(NAMES["panel"], [missforest, lightgbm, interpolation]),
    "cycles": Suite(NAMES["cycles"], [same_hour, seasonal, interpolation]),
    "wide": Suite(NAMES["wide"], [softimpute]),
    "draws": Suite(["wage", "credit_data", "attrition", "bfi"], [mice]),
}
_ROWS_FOR_DRAWS = 1000


def ratios(run: Run, suite: str, variants: Sequence[str]) -> Iterator[Row]:
    """For each frame, its label and each variant's two errors over those of the best peer."""
    is_drawn = suite == "draws"
    for source, frame in run.frames(SUITES[suite].tables):
        case = Case.of(source._replace(rows=_ROWS_FOR_DRAWS) if is_drawn else source, frame)
        best = np.min([run.errors_of(peer, case) for peer in SUITES[suite].peers], 0)
        row: list[Any] = [case.label]
        for variant in variants:
            imputer = fitted(variant, case)
            filled = (
                imputer.sample(case.gappy, DRAWS, seed=0) if is_drawn else imputer.transform(case.gappy)
            )
            row.extend(case.errors(filled) / best)
        yield row


def measure(suite: str, run: Run) -> Iterator[Table]:
    variants = SUITES[suite].variants
    errors = ["energy distance", "energy score"] if suite == "draws" else ["numbers", "categories"]
    header = [f"{variant}: {error}" for variant in variants for error in errors]
    yield Table([suite, *header], with_summary(ratios(run, suite, variants), [np.nanmax] * len(header)))
