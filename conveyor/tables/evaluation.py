"""Hiding known cells of a table, and comparing their fills with those of the column's mean."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from conveyor.metrics import CategoryAccuracy, ColumnError, Coverage
from conveyor.tables.codec import Codec, Values
from conveyor.tables.column import LEVELLED, Column
from conveyor.tables.model import TableModel

HIDDEN_SHARE = 0.1
_SAMPLED_CELLS = 500_000


class Score(NamedTuple):
    """One column's result on its hidden cells.

    Attributes:
        error: the RMSE in the column's units (days, for a date) or, for levels, the share filled wrongly.
        baseline: the same for filling with the mean, or with the commonest level.
        coverage: of the 90% intervals. NaN for levels.
    """

    name: str
    kind: str
    cells: int
    error: float
    baseline: float
    coverage: float

    @property
    def ratio(self) -> float:
        return self.error / self.baseline if self.baseline > 0 else math.nan


@dataclass(frozen=True)
class Sample:
    """Rows picked evenly from a table, and their numbers in it, counted from 1."""

    rows: Values
    numbers: np.ndarray
    total: int

    @classmethod
    def of(cls, chunks: Iterable[Values], total: int, codec: Codec) -> "Sample":
        size = min(total, max(2000, _SAMPLED_CELLS // codec.spans[-1].stop))
        picks = np.sort(np.random.default_rng(0).choice(total, size, replace=False))
        pieces, first = [], 0
        for values, gaps in chunks:
            own = picks[(first <= picks) & (picks < first + len(values))] - first
            pieces.append((values[own], gaps[own]))
            first += len(values)
        return cls(Values(*map(np.vstack, zip(*pieces, strict=True))), picks + 1, total)


def evaluate(
    codec: Codec, rows: Values, model: TableModel | None, **options: Any
) -> tuple[TableModel, list[Score]]:
    """Hide a tenth of each column's known cells, and fill them.

    Args:
        model: None fits one, with `options`, on what is left. That keeps the hidden cells from it.
    """
    known = ~np.isnan(rows.values)
    luck = np.where(known, np.random.default_rng(options.get("seed", 0)).random(known.shape), 2)
    counts = known.sum(0)
    hidden = luck.argsort(0).argsort(0) < np.minimum(np.ceil(HIDDEN_SHARE * counts), counts - 1)
    asked = Values(np.where(hidden, np.nan, rows.values), hidden)
    model = model or TableModel.fit(codec, [asked], **options)

    levelled = np.array([_is_levelled(field.column) for field in codec.fields])
    usual = np.array([_usual(own, flag) for own, flag in zip(asked.values.T, levelled, strict=True)])
    truth, mask, width = torch.from_numpy(rows.values), torch.from_numpy(hidden), len(codec.fields)

    def errors(fills: np.ndarray) -> np.ndarray:
        guesses = torch.from_numpy(fills).expand_as(truth)
        wrong = 1 - CategoryAccuracy(width, sync_on_compute=False)(guesses, truth, mask)
        return np.where(levelled, wrong, ColumnError(width, sync_on_compute=False)(guesses, truth, mask))

    low, high = map(torch.from_numpy, model.interval(asked, 0.9))
    coverage = np.where(levelled, np.nan, Coverage(width, sync_on_compute=False)(low, high, truth, mask))
    figures = zip(
        codec.fields, hidden.sum(0), errors(model.fill(asked)), errors(usual), coverage, strict=True
    )
    return model, [
        Score(f.column.name, f.column.kind, int(n), *map(float, rest)) for f, n, *rest in figures
    ]


def _is_levelled(column: Column) -> bool:
    """Whether its fills are the likeliest of a few values, and so are right or wrong."""
    return column.kind in LEVELLED or (column.kind == "integer" and bool(column.levels))


def _usual(values: np.ndarray, levelled: bool) -> float:
    values = values[~np.isnan(values)]
    if len(values) == 0:
        return math.nan
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()] if levelled else values.mean())


def overall_ratio(scores: Iterable[Score]) -> float:
    """The columns' errors as shares of their baselines, averaged."""
    ratios = [score.ratio for score in scores if not math.isnan(score.ratio)]
    return sum(ratios) / len(ratios) if ratios else math.nan
