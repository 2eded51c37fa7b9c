"""The conversion of one table's cells to a model's numbers, and back."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from dataclasses import field as dataclass_field
from dataclasses import fields as dataclass_fields
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, Self

import numpy as np

from conveyor import former
from conveyor.model.column import Column
from conveyor.model.panel.index import PanelIndex
from conveyor.model.schema import Conventions, as_positions
from conveyor.model.types import Date, Levels, Number
from conveyor.model.types.base import UNLIMITED
from conveyor.model.types.grids import Grid
from conveyor.tables.cells.base import CellFormat, Cells, ColumnBuffer, Edits, factorized, fold, quoted
from conveyor.tables.schema.censoring import censoring_interval
from conveyor.tables.schema.formats.dates import DateFormat
from conveyor.tables.schema.formats.digits import DigitFormat
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.formats.numbers import NumberFormat, is_intentional, writes_floats
from conveyor.tables.schema.groups import group_ids, joint_group_ids, label_hashes
from conveyor.tables.schema.values import Values


class Field(NamedTuple):
    """A modelled column, with its position and its cell format in one table."""

    column: Column
    position: int
    cell_format: CellFormat

    @property
    def is_parsed_from_text(self) -> bool:
        """Whether the table holds its numbers or dates as text, or its dates as digits."""
        if isinstance(self.cell_format, DigitFormat):
            return True
        if isinstance(self.cell_format, DateFormat):
            return isinstance(self.cell_format.example, str)
        return isinstance(self.cell_format, NumberFormat) and self.cell_format.native is None


class _Keys(NamedTuple):
    groups: tuple[int, ...]
    time: Field | None
    optional: bool


class Keys(_Keys):
    """The columns that make a table a panel. The groups or the time may be absent.

    Attributes:
        groups: the positions of the columns that together name each row's group.
        time: the column that gives each row's time.
        optional: whether the keys were guessed, and are to be used only if they improve the fit.
    """

    def __new__(
        cls, groups: Iterable[int] | int | None, time: Field | None, optional: bool = False
    ) -> Self:
        return super().__new__(cls, as_positions(groups), time, optional)


@dataclass(frozen=True)
class TableEncoder:
    """Converts between one table's cells and the numbers of a model.

        cells  ── read ──▶  values (rows, fields)  ── encode ──▶  numbers (rows, model's columns)
        cells  ◀── edits ──  values (rows, fields)  ◀── decode ──  numbers (rows, model's columns)

    `decode` is in `decoding.py`. A `table` argument holds the cells of some rows, as one sequence for
    each of the table's columns.

    Args:
        columns: all the columns that the model knows, including unmodelled ones such as ids.
        fields: the modelled columns, in the model's order.
        rounded: whether new numbers are rounded to their column's decimals, as they are in a file.
        remarks: messages for the user about how the table was read.
        conventions: what a model remembers for reading later tables, such as the decimal mark.
        keys: the group and the time, or None if the rows are independent.
        recurring: the (position, cell) pairs that are unreadable, but too frequent to be typos.
        label_positions: those of the ids and texts that may be a lookup's key, by name.
    """

    columns: list[Column]
    fields: list[Field]
    gaps: GapMarkers
    rounded: bool
    remarks: list[str]
    conventions: Conventions
    keys: Keys | None = None
    recurring: frozenset[tuple[int, Any]] = frozenset()
    label_positions: dict[str, int] = dataclass_field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"label_positions": {}} | former.renamed("TableEncoder", state))

    def __getstate__(self) -> dict[str, Any]:
        # The cached properties are no part of the saved format.
        return {field.name: getattr(self, field.name) for field in dataclass_fields(self)}

    @cached_property
    def spans(self) -> list[slice]:
        """Each field's slice of the model's columns. See `ColumnType.width`."""
        ends = accumulate(field.column.width for field in self.fields)
        return [slice(end - field.column.width, end) for field, end in zip(self.fields, ends, strict=True)]

    @cached_property
    def first_columns(self) -> list[int]:
        """Each field's first column among the model's."""
        return [span.start for span in self.spans]

    @property
    def width(self) -> int:
        """N, the number of the model's columns."""
        return self.spans[-1].stop

    @cached_property
    def writes_only_floats(self) -> bool:
        return all(writes_floats(field.cell_format) for field in self.fields)

    @cached_property
    def has_table_order(self) -> bool:
        """Whether the fields are the table's first columns, in their order."""
        return all(field.position == j for j, field in enumerate(self.fields))

    @cached_property
    def date_fields(self) -> list[int]:
        return [j for j, field in enumerate(self.fields) if isinstance(field.column.type, Date)]

    @cached_property
    def has_grades(self) -> bool:
        return any(field.column.counts for field in self.fields)

    @cached_property
    def wide_fields(self) -> list[int]:
        """The fields that take several of the model's columns."""
        return [j for j, field in enumerate(self.fields) if field.column.width > 1]

    def is_rounded(self, j: int) -> bool:
        """Whether a field's new numbers get the decimals of its cells. A frame's floats do not."""
        cell_format = self.fields[j].cell_format
        if self.rounded or not self.conventions.get("rounds_text"):
            return self.rounded
        return isinstance(cell_format, NumberFormat) and cell_format.native is not float

    def lattice(self, j: int) -> Grid:
        """All the values that a field's cells could hold."""
        return self.fields[j].column.type.lattice(rounded=self.is_rounded(j))

    def grid(self, j: int, limits: np.ndarray | None = None, errors: np.ndarray | None = None) -> Grid:
        """The values that a field's fills are rounded to.

        Args:
            limits, errors: (2, N) and (N,), for all the model's columns. See `ColumnType.grid`.
        """
        first = self.first_columns[j]
        return self.fields[j].column.type.grid(
            rounded=self.is_rounded(j),
            error=None if errors is None else float(errors[first]),
            limits=UNLIMITED if limits is None else limits[:, first].tolist(),
        )

    @property
    def is_past_only(self) -> bool:
        return self.conventions.get("past_only", False)

    @property
    def max_gap(self) -> int | None:
        return self.conventions.get("max_gap")

    @property
    def key_positions(self) -> list[int]:
        """The positions of the columns that hold the group or the time."""
        if self.keys is None:
            return []
        positions = list(self.keys.groups)
        if self.keys.time is not None:
            positions.append(self.keys.time.position)
        return positions

    @property
    def key_fields(self) -> list[int]:
        """The indices of the fields that hold the group or the time."""
        positions = self.key_positions
        return [j for j, field in enumerate(self.fields) if field.position in positions]

    @property
    def time_field(self) -> int | None:
        """The index of the field that holds the time, or None if no modelled column does."""
        if self.keys is None or self.keys.time is None:
            return None
        for j, field in enumerate(self.fields):
            if field.position == self.keys.time.position:
                return j
        return None

    def read(self, table: Sequence[Cells]) -> Values:
        """Parse the cells of all fields."""
        values, gaps = self._read_fields(table, self.fields)
        return Values(
            values=values,
            gaps=gaps,
            typos=self._find_typos(table, np.isnan(values) & ~gaps),
            censoring=self._read_censoring(table, gaps),
            panel_index=self.read_panel_index(table),
            labels={
                name: label_hashes(table[at], self.gaps.of(name))
                for name, at in self.label_positions.items()
            },
            is_past_only=self.is_past_only,
        )

    def read_field(self, table: Sequence[Cells], field: Field) -> tuple[np.ndarray, np.ndarray]:
        """Parse one field's cells into their values (rows,) and the mask of their gaps (rows,)."""
        values, gaps = self._read_fields(table, [field])
        return values[:, 0], gaps[:, 0]

    def _read_fields(
        self, table: Sequence[Cells], fields: Sequence[Field]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gaps, each (rows, fields). All the columns of floats are parsed at once."""
        values = np.empty((len(fields), len(table[fields[0].position])))
        others = []
        for j, (column, position, cell_format) in enumerate(fields):
            cells = table[position]
            if isinstance(cells, np.ndarray) and isinstance(cell_format, NumberFormat):
                values[j] = cells
                if column.name in self.gaps.by_column:
                    values[j, np.isin(cells, self.gaps.of(column.name).sentinels)] = np.nan
            else:
                values[j] = 0
                others.append(j)

        gaps = np.isnan(values)
        for sentinel in self.gaps.sentinels:
            gaps |= values == sentinel
        if self.gaps.sentinels or np.isinf(values).any():
            values[gaps | np.isinf(values)] = np.nan
        for j in others:
            values[j], gaps[j] = self._read_cells(table[fields[j].position], fields[j])
        return values.T, gaps.T

    def _read_cells(self, cells: Cells, field: Field) -> tuple[np.ndarray, np.ndarray]:
        """Parse cells that are not floats, by their buffer's fast path as far as that goes."""
        is_numeric = isinstance(field.cell_format, NumberFormat)
        if not isinstance(cells, ColumnBuffer):
            return self._read_distinct_cells(cells, field)

        values = cells.plain_values(field.cell_format)
        if values is None:
            return self._read_distinct_cells(cells, field)
        sentinels = self.gaps.of(field.column.name).sentinels
        gaps = np.isin(values, sentinels) if is_numeric else np.zeros(len(values), bool)
        remaining = np.flatnonzero(np.isnan(values) | gaps)
        if len(remaining) > 0:
            values[remaining], gaps[remaining] = self._read_distinct_cells(cells.take(remaining), field)
        return values, gaps

    def _read_distinct_cells(self, cells: Cells, field: Field) -> tuple[np.ndarray, np.ndarray]:
        """The general path of `_read_cells`, which parses each distinct cell once in Python."""
        distinct, codes = factorized(cells)
        distinct = list(distinct)
        values = field.cell_format.read(distinct)
        is_numeric = isinstance(field.cell_format, NumberFormat)
        gaps = self.gaps.of(field.column.name).is_gap(distinct, values if is_numeric else None)
        # Python writes a gap to a file as "None". In a categorical column, that may well be a level.
        if self.rounded and not isinstance(field.column.type, Levels) and "None" in distinct:
            gaps[distinct.index("None")] = True
        return np.where(gaps, np.nan, values)[codes], gaps[codes]

    def _find_typos(self, table: Sequence[Cells], unreadable: np.ndarray) -> np.ndarray:
        """Narrow a mask (rows, fields) of unreadable cells, in place, to those that repair may replace."""
        if not unreadable.any():
            return unreadable
        unreadable[:, [isinstance(field.column.type, Levels) for field in self.fields]] = False
        for row, j in zip(*unreadable.nonzero(), strict=True):
            column, position, _ = self.fields[j]
            cell = table[position][row]
            # Among a few numbers, as among 4, 6 and 8 cylinders, a word is one more level.
            is_level = len(column.levels) > 2 and str(cell).isalpha()
            if is_level or is_intentional(cell, column.unit) or (position, cell) in self.recurring:
                unreadable[row, j] = False
        return unreadable

    def _read_censoring(self, table: Sequence[Cells], gaps: np.ndarray) -> np.ndarray | None:
        """Read the intervals (rows, 2, fields) of gaps such as <0.5, or None without such markers."""
        has_markers = bool(self.gaps.of_any_column().find_censoring_markers())
        non_negative_names = self.conventions.get("never_negative")
        # A model saved in format 1 lacks this convention, and takes the markers as plain gaps.
        if not has_markers or non_negative_names is None:
            return None

        censoring = np.full((len(gaps), 2, len(self.fields)), np.nan)
        for j, (column, position, cell_format) in enumerate(self.fields):
            if not isinstance(column.type, Number):
                continue
            gap_rows = np.flatnonzero(gaps[:, j])
            distinct, codes = _factorize_rows(table[position], gap_rows)
            distinct = list(distinct) if self.gaps.exact else [fold(cell) for cell in distinct]
            non_negative = column.name in non_negative_names
            for marker in self.gaps.of(column.name).find_censoring_markers():
                interval = censoring_interval(marker, cell_format, non_negative=non_negative)
                if interval is not None:
                    matches = np.array(
                        [isinstance(cell, str) and cell == marker.cell for cell in distinct], bool
                    )
                    censoring[gap_rows[matches[codes]], :, j] = interval
        return censoring

    def read_panel_index(self, table: Sequence[Cells]) -> PanelIndex | None:
        """Read each row's group and time, or None if the rows are independent. An absent key reads as 0."""
        if self.keys is None:
            return None
        n_rows = len(table[0])
        groups = joint_group_ids([group_ids(table[at], self.gaps) for at in self.keys.groups], n_rows)
        if self.keys.time is None:
            return PanelIndex(groups, np.zeros(n_rows))
        times, _ = self.read_field(table, self.keys.time)
        return PanelIndex(groups, times)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Convert values (rows, fields) to numbers (rows, model's columns)."""
        if not self.wide_fields:
            return np.array(values, order="C")
        numbers = np.empty((len(values), self.width))
        numbers[:, self.first_columns] = values
        for j in self.wide_fields:
            numbers[:, self.spans[j]] = self.fields[j].column.type.encode(values[:, j])
        return numbers

    def edits(self, values: np.ndarray) -> Edits:
        """Format as new cells all the values (rows, fields) that are not NaN."""
        edits = {}
        for field, field_values in zip(self.fields, values.T, strict=True):
            rows = np.flatnonzero(~np.isnan(field_values))
            if len(rows) > 0:
                edits[field.position] = (rows, field.cell_format.write(field_values[rows]))
        return edits

    def complaints(self, table: Sequence[Cells], read: Values) -> Iterator[tuple[int, str]]:
        """Yield the first row of each distinct unreadable cell with a message about it, in order of rows.

        Args:
            read: the result of `self.read(table)`.
        """
        unreadable = read.unreadable
        first_occurrences: list[tuple[int, int]] = []
        for j in np.flatnonzero(unreadable.any(0)).tolist():
            rows = np.flatnonzero(unreadable[:, j])
            _, codes = _factorize_rows(table[self.fields[j].position], rows)
            _, first_indices = np.unique(codes, return_index=True)
            first_occurrences += [(row, j) for row in rows[first_indices].tolist()]

        for row, j in sorted(first_occurrences):
            column, position, _ = self.fields[j]
            problem = column.type.unreadable
            yield row, f"column {quoted(column.name)}: {quoted(table[position][row])} is {problem}"


def _factorize_rows(cells: Cells, rows: np.ndarray) -> tuple[Sequence[Any], np.ndarray]:
    """Apply `factorized` to the cells at some row indices."""
    if isinstance(cells, ColumnBuffer):
        return factorized(cells.take(rows))
    return factorized([cells[row] for row in rows.tolist()])
