"""Dates and clock times that are written as one number, such as 20190131, 201901 and 1745."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from conveyor.model.types import calendar
from conveyor.tables.schema.formats.numbers import read_number

DAY, MONTH, CLOCK = "%Y%m%d", "%Y%m", "%H%M"

_MINUTES_PER_DAY = 1440
_YEARS = (1900, 2099)
# The other cells of a column of dates are typos or gap markers.
_MIN_SHARE_OF_DATES = 0.9
_MIN_SHARE_OF_TIMES = 0.99
# Clock times need this many distinct values that are not multiples of 50. Any other such number passes for
# a time with a chance of about 0.6.
_MIN_TELLING_TIMES = 20
_MIN_HOURS = 4
# This share of the times must lie 40 minutes or more past the hour. Room numbers and codes mostly end low.
_MIN_SHARE_LATE_IN_THE_HOUR = 0.15


def to_days(numbers: np.ndarray, pattern: str) -> np.ndarray:
    """The days that some numbers stand for, with NaN for each that is no valid date or time."""
    numbers = np.where(np.isfinite(numbers) & (numbers == numbers.round()), numbers, -1)
    if pattern == CLOCK:
        minutes = numbers // 100 * 60 + numbers % 100
        is_valid = (numbers % 100 < 60) & (numbers >= 0) & (minutes <= _MINUTES_PER_DAY)
        return np.where(is_valid, minutes / _MINUTES_PER_DAY, np.nan)
    digits = numbers if pattern == DAY else 100 * numbers + 1
    year = digits // 10_000
    days = calendar.month_start(12 * (year - 1970) + digits // 100 % 100 - 1) + digits % 100 - 1
    # The 30th of February would come back as a day in March.
    is_valid = (to_digits(days, pattern) == numbers) & (year >= _YEARS[0]) & (year <= _YEARS[1])
    return np.where(is_valid, days, np.nan)


def to_digits(days: np.ndarray, pattern: str) -> np.ndarray:
    if pattern == CLOCK:
        minutes = (days * _MINUTES_PER_DAY).round()
        return minutes // 60 * 100 + minutes % 60
    months = 100 * calendar.PARTS["year"](days) + calendar.PARTS["month"](days)
    return np.asarray(100 * months + calendar.PARTS["day"](days) if pattern == DAY else months)


def find_pattern(numbers: np.ndarray, frequencies: np.ndarray) -> str:
    """The pattern by which a column's distinct numbers are dates or times, or "" if they are none."""
    if np.nanmin(np.abs(numbers % 1), initial=1) > 0:
        return ""
    for pattern in (DAY, MONTH):
        if (
            frequencies[~np.isnan(to_days(numbers, pattern))].sum()
            > _MIN_SHARE_OF_DATES * frequencies.sum()
        ):
            return pattern
    is_time = ~np.isnan(to_days(numbers, CLOCK))
    times = numbers[is_time]
    are_times = (
        is_time.mean() >= _MIN_SHARE_OF_TIMES
        and np.count_nonzero(times % 50) >= _MIN_TELLING_TIMES
        and len(np.unique(times // 100)) >= _MIN_HOURS
        and np.mean((times % 100 >= 40) & (times % 50 > 0)) >= _MIN_SHARE_LATE_IN_THE_HOUR
    )
    return CLOCK if are_times else ""


@dataclass(frozen=True)
class DigitFormat:
    """The `CellFormat` of such a column.

    Args:
        pattern: `DAY`, `MONTH` or `CLOCK`.
        n_digits: the least that a cell of text has, as in 0517. It is zero if the cells are numbers.
    """

    pattern: str
    n_digits: int = 0

    @classmethod
    def from_cells(cls, pattern: str, cells: Sequence[Any]) -> "DigitFormat":
        texts = [cell.strip() for cell in cells if isinstance(cell, str)]
        if not texts:
            return cls(pattern)
        is_padded = any(text.startswith("0") and len(text) == 4 for text in texts)
        return cls(pattern, 4 if is_padded else 1)

    def read(self, cells: Sequence[Any]) -> np.ndarray:
        return to_days(np.array([read_number(cell, ".") for cell in cells], float), self.pattern)

    def read_plain(self, cells: Any) -> None:
        """Return None. Each distinct cell is parsed only once."""

    def write(self, values: np.ndarray) -> list[Any]:
        numbers = to_digits(values, self.pattern).astype(np.int64).tolist()
        return [str(number).zfill(self.n_digits) for number in numbers] if self.n_digits else list(numbers)
