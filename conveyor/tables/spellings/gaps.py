"""Which cells stand for a gap, and which look as if they did."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from conveyor.tables.cells import fold
from conveyor.tables.spellings.numbers import read_number

_ONE_SIDED = re.compile(r"(?P<sign>[<>]=?|[≤≥]) ?(?P<after>.*\d.*)|(?P<before>[\d.,]*\d)\+")


class Gaps:
    """A set of gap markers. One that is a number matches every spelling of that number."""

    def __init__(self, markers: Iterable[Any], exact: bool) -> None:
        self.exact = exact
        self.markers = {marker if exact else fold(marker) for marker in markers}
        candidates = [marker for marker in self.markers if not (exact and isinstance(marker, str))]
        self.numbers = [read_number(marker, "," if "," in str(marker) else ".") for marker in candidates]
        self.numbers += [float(np.float32(number)) for number in self.numbers if abs(number) < 1e38]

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
    """A column's least or greatest value, if it is a whole number oddly far from all the others."""
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < 5:
        return None
    times = np.array(list(counts.values()))
    for end, rest in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])):
        distance, span = np.abs(rest - end).min(), rest[-1] - rest[0]
        nines = re.fullmatch(r"-?9{2,}(\.0|\.9+)|-9\.0", str(end))
        repeated = times[values == end].sum() > 2 and end == round(end)
        alone_negative = end < 0 <= rest[0] and distance > max(5 * np.median(np.diff(rest)), 0.02 * span)
        if (nines and distance > span / 4) or (
            repeated and end and (alone_negative or distance > 2 * span)
        ):
            return float(end)
    return None
