"""Repair for a table: the calculator's scores, with what the table knows of typos and times."""

from typing import NamedTuple

import numpy as np
import torch

from conveyor.core.batch import RawRows
from conveyor.model import operations
from conveyor.model.types import Date
from conveyor.model.uncertainty.scores.error_patterns import is_sentinel
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.rules.limits import Limits
from conveyor.tables.schema.values import Values

_DAYS_PER_YEAR = 365.25
# A time that this many rows share is not a typo, however far out it lies.
_RECURRING_TIME_COUNT = 3
# Sentinels of a smaller magnitude, such as -1 and -9, may well be true values, or times before a baseline.
_MIN_SENTINEL = 90
# If a large share of a column's cells seem wrong, the table has changed since the fit.
_MAX_WRONG_SHARE = 0.3
_MIN_SHIFTED_CELLS = 10


class Repaired(NamedTuple):
    """The repair of some rows. Each field is (rows, fields).

    Attributes:
        values: the fills and the replacements, with NaN where a cell stays as it is.
        flags: true for the known cells that are replaced.
    """

    values: np.ndarray
    flags: np.ndarray
    scores: np.ndarray

    def error_probabilities(self, model: TableModel) -> np.ndarray:
        """The probability that each cell is wrong."""
        return model.decision_rule.error_probability(torch.from_numpy(self.scores)).numpy()

    def is_suspect(self, model: TableModel) -> np.ndarray:
        """A mask of the cells that are replaced, or that deserve a look."""
        min_probability = model.calculator.repair_parameters.suspect_probability
        return self.flags | (self.error_probabilities(model) >= min_probability)


def repair_rows(model: TableModel, rows: Values, false_alarms: float | None) -> Repaired:
    """Fill the gaps, and replace the typos and the cells whose score exceeds the threshold."""
    threshold = float(model.calculator.threshold(false_alarms, model.is_panel))
    (scores,) = model.map_groups(lambda block: [_score_block(model, block, threshold)], rows)
    if false_alarms is None and model.calibration.contamination is not None:
        scores = np.where(_are_recent_dates(model, rows), scores.clip(max=_even_odds_score(model)), scores)
    scores = _without_shifts(model, rows, scores, threshold)
    scores = _with_breaches(model, rows, scores, threshold)
    typos = np.zeros_like(rows.gaps) if rows.typos is None else rows.typos
    flags = (scores > threshold) | typos

    values = model.fill(model.hide(rows, flags)._replace(gaps=rows.gaps | flags))
    is_unchanged = (values == rows.values) | np.isnan(values)
    return Repaired(
        values=np.where(is_unchanged, np.nan, values),
        flags=flags & ~is_unchanged,
        scores=np.where(typos, model.calculator.repair_parameters.certain_score, scores),
    )


def _without_shifts(model: TableModel, rows: Values, scores: np.ndarray, threshold: float) -> np.ndarray:
    """The scores, capped where many rows differ from the fit's together. The model cannot judge those."""
    is_shifted = np.zeros(scores.shape, bool)
    excursions = model.fit_range.excursions(rows)
    if excursions is not None:
        is_shifted[excursions.shifted.any(1)] = True
    n_known = np.count_nonzero(~np.isnan(rows.values), 0)
    suspect_probability = model.calculator.repair_parameters.suspect_probability
    n_wrong = np.count_nonzero(scores > float(model.decision_rule.score_at(suspect_probability)), 0)
    is_shifted[:, (n_wrong > _MAX_WRONG_SHARE * n_known) & (n_wrong >= _MIN_SHIFTED_CELLS)] = True
    if not is_shifted.any():
        return scores
    is_shifted &= ~is_sentinel(torch.from_numpy(rows.values)).numpy() | (
        np.abs(rows.values) < _MIN_SENTINEL
    )
    unsuspicious = float(model.decision_rule.score_at(suspect_probability / 2))
    return np.where(is_shifted, scores.clip(max=min(threshold, unsuspicious)), scores)


def _with_breaches(model: TableModel, rows: Values, scores: np.ndarray, threshold: float) -> np.ndarray:
    """The scores, with the likeliest cell of each broken rule raised to that of a suspect."""
    breaches = model.breaches(rows)
    limits = Limits(rows, model.domain_of)
    raised = scores.copy()
    for rule, is_broken in breaches.by_rule:
        suspects = rule.suspect_cells(limits)
        fields = np.array(list(suspects))
        may_be_wrong = np.column_stack([cells[is_broken] for cells in suspects.values()])
        likeliest = fields[np.where(may_be_wrong, scores[is_broken][:, fields], -1).argmax(1)]
        cells = (np.flatnonzero(is_broken), likeliest)
        raised[cells] = raised[cells].clip(min(threshold, _even_odds_score(model)))
    return np.where(np.isnan(rows.values), scores, raised)


def _even_odds_score(model: TableModel) -> float:
    """The score of a cell that is as likely wrong as sound."""
    return float(model.decision_rule.score_at(0.5))


def _field_scores(model: TableModel, rows: RawRows) -> np.ndarray:
    return operations.scores(model.calculator, rows)[:, model.encoder.first_columns].cpu().numpy()


def _score_block(model: TableModel, rows: Values, threshold: float) -> np.ndarray:
    """The scores (rows, fields) of some whole groups."""
    key_fields = model.encoder.key_fields
    key_scores = _score_keys(model, rows, threshold)[:, key_fields]
    raw_rows = model.with_context(rows)
    scores = _field_scores(model, raw_rows)
    scores[:, key_fields] = key_scores
    if raw_rows.panel_features is None or not (scores > threshold).any():
        return scores

    # A wrong cell makes those before and after it look wrong too, so they are scored again without it.
    cleaned_features = model.with_context(model.hide(rows, scores > threshold)).panel_features
    assert cleaned_features is not None
    is_affected = cleaned_features.ne(raw_rows.panel_features).flatten(1).any(1)
    affected_rows = raw_rows._replace(panel_features=cleaned_features).take(is_affected)
    scores[is_affected.cpu().numpy()] = _field_scores(model, affected_rows)
    scores[:, key_fields] = key_scores
    return scores


def _score_keys(model: TableModel, rows: Values, threshold: float) -> np.ndarray:
    """Scores (rows, fields) that are zero but for odd times.

    The group and the time choose a row's neighbours, so those cannot judge them. An odd time is scored by
    its own row alone. It is replaced only if it is impossible: a last visit may come long after the others.
    """
    scores = np.zeros(rows.values.shape)
    time = model.encoder.time_field
    if time is None:
        return scores
    is_odd, is_impossible = _find_odd_times(model, rows, time)
    alone = _field_scores(model, model.with_context(rows.take(is_odd)._replace(panel_index=None)))[:, time]
    capped = alone.clip(max=min(threshold, _even_odds_score(model)))
    scores[is_odd, time] = np.where(is_impossible[is_odd], alone, capped)
    return scores


def _find_odd_times(model: TableModel, rows: Values, time: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks (rows,) of the times far from the fit's and their group's, and of the impossible ones."""
    assert rows.panel_index is not None
    times = rows.values[:, time]
    first, last = model.observed_range()[:, time]
    spans_outside = np.abs(times - times.clip(first, last)) / (last - first or np.inf)
    # A new group may well come later as a whole.
    is_odd = rows.panel_index.minority_in_group((spans_outside > 1)[:, None])[:, 0]
    if isinstance(model.encoder.fields[time].column.type, Date):
        return is_odd, np.zeros_like(is_odd)

    _, distinct_index, counts = np.unique(times, return_inverse=True, return_counts=True)
    is_far = spans_outside > model.calculator.repair_parameters.impossible_time_spans
    is_rare = counts[distinct_index] < _RECURRING_TIME_COUNT
    is_code = is_sentinel(torch.from_numpy(times)).numpy() & (np.abs(times) > _MIN_SENTINEL)
    return is_odd, (is_far & is_rare) | is_code


def _are_recent_dates(model: TableModel, rows: Values) -> np.ndarray:
    """A mask of the dates soon after the fit's last, which may well be those of later records."""
    _, latest = model.observed_range()
    is_date = np.array([isinstance(field.column.type, Date) for field in model.encoder.fields])
    # Times of day and durations are small numbers of days.
    is_calendar_date = is_date & (abs(latest) > _DAYS_PER_YEAR)
    horizon = latest + model.calculator.repair_parameters.recent_years * _DAYS_PER_YEAR
    return is_calendar_date & (rows.values > latest) & (rows.values < horizon)
