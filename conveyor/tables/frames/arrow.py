"""Converting Arrow arrays to cells, and editing them without changing their types."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from conveyor.tables.cells.base import CellFormat, Cells, ColumnBuffer, ValueCounts, factorized
from conveyor.tables.schema.formats.dates import DateFormat
from conveyor.tables.schema.formats.numbers import NumberFormat

_UNITS_PER_DAY = {"s": 86_400, "ms": 86_400_000, "us": 86_400_000_000, "ns": 86_400_000_000_000}
# Python's dates lie between these days, which are counted from 1970-01-01.
_START_OF_YEAR_1 = -719_162
_START_OF_YEAR_10000 = 2_932_897
_MAX_EXACT_INTEGER = 2**53  # A float64 holds every integer up to this one.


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
    if has_64_bit_integers and (np.abs(numbers) >= _MAX_EXACT_INTEGER).any():
        return ArrowColumn(array)
    return numbers


def record_declared_type(value_counts: ValueCounts, array: Any) -> None:
    """Record in a column's value counts whether its Arrow type is nested or categorical."""
    value_counts.nested = pa.types.is_nested(getattr(array.type, "storage_type", array.type))
    if pa.types.is_dictionary(array.type) and array.type.ordered:
        value_counts.declared = ("ordered", array.dictionary.to_pylist())
    elif pa.types.is_dictionary(array.type):
        value_counts.declared = ("category", None)


def replace_cells(array: Any, rows: np.ndarray, cells: Sequence[Any]) -> Any:
    """Return a copy of an Arrow array, of the same type, with new cells in some rows.

    Args:
        rows: (len(cells),), in ascending order.
    """
    if pa.types.is_dictionary(array.type):
        return _replace_in_dictionary_array(array, rows, cells)
    old = _to_basic_type(array)
    new = _to_array(cells, old.type)
    source_index = np.arange(len(array))
    source_index[rows] = len(array) + np.arange(len(rows))
    return pa.concat_arrays([old, new]).take(source_index).cast(array.type)


def _replace_in_dictionary_array(array: Any, rows: np.ndarray, cells: Sequence[Any]) -> Any:
    """Replace cells of a dictionary array. New levels are added after the existing ones."""
    distinct = dict.fromkeys([*array.dictionary.to_pylist(), *cells])
    levels = [level for level in distinct if level is not None]
    index_by_level = {level: index for index, level in enumerate(levels)}
    new_indices = pa.array(map(index_by_level.get, cells), array.type.index_type)

    mask = np.zeros(len(array), bool)
    mask[rows] = True
    indices = pc.replace_with_mask(array.indices, mask, new_indices)
    dictionary = pa.array(levels, array.type.value_type)
    return pa.DictionaryArray.from_arrays(indices, dictionary, ordered=array.type.ordered)


def _to_array(cells: Sequence[Any], arrow_type: Any) -> Any:
    """Build an array of a given type, rounding floats to integers and cutting datetimes to dates."""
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
    """Convert dates or timestamps to days since 1970, or return None for another type.

    A gap becomes NaN, as does a day that Python's dates cannot hold.
    """
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("s"))
    if not pa.types.is_timestamp(array.type):
        return None
    ticks = np.array(array.cast(pa.int64()).to_numpy(zero_copy_only=False), float)
    days = ticks / _UNITS_PER_DAY[array.type.unit]
    return np.where((days >= _START_OF_YEAR_1) & (days < _START_OF_YEAR_10000), days, np.nan)


def _to_python_or_text(scalar: Any) -> Any:
    try:
        return scalar.as_py()
    except (OverflowError, ValueError):
        return scalar.cast(pa.string()).as_py()
