"""How often each distinct cell occurs in a column."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from conveyor.exceptions import DataError
from conveyor.tables.cells.base import MAX_COLUMNS, MOST_LEVELS, Cells, as_list, factorized

# The distinct cells that are counted in a table. They are divided evenly among its columns.
_MAX_COUNTED_CELLS = 400_000


class NumberCounts(Mapping[Any, int]):
    """The frequencies of distinct floats, as two arrays. They become Python objects only on demand.

    Args:
        numbers: in order of first appearance. NaN is a gap, whose key is None.
    """

    def __init__(self, numbers: np.ndarray, frequencies: np.ndarray) -> None:
        self.numbers = numbers
        self.frequencies = frequencies

    @cached_property
    def _dict(self) -> dict[Any, int]:
        return dict(zip(as_list(self.numbers), self.frequencies.tolist(), strict=True))

    def __getitem__(self, cell: Any) -> int:
        return self._dict[cell]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._dict)

    def __len__(self) -> int:
        return len(self.numbers)


def frequencies_of(counts: Mapping[Any, int]) -> np.ndarray:
    """The frequencies as an array, in the order of the cells."""
    return counts.frequencies if isinstance(counts, NumberCounts) else np.array([*counts.values()], int)


def texts_among(counts: Mapping[Any, int]) -> list[str]:
    """The cells that are text."""
    return [] if isinstance(counts, NumberCounts) else [cell for cell in counts if isinstance(cell, str)]


@dataclass
class ValueCounts:
    """The frequency of each distinct cell of a column, accumulated chunk by chunk.

    Attributes:
        max_distinct: counting stops once there are more distinct cells than this, which bounds the memory.
        declared: for a column that its table declares as categorical, its kind ("category" or "ordered")
            and its levels, or None in their place if the table does not list them.
        nested: whether the cells are lists or records. These are not counted.
        beside: whether the column holds notes beside the table, and is no part of the data.
        counts: the frequencies, in order of first appearance.
    """

    name: str
    max_distinct: int
    declared: tuple[str, list[Any] | None] | None = None
    nested: bool = False
    beside: bool = False
    counts: Mapping[Any, int] = field(default_factory=Counter)

    @classmethod
    def for_each(cls, names: Sequence[str]) -> list["ValueCounts"]:
        """Create empty counts for each of a table's columns."""
        if len(names) > MAX_COLUMNS:
            raise DataError(
                f"The table has {len(names):,} columns, and the limit is {MAX_COLUMNS:,}. "
                "Split it into groups of related columns."
            )
        if len(names) == 0:
            return []
        max_distinct = max(2 * MOST_LEVELS, _MAX_COUNTED_CELLS // len(names))
        return [cls(name, max_distinct) for name in names]

    def add(self, cells: Cells) -> None:
        """Count one chunk's cells."""
        if self.nested or len(self.counts) > self.max_distinct:
            return
        if isinstance(cells, np.ndarray) and not self.counts:
            numbers, first_rows, frequencies = np.unique(cells, return_index=True, return_counts=True)
            kept = first_rows.argsort()[: self.max_distinct + 1]
            self.counts = NumberCounts(numbers[kept], frequencies[kept])
            return
        distinct, codes = factorized(cells)
        counts = self.counts if isinstance(self.counts, Counter) else Counter(dict(self.counts))
        counts.update(
            dict(zip(distinct[: self.max_distinct + 1], np.bincount(codes).tolist(), strict=False))
        )
        self.counts = counts
