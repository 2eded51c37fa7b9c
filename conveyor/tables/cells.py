"""Cells as a file or frame holds them, and a bounded tally of a column's."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

Cells = Sequence[Any] | np.ndarray
"""One column's cells: hashable objects with None for a gap, or a float array with NaN."""

Edits = dict[int, tuple[np.ndarray, list[Any]]]
"""For each changed column's position, the rows and their new cells."""

MOST_COLUMNS = 5000
MOST_LEVELS = 1000
LONGEST_CELL = 10_000_000

GAP_MARKERS = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n", "?", "@"})

_TALLIED_CELLS = 400_000
# A byte that a file's encoding cannot explain is most often a letter pasted from Windows.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


class Spelling(Protocol):
    """How a column's values are written. A value is a number, a count of days or a level's index."""

    def read(self, cells: Sequence[Any]) -> np.ndarray:
        """The values of cells that are no gaps, with NaN for those that make no sense."""

    def write(self, values: np.ndarray) -> list[Any]:
        """Cells like the column's own."""


def fold(cell: Any) -> str:
    """A cell's text without the differences that people do not mean: case, spacing, accents' form."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    if not (text := str(cell)).isascii():
        text = unicodedata.normalize("NFKC", text.translate(_STRAY_BYTES))
    text = " ".join(text.split()).casefold()
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def is_blank(cell: Any) -> bool:
    """Whether a cell holds nothing, or only the separators that a careless export leaves behind."""
    return cell is None or (isinstance(cell, str) and not cell.strip().strip(",;"))


def words(name: str) -> list[str]:
    """The lower-case words of a column's name, also of one in camelCase."""
    return re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def listed(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, for a message."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + f" and {len(texts) - most} more" * (len(texts) > most)


def quoted(cell: Any) -> str:
    """A cell or a name for a message: short, and with control characters made visible."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


@dataclass
class Tally:
    """How often each cell of a column occurs, in the order of first sight.

    Counting stops once there are so many different cells that more would tell nothing new.

    Attributes:
        declared: the kind and the levels of a column that its frame types as categorical.
        nested: whether its cells are lists or records.
    """

    name: str
    most: int
    declared: tuple[str, list[Any]] | None = None
    nested: bool = False
    counts: Counter[Any] = field(default_factory=Counter)

    @classmethod
    def for_each(cls, names: Sequence[str]) -> list["Tally"]:
        if len(names) > MOST_COLUMNS:
            raise ValueError(
                f"The table has {len(names):,} columns, and the limit is {MOST_COLUMNS:,}. "
                "Split it into groups of related columns."
            )
        return [cls(name, max(2 * MOST_LEVELS, _TALLIED_CELLS // len(names))) for name in names]

    def add(self, cells: Cells) -> None:
        if len(self.counts) > self.most:
            return
        if isinstance(cells, np.ndarray):
            self.counts.update(pd.Series(cells).value_counts(sort=False).iloc[: self.most + 1].to_dict())
            self.counts[None] += int(np.isnan(cells).sum())
        else:
            self.counts.update(cells)


class Position(int):
    """A column's position, which cannot be taken for the name of another."""


def find_column(name: Any, names: Sequence[str]) -> int:
    """The position of a column that the user names, or gives the position of."""
    folded = [*map(fold, names)]
    for candidates, key in () if isinstance(name, Position) else ((names, str(name)), (folded, fold(name))):
        if key in candidates:
            return candidates.index(key)
    if isinstance(name, int | np.integer) and 0 <= name < len(names):
        return int(name)
    near = [*difflib.get_close_matches(fold(name), folded), *(own for own in folded if fold(name) in own)]
    near = [quoted(names[folded.index(own)]) for own in dict.fromkeys(near)]
    hint = f"Did you mean {' or '.join(near[:3])}? " * bool(near)
    raise ValueError(
        f"There is no column {quoted(name)}. {hint}The table has {listed(map(quoted, names))}."
    )
