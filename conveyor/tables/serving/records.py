"""Filling one record at a time, in plain Python, since a row has too few cells for arrays to pay."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from conveyor.exceptions import ArgumentTypeError, DataError, OptionError
from conveyor.model.steps import is_censored
from conveyor.runtime import dispatch
from conveyor.runtime.prepack_cache import VersionStamp
from conveyor.tables.cells.base import find_column, quoted
from conveyor.tables.frames.columns import to_hashable
from conveyor.tables.imputation.cautions import warn_of_extrapolation
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.parsing import parse
from conveyor.tables.rules.kinds.products import solve_products
from conveyor.tables.schema.encoder import Field
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.formats.levels import LevelFormat
from conveyor.tables.schema.formats.numbers import NumberFormat, writes_floats
from conveyor.tables.schema.groups import label_hashes
from conveyor.tables.schema.values import Values
from conveyor.tables.serving.rounding import roundings_of
from conveyor.tables.serving.screening import check_for

_NO_CONTEXT = dispatch.ArrayContext()
_PLAIN_TYPES = (str, bool, int, float)


class RecordFiller:
    """Gives the fills of `TableModel.fill`, with all that does not depend on the record prepared once.

    A record that needs more than the model's kernel and a rounding for each cell is handed to that method.
    Calls share no memory that they write to, so threads may make them at once.

    Args:
        labels: the keys of all the table's columns.
        indicators: the key of each field's indicator, for those that have one.
    """

    def __init__(self, model: TableModel, labels: list[Any], indicators: dict[int, Any]) -> None:
        self.model = model
        self.stamp = VersionStamp(model.calculator)
        encoder = model.encoder
        self._blank = dict.fromkeys(labels)
        if len(self._blank) < len(labels):
            raise DataError("A record cannot hold two columns of one name. Rename them, and fit again.")
        self._indicators = indicators
        self._keys = [labels[field.position] for field in encoder.fields]
        self._readers = [_reader(field, encoder.gaps) for field in encoder.fields]
        self._writers = [*map(_writer, encoder.fields)]
        self._roundings = roundings_of(model)
        # The last comes first, so that expanding a field does not move those that are still to come.
        self._one_hot_widths = [
            (j, field.column.width) for j, field in enumerate(encoder.fields) if field.column.is_one_hot
        ][::-1]
        self._product_fields = frozenset(j for rule in model.products for j in rule.members)
        self._coupled_fields = model.coupled_fields()
        rules = [rule for rule in model.rules if not rule.is_kept_by_calculator]
        self._checks = [(frozenset(rule.fields), check_for(rule, encoder.fields)) for rule in rules]
        self._label_keys = {name: labels[position] for name, position in encoder.label_positions.items()}
        self._far_ends = model.fit_range.far_ends(n_rows=1).T.tolist()

        self._kernel = None
        has_angle = any(field.column.kind == "angle" for field in encoder.fields)
        if not (model.is_panel or is_censored(model.calculator) or has_angle):
            with torch.no_grad():
                self._kernel = dispatch.prepacked_for(model.calculator, model.calculator.columns.centre)

    def __call__(self, record: Mapping[Any, Any]) -> dict[Any, Any]:
        if not isinstance(record, dict | Mapping):
            raise ArgumentTypeError(
                f"fill_record takes one dict, not {type(record).__name__}. Give a table to transform."
            )
        result = {**self._blank, **record}
        if len(result) > len(self._blank):
            self._refuse_unknown_keys(record)
        fills = self._fill_in_kernel(result)
        if fills is None:
            fills = self._fill_as_table(result)
        for j, value in fills.items():
            result[self._keys[j]] = None if math.isnan(value) else self._writers[j](value)
        for j, key in self._indicators.items():
            result[key] = j in fills
        return result

    def _fill_in_kernel(self, cells: dict[Any, Any]) -> dict[int, float] | None:
        """The value of each gap by its field, or None if the record needs the general way."""
        values = self._read(cells)
        if values is None:
            return None
        gaps = [j for j, value in enumerate(values) if value != value]
        solved = {} if self._product_fields.isdisjoint(gaps) else self._solve_products(values)
        fills = self._estimate(_completed(values, solved), [j for j in gaps if j not in solved])
        if fills is None:
            return None
        fills |= solved
        checks = [check for fields, check in self._checks if not fields.isdisjoint(gaps)]
        completed = _completed(values, fills) if checks else values
        if all(check(completed, fills) for check in checks):
            return fills
        return self._keep_rules(cells, values, fills)

    def _read(self, cells: dict[Any, Any]) -> list[float] | None:
        """Each field's value, or None if a cell is not plain, or lies far beyond the fit."""
        values = []
        for key, read, (low, high) in zip(self._keys, self._readers, self._far_ends, strict=True):
            value = read(cells[key])
            if value is None or value < low or value > high:
                return None
            values.append(value)
        return values

    def _solve_products(self, values: list[float]) -> dict[int, float]:
        known = np.array([values], float)
        rows = Values(known, np.isnan(known))
        solved = solve_products(self.model.products, rows, self.model.domain_of)
        return {j: solved.values.item(j) for j in np.flatnonzero(rows.gaps & ~solved.gaps).tolist()}

    def _estimate(self, values: list[float], gaps: list[int]) -> dict[int, float] | None:
        """The model's rounded fills, or None if its kernel cannot give them."""
        if self._kernel is None:
            return None
        if not gaps and math.isfinite(sum(values)):
            return {}
        x = np.array([self._to_numbers(values)], float)
        filled = np.empty_like(x)
        if not self._kernel.fill(x, _NO_CONTEXT, filled):
            return None
        (numbers,) = filled.tolist()
        spans = self.model.encoder.spans
        fills = {}
        for j in gaps:
            estimates = numbers[spans[j]]
            is_one_hot = len(estimates) > 1
            fills[j] = estimates.index(max(estimates)) if is_one_hot else self._roundings[j](estimates[0])
        for j in self._coupled_fields.intersection(gaps):
            # The row's other fills must make up for what rounding has changed.
            if not math.isclose(fills[j], numbers[spans[j].start], abs_tol=1e-9):
                return None
        return fills

    def _to_numbers(self, values: list[float]) -> list[float]:
        """The model's N numbers, in which a one-hot encoded field has one for each level."""
        numbers = values.copy()
        for j, width in self._one_hot_widths:
            if values[j] == values[j]:
                indicators = [0.0] * width
                indicators[int(values[j])] = 1.0
            else:
                indicators = [math.nan] * width
            numbers[j : j + 1] = indicators
        return numbers

    def _keep_rules(
        self, cells: dict[Any, Any], values: list[float], fills: dict[int, float]
    ) -> dict[int, float]:
        model = self.model
        labels = {
            name: label_hashes(_as_column(cells[key]), model.encoder.gaps)
            for name, key in self._label_keys.items()
        }
        known = np.array([values], float)
        estimates = np.array([_completed([math.nan] * len(values), fills)], float)
        (kept,) = model.keep_rules(Values(known, np.isnan(known), labels=labels), estimates).tolist()
        return {j: kept[j] for j in fills}

    def _fill_as_table(self, cells: dict[Any, Any]) -> dict[int, float]:
        for key, cell in cells.items():
            if isinstance(cell, float | np.floating) and math.isinf(cell):
                raise DataError(
                    f"There is an infinity in {quoted(key)}. "
                    "Replace it by a finite value, or by None to have it filled."
                )
        rows = parse(self.model.encoder, [*map(_as_column, cells.values())])
        warn_of_extrapolation(self.model, rows)
        (fills,) = self.model.fill(rows).tolist()
        return {j: fills[j] for j in np.flatnonzero(rows.gaps).tolist()}

    def _refuse_unknown_keys(self, record: Mapping[Any, Any]) -> None:
        key = next(key for key in record if key not in self._blank)
        labels = [*self._blank]
        try:
            position = find_column(str(key), [*map(str, labels)])
        except OptionError as error:
            raise DataError(str(error)) from None
        raise DataError(f"There is no column {key!r}. Did you mean {labels[position]!r}?")


def _completed(values: list[float], fills: dict[int, float]) -> list[float]:
    completed = values.copy()
    for j, value in fills.items():
        completed[j] = value
    return completed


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
    if field.column.kind == "integer" or (field.column.kind == "angle" and field.column.places == 0):
        # Between close detection limits, a fill may have to be a fraction.
        return lambda value: int(value) if value % 1 == 0 else value
    return float
