"""Leave-one-out interpolation: estimates of each cell from its group's other rows, never from itself."""

import numpy as np

from conveyor.model.panel.index import SortedPanel

LINEAR, CUBIC, LOCAL_MEAN, GROUP_MEAN = range(4)
"""The order of `Interpolator.estimates`."""

DISTANCE_WITHOUT_NEIGHBOUR = 1e4
_DISTANCE_WITHIN_VISIT = 0.25
LOCAL_VISITS = 4


class Interpolator:
    """The known cells of one variable that lie around each row in time.

    Args:
        known: (rows,), whether each row has the variable.
        ignored: (2, rows), how many visits before and after each row to leave out, to imitate an outage.

    Attributes:
        distance: (rows,), a·b / (a + b) for known visits a steps before and b after, which is how a random
            walk's variance grows between two points. With only one side, it is a or b.
        is_one_sided: (rows,), whether a known visit is lacking on one side or both.
        has_known_visit: (rows,), whether there is one on either side.
        n_others: (rows,), the number of the group's other known cells.
    """

    def __init__(self, panel: SortedPanel, known: np.ndarray, ignored: np.ndarray | None = None) -> None:
        self.panel = panel
        self.known = known
        self._is_timed = known & panel.has_time

        # From here on, indices count only the visits that have a known cell. One more entry stands for
        # none.
        visit_counts = np.bincount(panel.visit, self._is_timed, len(panel.visit_group))
        self._observed = np.flatnonzero(visit_counts)
        self._counts = np.r_[visit_counts[self._observed], 1]
        self._times = np.r_[panel.visit_time[self._observed], 0]
        self._n_replicates = visit_counts[panel.visit] - self._is_timed

        self.ignored = np.zeros((2, len(known)), int) if ignored is None else ignored
        self._locate_rows(self.ignored)
        self._measure_distances()
        n_ignored = (
            _range_sums(self._counts[:, None], self._low, self._high)[:, 0] - visit_counts[panel.visit]
        )
        self.n_others = np.bincount(panel.group, known)[panel.group] - known - n_ignored

    def without_outages(self) -> "Interpolator":
        """The same for the real gaps alone."""
        return Interpolator(self.panel, self.known) if self.ignored.any() else self

    def _locate_rows(self, ignored: np.ndarray) -> None:
        """Find each row's group as the visits from start to end, and those left out as from low to high."""
        panel = self.panel
        observed_groups = panel.visit_group[self._observed]
        start = observed_groups.searchsorted(panel.group, "left")
        end = observed_groups.searchsorted(panel.group, "right")
        low = self._observed.searchsorted(panel.visit - ignored[0]).clip(start, end)
        high = self._observed.searchsorted(panel.visit + ignored[1], "right").clip(start, end)
        if panel.is_past_only:
            high = end
        self._start = start
        self._end = np.where(panel.has_time, end, start)
        self._low = np.where(panel.has_time, low, start)
        self._high = np.where(panel.has_time, high, start)

    def _measure_distances(self) -> None:
        now = self.panel.visit_time[self.panel.visit]
        a = now - self._times[self._low - 1]
        b = self._times[self._high] - now
        has_before = self._low > self._start
        has_after = self._high < self._end
        has_both = has_before & has_after
        self._weight_of_next = np.where(has_both, a / np.where(has_both, a + b, 1), has_after)
        self.distance = np.select(
            [self._n_replicates > 0, has_both, has_before, has_after],
            [_DISTANCE_WITHIN_VISIT, self._weight_of_next * b, a, b],
            DISTANCE_WITHOUT_NEIGHBOUR,
        )
        self.is_one_sided = ~has_both & (self._n_replicates == 0)
        self.has_known_visit = has_before | has_after

    def estimates(self, cells: np.ndarray) -> np.ndarray:
        """Four estimates (4, rows, k) of cells (rows, k), which are zero in their gaps.

        They are linear and cubic interpolation, the mean of the nearest visits, and the group's mean.
        Where one cannot be made, the group's mean stands in. Replicates of a visit replace interpolation.
        """
        sums, replicate_sums = self._sums(cells)
        local_mean, group_mean = self._means(cells, sums, replicate_sums)
        means = sums / self._counts[:, None]
        weight = self._weight_of_next[:, None]
        linear = (1 - weight) * means[self._low - 1] + weight * means[self._high]
        cubic = linear + self._curvature(means)
        interpolated = np.where(self.has_known_visit[:, None], [linear, cubic], group_mean)
        n_replicates = self._n_replicates[:, None]
        interpolated = np.where(n_replicates > 0, replicate_sums / n_replicates.clip(1), interpolated)
        return np.stack([*interpolated, local_mean, group_mean])

    def means(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last two of the `estimates`."""
        return self._means(cells, *self._sums(cells))

    def _sums(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sum of each known visit's cells, and for each row that of its visit's other cells."""
        panel = self.panel
        timed_cells = cells * self._is_timed[:, None]
        sums_by_visit = _sums_by(panel.visit, timed_cells, len(panel.visit_group))
        sums = np.r_[sums_by_visit[self._observed], np.zeros((1, cells.shape[1]))]
        return sums, sums_by_visit[panel.visit] - timed_cells

    def _means(
        self, cells: np.ndarray, sums: np.ndarray, replicate_sums: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        panel = self.panel
        group_sums = _sums_by(panel.group, cells, panel.group.max(initial=0) + 1)[panel.group]
        sums_in_visit = replicate_sums + cells * self._is_timed[:, None]
        ignored_sums = _range_sums(sums, self._low, self._high) - sums_in_visit
        group_mean = (group_sums - cells - ignored_sums) / self.n_others.clip(1)[:, None]
        return self._local_mean(sums, replicate_sums, otherwise=group_mean), group_mean

    def _local_mean(
        self, sums: np.ndarray, replicate_sums: np.ndarray, otherwise: np.ndarray
    ) -> np.ndarray:
        """The mean of a row's replicates and of the nearest visits on each side."""
        first = (self._low - LOCAL_VISITS).clip(self._start)
        last = (self._high + LOCAL_VISITS).clip(None, self._end)
        counts_and_sums = np.c_[self._counts, sums]
        totals = _range_sums(counts_and_sums, first, self._low) + _range_sums(
            counts_and_sums, self._high, last
        )
        totals += np.c_[self._n_replicates, replicate_sums]
        counts = totals[:, :1]
        return np.where(counts > 0.5, totals[:, 1:] / counts.clip(1), otherwise)

    def _curvature(self, means: np.ndarray) -> np.ndarray:
        """What cubic Hermite interpolation adds to the linear one.

        Beyond the last visit, what its trend adds.
        """
        left = self._low - 1
        right = self._high
        slope_before, span_before = self._slope(means, np.minimum((left - 2).clip(self._start), left), left)
        slope_after, span_after = self._slope(
            means, right, np.maximum((right + 2).clip(None, self._end - 1), right)
        )
        chord, width = self._slope(means, left, right)

        # A slope is trusted no further than twice the span that it was taken over.
        bend_before = (slope_before - chord) * np.minimum(width, 2 * span_before) * span_before.astype(bool)
        bend_after = (slope_after - chord) * np.minimum(width, 2 * span_after) * span_after.astype(bool)
        u = self._weight_of_next[:, None]
        hermite = u * (1 - u) * ((1 - u) * bend_before - u * bend_after)

        distance = self.distance[:, None]
        forwards = slope_before * np.minimum(distance, 2 * span_before)
        backwards = -slope_after * np.minimum(distance, 2 * span_after)
        return np.where(self.is_one_sided[:, None], np.where(u > 0, backwards, forwards), hermite)

    def _slope(
        self, means: np.ndarray, first: np.ndarray, last: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slope between two visits and the time between them, both zero if they are the same."""
        span = np.where(last > first, self._times[last] - self._times[first], 0)[:, None]
        return (means[last] - means[first]) / np.where(span > 0, span, np.inf), span


def _range_sums(terms: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The sums of terms[first:stop], for each pair of indices."""
    cumulative = np.r_[np.zeros_like(terms[:1]), terms.cumsum(0)]
    return cumulative[stop] - cumulative[first]


def _sums_by(labels: np.ndarray, cells: np.ndarray, n_labels: int) -> np.ndarray:
    """The sums (n_labels, k) of the rows of cells (rows, k) that have each label."""
    return np.stack([np.bincount(labels, column, n_labels) for column in cells.T], 1)
