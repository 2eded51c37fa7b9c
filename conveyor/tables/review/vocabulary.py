"""The distinct cells of a table's columns, and the columns that may be keys for the others."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from conveyor.model.column import Column, Reason
from conveyor.model.types import Integer, Label, Levels, OneHot
from conveyor.tables.cells.base import Cells, factorized
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.values import Values

_MAX_KEYS = 40
# A column groups rows only if at least this share of them repeat an earlier cell.
_MIN_REPEATED_SHARE = 0.01


class Vocabulary(NamedTuple):
    """One column's distinct cells, followed by the model's levels that these rows lack.

    Attributes:
        field: its index among the modelled columns, or None for an id or a text.
        codes: (rows,), each row's index among `cells`, as a float, with NaN for a gap.
        counts: (cells,), how often each occurs here or, if that is more, in the fit. Zero for a gap.
        values: (cells,), as the field reads them. They are NaN for a cell that it cannot read.
    """

    column: Column
    position: int
    field: int | None
    cells: list[Any]
    codes: np.ndarray
    counts: np.ndarray
    values: np.ndarray

    @property
    def holds_words(self) -> bool:
        return self.field is None or isinstance(self.column.type, Levels)


class Vocabularies:
    """The vocabularies of some rows' columns, but for ignored ones and for those of fractions.

    Args:
        names, table: all the columns of the table, which may be more than the model knows.
        rows: the same rows, parsed.
    """

    def __init__(
        self, model: TableModel, names: Sequence[str], table: Sequence[Cells], rows: Values
    ) -> None:
        self.model = model
        self.table = table
        self.rows = rows
        encoder = model.encoder
        self._sources: list[tuple[Column, int, int | None]] = [
            (column, position, j)
            for j, (column, position, _) in enumerate(encoder.fields)
            if isinstance(column.type, Levels | Integer)
            or (rows.typos is not None and rows.typos[:, j].any())
        ]
        position_of = {name: position for position, name in enumerate(names)}
        self._sources += [
            (column, position_of[column.name], None)
            for column in encoder.columns
            if isinstance(column.type, Label)
            and column.name in position_of
            and column.reason != Reason.NESTED
        ]

    @cached_property
    def all(self) -> list[Vocabulary]:
        return [self._count(*source) for source in self._sources]

    @cached_property
    def keys(self) -> list[Vocabulary]:
        """The columns whose repeated cells group the rows. Words and ids come before whole numbers."""

        def groups_rows(vocabulary: Vocabulary) -> bool:
            codes = vocabulary.codes[~np.isnan(vocabulary.codes)]
            return 1 < len(np.unique(codes)) < (1 - _MIN_REPEATED_SHARE) * len(codes)

        return [*filter(groups_rows, sorted(self.all, key=lambda vocabulary: not vocabulary.holds_words))][
            :_MAX_KEYS
        ]

    def _count(self, column: Column, position: int, j: int | None) -> Vocabulary:
        distinct, indices = factorized(self.table[position])
        cells = list(distinct)
        values = np.full(len(cells), np.nan)
        if j is None:
            is_gap = self.model.encoder.gaps.of(column.name).is_gap(cells)[indices]
        else:
            is_gap = self.rows.gaps[:, j]
            values[indices] = self.rows.values[:, j]
        counts = np.bincount(indices[~is_gap], minlength=len(cells)).astype(float)
        codes = np.where(is_gap, np.nan, indices)
        vocabulary = Vocabulary(column, position, j, cells, codes, counts, values)
        return (
            self._with_levels(vocabulary, j)
            if j is not None and isinstance(column.type, Levels)
            else vocabulary
        )

    def _with_levels(self, vocabulary: Vocabulary, j: int) -> Vocabulary:
        """The vocabulary with one entry for each level, in the spelling that a fill would have."""
        _, _, _, cells, codes, counts, values = vocabulary
        n_levels = len(vocabulary.column.levels)
        unseen = np.flatnonzero(np.isnan(values) & (counts > 0))
        new_codes = np.r_[values, np.nan]
        new_codes[unseen] = n_levels + np.arange(len(unseen))
        codes = new_codes[np.nan_to_num(codes, nan=-1).astype(int)]
        counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=n_levels + len(unseen))
        levels = np.arange(n_levels, dtype=float)
        return vocabulary._replace(
            cells=[*self.model.encoder.fields[j].cell_format.write(levels), *(cells[k] for k in unseen)],
            codes=codes,
            counts=np.maximum(counts, np.r_[self._counts_in_fit(j), np.zeros(len(unseen))]),
            values=np.r_[levels, np.full(len(unseen), np.nan)],
        )

    def _counts_in_fit(self, j: int) -> np.ndarray:
        column = self.model.encoder.fields[j].column
        if column.counts:
            return np.array(column.counts, float)
        columns = self.model.calculator.columns
        span = self.model.encoder.spans[j]
        means = (columns.scatter_active(columns.stats.mean) * columns.scale + columns.centre)[span]
        shares = means.numpy(force=True)
        if not isinstance(column.type, OneHot):
            shares = np.r_[1 - shares, shares, np.zeros(len(column.levels))][: len(column.levels)]
        return (shares * int(columns.counts[span.start])).round()
