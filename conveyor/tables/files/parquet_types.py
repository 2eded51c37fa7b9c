"""Choosing the Arrow type of each column when a table of another format is written as Parquet."""

import contextlib
import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np

from conveyor.extras import require
from conveyor.model.types import Integer
from conveyor.tables.cells.base import MAX_EXACT_INTEGER, Cells, as_list, as_text
from conveyor.tables.files.base import Heading


def to_arrow_array(cells: Cells, heading: Heading) -> Any:
    """Convert cells to an Arrow array of the type that they share, or else to one of strings."""
    pyarrow = require("pyarrow", "files")
    if isinstance(cells, np.ndarray):
        array = pyarrow.array(cells, from_pandas=True)
        if isinstance(heading.type, Integer) and _are_exact_integers(cells):
            return array.cast("int64")
        return array
    if hasattr(cells, "array"):  # An `ArrowColumn`, whose module cannot be imported without pyarrow.
        return cells.array
    values = [None if cell == "" else cell for cell in as_list(cells)]
    # Arrow would silently convert a number among dates to a date, and True among numbers to a number.
    if _have_one_type(values):
        with contextlib.suppress(pyarrow.ArrowException, OverflowError, UnicodeError):
            return pyarrow.array(values)
    return _to_string_array(values)


def common_type(arrow_types: Iterable[Any]) -> Any:
    """The Arrow type that all of these can be promoted to. It is string if there is none, or only null."""
    pyarrow = require("pyarrow", "files")
    try:
        schemas = [pyarrow.schema([("", arrow_type)]) for arrow_type in arrow_types]
        (promoted,) = pyarrow.unify_schemas(schemas, promote_options="permissive").types
    except pyarrow.ArrowException:
        return pyarrow.string()
    return pyarrow.string() if promoted == pyarrow.null() else promoted


def cast_array(array: Any, arrow_type: Any) -> Any:
    """Cast an Arrow array. Strings are formatted by `as_text`, as in the other file formats."""
    if arrow_type == "string" and array.type != arrow_type:
        return _to_string_array(array.to_pylist())
    return array.cast(arrow_type, safe=False)


def _are_exact_integers(numbers: np.ndarray) -> bool:
    """Whether the floats, apart from NaN, are whole and small enough not to have been rounded."""
    is_whole = np.array_equal(numbers, numbers.round(), equal_nan=True)
    return is_whole and not (np.abs(numbers) > MAX_EXACT_INTEGER).any()


def _have_one_type(values: list[Any]) -> bool:
    """Whether the values, apart from None, have at most one type. Integers among floats count as floats."""
    types = {
        datetime.datetime if issubclass(value_type, datetime.datetime) else value_type
        for value_type in set(map(type, values))
    }
    types.discard(type(None))
    if float in types:
        types.discard(int)
    return len(types) <= 1


def _to_string_array(cells: list[Any]) -> Any:
    """An Arrow array of the cells' text, with null for a gap."""
    texts = (None if cell is None else as_text(cell) for cell in cells)
    return require("pyarrow", "files").array(texts, "string")
