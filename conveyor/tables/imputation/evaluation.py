"""Hiding known cells of a table, and comparing their fills with those of the column's mean."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from conveyor.metrics import CategoryAccuracy, ColumnError, Coverage
from conveyor.model.column import LEVELLED, Column
from conveyor.nn.panel.interpolation import PanelIndex
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.groups import GroupSample
from conveyor.tables.schema.values import Values

_HIDDEN_SHARE = 0.1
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


def sample(chunks: Iterable[Values], total: int, encoder: TableEncoder) -> Values:
    """Rows picked evenly from a table, or whole units."""
    size, first = min(total, max(2000, _SAMPLED_CELLS // encoder.spans[-1].stop)), 0
    picks = np.sort(np.random.default_rng(0).choice(total, size, replace=False))
    pieces, picked = [], None
    for rows in chunks:
        if rows.places:
            picked = GroupSample.of_units(picked, rows, first, size)
        else:
            pieces.append(rows.take(picks[(first <= picks) & (picks < first + len(rows.values))] - first))
        first += len(rows.values)
    return picked.rows if picked else Values.joined(pieces)


def _luck_in_runs(rows: Values, places: PanelIndex, rng: np.random.Generator) -> np.ndarray:
    """A uniform number for each cell, which stays the same along runs as long as those of real gaps."""
    order, luck = np.lexsort((places.times, places.units)), np.empty(rows.gaps.shape)
    parted = np.diff(places.units[order], prepend=-2) != 0
    runs = []
    for gaps in rows.gaps[order].T:
        starts = gaps & (parted | ~np.roll(gaps, 1))
        runs.append(np.bincount(starts.cumsum()[gaps])[1:])
    for j, own in enumerate(runs):
        own = own if len(own) else np.concatenate(runs)
        ends = rng.choice(own if len(own) else [1], len(order)).cumsum()
        luck[order, j] = rng.random(len(order))[ends.searchsorted(np.arange(len(order)), "right")]
    return luck


def evaluate(
    encoder: TableEncoder, rows: Values, model: TableModel | None, **options: Any
) -> tuple[TableModel, list[Score]]:
    """Hide a tenth of each column's known cells, and fill them. Units lose theirs in runs.

    Args:
        model: None fits one, with `options`, on what is left. That keeps the hidden cells from it.
    """
    known = ~np.isnan(rows.values)
    rng = np.random.default_rng(options.get("seed", 0))
    luck = np.where(
        known, _luck_in_runs(rows, rows.places, rng) if rows.places else rng.random(known.shape), 2
    )
    counts = known.sum(0)
    hidden = luck.argsort(0, "stable").argsort(0) < np.minimum(np.ceil(_HIDDEN_SHARE * counts), counts - 1)
    bounded = model.calculator.has_cuts if model else options.get("bounds") is not None
    asked = rows.without(hidden, bounded)._replace(gaps=hidden)
    model = model or TableModel.fit(encoder, [asked], **options)

    levelled = np.array([_is_levelled(field.column) for field in encoder.fields])
    usual = np.array([_usual(own, flag) for own, flag in zip(asked.values.T, levelled, strict=True)])
    truth, mask, width = torch.from_numpy(rows.values), torch.from_numpy(hidden), len(encoder.fields)

    def errors(fills: np.ndarray) -> np.ndarray:
        guesses = torch.from_numpy(fills).expand_as(truth)
        wrong = 1 - CategoryAccuracy(width, sync_on_compute=False)(guesses, truth, mask)
        return np.where(levelled, wrong, ColumnError(width, sync_on_compute=False)(guesses, truth, mask))

    low, high = map(torch.from_numpy, model.interval(asked, 0.9))
    coverage = np.where(levelled, np.nan, Coverage(width, sync_on_compute=False)(low, high, truth, mask))
    figures = zip(
        encoder.fields, hidden.sum(0), errors(model.fill(asked)), errors(usual), coverage, strict=True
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
