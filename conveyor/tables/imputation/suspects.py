"""The known cells that look wrong, with how sure that is and why."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from conveyor.model.column import LEVELLED, Column
from conveyor.tables.cells.base import quoted
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.repair import Repaired, without
from conveyor.tables.schema.values import Values
from conveyor.uncertainty.scores.error_patterns import SHIFTS, UNITS, is_sentinel


class SuspectStats(NamedTuple):
    """All (rows, fields): the chance of being wrong, a suspect's expected value, and its 90% interval."""

    chances: np.ndarray
    expected: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, model: TableModel, rows: Values, repaired: Repaired) -> "SuspectStats":
        suspect = repaired.suspect(model)
        asked = without(model, rows, suspect)._replace(gaps=suspect)
        expected = np.where(repaired.flags, repaired.values, model.fill(asked))
        return cls(repaired.chances(model), expected, *model.interval(asked, 0.9))


class Suspect(NamedTuple):
    """`row` counts within a chunk. The three values are spelt as the column's cells are."""

    row: int
    field: int
    chance: float
    expected: Any
    low: Any
    high: Any
    reason: str


def suspects(model: TableModel, rows: Values, doubts: SuspectStats) -> Iterator[Suspect]:
    seen = model.seen()
    for row, j in np.argwhere(~np.isnan(doubts.expected)).tolist():
        column, _, cell_format = model.encoder.fields[j]
        value, (chance, expected, low, high) = rows.values[row, j], (own[row, j] for own in doubts)
        low, high = min(low, expected), max(high, expected)
        texts = cell_format.write(np.array([expected, low, high]))
        if np.isnan(value):
            reason = "It is not a date." if column.kind == "date" else "It is not a number."
        elif column.kind in LEVELLED and value != expected:
            reason = f"Rows like this one have {quoted(texts[0])}."
        else:
            reason = _reason(value, expected, low, high, seen[:, j], column)
        yield Suspect(row, j, float(chance), texts[0], texts[1], texts[2], reason)


def _reason(
    value: float, expected: float, low: float, high: float, seen: np.ndarray, column: Column
) -> str:
    is_outside, is_date = not seen[0] <= value <= seen[1], column.kind == "date"
    if is_outside and not is_date and is_sentinel(torch.tensor(value)):
        return "It looks like a code for a missing value."
    if low <= value <= high:
        return "It is rare among rows like this one."
    if not is_date and not column.levels and (slip := _slip(value, expected, low, high, is_outside)):
        return slip
    side = ("later" if value > high else "earlier") if is_date else "higher" if value > high else "lower"
    if is_outside:
        return f"It is {side} than the column's other values, and its row does not explain that."
    return f"It is {side} than the rest of its row suggests."


def _slip(value: float, expected: float, low: float, high: float, is_outside: bool) -> str:
    """The one that explains the value best, if any does. Some factor fits a wide range by chance."""
    if value * expected <= 0:
        return ""
    size, sign = ("large", -1) if abs(value) > abs(expected) else ("small", 1)
    too = f"times too {size} for its row, as if"
    slips = {f"It is about {own:,.0f} {too} the point had slipped.": value * own**sign for own in SHIFTS}
    if high - low < (0.35 if is_outside else 0.1) * abs(expected):
        slips |= {
            f"It is about {own:.2g} {too} it were in another unit.": value * own**sign for own in UNITS
        }
        slips["It would fit its row as degrees Celsius among Fahrenheit."] = value * 1.8 + 32
        slips["It would fit its row as degrees Fahrenheit among Celsius."] = (value - 32) / 1.8
    reason, undone = min(slips.items(), key=lambda pair: abs(pair[1] - expected))
    return reason if abs(undone - expected) <= min(0.75 * (high - low), 0.4 * abs(expected)) else ""
