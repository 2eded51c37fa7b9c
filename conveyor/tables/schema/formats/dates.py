"""Parsing and formatting of dates, times of day and durations, whose values are counts of days.

A date counts from 1970-01-01 UTC, and a time of day from midnight. pandas is imported only when needed.
"""

import datetime
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from conveyor.model.types.calendar import zone_name

DateOrder = Literal["dmy", "mdy"]

_SECONDS_PER_DAY = 86_400
_MILLISECONDS_PER_DAY = 86_400_000.0
_MICROSECONDS_PER_DAY = 86_400_000_000
# Python's dates lie between these days.
_START_OF_YEAR_1 = -719_162
_START_OF_YEAR_10000 = 2_932_897
_MAX_DATE_LENGTH = 59
_MAX_GUESSED_EXAMPLES = 30
# A two-digit year from here on is moved back a century: births in the 1950s outnumber plans for the 2050s.
_PIVOT_YEAR = 2040

_DATETIME_TYPES = (datetime.date, datetime.time, datetime.timedelta)
_DATE_LIKE = re.compile(
    r"(\d{1,4}([-/.])\d{1,2}\2\d{1,4}"  # 2024-03-09, 9.3.24
    r"|\d{4}[-/][01]\d"  # 2024-03
    r"|\d{1,2}:\d\d"  # 17:30
    r"|\d{4}年\d\d?月"
    r"|(\w+,? )?(\d{1,2}[-. ]+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-., ]+\d+)"
    r"(\D.*|\d\d?日)?"  # Any of the above may go on, as with a time or a zone.
    r"|(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?",  # 202403, 20240309
    re.IGNORECASE,
)
_TIME_ZONE = re.compile(r"(Z|UTC|[-+]\d\d:?\d\d)$")
_UTC_OFFSET = re.compile(r"([-+]\d\d):?(\d\d)$")
# A day, month or hour of one digit, and the zero that `strftime` would put before it.
_UNPADDED_NUMBER = re.compile(r"(?<![\d:])\d(?!\d)")
_LEADING_ZERO = re.compile(r"(?<![\d:])0(?=\d\D)")

# The formats that pandas does not guess, such as those with two-digit years, and times without a date.
_SHORT_DATES = ("%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%m-%y", "%m-%d-%y", "%d-%b-%y", "%d %b %y")
_TIMES = ("%H:%M:%S", "%H:%M", "%I:%M %p", "%I:%M:%S %p")
_TIME_SUFFIXES = ["", *(f" {time}" for time in _TIMES)]
_SHORT_DATETIMES = [date + suffix for date in _SHORT_DATES for suffix in _TIME_SUFFIXES]
_EXTRA_FORMATS = (*_SHORT_DATETIMES, *_TIMES, "%H.%M.%S", "%b-%y", "%b %Y", "%B %Y", "%Y年%m月%d日", "%Y%m")


def looks_like_date(cell: Any) -> bool:
    """Whether a cell is a date, a time or a duration, or text that resembles one. This parses nothing."""
    if isinstance(cell, str):
        return len(cell) <= _MAX_DATE_LENGTH and _DATE_LIKE.fullmatch(cell.strip()) is not None
    return _is_date_object(cell)


def _is_date_object(cell: Any) -> bool:
    return isinstance(cell, _DATETIME_TYPES) or _is_period(cell)


def _is_period(cell: Any) -> bool:
    """Whether a cell is a `pandas.Period`, without importing pandas."""
    return hasattr(cell, "start_time")


def _date_order(pattern: str) -> DateOrder | None:
    """Whether a format has %d or %m first. None if it lacks one of them, or starts with the year."""
    if "%d" not in pattern or "%m" not in pattern or pattern.startswith("%Y"):
        return None
    return "dmy" if pattern.index("%d") < pattern.index("%m") else "mdy"


def _parse_texts(texts: Sequence[str], pattern: str) -> np.ndarray:
    """Parse texts into days (texts,) by one `strptime` format, with NaN for those that do not fit it."""
    import pandas as pd

    timestamps = pd.to_datetime(np.array(texts, object), format=pattern, errors="coerce", utc=True)
    if "%y" in pattern:
        is_too_late = timestamps.year >= _PIVOT_YEAR
        timestamps = timestamps.where(~is_too_late, timestamps - pd.DateOffset(years=100))
    days = timestamps.as_unit("us").asi8 / _MICROSECONDS_PER_DAY
    if "%y" not in pattern.lower():
        days = days % 1  # Without a year, this is a time of day.
    return np.where(timestamps.isna(), np.nan, days)


def _date_texts(cells: Sequence[Any]) -> list[str]:
    """Each cell with its spaces collapsed, or "" for a cell that is not text resembling a date."""
    return [
        " ".join(cell.split()) if isinstance(cell, str) and looks_like_date(cell) else "" for cell in cells
    ]


def find_formats(cells: Sequence[Any]) -> dict[str, np.ndarray]:
    """Find the `strptime` formats that parse some of these cells, each with the days (cells,) it gives."""
    texts = _date_texts(cells)
    # One example is enough for texts that differ only in their digits.
    examples = {re.sub(r"\d", "0", text): text for text in texts if text}
    if not examples:
        return {}
    from pandas.tseries.api import guess_datetime_format

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        guesses = [
            guess_datetime_format(text, dayfirst=day_first)
            for text in list(examples.values())[:_MAX_GUESSED_EXAMPLES]
            for day_first in (False, True)
        ]
    # Year-day-month is not in use, but every month-first format may also be day-first.
    patterns = [pattern for pattern in guesses if pattern and not re.match("%Y.?%d", pattern)]
    month_first = [pattern for pattern in patterns if _date_order(pattern) == "mdy"]
    patterns += [re.sub("%m(.)%d", r"%d\1%m", pattern) for pattern in month_first]
    patterns += _EXTRA_FORMATS
    # Dates with dots put the day first wherever they are in use.
    patterns = [pattern for pattern in patterns if not pattern.startswith("%m.")]

    parsed = {pattern: _parse_texts(texts, pattern) for pattern in dict.fromkeys(patterns)}
    return {pattern: days for pattern, days in parsed.items() if not np.isnan(days).all()}


def find_possible_orders(formats: dict[str, np.ndarray]) -> set[DateOrder]:
    """Find the orders of day and month that parse the most cells. It is empty if the order is irrelevant.

    Args:
        formats: the result of `find_formats`.
    """
    days_by_order: dict[DateOrder, np.ndarray] = {}
    for pattern, days in formats.items():
        order = _date_order(pattern)
        if order is not None:
            days_by_order[order] = np.fmax(
                days_by_order.get(order, days), days
            )  # Keeps what either parsed.
    if len(days_by_order) == 2 and np.array_equal(
        days_by_order["dmy"], days_by_order["mdy"], equal_nan=True
    ):
        return set()
    n_parsed = {order: np.isfinite(days).sum() for order, days in days_by_order.items()}
    return {order for order, count in n_parsed.items() if count == max(n_parsed.values())}


@dataclass(frozen=True)
class DateFormat:
    """The `CellFormat` of a column of dates, times of day or durations.

    Args:
        formats: the `strptime` formats of the text cells, the most frequent first.
        example: a cell, whose type, time zone and leading zeros new cells copy.
        midnights: whether all cells are midnights in their time zone, which days in UTC do not show.
    """

    formats: tuple[str, ...]
    example: Any
    midnights: bool = False

    @classmethod
    def from_cells(
        cls, cells: Sequence[Any], formats: dict[str, np.ndarray], order: DateOrder
    ) -> "DateFormat":
        """Infer the format of these cells, given the order of day and month.

        Args:
            formats: the result of `find_formats(cells)`.
        """
        patterns = [
            pattern
            for pattern in formats
            if _date_order(pattern) in (None, order) or pattern.startswith("%d.")
        ]
        patterns.sort(key=lambda pattern: np.isnan(formats[pattern]).sum())

        objects = [cell for cell in cells if _is_date_object(cell)]
        if not patterns or 2 * len(objects) >= len(cells):
            example = objects[0] if objects else datetime.datetime.min
            return cls(tuple(patterns), example, midnights=all(map(_is_midnight, objects)))

        days = formats[patterns[0]]
        parsed_cells = [cell for cell, day in zip(cells, days, strict=True) if not np.isnan(day)]
        # The shortest cell shows whether leading zeros are left out.
        return cls(tuple(patterns), min(parsed_cells, key=len).strip())

    @property
    def native(self) -> Any:
        """An example of a cell as a Python object, for writing to a typed file format."""
        if not isinstance(self.example, str):
            return self.example
        pattern = self.formats[0].lower()
        if "%y" not in pattern:
            return datetime.time.min
        return datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC if "%z" in pattern else None)

    @property
    def zone(self) -> str:
        """The example's time zone, as `calendar.zone_name` gives it."""
        example = self.example
        if isinstance(example, datetime.datetime):
            return zone_name(example.tzinfo, example)
        offset = (
            _UTC_OFFSET.search(example) if isinstance(example, str) and "%z" in self.formats[0] else None
        )
        return "" if offset is None else f"UTC{offset[1]}:{offset[2]}".removesuffix("UTC+00:00")

    def read(self, cells: Sequence[Any]) -> np.ndarray:
        days = np.array([_object_to_days(cell) for cell in cells], float)
        texts = np.array(_date_texts(cells), object)
        for pattern in self.formats:
            remaining = np.isnan(days) & (texts != "")
            if remaining.any():
                days[remaining] = _parse_texts(texts[remaining].tolist(), pattern)
        return days

    def read_plain(self, cells: Any) -> np.ndarray | None:
        """Parse the cells that are in the most frequent format, and leave NaN for the others."""
        # A cell of digits alone might also be a sentinel.
        if not self.formats or self.formats[0] in ("%Y%m", "%Y%m%d"):
            return None
        distinct, codes = cells.factorize()
        return _parse_texts(distinct.tolist(), self.formats[0])[codes]

    @property
    def writes_times(self) -> bool:
        """Whether new cells are datetimes or durations."""
        return isinstance(self.example, datetime.datetime | datetime.timedelta)

    def times(self, values: np.ndarray) -> Any:
        """The new cells of a format that `writes_times`, as a pandas index in the example's time zone."""
        if isinstance(self.example, datetime.timedelta):
            return _to_durations(values)
        timestamps = _to_timestamps(values)
        zone = self.example.tzinfo
        if zone:
            timestamps = timestamps.tz_localize("UTC").tz_convert(zone)
            if self.midnights:
                local_days = timestamps.tz_localize(None).round("D")
                timestamps = local_days.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        return timestamps

    def write(self, values: np.ndarray) -> list[Any]:
        example = self.example
        if isinstance(example, datetime.timedelta):
            return list(self.times(values).to_pytimedelta())
        if isinstance(example, datetime.datetime):
            return list(self.times(values).to_pydatetime())
        timestamps = _to_timestamps(values)
        if _is_period(example):
            # A period's value is its start, so adding half of one rounds to the nearest.
            half_period = (example.end_time - example.start_time) / 2
            return list((timestamps + half_period).to_period(example.freq))
        if isinstance(example, str):
            return self._write_texts(timestamps)
        if isinstance(example, datetime.time):
            return list(timestamps.time)
        return list(timestamps.date)

    def _write_texts(self, timestamps: Any) -> list[str]:
        """Format a naive `DatetimeIndex` in UTC with the example's UTC offset and leading zeros."""
        import pandas as pd

        pattern = self.formats[0]
        zone = _TIME_ZONE.search(self.example)
        if zone and "%z" in pattern.lower():
            timestamps += pd.Timestamp(f"2000-01-01 00:00 {zone[0]}").utcoffset()
            pattern = re.sub("%[zZ]", zone[0], pattern)
        texts = list(timestamps.strftime(pattern))
        if _UNPADDED_NUMBER.search(self.example):
            texts = [_LEADING_ZERO.sub("", text) for text in texts]
        return texts


def to_days(times: np.ndarray) -> np.ndarray:
    """Convert NumPy's datetimes or timedeltas to days. A gap is NaN, and so is a date that Python lacks."""
    tick = np.ones((), times.dtype.str.replace("M8", "m8"))
    days = times.astype(np.int64) / (np.timedelta64(1, "D") / tick)
    is_valid = ~np.isnat(times)
    if times.dtype.kind == "M":
        is_valid &= (days >= _START_OF_YEAR_1) & (days < _START_OF_YEAR_10000)
    return np.where(is_valid, days, np.nan)


def _to_durations(days: np.ndarray) -> Any:
    import pandas as pd

    # Days in float64 resolve about a microsecond, so whole milliseconds are restored exactly.
    return pd.to_timedelta(np.round(days * _MILLISECONDS_PER_DAY).astype("timedelta64[ms]"))


def _to_timestamps(days: np.ndarray) -> Any:
    """A naive `DatetimeIndex` in UTC."""
    import pandas as pd

    return pd.Timestamp(0, unit="ms") + _to_durations(days)


def _is_midnight(cell: Any) -> bool:
    return isinstance(cell, datetime.datetime) and cell.hour == 0 and cell.minute == 0


def _object_to_days(cell: Any) -> float:
    """Convert a date, time, duration or period to days, and anything else to NaN. Naive means UTC."""
    if _is_period(cell):
        return _object_to_days(cell.start_time)
    if isinstance(cell, datetime.time):
        return (cell.hour * 3600 + cell.minute * 60 + cell.second) / _SECONDS_PER_DAY
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds() / _SECONDS_PER_DAY
    if isinstance(cell, datetime.datetime):
        aware = cell if cell.tzinfo else cell.replace(tzinfo=datetime.UTC)
        return aware.timestamp() / _SECONDS_PER_DAY
    if isinstance(cell, datetime.date):
        return (cell - datetime.date(1970, 1, 1)).days
    return np.nan
