"""One table's cells to a model's numbers, and back."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from conveyor.tables.cells import Cells, Edits, Spelling, quoted
from conveyor.tables.column import LEVELLED, Column
from conveyor.tables.spellings.gaps import Gaps
from conveyor.tables.spellings.numbers import NumberSpelling, is_meant


class Field(NamedTuple):
    """A modelled column, where this table has it and how it is spelt there."""

    column: Column
    position: int
    spelling: Spelling


class Values(NamedTuple):
    """Rows of the modelled columns, (rows, fields). A NaN that is no gap is a typo or an unseen level."""

    values: np.ndarray
    gaps: np.ndarray

    @property
    def unread(self) -> np.ndarray:
        return np.isnan(self.values) & ~self.gaps


@dataclass(frozen=True)
class Codec:
    """
    Args:
        columns: all the model's, the unmodelled ones too.
        fields: the modelled ones, in the model's order.
        rounded: whether new numbers get no more decimals than the column's own.
        remarks: what the user should know of how the table was read.
        habits: the reading options that the table settled, for a model to remember.
    """

    columns: list[Column]
    fields: list[Field]
    gaps: Gaps
    rounded: bool
    remarks: list[str]
    habits: dict[str, Any]

    @property
    def spans(self) -> list[slice]:
        """Each field's share of the model's columns."""
        ends = accumulate(field.column.width for field in self.fields)
        return [slice(end - field.column.width, end) for field, end in zip(self.fields, ends, strict=True)]

    def read(self, table: Sequence[Cells]) -> Values:
        values, gaps = zip(*(self._read(table[f.position], f) for f in self.fields), strict=True)
        return Values(np.stack(values).T, np.stack(gaps).T)

    def _read(self, cells: Cells, field: Field) -> tuple[np.ndarray, np.ndarray]:
        numeric = isinstance(field.spelling, NumberSpelling)
        if isinstance(cells, np.ndarray):
            if numeric:
                gaps = np.isnan(cells) | np.isin(cells, self.gaps.numbers)
                return np.where(gaps | np.isinf(cells), np.nan, cells), gaps
            cells = [None if math.isnan(cell) else cell for cell in cells.tolist()]
        distinct = list(dict.fromkeys(cells))
        places = dict(zip(distinct, range(len(distinct)), strict=True))
        which = np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))
        values = field.spelling.read(distinct)
        gaps = self.gaps.among(distinct, values if numeric else None)
        if self.rounded and field.column.kind not in LEVELLED and "None" in places:
            gaps[places["None"]] = True  # Python's gap, which among words may well be a level.
        return np.where(gaps, np.nan, values)[which], gaps[which]

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Values (rows, fields) as the model takes them."""
        return np.hstack([field.column.encode(values[:, j]) for j, field in enumerate(self.fields)])

    def decode(self, numbers: np.ndarray, wanted: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """The model's numbers as valid values (rows, fields), where `wanted`, and NaN elsewhere.

        Args:
            limits: (2, model's columns), which rounding a number's decimals must not cross.
        """
        values = np.full(wanted.shape, np.nan)
        for j, (field, span) in enumerate(zip(self.fields, self.spans, strict=True)):
            own = field.column.decode(numbers[wanted[:, j], span], self.rounded)
            values[wanted[:, j], j] = (
                own.clip(*limits[:, span.start]) if field.column.kind == "number" else own
            )
        return values

    def edits(self, values: np.ndarray) -> Edits:
        """The cells for all the values that are not NaN."""
        edits = {}
        for field, own in zip(self.fields, values.T, strict=True):
            if len(rows := (~np.isnan(own)).nonzero()[0]):
                edits[field.position] = (rows, field.spelling.write(own[rows]))
        return edits

    def typos(self, table: Sequence[Cells], read: Values) -> np.ndarray:
        """A mask of the unread cells that repair may replace."""
        mask = read.unread
        for row, j in zip(*mask.nonzero(), strict=True):
            column, position, _ = self.fields[j]
            mask[row, j] = column.kind not in LEVELLED and not is_meant(table[position][row], column.unit)
        return mask

    def complaints(self, table: Sequence[Cells], read: Values) -> Iterator[tuple[int, str]]:
        """Each cell that could not be read: its row, and what is the matter with it."""
        for row, j in zip(*read.unread.nonzero(), strict=True):
            column, position, _ = self.fields[j]
            fault = "a level that the model has not seen" if column.kind in LEVELLED else "not a number"
            fault = "not a date" if column.kind == "date" else fault
            yield int(row), f"column {quoted(column.name)}: {quoted(table[position][row])} is {fault}"
