"""Arrow's arrays as cells, and edits back into them with their types kept."""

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

_A_DAY = {"s": 86_400, "ms": 86_400_000, "us": 86_400_000_000, "ns": 86_400_000_000_000}
_FIRST_DAY, _LAST_DAY = -719_162, 2_932_897


def _plain(array: Any) -> Any:
    """In a type that all of Arrow's functions take."""
    if isinstance(array.type, pa.BaseExtensionType):
        return _plain(array.storage)
    if pa.types.is_dictionary(array.type):
        return _plain(array.dictionary).take(array.indices)
    views = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    return array.cast(views[array.type]) if array.type in views else array


def _days(array: Any) -> np.ndarray | None:
    """Those since 1970, of dates and timestamps."""
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("s"))
    if not pa.types.is_timestamp(array.type):
        return None
    days = np.array(array.cast(pa.int64()).to_numpy(zero_copy_only=False), float) / _A_DAY[array.type.unit]
    return np.where((days >= _FIRST_DAY) & (days < _LAST_DAY), days, np.nan)


@dataclass(frozen=True, eq=False)
class ArrowColumn(ColumnBuffer):
    array: Any

    def __len__(self) -> int:
        return len(self.array)

    def take(self, rows: np.ndarray | slice) -> "ArrowColumn":
        return ArrowColumn(self.array[rows] if isinstance(rows, slice) else _plain(self.array).take(rows))

    def tolist(self) -> list[Any]:
        try:
            return list(self.array.to_pylist())
        except (OverflowError, ValueError):  # Python has no year 0 or 10000.
            return [_python_or_text(cell) for cell in self.array]

    def factorize(self) -> tuple[Sequence[Any], np.ndarray]:
        if pa.types.is_nested((array := _plain(self.array)).type) or array.null_count == len(array):
            return factorized([None if cell is None else repr(cell) for cell in self])
        encoded = pc.dictionary_encode(array, null_encoding="encode")
        return ArrowColumn(encoded.dictionary), encoded.indices.to_numpy().astype(np.intp)

    def plain_values(self, cell_format: CellFormat) -> np.ndarray | None:
        if isinstance(cell_format, NumberFormat) and pa.types.is_decimal(self.array.type):
            # The direct cast may be off in the last bit.
            return np.array(self.array.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False))
        return _days(self.array) if isinstance(cell_format, DateFormat) else None


def _python_or_text(cell: Any) -> Any:
    try:
        return cell.as_py()
    except (OverflowError, ValueError):
        return cell.cast(pa.string()).as_py()


def cells_of(array: Any) -> Cells:
    if pa.types.is_floating(array.type) or pa.types.is_integer(array.type):
        numbers = np.asarray(array.to_numpy(zero_copy_only=False), float)
        # As floats, long ids would run together.
        if (
            pa.types.is_floating(array.type)
            or array.type.bit_width < 64
            or not (np.abs(numbers) >= 2**53).any()
        ):
            return numbers
    return ArrowColumn(array)


def declare(tally: ValueCounts, array: Any) -> None:
    """Tell a tally what the column's type says."""
    tally.nested = pa.types.is_nested(getattr(array.type, "storage_type", array.type))
    if pa.types.is_dictionary(array.type) and array.type.ordered:
        tally.declared = ("ordered", array.dictionary.to_pylist())
    elif pa.types.is_dictionary(array.type):
        tally.declared = ("category", None)


def edited(array: Any, rows: np.ndarray, cells: Sequence[Any]) -> Any:
    """A copy of the same type, with new cells in these rows, which are in rising order."""
    kind, mask = array.type, np.zeros(len(array), bool)
    mask[rows] = True
    if pa.types.is_dictionary(kind):
        levels = [own for own in dict.fromkeys([*array.dictionary.to_pylist(), *cells]) if own is not None]
        places = pa.array(map({level: k for k, level in enumerate(levels)}.get, cells), kind.index_type)
        indices = pc.replace_with_mask(array.indices, mask, places)
        return pa.DictionaryArray.from_arrays(
            indices, pa.array(levels, kind.value_type), ordered=kind.ordered
        )
    plain = _plain(array)
    if pa.types.is_floating(plain.type) or pa.types.is_integer(plain.type):
        numbers = np.array(cells, float)
        new = pa.array(
            numbers.round() if pa.types.is_integer(plain.type) else numbers, from_pandas=True
        ).cast(plain.type, safe=False)
    elif pa.types.is_date(plain.type):
        new = pa.array(
            [own.date() if isinstance(own, datetime.datetime) else own for own in cells], plain.type
        )
    else:
        new = pa.array([*cells], plain.type)
    order = np.arange(len(array))
    order[rows] = len(array) + np.arange(len(rows))
    return pa.concat_arrays([plain, new]).take(order).cast(kind)
