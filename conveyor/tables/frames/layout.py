"""What an imputer knows of the columns that it is given: their labels, their dtypes and their encoder."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.utils import check_array

from conveyor.exceptions import DataError
from conveyor.model.calculator import Calculator
from conveyor.model.types import Ignored
from conveyor.tables.cells.base import distinct_names, listed, quoted
from conveyor.tables.frames import frames
from conveyor.tables.frames.dates import with_dates_as_in
from conveyor.tables.frames.split import SplitTable
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.formats.numbers import writes_floats

NameCheck = Callable[[Any], Any]
"""scikit-learn's look at a table's column names, which remembers them in a fit and checks them later."""

Dtype = str | tuple[list[Any], bool] | None
"""The name of a pandas dtype, or a categorical's levels and whether they are ordered. None is unknown."""


@dataclass(frozen=True)
class Layout:
    """The columns of the table that an imputer was fitted on. Later tables must have the same.

    Attributes:
        names: all the columns' labels, as strings.
        labels: the same as the table had them.
        dtypes: one for each field.
        is_frame: an imputer that was fitted on an array gives arrays.
        numeric_positions: those of the columns that held numbers, as an id may.
        index_names: those of the levels of a frame's index that are the group or the time. The encoder
            has them after the columns.
        finds_by_name: whether a later table may have another order, and further columns. scikit-learn asks
            that an imputer refuse those, so only a loaded one takes them.
    """

    encoder: TableEncoder
    names: list[str]
    labels: list[Any]
    dtypes: list[Dtype]
    is_frame: bool
    numeric_positions: frozenset[int]
    index_names: tuple[str, ...] = dataclass_field(default=(), kw_only=True)
    finds_by_name: bool = dataclass_field(default=False, kw_only=True)

    @classmethod
    def of(cls, table: SplitTable, encoder: TableEncoder) -> "Layout":
        native = table.native
        names = table.names
        numeric = frozenset(j for j, cells in enumerate(table.cells) if isinstance(cells, np.ndarray))
        if not isinstance(native, pd.DataFrame):
            return cls(
                encoder, names, names, [None] * len(encoder.fields), frames.is_frame(native), numeric
            )
        n_columns = native.shape[1]
        all_dtypes = [*native.dtypes.tolist(), *(level.dtype for level in table.columns[n_columns:])]
        dtypes = [_describe_dtype(all_dtypes[field.position]) for field in encoder.fields]
        labels = native.columns.tolist()
        return cls(
            encoder, names[:n_columns], labels, dtypes, True, numeric, index_names=tuple(names[n_columns:])
        )

    @classmethod
    def of_former_pickle(
        cls, encoder: TableEncoder, names: list[str], is_frame: bool, has_string_labels: bool
    ) -> "Layout":
        """The layout from the pickle of a format 1 or 2 imputer, which has no labels or dtypes."""
        is_numbered = not has_string_labels and all(map(str.isdecimal, names))
        labels = [*map(int, names)] if is_numbered else names
        return cls(encoder, names, labels, [None] * len(encoder.fields), is_frame, frozenset())

    @property
    def record_keys(self) -> list[Any]:
        """The labels of all the encoder's columns."""
        return [*self.labels, *self.index_names]

    def indicator_names(self, fields: list[int], names: Any) -> list[str]:
        """The names of the columns that mark these fields' gaps, in a table with these column names."""
        names = [*names, *self.index_names]
        return [f"missingindicator_{names[self.encoder.fields[j].position]}" for j in fields]

    def indicator_labels(self, fields: list[int]) -> list[Any]:
        """Those names, or further numbers beside numbered columns, since scikit-learn refuses a mixture."""
        if all(isinstance(label, int) for label in self.labels):
            return [max(self.labels) + 1 + k for k in range(len(fields))]
        return self.indicator_names(fields, self.names)

    def split(self, X: Any, check_names: NameCheck) -> tuple[SplitTable, TableEncoder]:
        """A later table's columns, and the encoder that reads and writes them."""
        stays_frame = self.is_frame and frames.is_frame(X)
        native = X if stays_frame else as_array(X)
        names = frames.column_names(native)
        encoder = self.encoder
        is_found_by_name = False
        # scikit-learn's check takes longer than a row's fill, and has nothing to say of the same names.
        if not stays_frame or names != self.names:
            _refuse_empty(native, min_rows=0)
            is_found_by_name = stays_frame and (self.finds_by_name or names == self._names_without_ignored)
            if not is_found_by_name:
                check_names(_with_distinct_names(X) if frames.is_frame(X) else native)
                if stays_frame:
                    # scikit-learn checks only names that are all strings.
                    raise DataError(
                        f"The columns must be those of the fit, in their order: {listed(self.names)}."
                    )
        table = SplitTable(native, names, self.index_names)
        if is_found_by_name or table.names[len(names) :] != list(self.index_names):
            encoder = self._encoder_for(table.names)
        table.refuse_infinity(field.position for field in encoder.fields)
        return table, with_dates_as_in(table, encoder)

    @property
    def _names_without_ignored(self) -> list[str]:
        """Those of a table without the ignored columns, such as a target."""
        pairs = zip(self.names, self.encoder.columns, strict=False)
        return [name for name, column in pairs if not isinstance(column.type, Ignored)]

    def _encoder_for(self, names: list[str]) -> TableEncoder:
        """The encoder for a table whose columns have these names, in any order and beside any others."""
        encoder = self.encoder
        by_name = {name: position for position, name in enumerate(distinct_names(names))}
        fitted_names = distinct_names([*self.names, *self.index_names])

        def moved(position: int) -> int:
            name = fitted_names[position]
            if name not in by_name:
                raise DataError(
                    f"The model needs the column {quoted(name)}, but the table has "
                    f"{listed(map(quoted, names))}. Rename it, or add it, even if empty."
                )
            return by_name[name]

        def moved_field(field: Field) -> Field:
            return field._replace(position=moved(field.position))

        keys = encoder.keys
        if keys is not None:
            keys = keys._replace(
                groups=tuple(map(moved, keys.groups)), time=keys.time and moved_field(keys.time)
            )
        return replace(
            encoder,
            fields=[*map(moved_field, encoder.fields)],
            keys=keys,
            recurring=frozenset((moved(position), cell) for position, cell in encoder.recurring),
            label_positions={name: moved(at) for name, at in encoder.label_positions.items()},
        )

    def for_calculator(self, calculator: Calculator, encoder: TableEncoder) -> "Layout":
        """The layout for a model that was trained from this one's, and may have lost its group and time."""
        return replace(self, encoder=encoder)

    def to_frame(self, values: np.ndarray) -> pd.DataFrame:
        """Values (rows, fields) as a frame of the modelled columns, with a gap for each NaN."""
        fields = self.encoder.fields
        frame = pd.DataFrame(dict(enumerate(map(_to_series, values.T, fields, self.dtypes))))
        return frame.set_axis([self.record_keys[field.position] for field in fields], axis=1)


def split_for_fit(X: Any, remember_names: NameCheck, keys: list[Any]) -> SplitTable:
    """The columns of a table that is to be fitted, with the levels of its index that `keys` name."""
    table = X if frames.is_frame(X) else as_array(X)
    _refuse_empty(table, min_rows=1)
    remember_names(_with_distinct_names(table))
    split_table = SplitTable(table, frames.column_names(table), keys)
    split_table.refuse_infinity(range(table.shape[1]))
    return split_table


def as_array(X: Any) -> np.ndarray:
    if nw.dependencies.is_polars_lazyframe(X) or nw.dependencies.is_dask_dataframe(X):
        raise DataError(
            f"A {type(X).__name__} of this kind is lazy, and holds no rows yet. Call its collect() or "
            "compute() first, or fill it in pieces, as the manual's page Serving shows."
        )
    first_row = X[0] if isinstance(X, list | tuple) and X else X
    if type(first_row) is dict:
        raise DataError(
            "Expected a data frame or an array, not dicts. Make a frame of them with pandas.DataFrame, "
            "or give one at a time to fill_record."
        )
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
        # Otherwise NaN would become the text "nan".
        X = np.array(X, object)
    if np.ma.is_masked(X):
        dtype = np.result_type(X, np.float32) if X.dtype.kind in "biuf" else object
        X = X.astype(dtype).filled(np.nan)
    return check_array(X, dtype=None, ensure_all_finite=False, estimator="ConveyorImputer")


def _refuse_empty(table: Any, min_rows: int) -> None:
    if table.shape[1] == 0 or table.shape[0] < min_rows:
        raise DataError(f"The table has the shape {table.shape}. Give at least one row and column.")


def _with_distinct_names(table: Any) -> Any:
    """A table whose names scikit-learn accepts. It may have lost its rows."""
    if isinstance(table, pd.DataFrame) and not table.columns.is_unique:
        return table.iloc[:0].set_axis(distinct_names(frames.column_names(table)), axis=1)
    return table


def _describe_dtype(dtype: Any) -> Dtype:
    if isinstance(dtype, pd.CategoricalDtype):
        return dtype.categories.tolist(), bool(dtype.ordered)
    return str(dtype)


def _to_series(values: np.ndarray, field: Field, dtype: Dtype) -> pd.Series:
    """One field's values (rows,) as cells, of the fit's dtype if that can hold them."""
    is_known = ~np.isnan(values)
    if writes_floats(field.cell_format):
        series = pd.Series(values)
    else:
        cells = field.cell_format.write(values[is_known])
        known_cells = pd.Series(list(cells), np.flatnonzero(is_known), dtype=object)
        series = known_cells.reindex(range(len(values)))
    if isinstance(dtype, tuple):
        return series.astype(pd.CategoricalDtype(*dtype))
    # NumPy's booleans would take a gap for True.
    if dtype is not None and (dtype != "bool" or is_known.all()):
        with contextlib.suppress(NotImplementedError, TypeError, ValueError):
            return series.astype(dtype)
    return series.infer_objects()
