"""The limits within which the cells of some rows lie, as rules narrow them."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from conveyor.model.column import Column
from conveyor.model.types.grids import Grid
from conveyor.tables.schema.series import Series
from conveyor.tables.schema.values import Values


class Domain(NamedTuple):
    """The values that a field's gaps may take.

    Attributes:
        lattice: the valid ones. A rule may call for a number that the column has not had.
        bounds: the limits that no rule overrides, such as the user's.
        possible: those, and zero for a column that had no negative values. Only a given rule passes zero.
        is_time: whether the field is a panel's time.
        usual: the range in which the model's own fills stay.
    """

    column: Column
    lattice: Grid
    bounds: tuple[float, float]
    possible: tuple[float, float]
    usual: tuple[float, float]
    is_time: bool = False


class Limits:
    """An interval for each cell of some rows. That of a known or a settled cell is one point.

    Args:
        rows: their `gaps` stay those of the table, also when a gap has been settled.
        domain_of: gives a field's `Domain`.
        row_numbers: (rows,), the rows' places in the block that they were taken from.

    Attributes:
        changed: the fields that have been narrowed since this set was last emptied.
    """

    def __init__(
        self, rows: Values, domain_of: Callable[[int], Domain], row_numbers: np.ndarray | None = None
    ) -> None:
        self.rows = rows
        self.domain_of = domain_of
        self.row_numbers = np.arange(len(rows.values)) if row_numbers is None else row_numbers
        self.changed: set[int] = set()
        # Only the narrowed fields, each as its low ends, its high ends and its points.
        self._narrowed: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self._open_fields: set[int] | None = None

    def __len__(self) -> int:
        return len(self.row_numbers)

    @cached_property
    def _is_complete(self) -> list[bool]:
        """For each field, whether all its cells are known."""
        has_unknown = np.isnan(self.rows.values).any(0)
        return list(np.logical_not(has_unknown).tolist())

    def value(self, j: int) -> np.ndarray:
        """A field's known and settled values (rows,), with NaN for the others."""
        return self._narrowed[j][2] if j in self._narrowed else self.rows.values[:, j]

    def ends(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        """A field's low and high limits, each (rows,)."""
        return self.end(j, is_high=False), self.end(j, is_high=True)

    def end(self, j: int, *, is_high: bool) -> np.ndarray:
        if j in self._narrowed:
            return self._narrowed[j][is_high]
        values = self.rows.values[:, j]
        if self._is_complete[j]:
            return values
        limit: float | np.ndarray = self.domain_of(j).possible[is_high]
        if self.rows.censoring is not None:
            limit = (np.fmin if is_high else np.fmax)(limit, self.rows.censoring[:, int(is_high), j])
        return np.where(np.isnan(values), limit, values)

    def is_open(self, j: int) -> np.ndarray:
        """A mask (rows,) of a field's gaps that are not yet settled."""
        gaps = self.rows.gaps[:, j]
        return gaps & np.isnan(self._narrowed[j][2]) if j in self._narrowed else gaps

    def open_fields(self) -> set[int]:
        """The fields that have an open gap in some row."""
        if self._open_fields is None:
            fields = np.flatnonzero(self.rows.gaps.any(0)).tolist()
            self._open_fields = {j for j in fields if j not in self._narrowed or self.is_open(j).any()}
        return self._open_fields

    def in_time(self) -> Series:
        """A panel's rows in time. A time that has been settled gives its row a place too."""
        rows = self.rows
        time = next(
            (j for j in np.flatnonzero(rows.gaps.any(0)).tolist() if self.domain_of(j).is_time), None
        )
        if rows.panel_index is not None and time is not None:
            rows = rows._replace(panel_index=rows.panel_index._replace(times=self.value(time)))
        return Series.in_time(rows)

    def restrict(self, j: int, low: np.ndarray | None = None, high: np.ndarray | None = None) -> None:
        """Narrow a field's limits to these (rows,), of which NaN says nothing.

        A limit never crosses the other one. So known cells stay, and of two rules in conflict the first
        wins.
        """
        domain = self.domain_of(j)
        self._intersect(
            j,
            np.nan if low is None else domain.lattice.inwards(low, 1),
            np.nan if high is None else domain.lattice.inwards(high, -1),
        )

    def settle(self, j: int, numbers: np.ndarray) -> None:
        """Give a field's open gaps the valid values nearest to these (rows,), of which NaN says nothing."""
        is_settled = self.is_open(j) & np.isfinite(numbers)
        if is_settled.any():
            values = np.full(len(self), np.nan)
            values[is_settled] = self.domain_of(j).lattice.nearest(numbers[is_settled])
            self._intersect(j, values, values)

    def _intersect(self, j: int, low: np.ndarray | float, high: np.ndarray | float) -> None:
        old_low, old_high = self.ends(j)
        new_low = np.minimum(np.fmax(old_low, low), old_high)
        new_high = np.maximum(np.fmin(old_high, high), new_low)
        if (new_low != old_low).any() or (new_high != old_high).any():
            is_point = (new_low == new_high) & np.isfinite(new_low)
            self._narrowed[j] = (new_low, new_high, np.where(is_point, new_low, np.nan))
            self.changed.add(j)
            if self._open_fields is not None and not self.is_open(j).any():
                self._open_fields = self._open_fields - {j}

    def take(self, rows: np.ndarray) -> "Limits":
        """A copy for the rows at these indices."""
        taken = Limits(self.rows.take(rows), self.domain_of, self.row_numbers[rows])
        for j, (low, high, points) in self._narrowed.items():
            taken._narrowed[j] = (low[rows], high[rows], points[rows])
        return taken

    def remaining(self) -> Values:
        """The rows with their settled gaps taken as known."""
        values = self.rows.values.copy("K")
        for j, (_, _, points) in self._narrowed.items():
            values[:, j] = points
        return self.rows._replace(values=values, gaps=self.rows.gaps & np.isnan(values))

    def merged_with(self, estimates: np.ndarray) -> np.ndarray:
        """Estimates of the gaps (rows, fields), with the settled values in place of theirs."""
        merged = estimates.copy("K") if self._narrowed else estimates
        for j, (_, _, points) in self._narrowed.items():
            merged[:, j] = np.where(self.rows.gaps[:, j] & ~np.isnan(points), points, estimates[:, j])
        return merged

    def contradicts(self, estimates: np.ndarray) -> np.ndarray:
        """A mask (rows,) of the rows in which a gap was settled at another value than its estimate."""
        contradicts = np.zeros(len(self), bool)
        for j, (_, _, points) in self._narrowed.items():
            contradicts |= np.abs(points - estimates[:, j]) > 1e-12 * np.abs(points)
        return contradicts

    def completed_by(self, estimates: np.ndarray) -> "Limits":
        """The limits of these rows if their open gaps took the estimates (rows, fields)."""
        values = np.where(self.rows.gaps, self.merged_with(estimates), self.rows.values)
        return Limits(self.rows._replace(values=values), self.domain_of, self.row_numbers)
