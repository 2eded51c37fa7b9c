"""Dates and times in Stata and SPSS, which store them as numbers with a display format.

They are converted here because pyreadstat's conversion does not give every value back unchanged.
"""

import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple

_STATA_ORIGIN = datetime.datetime(1960, 1, 1)
_SPSS_ORIGIN = datetime.datetime(1582, 10, 14)

_DAY = datetime.timedelta(days=1)
_SECOND = datetime.timedelta(seconds=1)
_MILLISECOND = datetime.timedelta(milliseconds=1)


class Epoch(NamedTuple):
    """The encoding of a time as a number: time = origin + number * unit.

    Attributes:
        python_type: `date`, `datetime` or `timedelta`. A `timedelta` is a duration, and has no origin.
    """

    origin: datetime.datetime
    unit: datetime.timedelta
    python_type: type

    def decode(self, number: Any) -> Any:
        """Convert a number to `python_type`. Anything else, or a number out of range, is left as it is."""
        try:
            duration = number * self.unit
            if self.python_type is datetime.timedelta:
                return duration
            moment = self.origin + duration
        except (OverflowError, TypeError, ValueError):
            return number
        return moment.date() if self.python_type is datetime.date else moment

    def encode(self, cell: Any) -> Any:
        """Convert a date, a datetime or a duration to a number. Anything else is left as it is."""
        if isinstance(cell, datetime.datetime):
            return (cell - self.origin) / self.unit
        if isinstance(cell, datetime.date):
            midnight = datetime.datetime.combine(cell, datetime.time())
            return (midnight - self.origin) / self.unit
        if isinstance(cell, datetime.timedelta):
            return cell / self.unit
        return cell


_EPOCH_BY_FORMAT_PATTERN = {
    r"%-?t?d.*": Epoch(_STATA_ORIGIN, _DAY, datetime.date),
    r"%-?t[cC].*": Epoch(_STATA_ORIGIN, _MILLISECOND, datetime.datetime),
    r"[AEJS]?DATE\d*": Epoch(_SPSS_ORIGIN, _SECOND, datetime.date),
    r"(DATETIME|YMDHMS)[\d.]*": Epoch(_SPSS_ORIGIN, _SECOND, datetime.datetime),
    r"[DM]?TIME[\d.]*": Epoch(_SPSS_ORIGIN, _SECOND, datetime.timedelta),
}


def find_epoch(display_format: str | None) -> Epoch | None:
    """The epoch of a display format such as %td or DATE11, or None if it is no format of times."""
    for pattern, epoch in _EPOCH_BY_FORMAT_PATTERN.items():
        if re.fullmatch(pattern, display_format or ""):
            return epoch
    return None


def find_periods(display_format: str | None) -> Callable[[int], datetime.date] | None:
    """For a display format of weeks, months, quarters or half-years, what gives a number's first day."""
    if re.fullmatch(r"(MOYR|QYR|WKYR)\d*", display_format or ""):
        return Epoch(_SPSS_ORIGIN, _SECOND, datetime.date).decode
    match = re.fullmatch(r"%-?t([wmqh]).*", display_format or "")
    if match is None:
        return None
    per_year = {"w": 52, "m": 12, "q": 4, "h": 2}[match[1]]

    def first_day(number: int) -> datetime.date:
        years, period = divmod(number, per_year)
        new_year = datetime.date(_STATA_ORIGIN.year + years, 1, 1)
        return (
            new_year + 7 * period * _DAY
            if match[1] == "w"
            else new_year.replace(month=1 + 12 // per_year * period)
        )

    return first_day
