"""Inference of each column's type and cell format, with the conventions that a table's columns share."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, Literal

import numpy as np

from conveyor.exceptions import DataError, OptionError
from conveyor.model.column import Column, Kind, Reason
from conveyor.model.schema import Conventions
from conveyor.model.types import Angle, Boolean, Category, Date, Integer, Levels, Number, Ordered
from conveyor.tables.cells.base import CellFormat, find_column, find_columns, is_blank, listed, quoted
from conveyor.tables.cells.counts import ValueCounts, frequencies_of
from conveyor.tables.schema import kinds
from conveyor.tables.schema.encoder import Field, Keys
from conveyor.tables.schema.formats import digits
from conveyor.tables.schema.formats.dates import DateFormat, DateOrder, find_possible_orders
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.formats.levels import LevelFormat
from conveyor.tables.schema.formats.numbers import NumberFormat, is_number
from conveyor.tables.schema.profile import MAX_SAMPLED_CELLS, ColumnProfile
from conveyor.tables.schema.read_options import ReadOptions

# A declared category with more levels than this is left out if its cells look like ids or text.
_MAX_TRUSTED_LEVELS = 100


class TypeInference:
    """Infers the types and cell formats of one table's columns.

    A column's decimal mark and date order come from the first of these that settles them: the options, its
    own cells, the other columns' cells, and the table that a model was fitted on.

    Args:
        in_file: whether the table is a file. There, levels ignore case and spacing, and an ambiguous format
            can be an error. In a frame, cells are compared exactly, and ambiguity only adds a remark.
        delimiter: a text file's delimiter, or "" for any other table.
        conventions: those of the table that a model was fitted on, if any.

    Attributes:
        conventions: a copy of the argument, with this table's "decimal" and "date_order".
        remarks: messages for the user about the guesses made so far.
    """

    def __init__(
        self,
        profiles: list[ColumnProfile],
        read_options: ReadOptions,
        *,
        in_file: bool,
        delimiter: str,
        conventions: Conventions,
    ) -> None:
        self.profiles = profiles
        self.read_options = read_options
        self.in_file = in_file
        self.delimiter = delimiter
        self.remarks: list[str] = []
        self._not_numeric: dict[str, Any] = {}
        self.fitted_decimal_mark = conventions.get("decimal")
        self.conventions = conventions.copy()

        decimal_marks = {profile.decimal_evidence.mark for profile in profiles} - {None}
        date_orders: set[DateOrder] = set()
        for profile in profiles:
            if profile.looks_like_dates:
                possible = find_possible_orders(profile.date_formats)
                if len(possible) == 1:
                    date_orders |= possible
        self._set_convention("decimal", read_options.decimal, decimal_marks)
        self._set_convention("date_order", read_options.date_order, date_orders)

    def _set_convention(
        self, name: Literal["decimal", "date_order"], option: Any, found_in_columns: set[Any]
    ) -> None:
        """Take the option if it is given, else what the columns agree on, else keep the model's."""
        if option:
            self.conventions[name] = option
        elif len(found_in_columns) == 1:
            self.conventions[name] = next(iter(found_in_columns))
        else:
            self.conventions.setdefault(name, None)

    def infer_column(
        self, profile: ColumnProfile, spec: kinds.TypeSpec | None, *, spot_ids: bool
    ) -> Column:
        """Decide a column's type, with its levels or its precision.

        Args:
            spec: the type that the user gave it, if any.
            spot_ids: whether a column of integers may be taken for labels, or for dates.
        """
        name = profile.name
        kind: Kind | None = None
        levels = None
        if spec is not None:
            kind, levels = kinds.parse_type(name, spec)

        if kind in ("id", "text"):
            return Column(name, kind, reason=Reason.ASKED)
        if profile.value_counts.nested:
            return Column(name, "text", reason=Reason.NESTED)
        if not profile.counts or (self.in_file and all(map(is_blank, profile.cells))):
            return Column(name, "empty" if self.in_file else "number")
        if kind is not None:
            return self._build_column(profile, kind, levels)
        if profile.value_counts.beside:
            return Column(name, "text", reason=Reason.BESIDE)
        if profile.value_counts.declared:
            declared_kind, declared_levels = profile.value_counts.declared
            return self._build_declared_column(profile, declared_kind, declared_levels)
        return self._guess_column(profile, spot_ids=spot_ids)

    def _build_column(self, profile: ColumnProfile, kind: Kind, levels: list[Any] | None) -> Column:
        """Build a modelled column whose kind is known."""
        if kind in ("boolean", "category", "ordered"):
            return kinds.build_categorical_column(
                profile.name,
                kind,
                levels,
                profile.counts,
                number_format=NumberFormat.from_cells(profile.sample, "."),
                exact=not self.in_file,
            )
        if kind == "date" and not profile.looks_numeric:
            return self._build_date_column(profile)
        values = self._infer_number_format(profile, profile.unit).read(profile.cells)
        if kind == "date":
            pattern = digits.find_pattern(values, frequencies_of(profile.counts))
            return _build_digit_column(profile, values, pattern or digits.CLOCK)
        column = kinds.build_numeric_column(profile.name, kind, profile.counts, values)
        return replace(column, unit=profile.unit)

    def _build_date_column(self, profile: ColumnProfile) -> Column:
        date_format = self._infer_date_format(profile)
        days = date_format.read(profile.cells)
        column = kinds.build_numeric_column(profile.name, "date", profile.counts, days, date_format.zone)
        is_one_number = date_format.formats[:1] in ((digits.DAY,), (digits.MONTH,))
        return replace(column, digits=date_format.formats[0]) if is_one_number else column

    def _build_declared_column(
        self, profile: ColumnProfile, declared_kind: str, declared_levels: list[Any] | None
    ) -> Column:
        """Build a column that its table declares as categorical, with the levels that occur in it."""
        if declared_levels:
            levels = [level for level in declared_levels if level in profile.counts]
        else:
            levels = sorted(profile.counts, key=str)
        guess = kinds.infer_label_column(profile.name, profile.counts, exact=not self.in_file)
        if guess.width == 0 and len(levels) > _MAX_TRUSTED_LEVELS:
            return guess
        kind: Kind = "ordered" if declared_kind == "ordered" else "category"
        return self._build_column(profile, kind, levels)

    def _guess_column(self, profile: ColumnProfile, *, spot_ids: bool) -> Column:
        """Try a column as dates or as numbers, and fall back on labels."""
        name = profile.name
        counts = profile.counts
        if profile.looks_like_dates:
            days = self._infer_date_format(profile).read(profile.cells)
            if kinds.is_mostly_readable(counts, days, dates=True):
                return self._build_date_column(profile)
        elif profile.looks_numeric and not isinstance(profile.cells[0], bool):
            values = self._infer_number_format(profile, profile.unit).read(profile.cells)
            if kinds.is_mostly_readable(counts, values):
                pattern = digits.find_pattern(values, frequencies_of(counts)) if spot_ids else ""
                if pattern and _may_be_digits(profile, pattern):
                    return _build_digit_column(profile, values, pattern)
                may_be_row_counter = self.in_file and profile.n_gaps == 0
                are_labels = spot_ids and kinds.numbers_are_labels(
                    name, counts, values, may_be_row_counter=may_be_row_counter
                )
                if not are_labels:
                    column = kinds.build_numeric_column(name, None, counts, values)
                    return replace(column, unit=profile.unit)
            elif not np.isnan(values).all():
                first_unreadable = profile.cells[int(np.isnan(values).argmax())]
                self._not_numeric[name] = first_unreadable
        return kinds.infer_label_column(name, counts, exact=not self.in_file)

    def remark_on_non_numbers(self) -> None:
        """Add one remark on all the columns that have numbers, but too many other cells."""
        names = listed(map(quoted, self._not_numeric), last="and")
        cells = listed(map(quoted, dict.fromkeys(self._not_numeric.values())), 3, "and")
        if len(self._not_numeric) == 1:
            self.remarks.append(f"Column {names} is not taken as numbers, as it has {cells}.")
        elif self._not_numeric:
            self.remarks.append(
                f"Columns {names} are not taken as numbers, as they have cells such as {cells}."
            )

    def add_example_and_counts(self, profile: ColumnProfile, column: Column) -> Column:
        """Give a column its shortest valid cell as `example`, and `counts` if it has ordered levels."""
        if column.width == 0 or isinstance(column.type, Category):
            return column
        cell_format = self.infer_cell_format(profile, column)
        first_cells = [] if isinstance(profile.cells, np.ndarray) else profile.cells[:MAX_SAMPLED_CELLS]
        texts = [cell.strip() for cell in first_cells if isinstance(cell, str)]
        valid_texts = compress(texts, ~np.isnan(cell_format.read(texts)))
        example = min(valid_texts, key=len, default="")

        level_counts = []
        if isinstance(column.type, Ordered | Integer) and len(column.levels) > 2:
            values = cell_format.read(profile.cells)
            frequencies = frequencies_of(profile.counts)
            level_counts = [int(frequencies[values == level].sum()) for level in column.type.values]
        return replace(column, example=example, counts=level_counts, median=bool(level_counts))

    def infer_cell_format(self, profile: ColumnProfile, column: Column) -> CellFormat:
        """Infer how this table writes the cells of a column whose type is known."""
        if self.delimiter and not profile.counts:
            example = self._choose_example(column)
            if example:
                value_counts = ValueCounts(profile.name, max_distinct=1, counts=Counter([example]))
                profile = ColumnProfile(value_counts, GapMarkers([], exact=True))
        if isinstance(column.type, Levels):
            return LevelFormat(column.levels, profile.counts, boolean=isinstance(column.type, Boolean))
        if column.digits and profile.looks_numeric:
            return digits.DigitFormat.from_cells(column.digits, profile.sample)
        if isinstance(column.type, Date):
            return self._infer_date_format(profile)
        return self._infer_number_format(profile, column.unit)

    def _choose_example(self, column: Column) -> str:
        """Choose a cell to take the format from, or "", for a column that is all gaps in a text file."""
        if column.digits and not column.example:
            return str(digits.DigitFormat(column.digits).write(np.zeros(1))[0])
        if isinstance(column.type, Date) and not column.example and column.step >= 1:
            return "2000-01-01"
        if not isinstance(column.type, Number | Angle):
            return column.example
        if column.example and self.conventions["decimal"] == self.fitted_decimal_mark:
            return column.example
        return "0" + column.unit

    def _infer_number_format(self, profile: ColumnProfile, unit: str) -> NumberFormat:
        """Infer a number format. Without evidence, the decimal mark is a point unless that is unsafe."""
        for mark in (self.read_options.decimal, profile.decimal_evidence.mark, self.conventions["decimal"]):
            if mark:
                return NumberFormat.from_cells(profile.sample, mark, unit)

        cell = profile.decimal_evidence.ambiguous_cell
        if cell:
            problem = f"In column {quoted(profile.name)}, {quoted(cell)} may have decimals or thousands."
            may_use_decimal_comma = self.delimiter == ";" or ("," in cell and self.delimiter != ",")
            if self.in_file and may_use_decimal_comma:
                raise DataError(f"{problem} Name the decimal mark: --decimal . or --decimal ,")
            if "," in cell:
                hint = "; see --decimal" if self.in_file else ""
                self.remarks.append(f"{problem} Taken as thousands{hint}.")
        return NumberFormat.from_cells(profile.sample, ".", unit)

    def _infer_date_format(self, profile: ColumnProfile) -> DateFormat:
        """Infer a date format. An ambiguous order is an error in a file, and month first in a frame."""
        possible = find_possible_orders(profile.date_formats)
        order: DateOrder
        if self.read_options.date_order:
            order = self.read_options.date_order
        elif len(possible) == 1:
            order = next(iter(possible))
        elif self.conventions["date_order"]:
            order = self.conventions["date_order"]
        else:
            order = "mdy"
            if possible:
                cell = quoted(profile.sample[0])
                problem = f"In column {quoted(profile.name)}, {cell} may have the day or the month first."
                if self.in_file:
                    raise DataError(f"{problem} Say which: --date-order dmy or --date-order mdy")
                self.remarks.append(
                    f"{problem} Taken as the month; convert the column to dates to settle it."
                )
        return DateFormat.from_cells(profile.sample, profile.date_formats, order)

    def build_time_field(self, position: int, column: Column) -> Field | None:
        """Build a field that reads any column as a panel's time, or return None if it has no order."""
        profile = self.profiles[position]
        if column.width == 0:
            column = self.infer_column(profile, None, spot_ids=False)
        if not column.type.has_order:
            return None
        return Field(column, position, self.infer_cell_format(profile, column))

    def resolve_keys(self, columns: Mapping[int | None, Column]) -> Keys | None:
        """Find the group and time columns that the options name, if any.

        Args:
            columns: the model's columns, by their position in this table.
        """
        names = [profile.name for profile in self.profiles]
        groups = find_columns(self.read_options.group, names)
        if self.read_options.time is None:
            return Keys(groups, time=None) if groups else None

        time = find_column(self.read_options.time, names)
        if time in groups:
            raise OptionError(f"{quoted(names[time])} cannot be both the group and the time.")
        time_field = self.build_time_field(time, columns.get(time, Column(names[time], "id")))
        if time_field is None:
            raise OptionError(
                f"{quoted(names[time])} cannot be the time, as its cells have no order. Give it the type "
                "number or date, or its levels as ordered:first,second,third."
            )
        return Keys(groups, time_field)

    def find_non_negative_columns(self, fields: list[Field]) -> list[str]:
        """Find the names of the numeric columns that have no negative cell."""
        names = []
        for column, position, cell_format in fields:
            if isinstance(column.type, Number):
                values = cell_format.read(self.profiles[position].cells)
                if not (values < 0).any():
                    names.append(column.name)
        return names


def _may_be_digits(profile: ColumnProfile, pattern: str) -> bool:
    """Whether cells whose numbers fit a pattern are bare digits and, for a time, not named like a code."""
    are_bare = all(
        re.fullmatch(r"-?\d+(\.0)?", cell.strip())
        for cell in profile.sample
        if is_number(cell) and isinstance(cell, str)
    )
    is_code = pattern == digits.CLOCK and kinds.is_named_like_a_code(profile.name)
    return are_bare and not profile.unit and not is_code


def _build_digit_column(profile: ColumnProfile, numbers: np.ndarray, pattern: str) -> Column:
    column = kinds.build_numeric_column(
        profile.name, "date", profile.counts, digits.to_days(numbers, pattern)
    )
    return replace(column, digits=pattern)
