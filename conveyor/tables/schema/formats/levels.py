"""The levels of boolean and categorical columns: finding, ordering, parsing and formatting them."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from conveyor.model.column import Column
from conveyor.model.types import Boolean
from conveyor.tables.cells.base import fold

# Words at the same index form a pair.
_TRUE_WORDS = ("true", "yes", "y", "t", "1", "on")
_FALSE_WORDS = ("false", "no", "n", "f", "0", "off")
_BOOLEAN_WORDS = dict.fromkeys(_TRUE_WORDS, True) | dict.fromkeys(_FALSE_WORDS, False)

_ORDINAL_SCALES = (
    "none, very low, low, med, medium, mid, moderate, high, very high",
    "none, mild, moderate, severe, very severe",
    "tiny, very small, small, medium, large, very large, huge",
    "xxs, xs, s, m, l, xl, xxl",
    "very poor, very bad, poor, bad, fair, average, good, very good, excellent",
    "never, rarely, seldom, occasionally, sometimes, often, usually, always",
    "strongly disagree, disagree, neutral, agree, strongly agree",
    "very dissatisfied, dissatisfied, neutral, satisfied, very satisfied",
)


def are_boolean_words(cells: Sequence[Any]) -> bool:
    """Whether all cells are words for true and false. A lone F or N is more likely something else."""
    words = {fold(cell) for cell in cells}
    if not words <= _BOOLEAN_WORDS.keys():
        return False
    has_unambiguous_word = bool(words & {"true", "false", "yes", "no"})
    return has_unambiguous_word or words in ({"y", "n"}, {"t", "f"}, {"on", "off"})


def sort_by_ordinal_scale(levels: Sequence[Any]) -> list[Any] | None:
    """Sort three or more levels from low to high, or return None if no known scale has them all."""
    if len(levels) < 3:
        return None
    for scale in _ORDINAL_SCALES:
        words = scale.split(", ")
        if all(fold(level) in words for level in levels):
            return [level for word in words for level in levels if fold(level) == word]
    return None


def find_levels(counts: Mapping[Any, int], *, exact: bool) -> list[Any]:
    """Find a column's levels, sorted so that their order does not depend on that of the rows.

    Args:
        counts: the frequency of each distinct known cell.
        exact: whether every distinct cell is a level. Otherwise cells that are equal after `fold` are one
            level, in its most frequent spelling.
    """
    levels: dict[Any, Any] = {}
    for cell, _ in Counter(counts).most_common():
        if exact:
            levels.setdefault(cell, cell)
        else:
            levels.setdefault(fold(cell), _strip(cell))
    return sorted(levels.values(), key=lambda level: (fold(level), str(level)))


def _strip(cell: Any) -> Any:
    return cell.strip() if isinstance(cell, str) else cell


class LevelFormat:
    """The `CellFormat` of a boolean or categorical column, whose values are the indices of its levels.

    A cell is read as the level that it equals or, failing that, the one that it equals after `fold`.

    Args:
        counts: the frequency of each distinct known cell.
        boolean: whether words such as "yes" and "off" are read too, as 1 and 0.

    Attributes:
        exact: each level's index.
        folded: each normalised level's index.
        cells: the cell to write for each level, which is its most frequent spelling in this table.
    """

    def __init__(self, levels: Sequence[Any], counts: Mapping[Any, int], boolean: bool) -> None:
        self.exact = {level: i for i, level in enumerate(levels)}
        self.folded = {fold(level): i for i, level in enumerate(levels)}
        self.cells = list(levels)
        if boolean:
            self.folded |= {word: int(truth) for word, truth in _BOOLEAN_WORDS.items()}
            if {*map(fold, counts)} & {"no", "on", "off"} == {"no", "on"}:
                # Here "on" is likelier a slip for "no" than a word for yes.
                del self.folded["on"]

        # More frequent spellings come later, and overwrite the rarer ones.
        rarest_first = sorted(counts, key=counts.__getitem__)
        for cell, index in zip(rarest_first, self.read(rarest_first), strict=True):
            if not math.isnan(index):
                self.cells[int(index)] = cell if cell in self.exact else _strip(cell)

        if boolean:
            words = [cell for cell in self.cells if isinstance(cell, str)]
            if len(words) == 1:
                self.cells = _complete_boolean_pair(words[0])

    @classmethod
    def of_column(cls, column: Column) -> "LevelFormat":
        """The format for a table that shows none of the column's cells. A boolean gets the fit's words."""
        # Readers of CSV take "true" and "false" for booleans, and leave other words as they are.
        has_words = isinstance(column.type, Boolean) and fold(column.example) not in ("", "true", "false")
        return cls(
            column.levels,
            {column.example: 1} if has_words else {},
            boolean=isinstance(column.type, Boolean),
        )

    @classmethod
    def from_tables(cls, exact: dict[Any, int], folded: dict[str, int], cells: list[Any]) -> "LevelFormat":
        """The format with these attributes."""
        level_format = cls([], {}, boolean=False)
        level_format.exact = exact
        level_format.folded = folded
        level_format.cells = cells
        return level_format

    def read(self, cells: Sequence[Any]) -> np.ndarray:
        exact = self.exact
        folded = self.folded
        indices = [exact[cell] if cell in exact else folded.get(fold(cell), math.nan) for cell in cells]
        return np.array(indices, float)

    def read_plain(self, cells: Any) -> None:
        """Return None. Levels need no fast path, since each distinct cell is parsed only once."""

    def write(self, values: np.ndarray) -> list[Any]:
        indices = values.astype(int).tolist()
        return list(map(self.cells.__getitem__, indices))


def _complete_boolean_pair(word: str) -> list[str]:
    """The words for false and true in the style of one of them: "YES" gives "NO" and "YES"."""
    same_meaning = _TRUE_WORDS if fold(word) in _TRUE_WORDS else _FALSE_WORDS
    index = same_meaning.index(fold(word))
    pair = [_FALSE_WORDS[index], _TRUE_WORDS[index]]
    if word.isupper():
        return [text.upper() for text in pair]
    if word.istitle():
        return [text.title() for text in pair]
    return pair
