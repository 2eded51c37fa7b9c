"""Stata's and SPSS's dates are numbers with a format. pyreadstat's own conversion would change some."""

import datetime
import re
from typing import Any, NamedTuple

_STATA, _SPSS = datetime.datetime(1960, 1, 1), datetime.datetime(1582, 10, 14)


class Epoch(NamedTuple):
    """`kind` is date, datetime or timedelta."""

    epoch: datetime.datetime
    unit: datetime.timedelta
    kind: type

    def read(self, number: Any) -> Any:
        """What is no number, or lies beyond the calendar, stays as it is."""
        try:
            span = number * self.unit
            moment = span if self.kind is datetime.timedelta else self.epoch + span
        except (OverflowError, TypeError, ValueError):
            return number
        return moment.date() if self.kind is datetime.date else moment

    def write(self, cell: Any) -> Any:
        if isinstance(cell, datetime.date):
            moment = (
                cell
                if isinstance(cell, datetime.datetime)
                else datetime.datetime.combine(cell, datetime.time())
            )
            return (moment - self.epoch) / self.unit
        return cell / self.unit if isinstance(cell, datetime.timedelta) else cell


_CLOCKS = {
    r"%-?t?d.*": Epoch(_STATA, datetime.timedelta(days=1), datetime.date),
    r"%-?t[cC].*": Epoch(_STATA, datetime.timedelta(milliseconds=1), datetime.datetime),
    r"[AEJS]?DATE\d*": Epoch(_SPSS, datetime.timedelta(seconds=1), datetime.date),
    r"(DATETIME|YMDHMS)[\d.]*": Epoch(_SPSS, datetime.timedelta(seconds=1), datetime.datetime),
    r"[DM]?TIME[\d.]*": Epoch(_SPSS, datetime.timedelta(seconds=1), datetime.timedelta),
}


def clock_of(form: str | None) -> Epoch | None:
    return next((clock for pattern, clock in _CLOCKS.items() if re.fullmatch(pattern, form or "")), None)
