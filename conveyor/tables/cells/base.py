"""Cells as a file or frame holds them, and a bounded tally of a column's."""

import datetime
import difflib
import re
import unicodedata
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np

from conveyor.exceptions import DataError, OptionError

Cells = Sequence[Any] | np.ndarray
"""One column's cells: hashable objects with None for a gap, or a float array with NaN."""

Edits = dict[int, tuple[np.ndarray, Sequence[Any]]]
"""For each changed column's position, the rows and their new cells."""

MOST_COLUMNS = 5000
MOST_LEVELS = 1000
LONGEST_CELL = 10_000_000

GAP_MARKERS = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n", "?", "@"})
_SHEET_ERRORS = frozenset({"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"})
GAP_MARKERS |= _SHEET_ERRORS
NO_VALUE = ("-", "--", ".", "none", "n.d.", "missing", "unknown", "tbd", "err", "error")
"""What often stands for a gap, but not surely enough to be taken for one."""

_TALLIED_CELLS = 400_000
# A byte that a file's encoding cannot explain is most often a letter pasted from Windows.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


class CellFormat(Protocol):
    """How a column's values are written. A value is a number, a count of days or a level's index."""

    def read(self, cells: Sequence[Any]) -> np.ndarray:
        """The values of cells that are no gaps, with NaN for those that make no sense."""

    def read_plain(self, cells: Any) -> np.ndarray | None:
        """`ColumnBuffer.plain_values` for `StringColumn`."""

    def write(self, values: np.ndarray) -> Sequence[Any]:
        """Cells like the column's own."""


class ColumnBuffer(Sequence[Any]):
    """A column's cells as its file holds them. It does for all at once what would be slow for each."""

    @abstractmethod
    def take(self, rows: np.ndarray | slice) -> Self: ...

    @abstractmethod
    def tolist(self) -> list[Any]: ...

    @abstractmethod
    def factorize(self) -> tuple[Sequence[Any], np.ndarray]:
        """See `factorized`."""

    @abstractmethod
    def plain_values(self, cell_format: CellFormat) -> np.ndarray | None:
        """What `cell_format.read` gives, with NaN for any cell that is left to it. None leaves all."""

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, slice):
            return self.take(rows)
        return self.take(slice(at := range(len(self))[rows], at + 1)).tolist()[0]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and self.tolist() == [*other]


def factorized(cells: Cells) -> tuple[Sequence[Any], np.ndarray]:
    """The different cells in the order of first sight, and each cell's place among them."""
    if isinstance(cells, ColumnBuffer):
        return cells.factorize()
    if isinstance(cells, np.ndarray):
        values, firsts, which = np.unique(cells, return_index=True, return_inverse=True)
        order = firsts.argsort()
        return as_list(values[order]), order.argsort()[which]
    places = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
    return [*places], np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))


def as_list(cells: Cells) -> list[Any]:
    """With None for a gap."""
    return np.where(np.isnan(cells), None, cells).tolist() if isinstance(cells, np.ndarray) else [*cells]  # type: ignore[call-overload]


def fold(cell: Any) -> str:
    """A cell's text without the differences that people do not mean: case, spacing, accents' form."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    if not (text := str(cell)).isascii():
        text = unicodedata.normalize("NFKC", text.translate(_STRAY_BYTES))
    text = " ".join(text.split()).casefold()
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def as_text(cell: Any) -> str:
    """For a format that cannot hold the cell as it is. A day needs no midnight."""
    is_day = isinstance(cell, datetime.datetime) and cell.timetz() == datetime.time.min
    return str(cell.date() if is_day else cell).encode("utf-8", "replace").decode()


def is_blank(cell: Any) -> bool:
    """Whether a cell holds nothing, or only the separators that a careless export leaves behind."""
    return cell is None or (isinstance(cell, str) and not cell.strip().strip(",;"))


def words(name: str) -> list[str]:
    """The lower-case words of a column's name, also of one in camelCase."""
    return re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def distinct_names(names: Iterable[str]) -> list[str]:
    """A name that recurs gets its column's number."""
    found: dict[str, None] = {}
    for j, name in enumerate(names, 1):
        while name in found:
            name += f" ({j})"
        found[name] = None
    return list(found)


def listed(items: Iterable[Any], most: int = 8, last: str = "") -> str:
    """The first few items, for a message. `last` is a word to put before the last of all."""
    texts = [str(item) for item in items]
    if last and 1 < len(texts) <= most:
        return f"{', '.join(texts[:-1])} {last} {texts[-1]}"
    return ", ".join(texts[:most]) + f" and {len(texts) - most} more" * (len(texts) > most)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def quoted(cell: Any) -> str:
    """A cell or a name for a message: short, and with control characters made visible."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


@dataclass
class ValueCounts:
    """How often each cell of a column occurs, in the order of first sight.

    Counting stops once there are so many different cells that more would tell nothing new.

    Attributes:
        declared: the kind of a column that its table types as categorical, and the levels if it lists them.
        nested: whether its cells are lists or records.
        beside: whether it lies beside the table, and holds notes.
    """

    name: str
    most: int
    declared: tuple[str, list[Any] | None] | None = None
    nested: bool = False
    beside: bool = False
    counts: Counter[Any] = field(default_factory=Counter)

    @classmethod
    def for_each(cls, names: Sequence[str]) -> list["ValueCounts"]:
        if len(names) > MOST_COLUMNS:
            raise DataError(
                f"The table has {len(names):,} columns, and the limit is {MOST_COLUMNS:,}. "
                "Split it into groups of related columns."
            )
        return [cls(name, max(2 * MOST_LEVELS, _TALLIED_CELLS // len(names))) for name in names]

    def add(self, cells: Cells) -> None:
        if len(self.counts) <= self.most and not self.nested:
            distinct, which = factorized(cells)
            some = distinct[: self.most + 1]
            self.counts.update(dict(zip(some, np.bincount(which).tolist(), strict=False)))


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
    raise OptionError(
        f"There is no column {quoted(name)}. {hint}The table has {listed(map(quoted, names))}."
    )
