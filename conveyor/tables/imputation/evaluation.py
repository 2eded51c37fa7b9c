"""Hold-out evaluation: known cells are hidden, and their fills are compared with the mean."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from conveyor.metrics import CategoryAccuracy, ColumnError, Coverage
from conveyor.model.column import LEVELLED, Column
from conveyor.model.panel.index import PanelIndex
from conveyor.model.steps import is_censored
from conveyor.tables.imputation.fitting import fit_table_model
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.groups import GroupSample
from conveyor.tables.schema.values import Values

_HIDDEN_SHARE = 0.1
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
    """Hide a tenth of each column's known cells, fill them, and give the model with each column's score.

    Args:
        model: None fits one with `options` on what is left, so that it has not seen the hidden cells.
    """
    hidden = _choose_hidden_cells(rows, np.random.default_rng(options.get("seed", 0)))
    censored = options.get("bounds") is not None if model is None else is_censored(model.calculator)
    inputs = rows.hide(hidden, is_censored=censored)._replace(gaps=hidden)
    if model is None:
        model = fit_table_model(encoder, [inputs], **options)
    # A cell that the model leaves blank, as in a long outage, has no error.
    fills = model.fill(inputs)
    hidden = hidden & ~np.isnan(fills)

    n_fields = len(encoder.fields)
    is_discrete = np.array([_is_discrete(field.column) for field in encoder.fields])
    is_angle = np.array([field.column.kind == "angle" for field in encoder.fields])
    truth = torch.from_numpy(rows.values)
    mask = torch.from_numpy(hidden)

    def errors_of(fills: np.ndarray) -> np.ndarray:
        # An angle is off by the shorter way round.
        fills = np.where(is_angle, rows.values + (fills - rows.values + 180) % 360 - 180, fills)
        predictions = torch.from_numpy(fills).expand_as(truth)
        accuracy = CategoryAccuracy(n_fields, sync_on_compute=False)(predictions, truth, mask)
        rmse = ColumnError(n_fields, sync_on_compute=False)(predictions, truth, mask)
        return np.where(is_discrete, 1 - accuracy, rmse)

    errors = errors_of(fills)
    baselines = errors_of(
        np.array([*map(_baseline_fill, inputs.values.T, (field.column for field in encoder.fields))])
    )
    ends = model.interval(inputs, 0.9)
    # An arc is turned so that it starts at or before the true angle.
    start = rows.values - (rows.values - ends[0]) % 360
    low, high = torch.from_numpy(np.where(is_angle, [start, start + (ends[1] - ends[0]) % 360], ends))
    coverages = np.where(
        is_discrete, np.nan, Coverage(n_fields, sync_on_compute=False)(low, high, truth, mask)
    )
    scores = [
        Score(
            column.name,
            column.kind,
            int(hidden[:, j].sum()),
            float(errors[j]),
            float(baselines[j]),
            float(coverages[j]),
        )
        for j, (column, _, _) in enumerate(encoder.fields)
    ]
    return model, scores


def mean_ratio(scores: Iterable[Score]) -> float:
    """The mean over the columns of their errors as shares of their baselines."""
    ratios = [score.ratio for score in scores if not math.isnan(score.ratio)]
    return sum(ratios) / len(ratios) if ratios else math.nan


def _choose_hidden_cells(rows: Values, rng: np.random.Generator) -> np.ndarray:
    """A mask (rows, fields) with a tenth of each field's known cells. A panel loses them in runs."""
    is_known = ~np.isnan(rows.values)
    if rows.panel_index is None:
        uniform = rng.random(is_known.shape)
    else:
        uniform = _uniform_in_runs(rows.gaps, rows.panel_index, rng)
    ranks = np.where(is_known, uniform, np.inf).argsort(0, "stable").argsort(0)
    n_known = is_known.sum(0)
    return np.asarray(ranks < np.minimum(np.ceil(_HIDDEN_SHARE * n_known), n_known - 1))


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


def _is_discrete(column: Column) -> bool:
    """Whether a column's fills are the likeliest of a few values, and so are either right or wrong."""
    return column.kind in LEVELLED or (column.kind == "integer" and bool(column.levels))


def _baseline_fill(values: np.ndarray, column: Column) -> float:
    """The mode or the mean of a field's known values."""
    values = values[~np.isnan(values)]
    if len(values) == 0:
        return math.nan
    if column.kind == "angle":
        return float(np.angle(np.exp(1j * np.radians(values)).mean(), deg=True))
    if not _is_discrete(column):
        return float(values.mean())
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])
