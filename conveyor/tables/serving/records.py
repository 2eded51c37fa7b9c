"""Filling one record: a dict of plain values, as a service gets it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from conveyor.exceptions import ArgumentTypeError, DataError, OptionError
from conveyor.tables.cells.base import find_column, quoted
from conveyor.tables.frames.columns import to_hashable
from conveyor.tables.imputation.cautions import warn_of_extrapolation, warn_of_rules
from conveyor.tables.imputation.parsing import parse
from conveyor.tables.schema.encoder import Field
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.formats.levels import LevelFormat
from conveyor.tables.schema.formats.numbers import NumberFormat, writes_floats
from conveyor.tables.schema.groups import label_hashes
from conveyor.tables.schema.zones import check_zone
from conveyor.tables.serving.single_row import Fills, RowFiller

_PLAIN_TYPES = (str, bool, int, float)


class RecordFiller:
    """Reads a record's cells, fills it by a `RowFiller`, and writes the fills as cells.

    A record that needs more than that is filled as a table of one row.

    Args:
        labels: the keys of all the table's columns.
        indicators: the key of each field's indicator, for those that have one.
    """

    def __init__(self, row_filler: RowFiller, labels: list[Any], indicators: dict[int, Any]) -> None:
        self.row_filler = row_filler
        self.model = row_filler.model
        encoder = self.model.encoder
        self._blank = dict.fromkeys(labels)
        if len(self._blank) < len(labels):
            raise DataError("A record cannot hold two columns of one name. Rename them, and fit again.")
        self._indicators = indicators
        self._keys = [labels[field.position] for field in encoder.fields]
        self._readers = [_reader(field, encoder.gaps.of(field.column.name)) for field in encoder.fields]
        self._writers = [*map(_writer, encoder.fields)]
        self._label_keys = {name: labels[position] for name, position in encoder.label_positions.items()}
        self._far_ends = self.model.fit_range.far_ends(n_rows=1).T.tolist()
        # Looking it up compares all the model's bytes, which takes as long as a fill.
        self._kernel = row_filler.kernel()

    def __call__(self, record: Mapping[Any, Any]) -> dict[Any, Any]:
        if not isinstance(record, dict | Mapping):
            raise ArgumentTypeError(
                f"fill_record takes one dict, not {type(record).__name__}. Give a table to transform."
            )
        result = {**self._blank, **record}
        if len(result) > len(self._blank):
            self._refuse_unknown_keys(record)
        encoder = self.model.encoder
        for j in encoder.date_fields:
            field = encoder.fields[j]
            if not _is_gap(result[self._keys[j]]):
                check_zone(field.column.name, result[self._keys[j]], encoder.conventions, [field])
        fills = self._fill_in_kernel(result)
        if fills is None:
            fills = self._fill_as_table(result)
        for j, value in fills.items():
            result[self._keys[j]] = None if math.isnan(value) else self._writers[j](value)
        for j, key in self._indicators.items():
            result[key] = j in fills
        return result

    def _fill_in_kernel(self, cells: dict[Any, Any]) -> Fills | None:
        """The record's fills, or None if it needs the general way."""
        values = self._read(cells)
        if values is None or self._kernel is None:
            return None
        return self.row_filler.fill(self._kernel, values, lambda: self._labels(cells), warn_of_rules)

    def _read(self, cells: dict[Any, Any]) -> list[float] | None:
        """Each field's value, or None if a cell is not plain, or lies far beyond the fit."""
        values = []
        for key, read, (low, high) in zip(self._keys, self._readers, self._far_ends, strict=True):
            value = read(cells[key])
            if value is None or value < low or value > high:
                return None
            values.append(value)
        return values

    def _labels(self, cells: dict[Any, Any]) -> dict[str, np.ndarray]:
        markers = self.model.encoder.gaps
        return {
            name: label_hashes(_as_column(cells[key]), markers.of(name))
            for name, key in self._label_keys.items()
        }

    def _fill_as_table(self, cells: dict[Any, Any]) -> Fills:
        for key, cell in cells.items():
            if isinstance(cell, float | np.floating) and math.isinf(cell):
                raise DataError(
                    f"There is an infinity in {quoted(key)}. "
                    "Replace it by a finite value, or by None to have it filled."
                )
        rows = parse(self.model.encoder, [*map(_as_column, cells.values())], [*map(str, cells)])
        warn_of_extrapolation(self.model, rows)
        filled = self.model.fill(rows)
        warn_of_rules(self.model, rows, filled)
        (fills,) = filled.tolist()
        return {j: fills[j] for j in np.flatnonzero(rows.gaps).tolist()}

    def _refuse_unknown_keys(self, record: Mapping[Any, Any]) -> None:
        key = next(key for key in record if key not in self._blank)
        labels = [*self._blank]
        try:
            position = find_column(str(key), [*map(str, labels)])
        except OptionError as error:
            raise DataError(str(error)) from None
        raise DataError(f"There is no column {key!r}. Did you mean {labels[position]!r}?")


def _is_gap(cell: Any) -> bool:
    return cell is None or pd.isna(cell) is True


def _as_column(cell: Any) -> list[Any]:
    return [None if _is_gap(cell) else to_hashable(cell)]


def _reader(field: Field, markers: GapMarkers) -> Callable[[Any], float | None]:
    """A parser of one cell. It gives NaN for a gap, and None for a gap marker or an unreadable cell."""
    cell_format = field.cell_format
    is_numeric = isinstance(cell_format, NumberFormat)

    def read_any(cell: Any) -> float | None:
        if _is_gap(cell):
            return math.nan
        cells = [to_hashable(cell)]
        values = cell_format.read(cells)
        if np.isnan(values[0]) or markers.is_gap(cells, values if is_numeric else None)[0]:
            return None
        return float(values[0])

    if isinstance(cell_format, LevelFormat):
        indices = {cell: read_any(cell) for cell in (*cell_format.exact, *cell_format.cells)}
        return lambda cell: (
            indices[cell] if type(cell) in _PLAIN_TYPES and cell in indices else read_any(cell)
        )
    if is_numeric:
        sentinels = frozenset(markers.sentinels)
        return lambda cell: cell if type(cell) in (float, int) and cell not in sentinels else read_any(cell)
    return read_any


def _writer(field: Field) -> Callable[[float], Any]:
    """What makes a plain Python cell of one value."""
    cell_format = field.cell_format
    if isinstance(cell_format, LevelFormat):
        return lambda index: cell_format.cells[int(index)]
    if not writes_floats(cell_format):
        return lambda value: cell_format.write(np.array([value]))[0]
    if field.column.type.lattice(rounded=False).spacing == 1:
        # Between close detection limits, a fill may have to be a fraction.
        return lambda value: int(value) if value % 1 == 0 else value
    return float
