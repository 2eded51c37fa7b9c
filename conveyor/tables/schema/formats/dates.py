"""Dates, times of day and durations, as days since 1970. pandas is loaded only if a table has some."""

import datetime
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

DateOrder = Literal["dmy", "mdy"]

MICROSECONDS_A_DAY = 86_400_000_000
_NATIVE = (datetime.date, datetime.time, datetime.timedelta)
_LOOKS = re.compile(
    r"(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|\d{4}[-/][01]\d|\d{1,2}:\d\d|\d{4}年\d\d?月"
    r"|(\w+,? )?(\d{1,2}[-. ]+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-., ]+\d+)"
    r"(\D.*|\d\d?日)?|(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?",
    re.IGNORECASE,
)
_ZONE = re.compile(r"(Z|UTC|[-+]\d\d:?\d\d)$")
# What pandas does not guess: years of two digits, and times without a date.
_SHORT_DATES = ("%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%m-%y", "%m-%d-%y", "%d-%b-%y", "%d %b %y")
_TIMES = ("%H:%M:%S", "%H:%M", "%I:%M %p", "%I:%M:%S %p")
_FURTHER = (
    *(date + time for date in _SHORT_DATES for time in ("", *(f" {time}" for time in _TIMES))),
    *_TIMES, "%H.%M.%S", "%b-%y", "%b %Y", "%B %Y", "%Y年%m月%d日", "%Y%m",
)  # fmt: skip


def looks_like_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return len(cell) < 60 and _LOOKS.fullmatch(cell.strip()) is not None
    return isinstance(cell, _NATIVE) or _is_period(cell)


def _is_period(cell: Any) -> bool:
    """One of pandas, which counts as its start."""
    return hasattr(cell, "start_time")


def order_of(form: str) -> DateOrder | None:
    """Which comes first in a format that starts with two numbers, the day's or the month's."""
    if "%d" not in form or "%m" not in form or form.startswith("%Y"):
        return None
    return "dmy" if form.index("%d") < form.index("%m") else "mdy"


def _parse(texts: Sequence[str], form: str) -> np.ndarray:
    import pandas as pd

    stamps = pd.to_datetime(np.array(texts, object), format=form, errors="coerce", utc=True)
    if "%y" in form:
        # Births in the 1950s are commoner than plans for the 2050s.
        stamps = stamps.where(~(stamps.year >= 2040), stamps - pd.DateOffset(years=100))
    days = stamps.as_unit("us").asi8 / MICROSECONDS_A_DAY
    return np.where(stamps.isna(), np.nan, days if re.search("%[yY]", form) else days % 1)


def _texts(cells: Sequence[Any]) -> list[str]:
    return [
        " ".join(cell.split()) if isinstance(cell, str) and looks_like_date(cell) else "" for cell in cells
    ]


def find_formats(cells: Sequence[Any]) -> dict[str, np.ndarray]:
    """The formats that read some of these cells, each with the days that it makes of them."""
    texts = _texts(cells)
    shapes = {re.sub(r"\d", "0", text): text for text in texts if text}
    if not shapes:
        return {}
    from pandas.tseries.api import guess_datetime_format

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        guesses = [
            guess_datetime_format(text, first) for text in [*shapes.values()][:30] for first in (0, 1)
        ]
    forms = [form for form in guesses if form and not re.match("%Y.?%d", form)]
    forms += [re.sub("%m(.)%d", r"%d\1%m", form) for form in forms if order_of(form) == "mdy"]
    # Dates with dots put the day first wherever they are in use.
    forms = [form for form in (*forms, *_FURTHER) if not form.startswith("%m.")]
    found = {form: _parse(texts, form) for form in dict.fromkeys(forms)}
    return {form: days for form, days in found.items() if not np.isnan(days).all()}


def orders_possible(formats: dict[str, np.ndarray]) -> set[DateOrder]:
    """The orders that read the most cells. None if it makes no difference."""
    days: dict[DateOrder, np.ndarray] = {}
    for form, own in formats.items():
        if order := order_of(form):
            days[order] = np.fmax(days.get(order, own), own)
    if len(days) == 2 and np.array_equal(days["dmy"], days["mdy"], equal_nan=True):
        return set()
    read = {order: np.isfinite(own).sum() for order, own in days.items()}
    return {order for order, count in read.items() if count == max(read.values())}


@dataclass(frozen=True)
class DateFormat:
    """
    Args:
        formats: those of the cells that are text, the commonest first.
        example: a cell, whose type, zone and leading zeros new cells take.
        midnights: whether all cells are midnights in their zone, which days since 1970 do not show.
    """

    formats: tuple[str, ...]
    example: Any
    midnights: bool = False

    @classmethod
    def of(cls, cells: Sequence[Any], formats: dict[str, np.ndarray], order: DateOrder) -> "DateFormat":
        fitting = [form for form in formats if order_of(form) in (None, order) or form.startswith("%d.")]
        fitting.sort(key=lambda form: np.isnan(formats[form]).sum())
        native = [cell for cell in cells if isinstance(cell, _NATIVE) or _is_period(cell)]
        if not fitting or 2 * len(native) >= len(cells):
            midnights = all(isinstance(c, datetime.datetime) and c.hour == c.minute == 0 for c in native)
            return cls(tuple(fitting), native[0] if native else datetime.datetime.min, midnights)
        read = [cell for cell, day in zip(cells, formats[fitting[0]], strict=True) if not np.isnan(day)]
        return cls(tuple(fitting), min(read, key=len).strip())

    @property
    def native(self) -> Any:
        """An example of the cells as Python's own values."""
        if not isinstance(self.example, str):
            return self.example
        if "%y" not in (form := self.formats[0].lower()):
            return datetime.time.min
        return datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC if "%z" in form else None)

    def read(self, cells: Sequence[Any]) -> np.ndarray:
        days, texts = np.array([_days(cell) for cell in cells], float), np.array(_texts(cells), object)
        for form in self.formats:
            if (left := np.isnan(days) & (texts != "")).any():
                days[left] = _parse(texts[left].tolist(), form)
        return days

    def read_plain(self, cells: Any) -> np.ndarray | None:
        """`read`, with NaN for any cell that is not in the commonest format."""
        # Digits alone might also be a code for a gap.
        if not self.formats or self.formats[0] in ("%Y%m", "%Y%m%d"):
            return None
        distinct, which = cells.factorize()
        return _parse(distinct.tolist(), self.formats[0])[which]

    def write(self, values: np.ndarray) -> list[Any]:
        import pandas as pd

        # Days in float64 resolve about a microsecond, so whole milliseconds are restored exactly.
        spans = pd.to_timedelta(np.round(values * (MICROSECONDS_A_DAY / 1000)).astype("m8[ms]"))
        like, stamps = self.example, pd.Timestamp(0, unit="ms") + spans
        if isinstance(like, datetime.timedelta):
            return list(spans.to_pytimedelta())
        if isinstance(like, datetime.datetime):
            zoned = stamps.tz_localize("UTC").tz_convert(like.tzinfo) if like.tzinfo else stamps
            if like.tzinfo and self.midnights:
                days = zoned.tz_localize(None).round("D")
                zoned = days.tz_localize(like.tzinfo, ambiguous=True, nonexistent="shift_forward")
            return list(zoned.to_pydatetime())
        if _is_period(like):
            return list((stamps + (like.end_time - like.start_time) / 2).to_period(like.freq))
        if not isinstance(like, str):
            return list(stamps.time if isinstance(like, datetime.time) else stamps.date)
        form = self.formats[0]
        if zone := _ZONE.search(like) if re.search("%[zZ]", form) else None:
            stamps += pd.Timestamp(f"2000-01-01 00:00 {zone[0]}").utcoffset()
            form = re.sub("%[zZ]", zone[0], form)
        texts = list(stamps.strftime(form))
        if re.search(r"(?<![\d:])\d(?!\d)", like):
            texts = [re.sub(r"(?<![\d:])0(?=\d\D)", "", text) for text in texts]
        return texts


def _days(cell: Any) -> float:
    if _is_period(cell):
        return _days(cell.start_time)
    if isinstance(cell, datetime.time):
        return (cell.hour * 3600 + cell.minute * 60 + cell.second) / 86400
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds() / 86400
    if isinstance(cell, datetime.datetime):
        return (cell if cell.tzinfo else cell.replace(tzinfo=datetime.UTC)).timestamp() / 86400
    if isinstance(cell, datetime.date):
        return (cell - datetime.date(1970, 1, 1)).days
    return np.nan
