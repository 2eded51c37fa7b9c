"""The known cells that look wrong, each with its probability, its expected value and a reason in words."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from conveyor.model.column import LEVELLED, Column
from conveyor.tables.cells.base import quoted
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.repair import Repaired
from conveyor.tables.schema.values import Values
from conveyor.uncertainty.scores.error_patterns import DECIMAL_SHIFTS, UNIT_FACTORS, is_sentinel

# Some unit factor fits a wide interval by chance. So one is blamed only if the interval is narrower than
# this share of the expected value: the first for a value within its column's range, the second for one
# outside.
_MAX_RELATIVE_WIDTH_INSIDE = 0.1
_MAX_RELATIVE_WIDTH_OUTSIDE = 0.35


class SuspectStats(NamedTuple):
    """What is known of some rows' suspect cells. Each field is (rows, fields).

    Attributes:
        probabilities: that each cell is wrong.
        expected: a suspect's expected value, and NaN for any other cell.
        low, high: the ends of its 90% interval.
    """

    probabilities: np.ndarray
    expected: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, model: TableModel, rows: Values, repaired: Repaired) -> "SuspectStats":
        is_suspect = repaired.is_suspect(model)
        without_suspects = model.hide(rows, is_suspect)._replace(gaps=is_suspect)
        expected = np.where(repaired.flags, repaired.values, model.fill(without_suspects))
        low, high = model.interval(without_suspects, 0.9)
        return cls(repaired.error_probabilities(model), expected, low, high)


class Suspect(NamedTuple):
    """One suspect cell.

    `row` counts within a chunk, and the three values are formatted as the column's cells.
    """

    row: int
    field: int
    probability: float
    expected: Any
    low: Any
    high: Any
    reason: str


class _Expectation(NamedTuple):
    """A cell's expected value and its interval."""

    value: float
    low: float
    high: float


def list_suspects(model: TableModel, rows: Values, stats: SuspectStats) -> Iterator[Suspect]:
    """The suspect cells, row by row."""
    observed_range = model.observed_range()
    breaches = model.breaches(rows).by_rule
    for row, j in np.argwhere(~np.isnan(stats.expected)).tolist():
        column, _, cell_format = model.encoder.fields[j]
        value = rows.values[row, j]
        probability, expected, low, high = (statistic[row, j] for statistic in stats)
        expectation = _Expectation(expected, min(low, expected), max(high, expected))
        expected_cell, low_cell, high_cell = cell_format.write(np.array(expectation))
        broken = [rule.text for rule, is_broken in breaches if is_broken[row] and j in rule.fields]
        if np.isnan(value):
            reason = "It is not a date." if column.kind == "date" else "It is not a number."
        elif column.kind in (*LEVELLED, "angle") and value != expected:
            reason = f"Rows like this one have {quoted(expected_cell)}."
        else:
            reason = _explain(value, expectation, observed_range[:, j], column)
        if broken:
            reason = f"Its row breaks the rule {broken[0]}. {reason}"
        yield Suspect(row, j, float(probability), expected_cell, low_cell, high_cell, reason)


def _explain(value: float, expectation: _Expectation, observed_range: np.ndarray, column: Column) -> str:
    """Why a number or a date is suspect."""
    is_outside = not observed_range[0] <= value <= observed_range[1]
    is_date = column.kind == "date"
    if is_outside and not is_date and is_sentinel(torch.tensor(value)):
        return "It looks like a code for a missing value."
    if expectation.low <= value <= expectation.high:
        return "It is rare among rows like this one."
    if not is_date and not column.levels:
        unit_error = _explain_as_unit_error(value, expectation, is_outside)
        if unit_error:
            return unit_error

    above, below = ("later", "earlier") if is_date else ("higher", "lower")
    side = above if value > expectation.high else below
    if is_outside:
        return f"It is {side} than the column's other values, and its row does not explain that."
    return f"It is {side} than the rest of its row suggests."


def _explain_as_unit_error(value: float, expectation: _Expectation, is_outside: bool) -> str:
    """The shifted decimal point or other unit that explains a value best, or "" if none does."""
    expected = expectation.value
    width = expectation.high - expectation.low
    if value * expected <= 0:
        return ""
    size, power = ("large", -1) if abs(value) > abs(expected) else ("small", 1)

    # Each reason has the value that undoing its error would give.
    undone = {}
    for factor in DECIMAL_SHIFTS:
        reason = f"It is about {factor:,.0f} times too {size} for its row, as if the point had slipped."
        undone[reason] = value * factor**power
    if width < (_MAX_RELATIVE_WIDTH_OUTSIDE if is_outside else _MAX_RELATIVE_WIDTH_INSIDE) * abs(expected):
        for factor in UNIT_FACTORS:
            reason = (
                f"It is about {factor:.2g} times too {size} for its row, as if it were in another unit."
            )
            undone[reason] = value * factor**power
        undone["It would fit its row as degrees Celsius among Fahrenheit."] = value * 1.8 + 32
        undone["It would fit its row as degrees Fahrenheit among Celsius."] = (value - 32) / 1.8

    best = min(undone, key=lambda reason: abs(undone[reason] - expected))
    fits = abs(undone[best] - expected) <= min(0.75 * width, 0.4 * abs(expected))
    return best if fits else ""
