"""The README's table of the two main methods. All its tables come from packages."""

from collections.abc import Iterable, Iterator

import numpy as np

from benchmarks import frames, speed
from benchmarks.harness.markdown import Row, Table, geometric_mean
from benchmarks.harness.run import Run


def _mean_and_worst(rows: Iterable[Row], *, is_error: bool) -> list[str]:
    columns = np.array([row[1:] for row in rows]).T
    worst = np.nanmax if is_error else np.nanmin
    return [f"{geometric_mean(ratios):.2f} ({worst(ratios):.2f})" for ratios in columns]


def _row(run: Run, variant: str) -> Row:
    errors = _mean_and_worst(frames.ratios(run, "unseen", [variant]), is_error=True)
    gains = _mean_and_worst(speed.ratios(run, variant), is_error=False)
    return [variant, *errors, *gains[:3]]


def measure(run: Run) -> Iterator[Table]:
    header = [
        "",
        "error on numbers",
        "on categories",
        "speed of the fit",
        "a batch",
        "one row",
    ]
    yield Table(header, (_row(run, variant) for variant in ("carleman", "default")))
