"""Converting Arrow arrays to cells, and editing them without changing their types."""

import datetime
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from conveyor.tables.cells.base import CellFormat, Cells, ColumnBuffer, are_exact_floats, factorized
from conveyor.tables.cells.counts import ValueCounts
from conveyor.tables.schema.formats.dates import DateFormat, to_days
from conveyor.tables.schema.formats.numbers import NumberFormat


@dataclass(frozen=True, eq=False)
class ArrowColumn(ColumnBuffer):
    """A column's cells in an Arrow array. They become Python objects only on demand."""

    array: Any

    def __len__(self) -> int:
        return len(self.array)

    def take(self, rows: np.ndarray | slice) -> "ArrowColumn":
        if isinstance(rows, slice):
            return ArrowColumn(self.array[rows])
        return ArrowColumn(_to_basic_type(self.array).take(rows))

    def tolist(self) -> list[Any]:
        try:
            return list(self.array.to_pylist())
        except (OverflowError, ValueError):  # Python has no year 0 or 10000.
            return [_to_python_or_text(scalar) for scalar in self.array]

    def factorize(self) -> tuple[Sequence[Any], np.ndarray]:
        if pa.types.is_dictionary(self.array.type):
            encoded = pc.dictionary_encode(self.array.indices, null_encoding="encode")
            distinct = _to_basic_type(self.array.dictionary).take(encoded.dictionary)
            # A dictionary may repeat a cell, or hold a gap.
            cells, codes = ArrowColumn(distinct).factorize()
            return cells, codes[encoded.indices.to_numpy()]
        array = _to_basic_type(self.array)
        if pa.types.is_nested(array.type) or array.null_count == len(array):
            return factorized([None if cell is None else repr(cell) for cell in self])
        encoded = pc.dictionary_encode(array, null_encoding="encode")
        return ArrowColumn(encoded.dictionary), encoded.indices.to_numpy().astype(np.intp)

    def plain_values(self, cell_format: CellFormat) -> np.ndarray | None:
        """Convert decimals to floats and dates to days, all at once. Other types give None."""
        if isinstance(cell_format, NumberFormat) and pa.types.is_decimal(self.array.type):
            # A direct cast to float may be wrong in the last bit.
            floats = self.array.cast(pa.string()).cast(pa.float64())
            return np.array(floats.to_numpy(zero_copy_only=False))
        if isinstance(cell_format, DateFormat):
            return _to_days(self.array)
        return None


def to_cells(array: Any) -> Cells:
    """Convert an Arrow array to a NumPy array of floats if that loses nothing, or else wrap it."""
    if not (pa.types.is_floating(array.type) or pa.types.is_integer(array.type)):
        return ArrowColumn(array)
    numbers = np.asarray(array.to_numpy(zero_copy_only=False), float)
    # As floats, long ids that differ could become equal.
    has_64_bit_integers = pa.types.is_integer(array.type) and array.type.bit_width == 64
    if has_64_bit_integers and not are_exact_floats(numbers):
        return ArrowColumn(array)
    return numbers


def record_declared_type(value_counts: ValueCounts, array: Any) -> None:
    """Record in a column's value counts whether its Arrow type is nested or categorical."""
    value_counts.nested = pa.types.is_nested(getattr(array.type, "storage_type", array.type))
    if pa.types.is_dictionary(array.type) and array.type.ordered:
        _, earlier = value_counts.declared or (None, None)
        value_counts.declared = ("ordered", _merge_orders(earlier or [], array.dictionary.to_pylist()))
    elif pa.types.is_dictionary(array.type):
        value_counts.declared = ("category", None)


def _merge_orders(earlier: list[Any], later: list[Any]) -> list[Any]:
    """Two lists of ordered levels as one. A new level comes before the known one that it precedes."""
    merged = list(earlier)
    place = len(merged)
    for level in reversed(later):
        if level in merged:
            place = merged.index(level)
        else:
            merged.insert(place, level)
    return merged


def period_frequency(field: Any) -> str | None:
    """The frequency of a column that pandas wrote from periods, or None for any other."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return field.type.freq
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return None


def start_of_period(ordinal: int, frequency: str) -> datetime.date:
    """A period's first day, or for a period shorter than a day its first moment."""
    import pandas as pd

    period = pd.Period(ordinal=ordinal, freq=frequency)
    is_short = period.end_time - period.start_time < pd.Timedelta(hours=23)
    return period.start_time.to_pydatetime() if is_short else period.start_time.date()


def replace_cells(
    array: Any, rows: np.ndarray, cells: Sequence[Any], codes: np.ndarray | None = None
) -> Any:
    """Return a copy of an Arrow array, of the same type, with new cells in some rows.

    Args:
        rows: in ascending order.
        codes: (len(rows),), each row's index among the cells. None takes the cells in turn.
    """
    codes = np.arange(len(rows)) if codes is None else codes
    if pa.types.is_dictionary(array.type):
        return _replace_in_dictionary_array(array, rows, cells, codes)
    old = _to_basic_type(array)
    new = _to_array(cells, old.type)
    source_index = np.arange(len(array))
    source_index[rows] = len(array) + codes
    return pa.concat_arrays([old, new]).take(source_index).cast(array.type)


def _replace_in_dictionary_array(
    array: Any, rows: np.ndarray, cells: Sequence[Any], codes: np.ndarray
) -> Any:
    """Replace cells of a dictionary array. New levels are added after the existing ones."""
    distinct = dict.fromkeys([*array.dictionary.to_pylist(), *cells])
    levels = [level for level in distinct if level is not None]
    index_by_level = {level: index for index, level in enumerate(levels)}
    new_indices = pa.array(map(index_by_level.get, cells), array.type.index_type).take(codes)

    mask = np.zeros(len(array), bool)
    mask[rows] = True
    indices = pc.replace_with_mask(array.indices, mask, new_indices)
    dictionary = pa.array(levels, array.type.value_type)
    return pa.DictionaryArray.from_arrays(indices, dictionary, ordered=array.type.ordered)


def _to_array(cells: Sequence[Any], arrow_type: Any) -> Any:
    """Build an array of a given type, rounding floats to integers and cutting datetimes to dates."""
    if hasattr(cells, "unit"):
        # It is a pandas index of times.
        if not pa.types.is_temporal(arrow_type):
            raise pa.ArrowTypeError(f"{arrow_type} cannot hold times.")
        return pa.array(cells).cast(arrow_type, safe=False)
    if pa.types.is_floating(arrow_type) or pa.types.is_integer(arrow_type):
        numbers = np.array(cells, float)
        if pa.types.is_integer(arrow_type):
            numbers = numbers.round()
        return pa.array(numbers, from_pandas=True).cast(arrow_type, safe=False)
    if pa.types.is_date(arrow_type):
        dates = [cell.date() if isinstance(cell, datetime.datetime) else cell for cell in cells]
        return pa.array(dates, arrow_type)
    return pa.array(list(cells), arrow_type)


def _to_basic_type(array: Any) -> Any:
    """Convert an extension, dictionary or view array to a type that all of Arrow's functions support."""
    if isinstance(array.type, pa.BaseExtensionType):
        return _to_basic_type(array.storage)
    if pa.types.is_dictionary(array.type):
        return _to_basic_type(array.dictionary).take(array.indices)
    if array.type == pa.string_view():
        return array.cast(pa.large_string())
    if array.type == pa.binary_view():
        return array.cast(pa.large_binary())
    return array


def _to_days(array: Any) -> np.ndarray | None:
    """Convert dates, timestamps or durations by `to_days`, or return None for another type."""
    is_time = pa.types.is_timestamp(array.type) or pa.types.is_duration(array.type)
    if not (is_time or pa.types.is_date(array.type)):
        return None
    return to_days(array.to_numpy(zero_copy_only=False))


def _to_python_or_text(scalar: Any) -> Any:
    try:
        return scalar.as_py()
    except (OverflowError, ValueError):
        return scalar.cast(pa.string()).as_py()
