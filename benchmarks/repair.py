"""`conveyor repair` on files with known errors: what it mends, and how true its probabilities are."""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness.cases import prepared
from benchmarks.harness.markdown import Row, Table
from benchmarks.harness.run import Run
from benchmarks.harness.sources import NAMES
from conveyor.cli.main import main as run_command

# The files of each table with errors of its own: the dirty one, and the clean one.
_PAIRS = {
    "hospital": ("hospital_dirty.csv", "hospital_clean.csv"),
    "beers": ("beers_dirty.csv", "beers_clean.csv"),
    "myocardial": ("myocardial_v1.csv", "myocardial.csv"),
}
_FRAMES = [*NAMES["unseen"], "credit_data", "sacramento", "mpg"]
_MAX_ROWS = 1000
_ERROR_SHARES = {"clean frames": 0, "0.5% of the cells wrong": 0.005, "5% of the cells wrong": 0.05}
_PROBABILITIES = [0.5, 0.9, 0.99, 1]
# A clean version often drops the units, as in "12.0 oz." or "5%". That is no repair.
_QUANTITY = r"(?i)^(-?[\d.]+) ?(?:%|oz|ounce|$)"


def _comparable(column: pd.Series) -> pd.Series:
    """Text without its stray spaces, quantities as floats, and NaN for a gap."""
    text = column.str.split().str.join(" ")
    numbers = pd.to_numeric(text.str.extract(_QUANTITY)[0], errors="coerce").round(9)
    return text.astype(object).mask(numbers.notna(), numbers)


class Outcome(NamedTuple):
    """A file's cells before its repair, after it and in truth, and the list of its suspects."""

    dirty: pd.DataFrame
    repaired: pd.DataFrame
    clean: pd.DataFrame
    suspects: pd.DataFrame

    @classmethod
    def of(cls, dirty: Path, clean: Path) -> "Outcome":
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as said:
            output = Path(folder) / "repaired.csv"
            suspects = Path(folder) / "suspects.csv"
            if run_command(["repair", str(dirty), "-o", str(output), "--suspects", str(suspects)]) != 0:
                raise RuntimeError(said.getvalue())
            before, after, truth = (
                pd.read_csv(path, dtype=str).apply(_comparable) for path in (dirty, output, clean)
            )
            return cls(before, after, truth.set_axis(before.columns, axis=1), pd.read_csv(suspects))

    @property
    def is_wrong(self) -> pd.DataFrame:
        return self.dirty.notna() & (self.dirty != self.clean)

    def judged_suspects(self) -> pd.DataFrame:
        """The list, with a column that says which of its cells are wrong."""
        is_wrong = self.is_wrong
        cells = self.suspects.itertuples()
        return self.suspects.assign(is_wrong=[is_wrong.loc[cell.row - 1, cell.column] for cell in cells])


def _with_own_errors(run: Run, name: str) -> Outcome:
    dirty, clean = _PAIRS[name]
    return Outcome.of(run.file(dirty), run.file(clean))


def _counts(outcome: Outcome) -> Row:
    is_changed = outcome.dirty.notna() & (outcome.dirty != outcome.repaired)
    is_lost = outcome.dirty.isna() & outcome.clean.notna()
    is_right = outcome.repaired == outcome.clean
    masks = [outcome.is_wrong, outcome.is_wrong & is_right, is_changed, is_changed & ~outcome.is_wrong]
    n_wrong, n_mended, n_changed, n_harmed = (int(mask.sum(axis=None)) for mask in masks)
    filled = f"{(is_lost & is_right).sum(axis=None)} of {is_lost.sum(axis=None)}"
    return [n_wrong, n_mended, 2 * n_mended / max(1, n_wrong + n_changed), n_harmed, filled]


def cleaning(run: Run) -> Iterator[Table]:
    header = ["", "wrong cells", "mended", "F1", "true cells changed", "blank cells filled rightly"]
    yield Table(
        header,
        ([name, *_counts(_with_own_errors(run, name))] for name in run.chosen(["hospital", "beers"])),
    )


def _wrong_value(column: pd.Series, row: int, rng: np.random.Generator) -> object:
    """Another row's value. A measurement may instead move by 2 to 8 deviations, or have its point slip."""
    value = column[row]
    others = column[column != value].dropna()
    kind = rng.integers(3) if pd.api.types.is_numeric_dtype(column) and column.nunique() > 10 else 0
    if kind == 0:
        return rng.choice(others) if len(others) > 0 else value
    if kind == 1:
        return value + rng.choice([-1, 1]) * round(rng.uniform(2, 8) * column.std(), 2 * (column.std() < 5))
    return value * rng.choice([10, 100])


def _with_planted_errors(run: Run, share: float) -> Iterator[Outcome]:
    rng = np.random.default_rng(0)
    for source, frame in run.frames(_FRAMES):
        truth = prepared(source._replace(rows=_MAX_ROWS), frame, np.random.default_rng(0))
        dirty = truth.astype(object)
        for row, j in np.argwhere((rng.random(truth.shape) < share) & truth.notna()).tolist():
            dirty.iloc[row, j] = _wrong_value(truth.iloc[:, j], row, rng)
        with tempfile.TemporaryDirectory() as folder:
            dirty.to_csv(Path(folder) / "dirty.csv", index=False)
            truth.to_csv(Path(folder) / "clean.csv", index=False)
            yield Outcome.of(Path(folder) / "dirty.csv", Path(folder) / "clean.csv")


def _wrong_by_probability(suspects: pd.DataFrame) -> list[str]:
    """The wrong cells among those without a probability, and among those in each range of it."""
    ranges = pd.cut(suspects.probability.astype(float), _PROBABILITIES, include_lowest=True)
    groups = [suspects[ranges.isna()], *(suspects[ranges == each] for each in ranges.cat.categories)]
    return [f"{cells.is_wrong.sum():,} of {len(cells):,}" if len(cells) else "" for cells in groups]


def calibration(run: Run) -> Iterator[Table]:
    outcomes = {label: list(_with_planted_errors(run, share)) for label, share in _ERROR_SHARES.items()}
    if run.data and not run.only:
        outcomes |= {name: [_with_own_errors(run, name)] for name in _PAIRS}
    lists = {
        label: pd.concat(each.judged_suspects() for each in group) for label, group in outcomes.items()
    }
    lists["all"] = pd.concat(lists.values())
    ranges = [f"{low:.0%} to {high:.0%}" for low, high in pairwise(_PROBABILITIES)]
    rows = ([label, *_wrong_by_probability(suspects)] for label, suspects in lists.items())
    yield Table(["the list says", "no probability", *ranges], rows)
