"""A table's column as a model knows it: its type, and the numbers that its values become."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np

Kind = Literal["number", "integer", "boolean", "category", "ordered", "date", "id", "text", "empty"]

LEVELLED = ("boolean", "category", "ordered")
MONTH = 30.0
"""The `step` of dates that all fall on the first of a month."""

# A median grade with less than this share of the likeliest one's chance gives way to that.
_UNLIKELY = 0.2


@dataclass(frozen=True)
class Column:
    """The names of these fields are a piece of the saved format.

    Args:
        levels: of a boolean or a category. For numbers, the few values that the column takes, if few.
        places: the decimals that a number is rounded to in a file.
        step: in days, what a date is rounded to.
        unit: what follows the numbers in a file's cells.
        example: a cell of text, for a file in which the column has none to take its spelling from.
        reason: why an id or a text was taken for one.
        counts: how many cells each level had, where three or more share one of the model's columns.
        median: whether such a column gets the median of its likely grades. Format 1 took the likeliest.
    """

    name: str
    kind: Kind
    levels: list[Any] = field(default_factory=list)
    places: int | None = None
    step: float = 1.0
    unit: str = ""
    example: str = ""
    reason: str = ""
    counts: list[int] = field(default_factory=list)
    median: bool = False

    @property
    def width(self) -> int:
        """How many of the model's columns it takes: a column of zeros and ones for each of many levels."""
        if self.kind in ("id", "text", "empty"):
            return 0
        return len(self.levels) if self.kind == "category" and len(self.levels) > 2 else 1

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Values (rows,) as (rows, width). NaN stays NaN."""
        values = values[:, None]
        return (
            values if self.width == 1 else np.where(np.isnan(values), np.nan, values == range(self.width))
        )

    def decode(self, numbers: np.ndarray, rounded: bool) -> np.ndarray:
        """The valid values (rows,) nearest to the model's numbers (rows, width).

        Args:
            rounded: whether numbers lose the decimals that the column's own cells do not have.
        """
        if self.width > 1:
            return numbers.argmax(1).astype(float)
        values = numbers[:, 0].astype(float)
        if self.kind in LEVELLED:
            return values.round().clip(0, len(self.levels) - 1)
        if self.levels:
            levels = np.array(self.levels, float)
            return levels[np.searchsorted(levels[:-1] / 2 + levels[1:] / 2, values)]
        if self.kind == "date" and self.step == MONTH:
            return (values + 15).astype("M8[D]").astype("M8[M]").astype("M8[D]").astype(float)
        if self.kind == "date":
            return (values / self.step).round() * self.step
        if self.kind == "integer":
            return values.round() + 0.0
        if rounded and self.places is not None:
            return _rounded(values, self.places)
        return values

    @property
    def grades(self) -> np.ndarray:
        """The model's numbers for ordered levels, or for an integer's few values."""
        return np.array(range(len(self.levels)) if self.kind == "ordered" else self.levels, float)

    def grade(self, means: np.ndarray, error: float) -> np.ndarray:
        """The grade for each expected value: the median, or the likeliest. The nearest may be a rare one.

        Grade g has the chance count · exp(a g - (1/error² - 1/variance) g²/2), with the a that
        gives the expected value. The winner rises with a, and so changes at fixed expected values.
        """
        grades, counts = self.grades, np.array(self.counts) + 0.5
        centred = grades - np.average(grades, weights=counts)
        variance = np.average(centred**2, weights=counts)
        logs = (
            np.log(counts)
            - (1 / np.clip(error**2, 1e-4 * variance, variance) - 1 / variance) * centred**2 / 2
        )
        ties = (logs[:, None] - logs) / (centred - centred[:, None] + np.eye(len(grades)))
        turns = [ties[:k, k:].min(1).max() for k in range(1, len(grades))]
        if not self.median:
            return grades[np.searchsorted(_softmax(logs + np.outer(turns, centred)) @ grades, means)]
        # The chances change only near the turns.
        tilts = np.sort(np.add.outer(turns, np.linspace(-8, 8, 801) / np.diff(grades).min()), None)
        chances = _softmax(logs + np.outer(tilts, centred))
        middle, expected = (chances.cumsum(1) < 0.5).sum(1), np.maximum.accumulate(chances @ grades)
        likely = chances[np.arange(len(tilts)), middle] >= _UNLIKELY * chances.max(1)
        chosen = grades[np.where(likely, middle, chances.argmax(1))]
        return chosen[np.searchsorted(expected[:-1] / 2 + expected[1:] / 2, means)]

    def plain(self) -> dict[str, Any]:
        """The column as JSON can hold it."""
        levels = [level if isinstance(level, str | int | float) else str(level) for level in self.levels]
        return asdict(self) | {"levels": levels}


def _rounded(values: np.ndarray, places: int) -> np.ndarray:
    """As by Python's `round`. NumPy's differs from it only near a tie, and beyond exact integers."""
    scaled = values * (factor := 10.0 ** min(places, 22))
    result = scaled.round() / factor
    odd = (places > 22) | ~(np.abs(scaled) < 1e12) | (np.abs(scaled - scaled.round()) > 0.499)
    result[odd] = [round(value, places) for value in values[odd].tolist()]
    return result + 0.0


def _softmax(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max(1, keepdims=True))
    return weights / weights.sum(1, keepdims=True)
