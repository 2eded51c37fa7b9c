"""A table's rows in the order of their groups and times, for what is computed along a series."""

from typing import NamedTuple

import numpy as np

from conveyor.tables.schema.values import Values


class Series(NamedTuple):
    """Some of a table's rows, group by group. Arrays (ordered,) have an entry for each of them.

    Attributes:
        order: (ordered,), their indices among the table's `n_rows`.
        starts_group, times: (ordered,).
        is_past_only: whether a row must not be told of later ones.
    """

    order: np.ndarray
    starts_group: np.ndarray
    times: np.ndarray
    n_rows: int
    is_past_only: bool

    @classmethod
    def in_time(cls, rows: Values) -> "Series":
        """The rows that have a group and a time, in time. Independent rows give none."""
        index = rows.panel_index
        if index is None:
            return cls._of(rows, np.zeros(0, int))
        order = np.lexsort((index.times, index.groups))
        return cls._of(rows, order[~np.isnan(index.times[order]) & (index.groups[order] >= 0)])

    @classmethod
    def as_listed(cls, rows: Values) -> "Series":
        """Each group's rows in the table's own order. Independent rows are one group."""
        index = rows.panel_index
        if index is None:
            return cls._of(rows, np.arange(len(rows.values)))
        order = index.groups.argsort(kind="stable")
        return cls._of(rows, order[index.groups[order] >= 0])

    @classmethod
    def _of(cls, rows: Values, order: np.ndarray) -> "Series":
        index = rows.panel_index
        groups = np.zeros(len(order), int) if index is None else index.groups[order]
        times = order.astype(float) if index is None else index.times[order]
        return cls(order, np.diff(groups, prepend=-1) != 0, times, len(rows.values), rows.is_past_only)

    def neighbours(self, is_known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places (ordered,) of each row's last known row before and its first after, or -1 for none."""
        places = np.arange(len(self.order))
        group = np.r_[self.starts_group.cumsum(), 0]
        up_to = np.maximum.accumulate(np.where(is_known, places, -1))
        from_on = np.minimum.accumulate(np.where(is_known, places, len(places))[::-1])[::-1]
        previous = np.r_[-1, up_to][:-1]
        following = np.r_[from_on, len(places)][1:]
        has_following = (group[following] == group[:-1]) & (not self.is_past_only)
        return np.where(group[previous] == group[:-1], previous, -1), np.where(has_following, following, -1)

    @staticmethod
    def at(values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The values (ordered,) at some places, with NaN at -1."""
        return np.r_[values, np.nan][places]

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        """Values (ordered,) in the table's order (rows,), with NaN for the rows that are left out."""
        result = np.full(self.n_rows, np.nan)
        result[self.order] = values
        return result


def in_long_outage(rows: Values, max_gap: int) -> np.ndarray:
    """A mask (rows, fields) of the gaps in runs of more than `max_gap` rows.

    If later rows must not be used, a run's length is not yet known, so its first `max_gap` gaps pass.
    """
    series = Series.as_listed(rows) if rows.panel_index is None else Series.in_time(rows)
    is_long = np.zeros_like(rows.gaps)
    places = np.arange(len(series.order))
    for j in np.flatnonzero(rows.gaps.any(0)).tolist():
        gaps = rows.gaps[series.order, j]
        starts_run = series.starts_group | (gaps != np.roll(gaps, 1))
        run = starts_run.cumsum() - 1
        lengths = places - places[starts_run][run] + 1 if series.is_past_only else np.bincount(run)[run]
        is_long[series.order, j] = gaps & (lengths > max_gap)
    return is_long
