"""A data frame's columns as cells. Only their distinct cells ever become Python objects."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from conveyor.exceptions import DataError
from conveyor.tables.cells.base import CellFormat, Cells, ColumnBuffer, are_exact_floats, factorized
from conveyor.tables.schema.formats.dates import DateFormat, to_days


def pandas_cells(array: Any) -> Cells:
    """The cells of a pandas array: floats if that loses nothing, and else a buffer."""
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype) and len(array) == 1:
        # One cell is quicker to look up than all the levels are to convert.
        code = array.codes.item()
        return [None if code < 0 else to_hashable(dtype.categories.array[code])]
    if isinstance(dtype, pd.CategoricalDtype):
        return CodedColumn(_to_objects(dtype.categories.array), array.codes)
    if isinstance(dtype, pd.SparseDtype):
        return pandas_cells(pd.Series(array).sparse.to_dense().array)
    if dtype.kind == "c":
        raise DataError("Complex data not supported. Give each part a column of its own.")
    if isinstance(dtype, pd.ArrowDtype):
        from conveyor.tables.frames import arrow

        return arrow.to_cells(array.__arrow_array__().combine_chunks())
    if dtype.kind in "iuf":
        is_numpy = isinstance(array, pd.arrays.NumpyExtensionArray)
        numbers = np.asarray(array, float) if is_numpy else array.to_numpy(float, na_value=np.nan)
        if dtype.kind == "f" or are_exact_floats(numbers):
            return numbers
    return PandasColumn(array)


def narwhals_cells(series: nw.Series[Any]) -> Cells:
    """The cells of a column of polars, Arrow or another library that narwhals wraps."""
    if series.implementation.is_pyarrow():
        from conveyor.tables.frames import arrow

        return arrow.to_cells(series.to_native().combine_chunks())
    if series.dtype.is_float() or series.dtype.is_integer():
        # NumPy has no integers of 128 bits.
        is_too_wide = series.dtype in (nw.Int128, nw.UInt128)
        numbers = np.array((series.cast(nw.Float64) if is_too_wide else series).to_numpy(), float)
        if series.dtype.is_float() or are_exact_floats(numbers):
            return numbers
    return NarwhalsColumn(series)


@dataclass(frozen=True, eq=False)
class CodedColumn(ColumnBuffer):
    """Cells as indices into a list of levels, with -1 for a gap."""

    levels: list[Any]
    codes: np.ndarray

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, rows: np.ndarray | slice) -> "CodedColumn":
        return CodedColumn(self.levels, self.codes[rows])

    def tolist(self) -> list[Any]:
        return [None if code < 0 else self.levels[code] for code in self.codes.tolist()]

    def factorize(self) -> tuple[Sequence[Any], np.ndarray]:
        codes, distinct = pd.factorize(self.codes)
        return CodedColumn(self.levels, distinct), codes

    def plain_values(self, cell_format: CellFormat) -> None:
        return None


@dataclass(frozen=True, eq=False)
class PandasColumn(ColumnBuffer):
    """Cells in a pandas array of text, dates, booleans or objects."""

    array: Any

    def __len__(self) -> int:
        return len(self.array)

    def take(self, rows: np.ndarray | slice) -> "PandasColumn":
        return PandasColumn(self.array[rows])

    def tolist(self) -> list[Any]:
        return _to_objects(self.array)

    def factorize(self) -> tuple[Sequence[Any], np.ndarray]:
        if not isinstance(self.array, pd.arrays.NumpyExtensionArray) and len(self) > 1:
            codes, distinct = self.array.factorize(use_na_sentinel=False)
            return PandasColumn(distinct), codes
        # These are objects already. pandas would compare strings only up to a null character.
        try:
            cells, codes = factorized(self.array.to_numpy(object, na_value=None).tolist())
        except TypeError:
            return factorized(self.tolist())
        return [*map(to_hashable, cells)], codes

    def plain_values(self, cell_format: CellFormat) -> np.ndarray | None:
        if not isinstance(cell_format, DateFormat) or self.array.dtype.kind not in "mM":
            return None
        # The cast gives UTC for a column with a time zone.
        return to_days(self.array.to_numpy(f"{self.array.dtype.kind}8[{self.array.unit}]"))


@dataclass(frozen=True, eq=False)
class NarwhalsColumn(ColumnBuffer):
    """Cells in a narwhals series of anything but floats."""

    series: nw.Series[Any]

    def __len__(self) -> int:
        return len(self.series)

    def take(self, rows: np.ndarray | slice) -> "NarwhalsColumn":
        return NarwhalsColumn(self.series[rows])

    def tolist(self) -> list[Any]:
        return [to_hashable(cell) for cell in self.series.to_list()]

    def factorize(self) -> tuple[Sequence[Any], np.ndarray]:
        dtype = self.series.dtype
        # Older versions of polars cannot join on numbers of 128 bits.
        if len(self) <= 1 or dtype.is_nested() or dtype in (nw.Object, nw.Unknown, nw.Decimal, nw.Int128):
            return factorized(self.tolist())
        is_categorical = dtype in (nw.Categorical, nw.Enum)
        series = self.series.cast(nw.String) if is_categorical else self.series
        left = series.alias("cell").to_frame().with_row_index("row")
        distinct = series.unique(maintain_order=True).alias("cell")
        joined = left.join(distinct.to_frame().with_row_index("code"), on="cell", how="left")
        # A join matches no gaps.
        gap_code = int(distinct.is_null().to_numpy().argmax())
        codes = np.empty(len(self), np.intp)
        codes[joined["row"].to_numpy()] = joined["code"].fill_null(gap_code).to_numpy()
        return NarwhalsColumn(distinct), codes

    def plain_values(self, cell_format: CellFormat) -> np.ndarray | None:
        dtype = self.series.dtype
        if not isinstance(cell_format, DateFormat) or dtype not in (nw.Date, nw.Datetime, nw.Duration):
            return None
        return to_days(self.series.to_numpy())


def _to_objects(array: Any) -> list[Any]:
    """A pandas array's cells as hashable Python objects, with None for a gap."""
    objects = array.to_numpy(object, na_value=None).tolist()
    return objects if isinstance(array.dtype, pd.StringDtype) else [*map(to_hashable, objects)]


def to_hashable(value: Any) -> Any:
    """Convert a NumPy scalar to a Python one, and an unhashable value such as a list to its `repr`."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, np.number | np.bool_):
        return value.item()
    return value if isinstance(value, Hashable) else repr(value)
