"""Each method's error on new rows of tables of numbers, as a ratio to MissForest's."""

import sys
from collections.abc import Iterable, Iterator

import numpy as np

from benchmarks.harness.cases import Case
from benchmarks.harness.markdown import Row, Table, geometric_mean
from benchmarks.harness.ours import VARIANTS, fitted
from benchmarks.harness.peers.trees import missforest
from benchmarks.harness.run import Run
from benchmarks.harness.sources import NAMES


def _rows(run: Run, cases: list[Case], variants: Iterable[str]) -> Iterator[Row]:
    for variant in variants:
        ratios = []
        coverages = []
        for case in cases:
            imputer = fitted(variant, case)
            rmse, _ = case.errors(imputer.transform(case.gappy))
            peers_rmse, _ = run.errors_of(missforest, case)
            ratios.append(rmse / peers_rmse)
            coverages.append(case.coverage(*imputer.interval(case.gappy)))
            print(f"{variant} on {case.label}: {ratios[-1]:.3f}", file=sys.stderr)
        worst = f"{max(ratios):.2f}, {cases[np.argmax(ratios)].source.name}"
        yield [variant, geometric_mean(ratios), worst, f"{np.mean(coverages):.0%}"]


def _table(run: Run, gaps: str, variants: Iterable[str]) -> Table:
    cases = list(run.cases(NAMES["numbers"], gaps, split=True))
    header = [gaps, "RMSE / MissForest's", "on the worst table", "90% intervals cover"]
    return Table(header, _rows(run, cases, variants))


def measure(run: Run) -> Iterator[Table]:
    yield _table(run, "mcar20", VARIANTS)


def with_more_gaps(run: Run) -> Iterator[Table]:
    for gaps in ("mcar50", "mar30"):
        yield _table(run, gaps, ["default", "carleman"])
