"""Which cells stand for a gap, and which look as if they did."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch

from conveyor.tables.cells.base import fold
from conveyor.tables.schema.formats.numbers import read_number
from conveyor.uncertainty.scores.error_patterns import is_sentinel

_ONE_SIDED = re.compile(r"(?P<sign>[<>]=?|[≤≥]) ?(?P<after>.*\d.*)|(?P<before>[\d.,]*\d)\+")


class GapMarkers:
    """A set of gap markers. One that is a number matches every spelling of that number."""

    def __init__(self, markers: Iterable[Any], exact: bool) -> None:
        self.exact = exact
        self.markers = {marker if exact else fold(marker) for marker in markers}
        candidates = [marker for marker in self.markers if not (exact and isinstance(marker, str))]
        self.numbers = [read_number(marker, "," if "," in str(marker) else ".") for marker in candidates]
        self.numbers += [float(np.float32(number)) for number in self.numbers if abs(number) < 1e38]

    @property
    def finite(self) -> list[float]:
        """The markers that are numbers."""
        return [number for number in self.numbers if not math.isnan(number)]

    def among(self, cells: list[Any], values: np.ndarray | None = None) -> np.ndarray:
        """A mask of the gaps among cells.

        Args:
            values: the cells read as numbers, which spares a look at those that are.
        """
        if values is None:
            return np.array([self._marks(cell) for cell in cells], bool)
        mask = np.isin(values, self.numbers)
        for i in np.isnan(values).nonzero()[0].tolist():
            mask[i] = self._marks(cells[i])
        return mask

    def _marks(self, cell: Any) -> bool:
        return cell is None or (cell if self.exact else fold(cell)) in self.markers

    def one_sided(self) -> list[tuple[Any, bool, bool, str]]:
        """Each marker such as <0.5 or 90+, whether cells lie below, whether strictly, and its number."""
        matches = ((marker, _ONE_SIDED.fullmatch(str(marker).strip())) for marker in self.markers)
        return [
            (
                marker,
                own["sign"] in ("<", "<=", "≤"),
                own["sign"] in ("<", ">"),
                own["after"] or own["before"],
            )
            for marker, own in matches
            if own
        ]


def likely_marker(counts: Mapping[Any, int], values: np.ndarray) -> float | None:
    """A value oddly far from all the others of its column, or one like 9999 that is oddly common."""
    distinct, which = np.unique(values[read := ~np.isnan(values)], return_inverse=True)
    if len(distinct) < 5:
        return None
    times, codes = (
        np.bincount(which, np.array([*counts.values()])[read]),
        is_sentinel(torch.tensor(distinct)),
    )
    for k, rest in ((0, distinct[1:]), (-1, distinct[:-1])):
        end, span = distinct[k], rest[-1] - rest[0]
        distance, nines = np.abs(rest - end).min(), bool(codes[k]) and end != -1
        apart = distance > max(5 * np.median(np.diff(rest)), 0.02 * span)
        repeated, alone_negative = times[k] > 2, end < 0 <= rest[0] and (apart or rest[0] > 0)
        if (nines and (distance > span / 4 or alone_negative or (repeated and apart))) or (
            repeated and end and end == round(end) and (alone_negative or distance > 2 * span)
        ):
            return float(end)
    # Among the others, 9.99 and 999 may well be prices.
    for k in np.flatnonzero(codes.numpy() & ((distinct < -9) | (distinct >= 9999)) & (times > 3)).tolist():
        if times[k] > 3 * np.delete(times, k)[max(0, k - 5) : k + 5].max():
            return float(distinct[k])
    return None
