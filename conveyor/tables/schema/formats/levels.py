"""The levels of booleans and categories, and their spellings."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from conveyor.tables.cells.base import fold

_TRUTHS = {"true": True, "yes": True, "y": True, "t": True, "1": True, "on": True}
_TRUTHS |= {"false": False, "no": False, "n": False, "f": False, "0": False, "off": False}

_SCALES = (
    "none, very low, low, med, medium, mid, moderate, high, very high",
    "none, mild, moderate, severe, very severe",
    "tiny, very small, small, medium, large, very large, huge",
    "xxs, xs, s, m, l, xl, xxl",
    "very poor, very bad, poor, bad, fair, average, good, very good, excellent",
    "never, rarely, seldom, occasionally, sometimes, often, usually, always",
    "strongly disagree, disagree, neutral, agree, strongly agree",
    "very dissatisfied, dissatisfied, neutral, satisfied, very satisfied",
)


def are_truths(cells: Sequence[Any]) -> bool:
    """Whether these are words for true and false. A lone F or N is more likely something else."""
    keys = {fold(cell) for cell in cells}
    return keys <= _TRUTHS.keys() and (
        bool(keys & {"true", "false", "yes", "no"}) or keys in ({"y", "n"}, {"t", "f"}, {"on", "off"})
    )


def in_scale_order(levels: Sequence[Any]) -> list[Any] | None:
    """Three or more levels from low to high, if they all lie on one common scale of words."""
    for scale in (scale.split(", ") for scale in _SCALES):
        if len(levels) > 2 and all(fold(level) in scale for level in levels):
            return [level for word in scale for level in levels if fold(level) == word]
    return None


def find_levels(counts: Mapping[Any, int], exact: bool) -> list[Any]:
    """Each level in its commonest spelling, in an order that does not depend on the rows'."""
    levels: dict[Any, Any] = {}
    for cell, _ in Counter(counts).most_common():
        levels.setdefault(cell if exact else fold(cell), cell if exact else _trimmed(cell))
    return sorted(levels.values(), key=lambda level: (fold(level), str(level)))


def _trimmed(cell: Any) -> Any:
    return cell.strip() if isinstance(cell, str) else cell


class LevelFormat:
    """Reads a cell as the level that it equals or, failing that, the one that it folds to.

    Args:
        counts: the column's known cells. A level is written as most of its cells are.
    """

    def __init__(self, levels: Sequence[Any], counts: Mapping[Any, int], boolean: bool) -> None:
        self.exact = {level: i for i, level in enumerate(levels)}
        self.folded = {fold(level): i for i, level in enumerate(levels)}
        self.cells = list(levels)
        if boolean:
            self.folded |= {word: int(truth) for word, truth in _TRUTHS.items()}
        rarest_first = sorted(counts, key=counts.__getitem__)
        for cell, index in zip(rarest_first, self.read(rarest_first), strict=True):
            if not math.isnan(index):
                self.cells[int(index)] = _trimmed(cell) if cell not in self.exact else cell
        if boolean and [isinstance(cell, str) for cell in self.cells].count(True) == 1:
            self.cells = _both_truths(next(cell for cell in self.cells if isinstance(cell, str)))

    def read(self, cells: Sequence[Any]) -> np.ndarray:
        exact, folded = self.exact, self.folded
        return np.array([exact[c] if c in exact else folded.get(fold(c), math.nan) for c in cells], float)

    def read_plain(self, cells: Any) -> None:
        """Levels recur, so each is read once."""

    def write(self, values: np.ndarray) -> list[Any]:
        return [*map(self.cells.__getitem__, values.astype(int).tolist())]


def _both_truths(word: str) -> list[str]:
    """False and true in the manner of the one word that a column has."""
    spelt = list(_TRUTHS)
    place = spelt.index(fold(word)) % (len(spelt) // 2)
    case = str.upper if word.isupper() else str.title if word.istitle() else str.lower
    return [case(spelt[place + len(spelt) // 2]), case(spelt[place])]
