"""One table's cells to a model's numbers, and back."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from conveyor import former
from conveyor.model.column import LEVELLED, Column
from conveyor.nn.panel.interpolation import PanelIndex
from conveyor.tables.cells.base import CellFormat, Cells, ColumnBuffer, Edits, factorized, fold, quoted
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.formats.numbers import NumberFormat, is_intentional, read_number
from conveyor.tables.schema.groups import group_ids
from conveyor.tables.schema.values import Values

# The open side of a marker. It is finite, as a model keeps to the known range on an infinite one.
_OPEN = 1e30
_FEWEST_STEPS = 10
# By this share, <5 ends below 5.
_NUDGE = 1e-7


class Field(NamedTuple):
    """A modelled column, where this table has it and how it is spelt there."""

    column: Column
    position: int
    cell_format: CellFormat


class Keys(NamedTuple):
    """The position of the column that names a row's unit, and the column of its time. One may be None.

    Attributes:
        optional: whether they were guessed, and are to be used only if they help.
    """

    group: int | None
    time: Field | None
    optional: bool = False


@dataclass(frozen=True)
class TableEncoder:
    """
    Args:
        columns: all the model's, the unmodelled ones too.
        fields: the modelled ones, in the model's order.
        rounded: whether new numbers get no more decimals than the column's own.
        remarks: what the user should know of how the table was read.
        conventions: the reading options that the table settled, for a model to remember.
        keys: None if the rows are independent.
        recurring: by position, the unreadable cells that are too common to be typos.
    """

    columns: list[Column]
    fields: list[Field]
    gaps: GapMarkers
    rounded: bool
    remarks: list[str]
    conventions: dict[str, Any]
    keys: Keys | None = None
    recurring: frozenset[tuple[int, Any]] = frozenset()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(former.renamed("TableEncoder", state))

    @property
    def spans(self) -> list[slice]:
        """Each field's share of the model's columns."""
        ends = accumulate(field.column.width for field in self.fields)
        return [slice(end - field.column.width, end) for field, end in zip(self.fields, ends, strict=True)]

    @property
    def key_fields(self) -> list[int]:
        """The fields that hold the unit or the time."""
        keys = (self.keys.group, self.keys.time and self.keys.time.position) if self.keys else ()
        return [j for j, field in enumerate(self.fields) if field.position in keys]

    @property
    def time_field(self) -> int | None:
        time = self.keys and self.keys.time
        return next(
            (j for j, own in enumerate(self.fields) if time and own.position == time.position), None
        )

    def read(self, table: Sequence[Cells]) -> Values:
        values, gaps = (
            np.stack(own).T for own in zip(*(self.read_field(table, f) for f in self.fields), strict=True)
        )
        return Values(
            values,
            gaps,
            self._typos(table, np.isnan(values) & ~gaps),
            self._cuts(table, gaps),
            self.places(table),
        )

    def places(self, table: Sequence[Cells]) -> PanelIndex | None:
        if self.keys is None:
            return None
        (group, time, _), zeros = self.keys, np.zeros(len(table[0]), np.int64)
        units = zeros if group is None else group_ids(table[group], self.gaps)
        return PanelIndex(units, zeros * 1.0 if time is None else self.read_field(table, time)[0])

    def _cuts(self, table: Sequence[Cells], gaps: np.ndarray) -> np.ndarray | None:
        # A model of format 1 has no such habit, and takes these markers as plain gaps.
        markers, positive = self.gaps.one_sided(), self.conventions.get("never_negative")
        if not markers or positive is None:
            return None
        cuts = np.full((len(gaps), 2, len(self.fields)), np.nan)
        for j, (column, position, cell_format) in enumerate(self.fields):
            if column.kind not in ("number", "integer"):
                continue
            cells, which = _factorized_at(table[position], rows := np.flatnonzero(gaps[:, j]))
            cells = [*cells] if self.gaps.exact else [*map(fold, cells)]
            for marker, below, strict, text in markers:
                if not math.isnan(end := cell_format.read([text])[0]) or not math.isnan(
                    end := read_number(text, ".")
                ):
                    end += strict * (-1 if below else 1) * (abs(end) * _NUDGE or _NUDGE)
                    floor = 0 if column.name in positive and end > 0 else -_OPEN
                    marked = rows[
                        np.array([isinstance(cell, str) and cell == marker for cell in cells], bool)[which]
                    ]
                    cuts[marked, :, j] = (floor, end) if below else (end, _OPEN)
        return cuts

    def read_field(self, table: Sequence[Cells], field: Field) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the mask of the gaps."""
        cells, cell_format = table[field.position], field.cell_format
        numeric = isinstance(cell_format, NumberFormat)
        if isinstance(cells, np.ndarray) and numeric:
            gaps = np.isnan(cells) | np.isin(cells, self.gaps.finite)
            return np.where(gaps | np.isinf(cells), np.nan, cells), gaps
        if not isinstance(cells, ColumnBuffer) or (values := cells.plain_values(cell_format)) is None:
            return self._read_each(cells, field)
        gaps = np.isin(values, self.gaps.finite) if numeric else np.zeros(len(values), bool)
        if len(odd := np.flatnonzero(np.isnan(values) | gaps)):
            values[odd], gaps[odd] = self._read_each(cells.take(odd), field)
        return values, gaps

    def _read_each(self, cells: Cells, field: Field) -> tuple[np.ndarray, np.ndarray]:
        some, which = factorized(cells)
        values = field.cell_format.read(distinct := [*some])
        gaps = self.gaps.among(distinct, values if isinstance(field.cell_format, NumberFormat) else None)
        if self.rounded and field.column.kind not in LEVELLED and "None" in distinct:
            gaps[distinct.index("None")] = True  # Python's gap, which among words may well be a level.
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
            own = field.column.decode(exact := numbers[wanted[:, j], span], self.rounded)
            if field.column.kind == "number":
                least, most = limits[:, span.start]
                own = own.clip(
                    np.where(exact[:, 0] < least, -np.inf, least),
                    np.where(exact[:, 0] > most, np.inf, most),
                )
            values[wanted[:, j], j] = own
        return values

    def confine(self, values: np.ndarray, numbers: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        """Decoded `values`, rounded to lie between any cuts (rows, 2, model's columns) that they have."""
        values = values.copy()
        for j, ((column, _, cell_format), span) in enumerate(zip(self.fields, self.spans, strict=True)):
            rows = np.flatnonzero(~np.isnan(values[:, j]) & np.isfinite(cuts[..., span.start]).any(1))
            (low, high), exact = cuts[rows, :, span.start].T, numbers[rows, span.start]
            if len(rows) and (column.kind == "integer" or (self.rounded and column.places is not None)):
                factor = np.full(len(rows), 10.0 ** (column.places or 0))
                if self.rounded and isinstance(cell_format, NumberFormat) and cell_format.native is None:
                    # Text can hold another digit, where the column's own leave little to choose from.
                    steps = np.floor(high * factor) - np.maximum(np.ceil(low * factor), low == 0) + 1
                    factor *= np.where(steps < (1 if column.kind == "integer" else _FEWEST_STEPS), 10, 1)
                least, most = np.ceil(low * factor - 1e-9), np.floor(high * factor + 1e-9)
                exact = (exact * factor).round().clip(least, most) / factor + 0.0
            values[rows, j] = exact
        return values

    def edits(self, values: np.ndarray) -> Edits:
        """The cells for all the values that are not NaN."""
        edits = {}
        for field, own in zip(self.fields, values.T, strict=True):
            if len(rows := (~np.isnan(own)).nonzero()[0]):
                edits[field.position] = (rows, field.cell_format.write(own[rows]))
        return edits

    def _typos(self, table: Sequence[Cells], mask: np.ndarray) -> np.ndarray:
        """Those of the unread cells that repair may replace."""
        for row, j in zip(*mask.nonzero(), strict=True):
            column, position, _ = self.fields[j]
            cell = table[position][row]
            # Among a few numbers, as among 4, 6 and 8 cylinders, a word is one more level.
            is_level = column.kind in LEVELLED or (len(column.levels) > 2 and str(cell).isalpha())
            mask[row, j] = not (
                is_level or is_intentional(cell, column.unit) or (position, cell) in self.recurring
            )
        return mask

    def complaints(self, table: Sequence[Cells], read: Values) -> Iterator[tuple[int, str]]:
        """The first of each different cell that could not be read: its row, and what is the matter."""
        unread, firsts = read.unread, list[tuple[int, int]]()
        for j in np.flatnonzero(unread.any(0)).tolist():
            _, which = _factorized_at(table[self.fields[j].position], rows := np.flatnonzero(unread[:, j]))
            firsts += [(row, j) for row in rows[np.unique(which, return_index=True)[1]].tolist()]
        for row, j in sorted(firsts):
            column, position, _ = self.fields[j]
            fault = "a level that the model has not seen" if column.kind in LEVELLED else "not a number"
            fault = "not a date" if column.kind == "date" else fault
            yield row, f"column {quoted(column.name)}: {quoted(table[position][row])} is {fault}"


def _factorized_at(cells: Cells, rows: np.ndarray) -> tuple[Sequence[Any], np.ndarray]:
    return factorized(
        cells.take(rows) if isinstance(cells, ColumnBuffer) else [cells[k] for k in rows.tolist()]
    )
