"""What a unit's other rows say of each cell. None of it depends on the cell itself."""

from typing import NamedTuple

import numpy as np

FAR = 1e4
"""The distance of a cell that has no known neighbour in time."""

WAVES = 6
_WINDOW = 4
_SAME_VISIT = 0.25


class PanelIndex(NamedTuple):
    """Each row's unit, as a number from zero up or -1 for none, and its time or NaN. Each is (rows,)."""

    units: np.ndarray
    times: np.ndarray

    def take(self, index: np.ndarray | slice) -> "PanelIndex":
        return PanelIndex(self.units[index], self.times[index])

    def exceptions(self, cells: np.ndarray) -> np.ndarray:
        """Those of the marked cells (rows, n) that are a minority in their unit and column."""
        _, unit, sizes = np.unique(self.units, return_inverse=True, return_counts=True)
        counts = np.zeros((len(sizes), cells.shape[1]), int)
        np.add.at(counts, unit, cells)
        return np.asarray(cells & (2 * counts < sizes[:, None])[unit])


class SortedPanel:
    """Rows gathered into visits, which are a unit's rows of one time, in the order of unit and time.

    A row without a unit is one of its own. A row without a time joins only its unit's mean.

    Args:
        step: the usual time between two visits. None takes these rows' median.
    """

    def __init__(self, places: PanelIndex, step: float | None) -> None:
        units = np.where(places.units < 0, -1 - np.arange(len(places.units)), places.units)
        self.unit, self.timed = np.unique(units, return_inverse=True)[1], ~np.isnan(places.times)
        order = np.lexsort((places.times, self.unit))
        unit, time = self.unit[order], places.times[order]
        first = np.r_[True, (np.diff(unit) != 0) | (np.diff(time) != 0)][: len(order)]
        self.visit = np.empty(len(order), np.intp)
        self.visit[order] = first.cumsum() - 1
        self.visit_unit, waits = unit[first], np.diff(time[first])
        waits = waits[(np.diff(self.visit_unit) == 0) & (waits > 0)]
        self.step = step or (float(np.median(waits)) if len(waits) else 1.0)
        self.visit_time = np.nan_to_num(time[first]) / self.step

    def waves(self, period: float) -> np.ndarray:
        """The first harmonics (rows, WAVES) of a cycle of this length, or zeros for a length of zero."""
        turns = self.visit_time[self.visit] * self.step / (period or np.inf)
        angles = 2 * np.pi * turns[:, None] * np.arange(1, WAVES // 2 + 1)
        return np.c_[np.sin(angles), np.cos(angles)] * (self.timed[:, None] & (period > 0))

    def runs(self, known: np.ndarray) -> np.ndarray:
        """For each gap (2, gaps), how many of its unit's visits just before and after it are gaps too."""
        seen = np.bincount(self.visit, known, len(self.visit_unit)) > 0
        index, unit = np.arange(len(seen)), self.visit_unit
        before = np.maximum.accumulate(np.where(seen, index, unit.searchsorted(unit) - 1))
        after = np.minimum.accumulate(np.where(seen, index, unit.searchsorted(unit, "right"))[::-1])[::-1]
        return (np.stack([index - before, after - index]) - 1).clip(0)[:, self.visit[~known]]


class Interpolator:
    """The known cells around each row, in one variable.

    Args:
        known: (rows,).
        lost: (2, rows), how many visits before and after each row are to be ignored.

    Attributes:
        distance: a·b / (a + b) for known visits a steps before and b after, which is how a random walk's
            variance grows between two points. With only one side, it is a or b.
        one_sided, others: the latter counts the unit's other known cells.
    """

    def __init__(self, timeline: SortedPanel, known: np.ndarray, lost: np.ndarray | None = None) -> None:
        self.timeline, self.known, self.dated = timeline, known, known & timeline.timed
        visit, lost = timeline.visit, np.zeros((2, len(known)), int) if lost is None else lost
        counts = np.bincount(visit, self.dated, len(timeline.visit_unit))
        self.seen = seen = np.flatnonzero(counts)
        self.counts, self.times = np.r_[counts[seen], 1], np.r_[timeline.visit_time[seen], 0]
        self.now, self.own = timeline.visit_time[visit], seen.searchsorted(visit)
        # In terms of the visits that were seen: the unit's span, and within it the span that is ignored.
        start, end = (
            timeline.visit_unit[seen].searchsorted(timeline.unit, side) for side in ("left", "right")
        )
        self.low = np.where(timeline.timed, seen.searchsorted(visit - lost[0]).clip(start, end), start)
        self.high = np.where(
            timeline.timed, seen.searchsorted(visit + lost[1], "right").clip(start, end), start
        )
        self.start, self.end = start, np.where(timeline.timed, end, start)
        self.twins = counts[visit] - self.dated

        before, after = self.low > self.start, self.high < self.end
        a, b = self.now - self.times[self.low - 1], self.times[self.high] - self.now
        both = before & after
        self.forward = np.where(both, a / np.where(both, a + b, 1), after)
        self.distance = np.select(
            [self.twins > 0, both, before, after], [_SAME_VISIT, self.forward * b, a, b], FAR
        )
        self.one_sided, self.anchored = ~both & (self.twins == 0), before | after
        ignored = self._between(self.counts[:, None], self.low, self.high)[:, 0] - counts[visit]
        self.others = np.bincount(timeline.unit, known)[timeline.unit] - known - ignored

    @staticmethod
    def _between(sums: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        totals = np.r_[np.zeros_like(sums[:1]), sums.cumsum(0)]
        return totals[last] - totals[first]

    def guesses(self, cells: np.ndarray) -> np.ndarray:
        """Four guesses (4, rows, k) at cells (rows, k), which are zero in their gaps.

        They are the straight line between the neighbours; the same, bent as the next ones suggest; the mean
        of the few nearest; and the unit's mean. Where one cannot be made, the next stands in.
        """
        timeline, dated = self.timeline, cells * self.dated[:, None]
        by_visit = _totals(timeline.visit, dated, len(timeline.visit_unit))
        sums, in_visit = np.r_[by_visit[self.seen], np.zeros((1, cells.shape[1]))], by_visit[timeline.visit]
        in_unit = _totals(timeline.unit, cells, timeline.unit.max(initial=0) + 1)[timeline.unit]
        ignored = self._between(sums, self.low, self.high) - in_visit
        mean = (in_unit - cells - ignored) / self.others.clip(1)[:, None]

        first, last = (self.low - _WINDOW).clip(self.start), (self.high + _WINDOW).clip(None, self.end)
        both = np.c_[self.counts, sums]
        near = self._between(both, first, self.low) + self._between(both, self.high, last)
        near += np.c_[self.twins, in_visit - dated]
        nearest = np.where(near[:, :1] > 0.5, near[:, 1:] / near[:, :1].clip(1), mean)

        means, share = sums / self.counts[:, None], self.forward[:, None]
        line = (1 - share) * means[self.low - 1] + share * means[self.high]
        lines = np.where(self.anchored[:, None], [line, line + self._bend(means)], mean)
        twins = self.twins[:, None]
        return np.stack([*np.where(twins > 0, (in_visit - dated) / twins.clip(1), lines), nearest, mean])

    def _bend(self, means: np.ndarray) -> np.ndarray:
        """What Hermite's cubic adds to the line; beyond the last known visit, what its trend adds."""
        left, right, times = self.low - 1, self.high, self.times

        def slope(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            span = np.where(last > first, times[last] - times[first], 0)[:, None]
            return (means[last] - means[first]) / np.where(span > 0, span, np.inf), span

        entering, earlier = slope(np.minimum((left - 2).clip(self.start), left), left)
        leaving, later = slope(right, np.maximum((right + 2).clip(None, self.end - 1), right))
        (chord, width), u = slope(left, right), self.forward[:, None]
        # A slope is trusted no further than twice the span that it was taken over.
        pulls = [
            (own - chord) * np.minimum(width, 2 * span) * span.astype(bool)
            for own, span in ((entering, earlier), (leaving, later))
        ]
        cubic, distance = u * (1 - u) * ((1 - u) * pulls[0] - u * pulls[1]), self.distance[:, None]
        onward = entering * np.minimum(distance, 2 * earlier)
        backward = -leaving * np.minimum(distance, 2 * later)
        return np.where(self.one_sided[:, None], np.where(u > 0, backward, onward), cubic)


def _totals(groups: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    return np.stack([np.bincount(groups, column, count) for column in cells.T], 1)
