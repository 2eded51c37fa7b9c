"""The layout of a model that was saved without an imputer: by the command, a run or `conveyor.save`.

Such a model knows its columns' types, but not how a frame holds them. A date that was text in the fit's
file may be a timestamp there. So each table's cells are written in that table's own way.
"""

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conveyor.model.calculator import Calculator
from conveyor.model.column import Column
from conveyor.model.schema import Conventions, TableSchema
from conveyor.model.types import Date, Levels
from conveyor.tables.cells.base import GAP_MARKERS, CellFormat, distinct_names, fold
from conveyor.tables.cells.counts import ValueCounts
from conveyor.tables.frames import frames
from conveyor.tables.frames.layout import Layout, NameCheck, as_array
from conveyor.tables.frames.split import SplitTable
from conveyor.tables.imputation.matching import match_columns, with_fitted_keys
from conveyor.tables.schema.encoder import Field, Keys, TableEncoder
from conveyor.tables.schema.formats.dates import DateFormat, find_formats
from conveyor.tables.schema.formats.digits import CLOCK, DigitFormat
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.formats.levels import LevelFormat
from conveyor.tables.schema.formats.numbers import NumberFormat, read_number
from conveyor.tables.schema.inference import find_label_positions, infer_schema
from conveyor.tables.schema.read_options import ReadOptions


@dataclass(frozen=True)
class AdoptedLayout(Layout):
    """Finds a model's columns in a table by their names, as the command does.

    Its `encoder` has plain formats, for records and for columns that hold only gaps.
    """

    schema: TableSchema

    @classmethod
    def of_model(cls, calculator: Calculator) -> "AdoptedLayout":
        schema = TableSchema.of(calculator)
        columns = schema.columns
        fields = [
            Field(column, position, _plain_format(column, schema.conventions))
            for position, column in enumerate(columns)
            if column.width
        ]
        keys = None
        if schema.keys is not None:
            groups, time = schema.keys
            time_field = None
            if time is not None:
                time_field = Field(columns[time], time, _plain_format(columns[time], schema.conventions))
            keys = Keys(groups, time_field)
        labels = find_label_positions(columns, range(len(columns)), schema.conventions)
        encoder = TableEncoder(
            columns,
            fields,
            _gap_markers(schema),
            False,
            [],
            schema.conventions,
            keys,
            label_positions=labels,
        )
        names = [column.name for column in columns]
        return cls(encoder, names, names, [None] * len(fields), True, frozenset(), schema)

    def for_calculator(self, calculator: Calculator, encoder: TableEncoder) -> Layout:
        return self.of_model(calculator)

    def split(self, X: Any, check_names: NameCheck) -> tuple[SplitTable, TableEncoder]:
        is_frame = frames.is_frame(X)
        native = X if is_frame else as_array(X)
        known_names = [column.name for column in self.schema.columns]
        table = SplitTable(native, distinct_names(frames.column_names(native)), known_names)
        names = table.names
        schema = self.schema
        positions = match_columns(schema.columns, names, is_named=is_frame, remarks=[])
        table.refuse_infinity(position for position in positions if position is not None)
        value_counts = frames.count_values(table)
        inferred = infer_schema(
            value_counts,
            with_fitted_keys(ReadOptions(), schema.keys, schema.columns, positions),
            in_file=False,
            model=(schema.columns, positions, schema.conventions),
        )
        fields = [
            _completed(field, plain.cell_format, value_counts[field.position])
            for field, plain in zip(inferred.fields, self.encoder.fields, strict=True)
        ]
        return table, replace(inferred, fields=fields, gaps=self.encoder.gaps)


def _completed(field: Field, plain_format: CellFormat, value_counts: ValueCounts) -> Field:
    """A field whose format does not depend on which of its values this table happens to show."""
    known_cells = (cell for cell in value_counts.counts if cell is not None)
    first_cell = next(known_cells, None)
    if first_cell is None:
        return field._replace(cell_format=plain_format)
    column = field.column
    if isinstance(column.type, Levels) and isinstance(first_cell, float):
        # A file's levels are text, also where they are numerals.
        numbers = [read_number(level, ".") for level in column.levels]
        if not np.isnan(numbers).any():
            return field._replace(cell_format=LevelFormat(numbers, {}, boolean=False))
    return field


def _plain_format(column: Column, conventions: Conventions) -> CellFormat:
    """Floats for numbers, and the fit's own text for levels and dates."""
    if isinstance(column.type, Levels):
        return LevelFormat.of_column(column)
    if not isinstance(column.type, Date):
        return NumberFormat(conventions.get("decimal") or ".", native=float, unit=column.unit)
    if column.digits == CLOCK or (column.digits and not column.example):
        return DigitFormat.from_cells(column.digits, [column.example] if column.example else [])
    if not column.example:
        return DateFormat(("%Y-%m-%d",), datetime.datetime.min)
    cells = [column.example]
    return DateFormat.from_cells(cells, find_formats(cells), conventions.get("date_order") or "mdy")


def _gap_markers(schema: TableSchema) -> GapMarkers:
    """The markers of a file, but for those that were levels or values in the fit's table."""
    levels = (level for column in schema.columns for level in column.levels)
    values = {*map(fold, levels), *map(fold, schema.conventions.get("not_missing", []))}
    markers = [*(GAP_MARKERS - values), *schema.conventions.get("missing", [])]
    return GapMarkers(markers, exact=False, by_column=schema.conventions.get("missing_by_column"))
