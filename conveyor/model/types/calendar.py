"""The calendar on counts of days since 1970: local time, the parts of a date, and the grids of dates.

The functions take arrays and tensors alike. They are plain arithmetic, so that ONNX can follow them.
"""

import datetime
import functools
import re
import zoneinfo
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from conveyor.model.types.grids import Grid, Steps

Days = TypeVar("Days", np.ndarray, Tensor)

DAYS_PER_YEAR = 365.2425
DAYS_PER_MONTH = DAYS_PER_YEAR / 12
_SECONDS_PER_DAY = 86_400
_DAYS_FROM_MARCH_OF_YEAR_0 = 719_468
# About a millisecond. It keeps 09:00 from counting as the end of the hour before.
_ROUNDING_MARGIN = 1e-8
# A zone's offsets are listed from 1900 to 2100. Beyond those years, the nearest one holds.
_LISTED_DAYS = range(-25_567, 47_482, 7)
_FIXED_OFFSET = re.compile(r"UTC([-+])(\d\d):(\d\d)")


def _floor(numbers: Days) -> Days:
    return numbers.floor() if isinstance(numbers, Tensor) else np.floor(numbers)


def _remainder(numbers: Days, divisor: int) -> Days:
    return numbers - divisor * _floor(numbers / divisor)


def month_start(months: Days) -> Days:
    """The first day of each month, where January 1970 is month 0."""
    # A year that starts in March has its leap day last.
    from_march = _remainder(months - 2, 12)
    year = 1970 + _floor((months - 2) / 12)
    leap_days = _floor(year / 4) - _floor(year / 100) + _floor(year / 400)
    return 365 * year + leap_days + _floor((153 * from_march + 2) / 5) - _DAYS_FROM_MARCH_OF_YEAR_0


def months_of(days: Days) -> Days:
    """The month in which each moment lies, where January 1970 is month 0."""
    nearest = _floor(days / DAYS_PER_MONTH + 0.5)
    return nearest + _floor((_whole_days(days) - month_start(nearest)) / 31)


def _whole_days(days: Days) -> Days:
    return _floor(days + _ROUNDING_MARGIN)


PARTS: dict[str, Callable[[Any], Any]] = {
    "year": lambda days: 1970 + _floor(months_of(days) / 12),
    "month": lambda days: 1 + _remainder(months_of(days), 12),
    "day": lambda days: 1 + _whole_days(days) - month_start(months_of(days)),
    "weekday": lambda days: _remainder(_whole_days(days) + 3, 7),
    "hour": lambda days: _remainder(_floor(24 * (days + _ROUNDING_MARGIN)), 24),
}
"""The parts of local times, as whole numbers. Monday is weekday 0."""

CYCLE_DAYS = {"hour": 1.0, "weekday": 7.0, "month": DAYS_PER_YEAR}
"""The parts that come round, and after how many days."""


def degrees_of_cycle(days: Days, part: str) -> Days:
    """How far local times have come round the cycle of a part. The hour's moves with the minutes too."""
    if part == "hour":
        return 360 * _remainder(days, 1)
    return PARTS[part](days) * 360 / (7 if part == "weekday" else 12)


def zone_name(zone: datetime.tzinfo | None, moment: datetime.datetime) -> str:
    """A time zone's name, or else its offset at this moment, as in "UTC+05:30". It is "" for UTC."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name is None and zone is not None:
        name = str(datetime.timezone(moment.utcoffset() or datetime.timedelta()))
    return "" if name in (None, "UTC") else str(name)


@functools.lru_cache(maxsize=32)
def _utc_offsets(zone: str) -> Steps:
    """A zone's offset from UTC as a step function of the time in UTC. Both are in days."""
    fixed = _FIXED_OFFSET.fullmatch(zone)
    if fixed:
        sign, hours, minutes = fixed.groups()
        return Steps(np.zeros(0), np.array([int(f"{sign}1") * (int(hours) / 24 + int(minutes) / 1440)]))

    rules = zoneinfo.ZoneInfo(zone)
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)

    def offset_at(second: int) -> float:
        offset = (epoch + datetime.timedelta(seconds=second)).astimezone(rules).utcoffset()
        return (offset or datetime.timedelta()).total_seconds() / _SECONDS_PER_DAY

    seconds = [day * _SECONDS_PER_DAY for day in _LISTED_DAYS]
    offsets = np.array([*map(offset_at, seconds)])
    changes = np.flatnonzero(np.diff(offsets))

    def first_change(start: int, stop: int) -> int:
        before = offset_at(start)
        return start + bisect_left(range(start, stop + 1), True, key=lambda at: offset_at(at) != before)

    thresholds = [(first_change(*seconds[k : k + 2]) - 0.5) / _SECONDS_PER_DAY for k in changes.tolist()]
    return Steps(np.array(thresholds), offsets[np.r_[0, changes + 1]])


def _offset(days: Days, zone: str) -> Days:
    offsets = _utc_offsets(zone)
    return offsets.nearest_tensor(days) if isinstance(days, Tensor) else offsets.nearest(days)


def to_local(days: Days, zone: str) -> Days:
    """Times in UTC as those that a clock shows in a zone."""
    return days + _offset(days, zone) if zone else days


def from_local(local: Days, zone: str, near: Days) -> Days:
    """The reverse of `to_local`. Where a clock shows a time twice, it is the one beside `near`."""
    return local - _offset(local - _offset(near, zone), zone) if zone else local


@dataclass(frozen=True)
class MonthStarts(Grid):
    """The first days of months. A month's first half goes back to its start."""

    @property
    def spacing(self) -> float:
        return DAYS_PER_MONTH

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        return month_start(months_of(numbers + 15))

    def nearest_tensor(self, numbers: Tensor) -> Tensor:
        return month_start(months_of(numbers + 15))


@dataclass(frozen=True)
class Local(Grid):
    """Times in UTC that lie on a grid by the clock of a zone, as its midnights do."""

    grid: Grid
    zone: str

    @property
    def spacing(self) -> float:
        return self.grid.spacing

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        return from_local(self.grid.nearest(to_local(numbers, self.zone)), self.zone, numbers)

    def nearest_tensor(self, numbers: Tensor) -> Tensor:
        return from_local(self.grid.nearest_tensor(to_local(numbers, self.zone)), self.zone, numbers)
