"""Rules along time: columns that never fall or never rise, and columns that move in steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.limits import Limits
from conveyor.tables.schema.series import Series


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

    @property
    def precedence(self) -> int:
        return -2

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

    def _narrow_by_other_gaps(self, limits: Limits) -> None:
        """A gap cannot lie below what its row's rules demand of an earlier gap, nor the reverse."""
        series, known = self._course(limits)
        outage = (series.starts_group | ~np.isnan(known) | np.roll(~np.isnan(known), 1)).cumsum()
        low, high = (
            self.direction * end[series.order] for end in limits.ends(self.field)[:: self.direction]
        )
        ends = (running_maximum(low, outage), -running_maximum(-high[::-1], -outage[::-1])[::-1])
        limits.restrict(
            self.field, *[series.unsorted(self.direction * end) for end in ends][:: self.direction]
        )

    def settle_across_rows(
        self, limits: Limits, estimates: np.ndarray, rng: np.random.Generator | None
    ) -> None:
        """Keep an outage's estimates if they do not fall. Otherwise interpolate between its neighbours."""
        self._narrow_by_other_gaps(limits)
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
        values[is_last] = running_maximum(values[is_last], outage[is_last])
        values[is_first] = -running_maximum(-values[is_first][::-1], -outage[is_first][::-1])[::-1]
        limits.settle(self.field, series.unsorted(self.direction * values))

    def _course(self, limits: Limits) -> tuple[Series, np.ndarray]:
        """The rows in order, and their values, turned so that they should rise."""
        series = limits.in_time()
        return series, self.direction * limits.value(self.field)[series.order]


def _shares_of_the_way(
    series: Series,
    previous: np.ndarray,
    following: np.ndarray,
    outage: np.ndarray,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """Each row's share of the rise between its neighbours: linear in time, or for draws at random."""
    if rng is not None:
        uniform = rng.random(len(outage))
        return uniform[np.lexsort((uniform, outage))]
    start, end = series.at(series.times, previous), series.at(series.times, following)
    return (series.times - start) / np.where(end > start, end - start, np.inf)


def running_maximum(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The cumulative maximum within each run of equal labels, which must be in rising order."""
    order = np.lexsort((values, labels))
    return values[order][np.maximum.accumulate(order.argsort())]


@dataclass(frozen=True)
class Hold(SeriesRule):
    """A column that moves in steps, such as `price holds across 20 rows`.

    A gap between two equal neighbours gets their value. A change and its reversal are no error, so no row
    breaks this rule.

    Attributes:
        n_rows: the most that may lie between the neighbours.
    """

    n_rows: int

    @property
    def is_beyond_the_neurons(self) -> bool:
        return True

    def is_broken(self, limits: Limits) -> np.ndarray:
        return np.zeros(len(limits), bool)

    def narrow_across_rows(self, limits: Limits) -> None:
        series = limits.in_time()
        values = limits.value(self.field)[series.order]
        previous, following = series.neighbours(~np.isnan(values))
        before = series.at(values, previous)
        holds = (before == series.at(values, following)) & (following - previous - 1 <= self.n_rows)
        limits.settle(self.field, series.unsorted(np.where(holds, before, np.nan)))
