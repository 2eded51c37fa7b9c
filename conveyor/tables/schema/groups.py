"""Operations on a panel's groups, such as patients: identifying them, and keeping their rows together."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from conveyor.model.panel.index import PanelIndex
from conveyor.tables.cells.base import Cells, factorized, fold
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.series import Series
from conveyor.tables.schema.values import Values

Result = Literal["means", "ends", "draws"]
"""The kind of some new values: point estimates, the ends of prediction intervals, or random draws."""

_BLOCK_CELLS = 2**20
_HASH_BASE = np.uint64(0x9E3779B97F4A7C15)

# A group that is too long for a sample contributes runs of this many consecutive rows.
_RUN_LENGTH = 500
# Two primes. Multiplying by one modulo the other shuffles the runs without a random generator.
_SHUFFLE_MULTIPLIER = 7919
_SHUFFLE_MODULUS = 10007


def group_ids(cells: Cells, gaps: GapMarkers) -> np.ndarray:
    """Hash each cell to a non-negative id, or -1 for a gap. Unlike codes, hashes agree between chunks."""
    distinct, codes = factorized(cells)
    names = list(distinct)
    hashes = np.frombuffer(b"".join(map(_hash_group_name, names)), "<i8")
    ids = hashes & (2**63 - 1)  # Clears the sign bit.
    return np.where(gaps.is_gap(names), -1, ids)[codes]


def joint_group_ids(by_column: Sequence[np.ndarray], n_rows: int) -> np.ndarray:
    """One id for the `group_ids` of several columns, or -1 if any is. Without a column, all rows get 0."""
    joint = np.zeros(n_rows, np.uint64)
    has_gap = np.zeros(n_rows, bool)
    for ids in by_column:
        joint = joint * _HASH_BASE + ids.astype(np.uint64)
        has_gap |= ids < 0
    return np.where(has_gap, -1, joint.astype(np.int64) & (2**63 - 1))


def label_hashes(cells: Cells, gaps: GapMarkers) -> np.ndarray:
    """The cells' `group_ids`, shortened to the bits that a float holds, with NaN for a gap."""
    ids = group_ids(cells, gaps)
    return np.where(ids < 0, np.nan, ids >> 11)


def _hash_group_name(cell: Any) -> bytes:
    """Hash a cell to eight bytes. The case of text matters, and surrounding spaces do not."""
    name = cell.strip() if isinstance(cell, str) else fold(cell)
    return hashlib.blake2b(name.encode("utf-8", "surrogatepass"), digest_size=8).digest()


def split_by_groups(panel_index: PanelIndex, width: int) -> list[np.ndarray]:
    """Split the rows' indices into blocks of about `_BLOCK_CELLS` cells, without splitting a group.

    Args:
        panel_index: each row's group and time.
        width: the number of cells in a row.
    """
    order = panel_index.groups.argsort(kind="stable")
    groups = panel_index.groups[order]
    even_starts = np.arange(0, len(order), max(1, _BLOCK_CELLS // width))
    group_starts = groups.searchsorted(groups[even_starts])
    # Rows without a group are independent, so a block may start anywhere among them.
    starts = np.unique(np.where(groups[even_starts] < 0, even_starts, group_starts))
    return np.split(order, starts[1:])


def are_contiguous(chunks: Iterable[PanelIndex]) -> bool:
    """Whether each group's rows are consecutive, if rows without a group are ignored."""
    run_groups = [np.empty(0, np.int64)]
    last_group = -1
    for chunk in chunks:
        groups = chunk.groups[chunk.groups >= 0]
        if len(groups) > 0:
            starts_run = groups != np.r_[last_group, groups[:-1]]
            run_groups.append(groups[starts_run])
            last_group = groups[-1]
    all_runs = np.concatenate(run_groups)
    return len(np.unique(all_runs)) == len(all_runs)


def regrouped(chunks: Iterable[Values], contiguous: bool) -> Iterator[Values]:
    """Move the boundaries between chunks so that none splits a group. The rows keep their order.

    Args:
        contiguous: whether each group's rows are consecutive. If not, all rows are yielded as one chunk.
    """
    pending: list[Values] = []
    for rows in chunks:
        assert rows.panel_index is not None
        groups = rows.panel_index.groups
        has_group = groups >= 0
        if contiguous and has_group.any():
            # The last group may go on in the next chunk, but any before it are complete.
            last_group = groups[has_group][-1]
            last_start = int(np.argmax(groups == last_group))
            if has_group[:last_start].any():
                yield Values.concatenate([*pending, rows.take(slice(last_start))])
                pending = []
                rows = rows.take(slice(last_start, None))
        pending.append(rows)
    if pending:
        yield Values.concatenate(pending)


class GroupSample(NamedTuple):
    """A sample of a panel's rows that keeps groups together.

    Attributes:
        numbers: (rows,), each row's index in the whole table.
    """

    rows: Values
    numbers: np.ndarray

    @classmethod
    def update(cls, so_far: "GroupSample | None", rows: Values, first: int, most: int) -> "GroupSample":
        """Update a streaming sample with a chunk, by keeping the groups with the smallest hashes.

        The last group that is kept may not fit whole. It contributes scattered runs of consecutive rows.

        Args:
            so_far: the sample of the earlier chunks, if any.
            first: the index of the chunk's first row in the whole table.
            most: the maximum number of rows in the sample.
        """
        indices = np.arange(first, first + len(rows.values))
        if so_far is not None:
            rows = Values.concatenate([so_far.rows, rows])
            indices = np.r_[so_far.numbers, indices]
        assert rows.panel_index is not None
        group_priority = rows.panel_index.groups.astype(
            np.uint64
        )  # Rows without a group, at -1, come last.
        run_priority = indices // _RUN_LENGTH * _SHUFFLE_MULTIPLIER % _SHUFFLE_MODULUS
        kept = np.sort(np.lexsort((run_priority, group_priority))[:most])
        return cls(rows.take(kept), indices[kept])


def fill_group_constants(values: np.ndarray, rows: Values, constant: list[int], kind: Result) -> np.ndarray:
    """Make new values agree within each group, in fields that do not vary over time, such as a birth year.

    A group with one known value gets that value. A group with none gets the first of its draws, or for
    other kinds the lower median of its new values. A group whose known values differ is left alone.

    Args:
        values: (rows, fields), the new values, with NaN where a cell stays as it is.
        constant: the indices of the fields that are constant within groups.
    """
    if rows.panel_index is None or not constant:
        return values
    if rows.is_past_only:
        return _carry_forward(values, rows, constant)
    import pandas as pd

    values = values.copy()
    groups = pd.Series(rows.panel_index.groups).mask(rows.panel_index.groups < 0).factorize()[0]
    for j in constant:
        known = pd.Series(rows.values[:, j]).groupby(groups)
        new = pd.Series(values[:, j]).groupby(groups)
        estimate = new.first() if kind == "draws" else new.quantile(0.5, interpolation="lower")
        by_group = known.min().fillna(estimate).mask(known.nunique() > 1)
        by_row = by_group.reindex(groups).to_numpy()
        unchanged = np.isnan(values[:, j] + by_row) | (groups < 0)
        values[:, j] = np.where(unchanged, values[:, j], by_row)
    return values


def _carry_forward(values: np.ndarray, rows: Values, constant: list[int]) -> np.ndarray:
    """New values that repeat their group's last known value, or else its first new one."""
    series = Series.in_time(rows)
    values = values.copy()
    for j in constant:
        known = rows.values[series.order, j]
        sources = np.where(series.starts_group & np.isnan(known), values[series.order, j], known)
        previous, _ = series.neighbours(~np.isnan(sources))
        carried = series.unsorted(series.at(sources, previous))
        values[:, j] = np.where(np.isnan(values[:, j] + carried), values[:, j], carried)
    return values
