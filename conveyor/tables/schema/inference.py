"""From the tallies of a table's columns to its codec."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from conveyor.exceptions import DataError, OptionError
from conveyor.model.column import LEVELLED, Column, Kind
from conveyor.tables.cells.base import (
    GAP_MARKERS,
    MOST_COLUMNS,
    CellFormat,
    Cells,
    ValueCounts,
    find_column,
    fold,
    is_blank,
    listed,
    quoted,
)
from conveyor.tables.schema import kinds
from conveyor.tables.schema.encoder import Field, Keys, TableEncoder
from conveyor.tables.schema.formats.dates import (
    DateFormat,
    DateOrder,
    find_formats,
    looks_like_date,
    orders_possible,
)
from conveyor.tables.schema.formats.gaps import GapMarkers, likely_marker
from conveyor.tables.schema.formats.levels import LevelFormat
from conveyor.tables.schema.formats.numbers import (
    DecimalEvidence,
    NumberFormat,
    is_number,
    read_number,
    usual_unit,
    without_unit,
)
from conveyor.tables.schema.panel_keys import is_named_like_a_time, likely_keys
from conveyor.tables.schema.read_options import ReadOptions

_STUDIED_CELLS = 400


class ColumnProfile:
    """A column's known cells, and what they show of its spelling."""

    def __init__(self, tally: ValueCounts, gaps: GapMarkers, in_file: bool) -> None:
        self.name, self.count_values = tally.name, tally
        cells = list(tally.counts)
        values = np.array([read_number(cell, "," if "," in str(cell)[-3:] else ".") for cell in cells])
        marked = gaps.among(cells, values)
        self.counts = {cell: tally.counts[cell] for cell, gap in zip(cells, marked, strict=True) if not gap}
        self.gaps = tally.counts.total() - sum(self.counts.values())
        self.cells = list(self.counts)
        self.some = self.cells[:: 1 + len(self.cells) // _STUDIED_CELLS]
        self.dated = 2 * sum(map(looks_like_date, self.some)) > len(self.some)
        self.dated &= not (
            self.some and isinstance(self.some[0], str) and kinds.only_looks_dated(self.name)
        )
        self.unit = usual_unit(self.some) if in_file else ""
        bare = without_unit(self.some, self.unit)
        self.numeric = not self.dated and 2 * sum(map(is_number, bare)) >= len(bare)
        self.decimals = DecimalEvidence.of(bare if self.numeric else [])

    @cached_property
    def formats(self) -> dict[str, np.ndarray]:
        return find_formats(self.some)


@dataclass
class TypeInference:
    """Settles each column by its own cells, then by the other columns', then by the options.

    Args:
        in_file: a file's text is read loosely, and what is ambiguous in it is refused. A frame's
            cells are taken at their word.
        habits: of the table that a model was fitted on, for what this one leaves open.
    """

    studies: list[ColumnProfile]
    read_options: ReadOptions
    in_file: bool
    delimiter: str
    conventions: dict[str, Any]
    remarks: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.conventions, self.fitted_mark = dict(self.conventions), self.conventions.get("decimal")
        marks = {self._own_mark(study) for study in self.studies} - {None}
        orders = [orders_possible(study.formats) for study in self.studies if study.dated]
        clear = {order for own in orders if len(own) == 1 for order in own}
        for name, found in (("decimal", marks), ("date_order", clear)):
            usual = found.pop() if len(found) == 1 else self.conventions.get(name)
            self.conventions[name] = getattr(self.read_options, name) or usual

    def _own_mark(self, study: ColumnProfile) -> str | None:
        points, commas, _ = study.decimals
        return None if points == commas else "." if points > commas else ","

    def numbers(self, study: ColumnProfile, unit: str) -> NumberFormat:
        mark = self.read_options.decimal or self._own_mark(study) or self.conventions["decimal"]
        if mark is None and (cell := study.decimals.ambiguous):
            doubt = f"In column {quoted(study.name)}, {quoted(cell)} may have decimals or thousands."
            if self.in_file and (self.delimiter == ";" or ("," in cell and self.delimiter != ",")):
                raise DataError(f"{doubt} Name the decimal mark: --decimal . or --decimal ,")
            if "," in cell:
                self.remarks.append(f"{doubt} Taken as thousands" + "; see --decimal" * self.in_file + ".")
        return NumberFormat.of(study.some, mark or ".", unit)

    def dates(self, study: ColumnProfile) -> DateFormat:
        possible = orders_possible(study.formats)
        order: DateOrder | None = self.read_options.date_order
        order = order or (min(possible) if len(possible) == 1 else self.conventions["date_order"])
        if order is None and possible:
            cell = quoted(study.some[0])
            doubt = f"In column {quoted(study.name)}, {cell} may have the day or the month first."
            if self.in_file:
                raise DataError(f"{doubt} Say which: --date-order dmy or --date-order mdy")
            self.remarks.append(f"{doubt} Taken as the month; convert the column to dates to settle it.")
        return DateFormat.of(study.some, study.formats, order or "mdy")

    def cell_format(self, study: ColumnProfile, column: Column) -> CellFormat:
        if self.delimiter and not study.cells and (example := self._example(column)):
            study = ColumnProfile(
                ValueCounts(study.name, 1, counts=Counter([example])), GapMarkers([], exact=True), True
            )
        if column.kind in LEVELLED:
            return LevelFormat(column.levels, study.counts, column.kind == "boolean")
        return self.dates(study) if column.kind == "date" else self.numbers(study, column.unit)

    def _example(self, column: Column) -> str:
        """A cell to take the spelling from, for a column that is all gaps in a text file."""
        if column.kind == "date":
            return column.example or "2000-01-01" * (column.step >= 1)
        if column.kind in LEVELLED:
            return column.example
        same_mark = self.conventions["decimal"] == self.fitted_mark
        return column.example if column.example and same_mark else "0" + column.unit

    def column(self, study: ColumnProfile, wanted: Any, spot_ids: bool) -> Column:
        name, counts, exact = study.name, study.counts, not self.in_file
        kind: Kind | None
        kind, levels = kinds.parse_type(name, wanted) if wanted is not None else (None, None)
        if kind in ("id", "text"):
            return Column(name, kind, reason="as asked")
        if study.count_values.nested:
            return Column(name, "text", reason="lists or records")
        if not counts or (self.in_file and all(map(is_blank, counts))):
            return Column(name, "empty" if self.in_file else "number")
        if kind is None and study.count_values.beside:
            return Column(name, "text", reason="notes beside the table")
        if kind is None and (declared := study.count_values.declared):
            kind = "ordered" if declared[0] == "ordered" else "category"
            levels = (
                [level for level in declared[1] if level in counts]
                if declared[1]
                else sorted(counts, key=str)
            )
            if (guess := kinds.guess_labels(name, counts, exact)).width == 0 and len(levels) > 100:
                return guess
        if kind in LEVELLED:
            return kinds.given_labels(name, kind, levels, counts, NumberFormat.of(study.some, "."), exact)
        truths = isinstance(study.cells[0], bool)
        if kind == "date" or (kind is None and study.dated):
            values = self.dates(study).read(study.cells)
            if kind or kinds.mostly_read(counts, values, dates=True):
                return kinds.quantity(name, "date", counts, values)
        elif kind or (study.numeric and not truths):
            values = self.numbers(study, study.unit).read(study.cells)
            if kind or kinds.mostly_read(counts, values):
                may_count = self.in_file and not study.gaps
                if kind or not spot_ids or not kinds.numbers_are_labels(name, counts, values, may_count):
                    return replace(kinds.quantity(name, kind, counts, values), unit=study.unit)
            elif not np.isnan(values).all():
                odd = study.cells[int(np.isnan(values).argmax())]
                self.remarks.append(
                    f"Column {quoted(name)} is not taken as numbers, as it has {quoted(odd)}."
                )
        return kinds.guess_labels(name, counts, exact)

    def completed(self, study: ColumnProfile, column: Column) -> Column:
        """`column`, with its `example`, and its `counts` if it has grades."""
        if column.width == 0 or column.kind == "category":
            return column
        cell_format = self.cell_format(study, column)
        texts = [cell.strip() for cell in study.cells[:_STUDIED_CELLS] if isinstance(cell, str)]
        example = min(compress(texts, ~np.isnan(cell_format.read(texts))), key=len, default="")
        counts = []
        if column.kind in ("ordered", "integer") and len(column.levels) > 2:
            values, times = cell_format.read(study.cells), np.array([*study.counts.values()])
            counts = [int(times[values == grade].sum()) for grade in column.grades]
        return replace(column, example=example, counts=counts, median=bool(counts))

    def clock(self, position: int, column: Column) -> Field | None:
        """A column as the time, if it can be one, even if it is not modelled."""
        study = self.studies[position]
        column = column if column.width else self.column(study, None, spot_ids=False)
        has_order = column.kind in ("number", "integer", "date", "ordered", "boolean")
        return Field(column, position, self.cell_format(study, column)) if has_order else None

    def keys(self, columns: Mapping[int | None, Column]) -> Keys | None:
        """Those that the options name, for the columns at these positions."""
        names = [study.name for study in self.studies]
        group, time = (
            None if own is None else find_column(own, names)
            for own in (self.read_options.group, self.read_options.time)
        )
        if time is None:
            return None if group is None else Keys(group, None)
        if time == group:
            raise OptionError(f"{quoted(names[time])} cannot be both the group and the time.")
        if clock := self.clock(time, columns.get(time, Column(names[time], "id"))):
            return Keys(group, clock)
        raise OptionError(
            f"{quoted(names[time])} cannot be the time, as its cells have no order. Give it the type "
            "number or date, or its levels as ordered:first,second,third."
        )

    def never_negative(self, fields: list[Field]) -> list[str]:
        numbers = (own for own in fields if own.column.kind in ("number", "integer"))
        return [
            own.column.name
            for own in numbers
            if not (own.cell_format.read(self.studies[own.position].cells) < 0).any()
        ]

    def point_out(self, fields: list[Field]) -> None:
        """Remark on likely gap markers that were not given, and on given ones that may be values."""
        suspects = defaultdict(list)
        for column, position, cell_format in fields:
            study = self.studies[position]
            if column.kind in ("number", "integer"):
                if (marker := likely_marker(study.counts, cell_format.read(study.cells))) is not None:
                    suspects[marker].append(column.name)
            elif column.kind == "category":
                coded = all(len(text := str(level)) == 2 and text.isupper() for level in column.levels)
                for word in ("Na", "Nan", "Nat", *["NA"] * coded):
                    if word in study.count_values.counts and word not in study.counts:
                        self.remarks.append(
                            f"{word} in {quoted(column.name)} was taken as a gap. "
                            f"If it is a value, add --not-missing {word}"
                        )
                for level in column.levels:
                    if fold(level) in ("-", "--", ".", "missing"):
                        suspects[level].append(column.name)
        for marker, names in suspects.items():
            text = marker if isinstance(marker, str) else f"{marker:.15g}"
            self.remarks.append(
                f"{text} looks like a gap marker in {listed(map(quoted, names), 3)}, but was taken as a "
                f"value. If it is one, add --missing={text}"
            )


def infer_schema(
    value_counts: Sequence[ValueCounts],
    read_options: ReadOptions,
    *,
    in_file: bool,
    delimiter: str = "",
    spot_ids: bool = True,
    searched: Sequence[Cells] | None = None,
    model: tuple[list[Column], list[int | None], dict[str, Any]] | None = None,
) -> TableEncoder:
    """The codec of a table.

    Args:
        searched: some rows in which to look for a unit and a time, if the options name none.
        model: a model's columns, their positions in this table, and its table's habits. Without
            one, the columns' types are found from their cells.
    """
    conventions = model[2] if model else {}
    conventions = conventions | {
        name: list(dict.fromkeys([*conventions.get(name, []), *getattr(read_options, name)]))
        for name in ("missing", "not_missing")
    }
    usual = GAP_MARKERS - set(map(fold, conventions["not_missing"])) if in_file else ()
    gaps = GapMarkers([*usual, *conventions["missing"]], exact=not in_file)
    studies = [ColumnProfile(tally, gaps, in_file) for tally in value_counts]
    recogniser = TypeInference(studies, read_options, in_file, delimiter, conventions)
    positions: Sequence[int | None] = model[1] if model else range(len(studies))
    if model:
        columns = model[0]
    else:
        names = [study.name for study in studies]
        # As a category, the unit would leave its history in the model, and a new one would be unseen.
        types = {} if read_options.group is None else {find_column(read_options.group, names): "id"}
        types |= {find_column(name, names): wanted for name, wanted in read_options.types.items()}
        columns = [recogniser.column(study, types.get(j), spot_ids) for j, study in enumerate(studies)]
        columns = [recogniser.completed(*pair) for pair in zip(studies, columns, strict=True)]
        _check_width(columns)
    fields = [
        Field(column, position, recogniser.cell_format(studies[position], column))
        for column, position in zip(columns, positions, strict=True)
        if column.width and position is not None
    ]
    if in_file:
        recogniser.point_out(fields)
    if not model:
        recogniser.conventions["never_negative"] = recogniser.never_negative(fields)
    keys = recogniser.keys(dict(zip(positions, columns, strict=True)))
    remarks = list(dict.fromkeys(recogniser.remarks))
    recurring = frozenset(
        (j, cell)
        for own, j, cell_format in fields
        if own.kind not in LEVELLED
        for cell in kinds.recurring(studies[j].counts, cell_format)
    )
    encoder = TableEncoder(columns, fields, gaps, in_file, remarks, recogniser.conventions, keys, recurring)
    if searched is None or keys:
        return encoder
    timely = [j for j, own in enumerate(columns) if own.kind == "date"]
    timely += [j for j, own in enumerate(columns) if own.kind != "date" and is_named_like_a_time(own.name)]
    times = [own for j in timely if (own := recogniser.clock(j, columns[j]))]
    return replace(encoder, keys=likely_keys(encoder, times, searched))


def _check_width(columns: list[Column]) -> None:
    width = sum(column.width for column in columns)
    if width == 0:
        found = listed(f"{quoted(column.name)} ({column.kind})" for column in columns)
        raise DataError(
            f"No column has numbers, dates or categories to learn from: {found}. "
            "Check the delimiter, or give the columns' types."
        )
    if width > MOST_COLUMNS:
        widest = max(columns, key=lambda column: column.width)
        raise DataError(
            f"With one for each level of a category, the table has {width:,} columns, and the limit is "
            f"{MOST_COLUMNS:,}. Give categories such as {quoted(widest.name)} the type text."
        )
