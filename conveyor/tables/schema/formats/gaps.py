"""Gap markers such as NA, -999 and <0.5, and the detection of sentinels that the user has not declared."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch

from conveyor.model.uncertainty.scores.error_patterns import is_sentinel
from conveyor.tables.cells.base import fold
from conveyor.tables.cells.counts import frequencies_of
from conveyor.tables.schema.formats.numbers import read_number

# Either a comparison, as in <0.5, or a trailing plus, as in 90+.
_CENSORING_MARKER = re.compile(r"(?P<sign>[<>]=?|[≤≥]) ?(?P<after>.*\d.*)|(?P<before>[\d.,]*\d)\+")
_MAX_FLOAT32_MARKER = 1e38
_MIN_DISTINCT_VALUES = 5
# A value's frequency is compared with that of this many distinct values on each side.
_N_NEIGHBOURS = 5


class CensoringMarker(NamedTuple):
    """A gap marker that bounds the missing value on one side, such as <0.5 or 90+.

    Attributes:
        cell: the marker itself.
        limit: the text of its number, which each column parses in its own format.
        is_below: whether the value lies below the limit (left censoring), and not above it.
        is_strict: whether the limit itself is excluded.
    """

    cell: Any
    limit: str
    is_below: bool
    is_strict: bool


class GapMarkers:
    """A set of cells that stand for a gap. A numeric marker matches every way to write its number.

    Args:
        exact: whether cells must equal a marker, and text markers match only text. Otherwise both are
            normalised by `fold`.
        by_column: further markers that hold only in the columns of these names. `of` adds them.

    Attributes:
        numbers: the markers parsed as numbers, with NaN for those that are not. Each is repeated as rounded
            to float32, so that it also matches in a column of that type.
    """

    # A pickle of format 3 has none.
    by_column: Mapping[str, Sequence[Any]] = MappingProxyType({})

    def __init__(
        self, markers: Iterable[Any], exact: bool, by_column: Mapping[str, Sequence[Any]] | None = None
    ) -> None:
        self.exact = exact
        self.by_column = dict(by_column or {})
        self.markers = {marker if exact else fold(marker) for marker in markers}
        candidates = [marker for marker in self.markers if not (exact and isinstance(marker, str))]
        numbers = [read_number(marker, "," if "," in str(marker) else ".") for marker in candidates]
        as_float32 = [float(np.float32(number)) for number in numbers if abs(number) < _MAX_FLOAT32_MARKER]
        self.numbers = numbers + as_float32

    def of(self, name: str) -> "GapMarkers":
        """The markers of one column."""
        if name not in self.by_column:
            return self
        return GapMarkers([*self.markers, *self.by_column[name]], self.exact)

    def of_any_column(self) -> "GapMarkers":
        """The markers that hold in at least one column."""
        further = [marker for markers in self.by_column.values() for marker in markers]
        return GapMarkers([*self.markers, *further], self.exact) if further else self

    @property
    def sentinels(self) -> list[float]:
        """The markers that are numbers, such as -999."""
        return [number for number in self.numbers if not math.isnan(number)]

    def is_gap(self, cells: list[Any], values: np.ndarray | None = None) -> np.ndarray:
        """The mask (cells,) of the cells that are gaps.

        Args:
            values: (cells,), the cells parsed as numbers. Those that are not NaN are compared by value.
        """
        if values is None:
            return np.array([self._matches(cell) for cell in cells], bool)
        mask = np.isin(values, self.numbers)
        for i in np.flatnonzero(np.isnan(values)).tolist():
            mask[i] = self._matches(cells[i])
        return mask

    def _matches(self, cell: Any) -> bool:
        if cell is None:
            return True
        key = cell if self.exact else fold(cell)
        return key in self.markers

    def find_censoring_markers(self) -> list[CensoringMarker]:
        found = []
        for marker in self.markers:
            match = _CENSORING_MARKER.fullmatch(str(marker).strip())
            if match:
                sign = match["sign"]
                limit = match["after"] if sign else match["before"]
                found.append(
                    CensoringMarker(
                        marker, limit, is_below=sign in ("<", "<=", "≤"), is_strict=sign in ("<", ">")
                    )
                )
        return found


def find_likely_sentinel(counts: Mapping[Any, int], values: np.ndarray) -> float | None:
    """Find a value that may stand for a gap: an isolated extreme, or an oddly frequent one such as 9999.

    Args:
        counts: the frequency of each distinct known cell of a column.
        values: those cells as numbers, with NaN for an unreadable one.
    """
    readable = ~np.isnan(values)
    distinct, codes = np.unique(values[readable], return_inverse=True)
    if len(distinct) < _MIN_DISTINCT_VALUES:
        return None
    frequencies = np.bincount(codes, weights=frequencies_of(counts)[readable])
    is_typical_sentinel = is_sentinel(torch.tensor(distinct)).numpy()

    for k, others in ((0, distinct[1:]), (-1, distinct[:-1])):
        extreme = distinct[k]
        is_nines = bool(is_typical_sentinel[k]) and extreme != -1
        if _is_suspicious_extreme(extreme, others, is_nines=is_nines, is_repeated=frequencies[k] > 2):
            return float(extreme)

    # Within a column's range, 9.99 and 999 may well be prices.
    is_implausible = (distinct < -9) | (distinct >= 9999)
    for k in np.flatnonzero(is_typical_sentinel & is_implausible & (frequencies > 3)).tolist():
        neighbours = np.delete(frequencies, k)[max(0, k - _N_NEIGHBOURS) : k + _N_NEIGHBOURS]
        if frequencies[k] > 3 * neighbours.max():
            return float(distinct[k])
    return None


def _is_suspicious_extreme(
    extreme: float, others: np.ndarray, *, is_nines: bool, is_repeated: bool
) -> bool:
    """Whether a column's minimum or maximum is far enough from its other values to be a sentinel.

    Args:
        others: the other distinct values, in ascending order.
        is_nines: whether the extreme is a number such as 99 or -9.99, for which less evidence is needed.
    """
    span = others[-1] - others[0]
    distance = np.abs(others - extreme).min()
    is_isolated = distance > max(5 * np.median(np.diff(others)), 0.02 * span)
    is_lone_negative = extreme < 0 <= others[0] and (is_isolated or others[0] > 0)
    if is_nines and (distance > span / 4 or is_lone_negative or (is_repeated and is_isolated)):
        return True
    is_nonzero_integer = extreme != 0 and extreme == round(extreme)
    return is_repeated and is_nonzero_integer and (is_lone_negative or distance > 2 * span)
