"""Rules along time: columns that never fall or never rise, and columns that step regularly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conveyor.model.types import Date
from conveyor.tables.rules.base import Interval, Rule
from conveyor.tables.rules.limits import Limits
from conveyor.tables.schema.series import Series

# In steps.
_GRID_TOLERANCE = 2e-3
MIN_REGULAR_SHARE = 0.8
"""Rows count as regular if so many of their steps are. Some periods may be absent."""


@dataclass(frozen=True)
class SeriesRule(Rule):
    """A rule about one field's course. It says nothing of a row on its own."""

    field: int

    @property
    def fields(self) -> Sequence[int]:
        return [self.field]

    def narrow(self, limits: Limits) -> None:
        return

    def needs_settling(self, limits: Limits, completed: Limits) -> np.ndarray:
        return np.zeros(len(limits), bool)


@dataclass(frozen=True)
class Monotone(SeriesRule):
    """A column that never falls within a group, such as `odometer never falls`, or that never rises.

    Attributes:
        direction: 1 if it never falls, and -1 if it never rises.
    """

    direction: int

    def is_broken(self, limits: Limits) -> np.ndarray:
        """A mask of the rows on both sides of each fall."""
        series, values = self._course(limits)
        previous, _ = series.neighbours(~np.isnan(values))
        falls = (values < series.at(values, previous)) & (series.times > series.at(series.times, previous))
        is_broken = np.zeros(len(limits), bool)
        is_broken[series.order[np.r_[np.flatnonzero(falls), previous[falls]]]] = True
        return is_broken

    def narrow_across_rows(self, limits: Limits) -> None:
        series, values = self._course(limits)
        previous, following = series.neighbours(~np.isnan(values))
        before, after = series.at(values, previous), series.at(values, following)
        # Across a known fall, such as a reset of the counter, the neighbours tell nothing.
        ends = [
            series.unsorted(self.direction * np.where(after < before, np.nan, end))
            for end in (before, after)
        ]
        limits.restrict(self.field, *ends[:: self.direction])

    def settle_across_rows(
        self, limits: Limits, estimates: np.ndarray, rng: np.random.Generator | None
    ) -> None:
        """Keep an outage's estimates if they do not fall. Otherwise lead it from neighbour to neighbour."""
        series, known = self._course(limits)
        is_gap = np.isnan(known)
        values = np.where(is_gap, self.direction * estimates[series.order, self.field], known)
        previous, following = series.neighbours(~is_gap)
        before, after = series.at(known, previous), series.at(known, following)

        outage = (series.starts_group | ~is_gap).cumsum()
        falls = np.r_[False, values[1:] < values[:-1]] & ~series.starts_group
        is_at_fault = is_gap & (falls | np.r_[falls[1:], False])
        is_bridged = is_gap & np.isin(outage, outage[is_at_fault]) & (before <= after)
        shares = _shares_of_the_way(series, previous, following, outage, rng)
        values = np.where(is_bridged, before + shares * (after - before), values)

        # An outage at an end has one neighbour, and from there on it only has to keep its direction.
        is_last = is_gap & np.isnan(after)
        is_first = is_gap & np.isnan(before) & ~is_last
        values[is_last] = _running_maximum(values[is_last], outage[is_last])
        values[is_first] = -_running_maximum(-values[is_first][::-1], -outage[is_first][::-1])[::-1]
        limits.settle(self.field, series.unsorted(self.direction * values))

    def _course(self, limits: Limits) -> tuple[Series, np.ndarray]:
        """The rows in order, and their values, turned so that they should rise."""
        series = Series.in_time(limits.rows)
        return series, self.direction * limits.value(self.field)[series.order]


def _shares_of_the_way(
    series: Series,
    previous: np.ndarray,
    following: np.ndarray,
    outage: np.ndarray,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """How much of the rise between its neighbours each row has had: as its time, or for draws at random."""
    if rng is not None:
        uniform = rng.random(len(outage))
        return uniform[np.lexsort((uniform, outage))]
    start, end = series.at(series.times, previous), series.at(series.times, following)
    return (series.times - start) / np.where(end > start, end - start, np.inf)


def _running_maximum(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The cumulative maximum within each run of equal labels, which must be in rising order."""
    order = np.lexsort((values, labels))
    return values[order][np.maximum.accumulate(order.argsort())]


@dataclass(frozen=True)
class RegularStep(SeriesRule):
    """A column that goes up by one step from each row of a group to the next, such as `date steps by 1
    day`.

    An absent period is no error, so no row breaks this rule. It fills a gap only where the known
    neighbours leave exactly the room for it.

    Attributes:
        step: in the column's units, in days, or in months.
    """

    step: float
    in_months: bool = False

    @property
    def is_beyond_the_neurons(self) -> bool:
        return True

    def is_broken(self, limits: Limits) -> np.ndarray:
        return np.zeros(len(limits), bool)

    def narrow_across_rows(self, limits: Limits) -> None:
        if not limits.is_open(self.field).any():
            return
        series = Series.as_listed(limits.rows)
        values = limits.value(self.field)[series.order]
        # The rows' places on a regular grid have the same origin.
        origins = (to_months(values) if self.in_months else values) / self.step - np.arange(len(values))
        previous, following = series.neighbours(~np.isnan(values))
        before, after = series.at(origins, previous), series.at(origins, following)
        deviations = np.abs(origins - before)
        n_steps = np.count_nonzero(~np.isnan(deviations))
        if n_steps == 0 or np.count_nonzero(deviations < _GRID_TOLERANCE) < MIN_REGULAR_SHARE * n_steps:
            return
        # A column that starts anew, as the hour does, needs both neighbours.
        starts_anew = (origins - before < -0.5).any()
        origin = np.maximum(before, after) if starts_anew else np.fmax(before, after)
        origin[np.abs(before - after) >= _GRID_TOLERANCE] = np.nan
        numbers = (origin + np.arange(len(values))) * self.step
        limits.settle(self.field, series.unsorted(_from_months(numbers) if self.in_months else numbers))

    def intervals(self, limits: Limits, level: float) -> dict[int, Interval]:
        # A step such as a twelfth is known only to some digits.
        margin = (
            0
            if isinstance(limits.domain_of(self.field).column.type, Date)
            else _GRID_TOLERANCE * abs(self.step)
        )
        return {self.field: (limits.value(self.field) - margin, limits.value(self.field) + margin)}


def to_months(days: np.ndarray) -> np.ndarray:
    """Dates as counts of months since 1970, with NaN for NaN."""
    months = np.nan_to_num(days).astype("M8[D]").astype("M8[M]").astype(float)
    return np.where(np.isnan(days), np.nan, months)


def _from_months(months: np.ndarray) -> np.ndarray:
    days = np.nan_to_num(months).round().astype("M8[M]").astype("M8[D]").astype(float)
    return np.where(np.isnan(months), np.nan, days)
