"""Hold-out evaluation: known cells are hidden, and their fills are compared with the mean."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from conveyor.model.column import Column
from conveyor.model.panel.index import PanelIndex
from conveyor.model.steps import is_censored
from conveyor.model.types import ColumnType
from conveyor.tables.imputation.fitting import fit_table_model
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.groups import GroupSample
from conveyor.tables.schema.values import Values

_N_ROUNDS = 10
_NEVER = -1
_LEVEL = 0.9
_SAMPLED_CELLS = 500_000
_MIN_SAMPLED_ROWS = 2000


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


def sample_rows(chunks: Iterable[Values], n_rows: int, encoder: TableEncoder) -> Values:
    """A random sample of a table's `n_rows` rows, or of a panel's whole groups."""
    size = min(n_rows, max(_MIN_SAMPLED_ROWS, _SAMPLED_CELLS // encoder.width))
    picks = np.sort(np.random.default_rng(0).choice(n_rows, size, replace=False))
    pieces = []
    groups = None
    start = 0
    for rows in chunks:
        stop = start + len(rows.values)
        if rows.panel_index is None:
            pieces.append(rows.take(picks[(start <= picks) & (picks < stop)] - start))
        else:
            groups = GroupSample.update(groups, rows, start, size)
        start = stop
    return Values.concatenate(pieces) if groups is None else groups.rows


def evaluate(
    encoder: TableEncoder, rows: Values, model: TableModel | None, **options: Any
) -> tuple[TableModel, list[Score]]:
    """Hide known cells, fill them, and give the model with each column's score.

    A fitted model is shown ten copies of the rows, in each of which another tenth of every column's known
    cells is hidden. So each cell counts once, and two models meet the same gaps.

    Args:
        model: None fits one with `options` on the first copy, which alone is then scored.
    """
    rounds = _rounds_of_cells(rows, np.random.default_rng(options.get("seed", 0)))
    censored = options.get("bounds") is not None if model is None else is_censored(model.calculator)

    def without(hidden: np.ndarray) -> Values:
        return rows.hide(hidden, is_censored=censored)._replace(gaps=hidden)

    if model is None:
        rounds = np.where(rounds == 0, 0, _NEVER)
        model = fit_table_model(encoder, [without(rounds == 0)], **options)

    columns = [field.column for field in encoder.fields]
    # The fills, the baseline's, and the intervals' two ends.
    results = np.full((4, *rounds.shape), np.nan)
    for number in np.unique(rounds[rounds != _NEVER]):
        inputs = without(rounds == number)
        baseline = np.array([*map(_baseline_fill, inputs.values.T, columns)])
        own = (model.fill(inputs), baseline, *model.interval(inputs, _LEVEL))
        for result, values in zip(results, own, strict=True):
            np.copyto(result, values, where=inputs.gaps)
    return model, _scores(columns, rows.values, *results)


def _scores(
    columns: list[Column],
    values: np.ndarray,
    fills: np.ndarray,
    baseline: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> list[Score]:
    """Each column's score on the cells (rows, fields) that have a fill. One in a long outage has none."""
    scores = []
    for j, column in enumerate(columns):
        cells = (~np.isnan(fills[:, j]), j)
        truth = values[cells]
        is_covered = column.type.covers(low[cells], high[cells], truth)
        coverage = math.nan if column.type.is_discrete else _mean(is_covered.tolist())
        error = _error(column.type, fills[cells], truth)
        baseline_error = _error(column.type, baseline[cells], truth)
        scores.append(Score(column.name, column.kind, len(truth), error, baseline_error, coverage))
    return scores


def _error(column_type: ColumnType, fills: np.ndarray, truth: np.ndarray) -> float:
    """The share of the fills that are wrong or, unless the column is discrete, their RMSE."""
    mean_square = _mean(np.square(column_type.error(fills, truth)).tolist())
    return mean_square if column_type.is_discrete else math.sqrt(mean_square)


def mean_ratio(scores: Iterable[Score]) -> float:
    """The mean over the columns of their errors as shares of their baselines."""
    return _mean(score.ratio for score in scores)


def to_json(scores: Sequence[Score]) -> dict[str, Any]:
    """The scores as plain data, with their means over the columns. A figure that is not defined is None."""

    def defined(figure: float) -> float | None:
        return figure if math.isfinite(figure) else None

    return {
        "relative_error": defined(mean_ratio(scores)),
        "coverage": defined(_mean(score.coverage for score in scores)),
        "cells": sum(score.cells for score in scores),
        "columns": {
            score.name: {
                "type": score.kind,
                "cells": score.cells,
                "error": defined(score.error),
                "baseline": defined(score.baseline),
                "relative_error": defined(score.ratio),
                "coverage": defined(score.coverage),
            }
            for score in scores
        },
    }


def _mean(figures: Iterable[float]) -> float:
    """The mean of the figures that are not NaN."""
    defined = [figure for figure in figures if not math.isnan(figure)]
    return sum(defined) / len(defined) if defined else math.nan


def _rounds_of_cells(rows: Values, rng: np.random.Generator) -> np.ndarray:
    """The round (rows, fields) in which each known cell is hidden. A panel loses its cells in runs.

    A column's only known cell is never hidden, since no baseline would be left.
    """
    is_known = ~np.isnan(rows.values)
    if rows.panel_index is None:
        uniform = rng.random(is_known.shape)
    else:
        uniform = _uniform_in_runs(rows.gaps, rows.panel_index, rng)
    ranks = np.where(is_known, uniform, np.inf).argsort(0, "stable").argsort(0)
    n_known = is_known.sum(0)
    return np.where(is_known & (n_known > 1), ranks * _N_ROUNDS // n_known.clip(1), _NEVER)


def _uniform_in_runs(gaps: np.ndarray, index: PanelIndex, rng: np.random.Generator) -> np.ndarray:
    """A uniform number for each cell, which is constant along runs as long as those of real gaps."""
    order = np.lexsort((index.times, index.groups))
    starts_group = np.diff(index.groups[order], prepend=-2) != 0
    run_lengths = []
    for column_gaps in gaps[order].T:
        starts_run = column_gaps & (starts_group | ~np.roll(column_gaps, 1))
        run_lengths.append(np.bincount(starts_run.cumsum()[column_gaps])[1:])
    all_lengths = np.concatenate(run_lengths)
    if len(all_lengths) == 0:
        all_lengths = np.ones(1, int)

    uniform = np.empty(gaps.shape)
    for j, lengths in enumerate(run_lengths):
        run_ends = rng.choice(lengths if len(lengths) else all_lengths, len(order)).cumsum()
        run_of_row = run_ends.searchsorted(np.arange(len(order)), "right")
        uniform[order, j] = rng.random(len(order))[run_of_row]
    return uniform


def _baseline_fill(values: np.ndarray, column: Column) -> float:
    known = values[~np.isnan(values)]
    return column.type.average(known) if len(known) > 0 else math.nan
