"""Choosing the cycles of a date that the model is told: its hour, its weekday and its month."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from conveyor.model.types import Date
from conveyor.model.types.calendar import CYCLE_DAYS
from conveyor.tables.schema.encoder import TableEncoder

_MAX_ROWS = 20_000
_MAX_CELLS = 1_000_000
_MAX_DATES = 5
# Over fewer cycles, a passing rise and fall would look like a season.
_MIN_CYCLES = {"hour": 3, "weekday": 3, "month": 1.9}
# A cycle costs the model two columns. So it must explain this share of some field's variance, and also more
# than `_MIN_EXPLAINED_ROWS` / rows of it, which chance does not.
_MIN_EXPLAINED_SHARE = 0.02
_MIN_EXPLAINED_ROWS = 15
_WINSORISED_SHARE = 0.01


def with_cycles(encoder: TableEncoder, chunks: Iterable[np.ndarray], n_rows: int) -> TableEncoder:
    """The encoder, with each date's cycles that predict another field.

    Args:
        chunks: the table's values (rows, fields). They are read only if it has a date.
    """
    dates = encoder.date_fields[:_MAX_DATES]
    others = [j for j in range(len(encoder.fields)) if j not in encoder.date_fields]
    if not dates or not others:
        return encoder
    # A regular sample could meet the same hour of each day.
    share = min(_MAX_ROWS, _MAX_CELLS / encoder.width) / max(1, n_rows)
    rng = np.random.default_rng(0)
    values = np.vstack([chunk[rng.random(len(chunk)) < share] for chunk in chunks])
    targets = [encoder.fields[j].column.type.encode(values[:, j]) for j in others]

    columns = list(encoder.columns)
    fields = list(encoder.fields)
    for j in dates:
        column, position, _ = fields[j]
        assert isinstance(column.type, Date)
        columns[position] = replace(column, cycles=_telling_cycles(column.type, values[:, j], targets))
        fields[j] = fields[j]._replace(column=columns[position])
    keys = encoder.keys
    if keys is not None and encoder.time_field is not None:
        keys = keys._replace(time=fields[encoder.time_field])
    return replace(encoder, columns=columns, fields=fields, keys=keys)


def _telling_cycles(date: Date, days: np.ndarray, targets: list[np.ndarray]) -> tuple[str, ...]:
    """The cycles that predict one of the targets, each (rows, width), alone or with the shorter cycles."""
    is_known = ~np.isnan(days)
    days = days[is_known]
    if len(days) == 0:
        return ()
    first, last = np.quantile(days, [_WINSORISED_SHARE, 1 - _WINSORISED_SHARE])
    residuals = [_detrended(target[is_known], days.clip(first, last)) for target in targets]

    chosen: list[str] = []
    shorter_phases = np.zeros(len(days), int)
    for part, length in CYCLE_DAYS.items():
        phases = date.part(part, days).astype(int)
        if last - first < _MIN_CYCLES[part] * length or np.ptp(phases) == 0:
            continue
        is_odd_cycle = (days - first) // length % 2 == 1
        joint_phases = shorter_phases * (phases.max() + 1) + phases
        if any(_helps(own, phases, shorter_phases, joint_phases, is_odd_cycle) for own in residuals):
            chosen.append(part)
            shorter_phases = joint_phases
    return tuple(chosen)


def _detrended(target: np.ndarray, days: np.ndarray) -> np.ndarray:
    """A target without its linear trend, which would rise through every cycle. Its gaps stay NaN."""
    is_known = ~np.isnan(target[:, 0])
    if is_known.sum() < 2 * _MIN_EXPLAINED_ROWS:
        return np.full_like(target, np.nan)
    target = target.clip(*np.quantile(target[is_known], [_WINSORISED_SHARE, 1 - _WINSORISED_SHARE], 0))
    design = np.c_[np.ones(len(days)), days - days.mean()]
    return np.asarray(target - design @ np.linalg.lstsq(design[is_known], target[is_known])[0])


def _helps(
    residuals: np.ndarray,
    phases: np.ndarray,
    shorter_phases: np.ndarray,
    joint_phases: np.ndarray,
    is_odd_cycle: np.ndarray,
) -> bool:
    """Whether the means by phase in every other cycle predict residuals (rows, width) in the rest."""
    is_known = ~np.isnan(residuals[:, 0])
    residuals = residuals[is_known]
    total = np.square(residuals).sum()
    if total < 1e-20:
        return False

    def explained(labels: np.ndarray) -> float:
        cells = 2 * labels[is_known] + is_odd_cycle[is_known]
        size = 2 * labels.max() + 2
        sums = np.column_stack([np.bincount(cells, column, size) for column in residuals.T])
        means = sums / (np.bincount(cells, minlength=size)[:, None] + 1)
        return float(1 - np.square(residuals - means[cells ^ 1]).sum() / total)

    gain = max(explained(phases), explained(joint_phases) - max(0, explained(shorter_phases)))
    return gain > max(_MIN_EXPLAINED_SHARE, _MIN_EXPLAINED_ROWS / len(residuals))
