"""Columns that step regularly from row to row, as a date or a counter does."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from conveyor.model.types import Date, calendar
from conveyor.tables.rules.base import Interval, Training
from conveyor.tables.rules.kinds.series import SeriesRule, running_maximum
from conveyor.tables.rules.limits import Limits
from conveyor.tables.schema.series import Series

# How far a value may lie off the regular grid, in steps.
_GRID_TOLERANCE = 2e-3
MIN_REGULAR_SHARE = 0.8
"""Rows count as regular if this share of their steps are. Some periods may be absent."""
# A week of ten-minute steps.
_MAX_STEPS_IN_A_WEEK = 1008
_DAYS_FROM_MONDAY_TO_1970 = 3


class _Course(NamedTuple):
    """A column's rows as listed. A row's origin is its place on the regular grid, less its index.

    Attributes:
        own, before, after: (ordered,), the origins of each row and of its known neighbours.
    """

    series: Series
    own: np.ndarray
    before: np.ndarray
    after: np.ndarray

    @property
    def regular_share(self) -> float:
        deviations = np.abs(self.own - self.before)
        n_steps = int(np.count_nonzero(~np.isnan(deviations)))
        return int(np.count_nonzero(deviations < _GRID_TOLERANCE)) / max(1, n_steps)


@dataclass(frozen=True)
class RegularStep(SeriesRule):
    """A column that goes on by one step from each row of a group to the next, as in `date steps by 1 day`.

    An absent period is no error, so no row breaks this rule. A gap is determined where its known neighbours
    leave exactly the room for it. Where they leave more, as at a holiday, it lies between them.

    Attributes:
        step: in the column's units, in days, or in months.
        slots: for a calendar that skips weekends or nights, the steps of a week that it has, from Monday.
    """

    step: float
    in_months: bool = False
    slots: list[int] = field(default_factory=list)

    @property
    def is_beyond_the_neurons(self) -> bool:
        return True

    @property
    def precedence(self) -> int:
        """It gives rows their times back, which the other rules along time need."""
        return -3

    def fitted(self, training: Training) -> "RegularStep":
        """The rule with the rows' own calendar, if they follow that better."""
        limits = training.consecutive
        n_steps = 7 / abs(self.step)
        divides_the_week = 1 < n_steps <= _MAX_STEPS_IN_A_WEEK and np.isclose(n_steps, round(n_steps))
        if self.in_months or not divides_the_week or self._zone(limits) is None:
            return self
        values = limits.value(self.field)
        steps = self._steps_from_monday(self._to_local(limits, values[~np.isnan(values)]))
        slots = np.unique(np.floor(steps + _GRID_TOLERANCE) % round(n_steps)).astype(int).tolist()
        with_slots = replace(self, slots=slots)
        return with_slots if with_slots.regular_share(limits) > self.regular_share(limits) else self

    def regular_share(self, limits: Limits) -> float:
        """The share of the steps between these rows' known values that are regular."""
        return self._course(limits).regular_share

    def is_broken(self, limits: Limits) -> np.ndarray:
        return np.zeros(len(limits), bool)

    def narrow_across_rows(self, limits: Limits) -> None:
        course = self._course_with_gaps(limits)
        if course is None:
            return
        series, own, before, after = course
        # A column that starts anew, as the hour does, needs both neighbours.
        starts_anew = (own - before < -0.5).any()
        origins = np.maximum(before, after) if starts_anew else np.fmax(before, after)
        origins[np.abs(before - after) >= _GRID_TOLERANCE] = np.nan
        limits.settle(self.field, self._to_values(limits, series, origins))

        has_room = after - before >= _GRID_TOLERANCE
        ends = [self._to_values(limits, series, np.where(has_room, end, np.nan)) for end in (before, after)]
        limits.restrict(self.field, *(ends if self.step > 0 else reversed(ends)))

    def settle_across_rows(
        self, limits: Limits, estimates: np.ndarray, rng: np.random.Generator | None
    ) -> None:
        """Move the estimates of the gaps that have room to the grid, in the order of their rows."""
        course = self._course_with_gaps(limits)
        if course is None:
            return
        series, own, before, after = course
        has_room = np.isnan(own) & (after - before >= _GRID_TOLERANCE)
        estimated = self._to_origins(limits, estimates[series.order, self.field])
        n_skipped = (estimated - before).round().clip(0, np.floor(after - before + _GRID_TOLERANCE))
        origins = np.full(len(own), np.nan)
        outage = (~has_room).cumsum()
        origins[has_room] = running_maximum((before + n_skipped)[has_room], outage[has_room])
        limits.settle(self.field, self._to_values(limits, series, origins))

    def intervals(self, limits: Limits, level: float) -> dict[int, Interval]:
        # A step such as a twelfth is known only to some digits.
        margin = _GRID_TOLERANCE * abs(self.step) if self._zone(limits) is None else 0
        return {self.field: (limits.value(self.field) - margin, limits.value(self.field) + margin)}

    def _course(self, limits: Limits) -> _Course:
        series = Series.as_listed(limits.rows)
        origins = self._to_origins(limits, limits.value(self.field)[series.order])
        previous, following = series.neighbours(~np.isnan(origins))
        return _Course(series, origins, series.at(origins, previous), series.at(origins, following))

    def _course_with_gaps(self, limits: Limits) -> _Course | None:
        """None if there is no gap to fill, or if these rows are not regular, as shuffled ones are not."""
        if not limits.is_open(self.field).any():
            return None
        course = self._course(limits)
        return course if course.regular_share >= MIN_REGULAR_SHARE else None

    def _zone(self, limits: Limits) -> str | None:
        """That of the clock by which dates step, or None for numbers. Hours step evenly only in UTC."""
        column_type = limits.domain_of(self.field).column.type
        if not isinstance(column_type, Date):
            return None
        return column_type.zone if self.slots or self.in_months or abs(self.step) >= 1 else ""

    def _to_local(self, limits: Limits, values: np.ndarray) -> np.ndarray:
        column_type = limits.domain_of(self.field).column.type
        return calendar.to_local(values, column_type.zone) if isinstance(column_type, Date) else values

    def _steps_from_monday(self, local: np.ndarray) -> np.ndarray:
        return (local + _DAYS_FROM_MONDAY_TO_1970) / abs(self.step)

    def _to_origins(self, limits: Limits, values: np.ndarray) -> np.ndarray:
        local = calendar.to_local(values, self._zone(limits) or "")
        if self.slots:
            steps = self._steps_from_monday(local)
            whole = np.floor(steps + _GRID_TOLERANCE)
            weeks = np.floor(whole / round(7 / abs(self.step)))
            ranks = np.searchsorted(self.slots, whole - weeks * round(7 / abs(self.step)))
            places = np.sign(self.step) * (weeks * len(self.slots) + ranks + steps - whole)
        else:
            places = (calendar.months_of(local) if self.in_months else local) / self.step
        return np.asarray(places - np.arange(len(values)))

    def _to_values(self, limits: Limits, series: Series, origins: np.ndarray) -> np.ndarray:
        """The values (rows,) of origins (ordered,)."""
        places = origins + np.arange(len(origins))
        if self.slots:
            places = np.sign(self.step) * places
            whole = np.floor(places + _GRID_TOLERANCE)
            weeks, ranks = np.divmod(np.nan_to_num(whole).astype(int), len(self.slots))
            steps = np.array(self.slots)[ranks] + places - whole
            local = 7 * weeks + steps * abs(self.step) - _DAYS_FROM_MONDAY_TO_1970
        else:
            local = (
                calendar.month_start((places * self.step).round()) if self.in_months else places * self.step
            )
        return series.unsorted(calendar.from_local(local, self._zone(limits) or "", near=local))
