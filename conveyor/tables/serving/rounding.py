"""`decode` for a frame's fills as plain data, which a record's fill and an exported graph can follow."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from conveyor.model.column import LEVELLED, MONTH, Column, midpoints
from conveyor.tables.imputation.model import TableModel

# Where fills are not clipped, the months are listed this far beyond those of the fit.
_SPARE_DAYS = 36_525


class Rounding(NamedTuple):
    """How a field of one column takes an expected value to a valid one.

    Attributes:
        thresholds, values: if there are any values, the one after as many thresholds as lie below it.
        step: otherwise the nearest multiple of this, or the number itself if this is zero.
    """

    thresholds: list[float]
    values: list[float]
    step: float = 0.0

    def __call__(self, number: float) -> float:
        if self.values:
            return self.values[bisect_left(self.thresholds, number)]
        return round(number / self.step) * self.step if self.step else number


def roundings_of(model: TableModel) -> list[Rounding]:
    """One for each field. That of a one-hot encoded field means nothing."""
    first_columns = model.encoder.first_columns
    errors = model.errors().numpy(force=True)[first_columns].tolist()
    limits = model.calculator.columns.clip_range.numpy(force=True).astype(float)[:, first_columns]
    observed = model.observed_range()
    return [
        _rounding(field.column, errors[j], limits[:, j], observed[:, j])
        for j, field in enumerate(model.encoder.fields)
    ]


def _rounding(column: Column, error: float, limits: np.ndarray, observed: np.ndarray) -> Rounding:
    if column.counts:
        thresholds, values = column.grade_steps(error)
    elif column.levels:
        values = np.array(range(len(column.levels)) if column.kind in LEVELLED else column.levels, float)
        thresholds = midpoints(values)
        if column.kind == "number":
            values = values.clip(*limits)
    elif column.kind == "date" and column.step == MONTH:
        thresholds, values = _month_steps(
            np.where(np.isinf(limits), observed + np.sign(limits) * _SPARE_DAYS, limits)
        )
    else:
        return Rounding([], [], {"date": column.step, "integer": 1.0}.get(column.kind, 0.0))
    return Rounding(thresholds.tolist(), values.tolist())


def _month_steps(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step function that `Column.decode` is for first days of months, between two days."""
    first, last = days.astype("M8[D]").astype("M8[M]")
    starts = np.arange(first - 1, last + 2).astype("M8[D]").astype(float)
    # Casting to days truncates towards 1970.
    return (starts - 15 - (starts <= 0))[1:], starts
