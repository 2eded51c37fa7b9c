"""A table's column as a model knows it: its type, and the numbers that its values become."""

import functools
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np

Kind = Literal[
    "number", "integer", "boolean", "category", "ordered", "date", "angle", "id", "text", "empty", "ignored"
]

LEVELLED = ("boolean", "category", "ordered")
"""The kinds whose values are indices of levels."""

MONTH = 30.0
"""The `step` of dates that all fall on the first of a month."""

# A median grade with less than this share of the mode's probability gives way to the mode.
_MIN_MEDIAN_TO_MODE = 0.2


@dataclass(frozen=True)
class Column:
    """A column's name and type. The names of these fields are a part of the saved format.

    A value is a number, a count of days since 1970, or a level's index.

    Args:
        levels: of a boolean or a category. For numbers, the few values that the column takes, if few.
        places: the decimals that a number is rounded to in a file.
        step: in days, what a date is rounded to.
        unit: what follows the numbers in a file's cells.
        example: a cell of text, for a file in which the column has none to take its format from.
        reason: why an id or a text was taken for one.
        counts: how many cells each level had, where three or more share one of the model's columns.
        median: whether such a column is filled with the median of its grades. Format 1 took the mode.
        origin: the least value of an angle: 0, -180, or 1 where north is written as 360.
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
    origin: float = 0.0

    @property
    def width(self) -> int:
        """How many of the model's columns it takes. An angle takes two, for its cosine and its sine."""
        if self.kind in ("id", "text", "empty", "ignored"):
            return 0
        if self.kind == "angle":
            return 2
        return len(self.levels) if self.is_one_hot else 1

    @property
    def is_one_hot(self) -> bool:
        return self.kind == "category" and len(self.levels) > 2

    @property
    def is_dummy(self) -> bool:
        """Whether it has only zeros and ones, or false and true."""
        return self.levels == [0, 1]

    @property
    def resolution(self) -> float:
        """The step between its neighbouring values, or zero if that is not known."""
        if self.kind == "date":
            return 1.0 if self.step == MONTH else self.step
        if self.kind in LEVELLED or self.kind == "integer":
            return 1.0
        return 0.0 if self.places is None else 10.0**-self.places

    def is_rounded(self, rounded: bool) -> bool:
        """Whether `decode` may change a number."""
        return self.kind != "number" or bool(self.levels) or (rounded and self.places is not None)

    def decode(self, numbers: np.ndarray, rounded: bool) -> np.ndarray:
        """The valid values (rows,) nearest to the model's numbers (rows, width).

        Args:
            rounded: whether numbers lose the decimals that the column's own cells do not have.
        """
        if self.is_one_hot:
            return numbers.argmax(1).astype(float)
        if self.kind == "angle":
            return self.wrapped(np.degrees(np.arctan2(numbers[:, 1], numbers[:, 0], dtype=float)), rounded)
        values = numbers[:, 0].astype(float)
        if self.kind in LEVELLED:
            return values.round().clip(0, len(self.levels) - 1)
        if self.levels:
            levels = np.array(self.levels, float)
            return levels[np.searchsorted(midpoints(levels), values)]
        if self.kind == "date" and self.step == MONTH:
            return (values + 15).astype("M8[D]").astype("M8[M]").astype("M8[D]").astype(float)
        if self.kind == "date":
            return (values / self.step).round() * self.step
        if self.kind == "integer":
            # Adding zero turns -0.0 into 0.0.
            return values.round() + 0.0
        if rounded and self.places is not None:
            return _round_as_python(values, self.places)
        return values

    def wrapped(self, degrees: np.ndarray, rounded: bool) -> np.ndarray:
        """Any angles as this column's values, within one turn from its origin."""
        degrees = (degrees - self.origin) % 360 + self.origin
        if rounded or self.places == 0:
            degrees = _round_as_python(degrees, self.places or 0)
        return np.where(degrees == self.origin + 360, self.origin, degrees)

    @property
    def grades(self) -> np.ndarray:
        """The model's numbers for ordered levels, or for an integer's few values."""
        return np.array(range(len(self.levels)) if self.kind == "ordered" else self.levels, float)

    def grade(self, means: np.ndarray, error: float) -> np.ndarray:
        """The grade to fill in for each expected value.

        Rounding would favour rare grades between common ones.
        """
        thresholds, grades = self.grade_steps(error)
        return grades[thresholds.searchsorted(means)]

    def grade_steps(self, error: float) -> tuple[np.ndarray, np.ndarray]:
        """`grade` as a step function: the expected values at which it steps, and the grades between."""
        return _grade_steps(tuple(self.grades.tolist()), tuple(self.counts), error, self.median)

    def to_json(self) -> dict[str, Any]:
        levels = [level if isinstance(level, str | int | float) else str(level) for level in self.levels]
        data = asdict(self) | {"levels": levels}
        return {name: value for name, value in data.items() if name != "origin" or self.kind == "angle"}


@functools.lru_cache(maxsize=1024)
def _grade_steps(
    levels: tuple[float, ...], level_counts: tuple[int, ...], error: float, median: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The work of `Column.grade_steps`.

    The grades' distribution is the column's own, exponentially tilted to the expected value:

        P(g) ∝ count_g · exp(a g - (1 / error² - 1 / variance) g² / 2)

    Its median and its mode rise with the tilt a, and so change at fixed expected values.
    """
    grades = np.array(levels)
    counts = np.array(level_counts) + 0.5
    centred = grades - np.average(grades, weights=counts)
    variance = np.average(centred**2, weights=counts)
    extra_precision = 1 / np.clip(error**2, 1e-4 * variance, variance) - 1 / variance
    logits = np.log(counts) - extra_precision * centred**2 / 2

    # Two grades are equally likely at one tilt. At some of those tilts, the mode changes.
    ties = (logits[:, None] - logits) / (centred - centred[:, None] + np.eye(len(grades)))
    mode_changes = [ties[:k, k:].min(1).max() for k in range(1, len(grades))]
    if not median:
        return _softmax(logits + np.outer(mode_changes, centred)) @ grades, grades

    # The probabilities change only near those tilts, so a grid around them is enough.
    tilts = np.sort(np.add.outer(mode_changes, np.linspace(-8, 8, 801) / np.diff(grades).min()), None)
    probabilities = _softmax(logits + np.outer(tilts, centred))
    medians = (probabilities.cumsum(1) < 0.5).sum(1)
    is_likely = probabilities[np.arange(len(tilts)), medians] >= _MIN_MEDIAN_TO_MODE * probabilities.max(1)
    chosen = grades[np.where(is_likely, medians, probabilities.argmax(1))]
    expected = np.maximum.accumulate(probabilities @ grades)
    changes = np.flatnonzero(np.diff(chosen))
    return midpoints(expected)[changes], chosen[np.r_[changes, -1]]


def midpoints(values: np.ndarray) -> np.ndarray:
    return values[:-1] / 2 + values[1:] / 2


def _round_as_python(values: np.ndarray, places: int) -> np.ndarray:
    """Round as Python's `round` does.

    NumPy's differs from it only near a tie, and beyond exact integers.
    """
    factor = 10.0 ** min(places, 22)
    scaled = values * factor
    result = scaled.round() / factor
    is_doubtful = (places > 22) | ~(np.abs(scaled) < 1e12) | (np.abs(scaled - scaled.round()) > 0.499)
    result[is_doubtful] = [round(value, places) for value in values[is_doubtful].tolist()]
    return result + 0.0


def _softmax(logits: np.ndarray) -> np.ndarray:
    weights = np.exp(logits - logits.max(1, keepdims=True))
    return weights / weights.sum(1, keepdims=True)
