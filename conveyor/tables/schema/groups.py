"""Which rows of a table belong together, and in what order."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from conveyor.nn.panel.interpolation import PanelIndex
from conveyor.tables.cells.base import Cells, factorized, fold
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.values import Values

Result = Literal["means", "ends", "draws"]
"""What new values are: fills, the ends of intervals, or draws."""

_BLOCK_CELLS = 2**20
_STRETCH = 500


def group_ids(cells: Cells, gaps: GapMarkers) -> np.ndarray:
    """A hash of each cell, which is the same in every chunk, or -1 for a gap."""
    some, which = factorized(cells)
    distinct = [*some]
    names = (cell.strip() if isinstance(cell, str) else fold(cell) for cell in distinct)
    digests = (
        hashlib.blake2b(name.encode("utf-8", "surrogatepass"), digest_size=8).digest() for name in names
    )
    numbers = np.frombuffer(b"".join(digests), "<i8") & (2**63 - 1)
    return np.where(gaps.among(distinct), -1, numbers)[which]


def split_by_groups(places: PanelIndex, width: int) -> list[np.ndarray]:
    """The rows' indexes in blocks of bounded size, but for that none parts a unit."""
    order = places.units.argsort(kind="stable")
    units, wanted = places.units[order], np.arange(0, len(order), max(1, _BLOCK_CELLS // width))
    starts = np.unique(np.where(units[wanted] < 0, wanted, units.searchsorted(units[wanted])))
    return np.split(order, starts[1:])


def are_contiguous(chunks: Iterable[PanelIndex]) -> bool:
    """Whether no unit comes back after another has begun."""
    firsts, last = [np.empty(0, np.int64)], -1
    for units, _ in chunks:
        if len(units := units[units >= 0]):
            firsts.append(units[units != np.r_[last, units[:-1]]])
            last = units[-1]
    return len(np.unique(found := np.concatenate(firsts))) == len(found)


def regrouped(chunks: Iterable[Values], contiguous: bool) -> Iterator[Values]:
    """The same rows in the same order, in pieces that part no unit."""
    waiting: list[Values] = []
    for rows in chunks:
        assert rows.places is not None
        units = rows.places.units
        start = int(np.argmax(units == units[units >= 0][-1])) if contiguous and (units >= 0).any() else 0
        if start and (units[:start] >= 0).any():
            yield Values.joined([*waiting, rows.take(slice(start))])
            waiting, rows = [], rows.take(slice(start, None))
        waiting.append(rows)
    if waiting:
        yield Values.joined(waiting)


class GroupSample(NamedTuple):
    """Some rows of a table, and their numbers in it, counted from 0."""

    rows: Values
    numbers: np.ndarray

    @classmethod
    def of_units(cls, so_far: "GroupSample | None", rows: Values, first: int, most: int) -> "GroupSample":
        """At most so many of the rows so far: whole units by their hash, or stretches of a long one."""
        numbers = np.arange(first, first + len(rows.values))
        if so_far is not None:
            rows, numbers = Values.joined([so_far.rows, rows]), np.r_[so_far.numbers, numbers]
        assert rows.places is not None
        kept = np.sort(
            np.lexsort((numbers // _STRETCH * 7919 % 10007, rows.places.units.astype(np.uint64)))[:most]
        )
        return cls(rows.take(kept), numbers[kept])


def fill_group_constants(values: np.ndarray, rows: Values, constant: list[int], kind: Result) -> np.ndarray:
    """New values, with each unit's own in the fields that are `constant` within units.

    A unit that has none gets one for all its rows: the first of its "draws", or else the median.
    """
    if rows.places is None or not constant:
        return values
    import pandas as pd

    values, units = values.copy(), pd.Series(rows.places.units).mask(rows.places.units < 0).factorize()[0]
    for j in constant:
        known, new = (pd.Series(own[:, j]).groupby(units) for own in (rows.values, values))
        one = new.first() if kind == "draws" else new.quantile(0.5, interpolation="lower")
        one = known.min().fillna(one).mask(known.nunique() > 1).reindex(units).to_numpy()
        values[:, j] = np.where(np.isnan(values[:, j] + one) | (units < 0), values[:, j], one)
    return values
