"""Each row's group and time, and the rows sorted by them."""

from typing import NamedTuple

import numpy as np

N_SEASONAL_TERMS = 6


class PanelIndex(NamedTuple):
    """Each row's group, as a number from zero up or -1 for none, and its time or NaN. Each is (rows,)."""

    groups: np.ndarray
    times: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "PanelIndex":
        return PanelIndex(self.groups[rows], self.times[rows])

    def minority_in_group(self, marked: np.ndarray) -> np.ndarray:
        """Those of the marked cells (rows, n) that are fewer than half of their group's in their column."""
        _, group, group_sizes = np.unique(self.groups, return_inverse=True, return_counts=True)
        counts = np.zeros((len(group_sizes), marked.shape[1]), int)
        np.add.at(counts, group, marked)
        return np.asarray(marked & (2 * counts < group_sizes[:, None])[group])


class SortedPanel:
    """Rows gathered into visits, in the order of group and time. A visit is a group's rows of one time.

    A row without a group is a group of its own. A row without a time counts only in its group's mean.

    Args:
        step: the usual time between two visits. None takes these rows' median.
        is_past_only: whether a row's neighbours are only those of its own and of earlier visits.

    Attributes:
        group, visit, has_time: (rows,): each row's group and visit, numbered from zero.
        visit_group, visit_time: (visits,), the latter in steps.
    """

    def __init__(self, index: PanelIndex, step: float | None, is_past_only: bool = False) -> None:
        self.is_past_only = is_past_only
        # Without a time, a row might be later than any other.
        is_alone = (index.groups < 0) | (np.isnan(index.times) & is_past_only)
        groups = np.where(is_alone, -1 - np.arange(len(index.groups)), index.groups)
        self.group = np.unique(groups, return_inverse=True)[1]
        self.has_time = ~np.isnan(index.times)

        order = np.lexsort((index.times, self.group))
        sorted_groups = self.group[order]
        sorted_times = index.times[order]
        starts_visit = np.r_[True, (np.diff(sorted_groups) != 0) | (np.diff(sorted_times) != 0)][
            : len(order)
        ]
        self.visit = np.empty(len(order), np.intp)
        self.visit[order] = starts_visit.cumsum() - 1
        self.visit_group = sorted_groups[starts_visit]

        visit_times = sorted_times[starts_visit]
        self.step = step or _median_step(self.visit_group, visit_times)
        self.visit_time = np.nan_to_num(visit_times) / self.step

    def seasonal_terms(self, period: float) -> np.ndarray:
        """The first Fourier terms (rows, N_SEASONAL_TERMS) of a cycle, or zeros for a period of zero."""
        cycles = self.visit_time[self.visit] * self.step / (period or np.inf)
        angles = 2 * np.pi * cycles[:, None] * np.arange(1, N_SEASONAL_TERMS // 2 + 1)
        return np.c_[np.sin(angles), np.cos(angles)] * (self.has_time[:, None] & (period > 0))

    def gap_runs(self, known: np.ndarray) -> np.ndarray:
        """The lengths (2, gaps) of the runs of visits with gaps just before and just after each gap."""
        groups = self.visit_group
        is_observed = np.bincount(self.visit, known, len(groups)) > 0
        visits = np.arange(len(groups))
        previous = np.maximum.accumulate(np.where(is_observed, visits, groups.searchsorted(groups) - 1))
        following = np.where(is_observed, visits, groups.searchsorted(groups, "right"))
        following = np.minimum.accumulate(following[::-1])[::-1]
        runs = (np.stack([visits - previous, following - visits]) - 1).clip(0)
        return runs[:, self.visit[~known]]


def _median_step(visit_groups: np.ndarray, visit_times: np.ndarray) -> float:
    """The median time between a group's consecutive visits, or one if no group has two."""
    steps = np.diff(visit_times)
    steps = steps[(np.diff(visit_groups) == 0) & (steps > 0)]
    return float(np.median(steps)) if len(steps) else 1.0
