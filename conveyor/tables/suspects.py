"""The known cells that look wrong, with how sure that is and why."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from conveyor.nn.repair.signs import SHIFTS, UNITS, is_code
from conveyor.tables.cells import quoted
from conveyor.tables.column import LEVELLED
from conveyor.tables.model import Repaired, TableModel
from conveyor.tables.values import Values


class Doubts(NamedTuple):
    """All (rows, fields): the chance of being wrong, a suspect's expected value, and its 90% interval."""

    chances: np.ndarray
    expected: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, model: TableModel, rows: Values, repaired: Repaired) -> "Doubts":
        chances, suspect = (
            model.chances(repaired.scores),
            repaired.flags | model.is_suspect(repaired.scores),
        )
        asked = rows.without(suspect, model.calculator.has_cuts)._replace(gaps=suspect)
        expected = np.where(repaired.flags, repaired.values, model.fill(asked))
        return cls(chances, expected, *model.interval(asked, 0.9))


class Suspect(NamedTuple):
    """`row` counts within a chunk. The three values are spelt as the column's cells are."""

    row: int
    field: int
    chance: float
    expected: Any
    low: Any
    high: Any
    reason: str


def suspects(model: TableModel, rows: Values, doubts: Doubts) -> Iterator[Suspect]:
    columns = model.calculator.columns
    seen = (columns.spread(columns.profile[:2]) * columns.scale + columns.centre).cpu().numpy()
    starts = [span.start for span in model.codec.spans]
    for row, j in np.argwhere(~np.isnan(doubts.expected)).tolist():
        column, _, spelling = model.codec.fields[j]
        value, (chance, expected, low, high) = rows.values[row, j], (own[row, j] for own in doubts)
        low, high = min(low, expected), max(high, expected)
        texts = spelling.write(np.array([expected, low, high]))
        if np.isnan(value):
            reason = "It is not a date." if column.kind == "date" else "It is not a number."
        elif column.kind in LEVELLED and value != expected:
            reason = f"Rows like this one have {quoted(texts[0])}."
        else:
            is_number = column.kind != "date" and not column.levels
            reason = _reason(value, low, high, seen[:, starts[j]], is_number, column.kind == "date")
        yield Suspect(row, j, float(chance), texts[0], texts[1], texts[2], reason)


def _reason(value: float, low: float, high: float, seen: np.ndarray, is_number: bool, is_date: bool) -> str:
    is_outside, slack = not seen[0] <= value <= seen[1], (high - low) / 4

    def fits(undone: float) -> bool:
        return is_number and low - slack <= undone <= high + slack

    if low <= value <= high and not is_outside:
        return "It is rare among rows like this one."
    if is_outside and not is_date and is_code(torch.tensor(value)):
        return "It looks like a code for a missing value."
    side = ("later" if value > high else "earlier") if is_date else "higher" if value > high else "lower"
    size, sign = ("large", -1) if abs(value) > abs(high) else ("small", 1)
    for factor in SHIFTS if low > 0 or high < 0 else ():
        if fits(value * factor**sign):
            return f"It is about {factor:,.0f} times too {size} for its row, as if the point had slipped."
    # Some factor fits a wide range by chance.
    if is_outside and high - low < 0.35 * abs(high):
        for factor in (own for own in UNITS if fits(value * own**sign)):
            return f"It is about {factor:.2g} times too {size} for its row, as if it were in another unit."
        if fits(value * 1.8 + 32) or fits((value - 32) / 1.8):
            return "It would fit its row in the other of Celsius and Fahrenheit."
    if is_outside and not low <= value <= high:
        return f"It is {side} than the column's other values, and its row does not explain that."
    return f"It is {side} than the rest of its row suggests."
