"""Repair for a table: the calculator's scores, with what only the table knows of typos, units and times."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from conveyor.nn.base.inputs import RawRows
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.values import Values
from conveyor.uncertainty.scores.error_patterns import is_sentinel

_SCORE_OF_TYPO = 100.0
_SUSPECT_CHANCE = 0.2
_DAYS_A_YEAR, _YEARS_AHEAD = 365.25, 3
_BLATANT_SPANS = 50


class Repaired(NamedTuple):
    """All (rows, fields): the new values, with NaN where nothing changes, the flags and the scores."""

    values: np.ndarray
    flags: np.ndarray
    scores: np.ndarray

    def chances(self, model: TableModel) -> np.ndarray:
        """Each cell's, of being wrong."""
        return model.calibration.error_probability(torch.from_numpy(self.scores)).numpy()

    def suspect(self, model: TableModel) -> np.ndarray:
        return self.flags | (self.chances(model) >= _SUSPECT_CHANCE)


def repaired(model: TableModel, rows: Values, false_alarms: float | None) -> Repaired:
    threshold = float(model.calculator.threshold(false_alarms, model.encoder.keys is not None))
    (scores,) = model.by_groups(partial(_judged, model, threshold), rows)
    if false_alarms is None and model.calibration.contamination is not None:
        even = float(model.calibration.score_at(0.5))
        scores = np.where(_are_recent(model, rows), scores.clip(max=even), scores)
    typos = np.zeros_like(rows.gaps) if rows.typos is None else rows.typos
    flags = (scores > threshold) | typos
    values = model.fill(without(model, rows, flags)._replace(gaps=rows.gaps | flags))
    same = values == rows.values
    return Repaired(np.where(same, np.nan, values), flags & ~same, np.where(typos, _SCORE_OF_TYPO, scores))


def without(model: TableModel, rows: Values, cells: np.ndarray) -> Values:
    """The rows with these cells unknown. A row that loses its time loses its place in it."""
    rows, time = rows.without(cells, model.calculator.has_cuts), model.encoder.time_field
    if rows.places is None or time is None:
        return rows
    return rows._replace(
        places=rows.places._replace(times=np.where(cells[:, time], np.nan, rows.places.times))
    )


def _judged(model: TableModel, threshold: float, rows: Values) -> list[np.ndarray]:
    firsts = [span.start for span in model.encoder.spans]

    def scored(situated: RawRows) -> np.ndarray:
        return model.calculator.scores(situated)[:, firsts].cpu().numpy()

    # The unit and the time place a row, so its place cannot judge them.
    of_keys = np.zeros(rows.values.shape)
    if (time := model.encoder.time_field) is not None:
        odd, blatant = _odd_times(model, rows, time)
        own = scored(model.situate(rows.take(odd)._replace(places=None)))[:, time]
        doubt = min(threshold, float(model.calibration.score_at(0.5)))
        of_keys[odd, time] = np.where(blatant[odd], own, own.clip(max=doubt))

    keys = model.encoder.key_fields
    scores = scored(situated := model.situate(rows))
    scores[:, keys] = of_keys[:, keys]
    if situated.panel_features is not None and (scores > threshold).any():
        # A wrong cell makes those before and after it look wrong too.
        again = situated._replace(
            panel_features=model.situate(without(model, rows, scores > threshold)).panel_features
        )
        assert again.panel_features is not None
        moved = again.panel_features.ne(situated.panel_features).flatten(1).any(1)
        scores[moved.cpu().numpy()] = scored(again.take(moved))
        scores[:, keys] = of_keys[:, keys]
    return [scores]


def _odd_times(model: TableModel, rows: Values, time: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose time is far from the fit's and from their unit's, and those where it cannot be true.

    A new unit may well come later, and a last visit long after the others.
    """
    assert rows.places is not None
    times, (first, last) = rows.values[:, time], model.seen()[:, time]
    spans = np.abs(times - times.clip(first, last)) / (last - first or np.inf)
    _, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    is_blatant = (spans > _BLATANT_SPANS) & (counts[which] < 3)
    is_blatant |= is_sentinel(torch.from_numpy(times)).numpy() & (np.abs(times) > 90)
    is_number = model.encoder.fields[time].column.kind != "date"
    return rows.places.exceptions((spans > 1)[:, None])[:, 0], is_blatant & is_number


def _are_recent(model: TableModel, rows: Values) -> np.ndarray:
    """The dates soon after the fit's last, which are as likely those of later records as wrong."""
    latest = model.seen()[1]
    # Times of day and durations are small numbers of days.
    is_date = np.array([own.column.kind == "date" for own in model.encoder.fields]) & (
        abs(latest) > _DAYS_A_YEAR
    )
    return is_date & (rows.values > latest) & (rows.values < latest + _YEARS_AHEAD * _DAYS_A_YEAR)
