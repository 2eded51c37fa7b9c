"""Untyped cells and column names: their containers, normalisation and use in messages."""

import datetime
import difflib
import re
import unicodedata
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol, Self

import numpy as np

from conveyor.exceptions import OptionError

Cells = Sequence[Any] | np.ndarray
"""One column's cells: hashable objects with None for a gap, or a float array with NaN."""

Edits = dict[int, tuple[np.ndarray, Sequence[Any]]]
"""A map from each changed column's position to the indices of its changed rows and their new cells."""

MAX_COLUMNS = 50_000
MOST_LEVELS = 1000
LONGEST_CELL = 10_000_000
MAX_EXACT_INTEGER = 2**53  # A float64 holds every integer up to this one.

_SHEET_ERRORS = frozenset({"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"})
GAP_MARKERS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n", "?", "@", *_SHEET_ERRORS}
)
"""The cells that are gaps in a file by default, as normalised by `fold`."""

NO_VALUE = ("-", "--", ".", "none", "n.d.", "missing", "unknown", "tbd", "err", "error")
"""Cells that often mean a gap, but not reliably enough to be gaps by default."""

_MAX_QUOTED_LENGTH = 60
_MAX_SUGGESTIONS = 3

# The "surrogateescape" handler decodes an invalid byte b as U+DC00 + b. Such a byte is most often a letter
# pasted from Windows, so this table reads it as Windows-1252.
_SURROGATES_TO_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
# A spreadsheet does not evaluate a cell that starts with an apostrophe.
_ESCAPED_FORMULA_PREFIXES = ("'=", "'+", "'-", "'@")


class CellFormat(Protocol):
    """The parser and formatter of one column. A value is a number, a count of days or a level's index."""

    def read(self, cells: Sequence[Any]) -> np.ndarray:
        """Parse cells into values (cells,), with NaN for each cell that is not valid."""

    def read_plain(self, cells: Any) -> np.ndarray | None:
        """Parse a `StringColumn` by a fast path, as `ColumnBuffer.plain_values` describes."""

    def write(self, values: np.ndarray) -> Sequence[Any]:
        """Format values as cells in the style of the column's existing ones."""


class ColumnBuffer(Sequence[Any]):
    """A column's cells in columnar storage, with vectorised operations that avoid Python objects."""

    @abstractmethod
    def take(self, rows: np.ndarray | slice) -> Self: ...

    @abstractmethod
    def tolist(self) -> list[Any]: ...

    @abstractmethod
    def factorize(self) -> tuple[Sequence[Any], np.ndarray]:
        """Return the distinct cells and each cell's index among them, as `factorized` does."""

    @abstractmethod
    def plain_values(self, cell_format: CellFormat) -> np.ndarray | None:
        """Parse the cells that a fast path can handle, with the same results as `cell_format.read`.

        Returns:
            The values (cells,), with NaN for each cell that is left to `cell_format.read`, or None if
            there is no fast path for this format.
        """

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, slice):
            return self.take(rows)
        row = range(len(self))[rows]  # Resolves a negative index, and raises IndexError as a list does.
        return self.take(slice(row, row + 1)).tolist()[0]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and self.tolist() == list(other)


def factorized(cells: Cells) -> tuple[Sequence[Any], np.ndarray]:
    """Encode cells as integer codes, like `pandas.factorize`, but with a code for gaps too.

    Returns:
        The distinct cells in order of first appearance, and each cell's index (cells,) among them.
    """
    if isinstance(cells, ColumnBuffer):
        return cells.factorize()
    if isinstance(cells, list) and len(cells) == 1:
        return cells, np.zeros(1, np.intp)
    if isinstance(cells, np.ndarray):
        distinct, first_rows, sorted_codes = np.unique(cells, return_index=True, return_inverse=True)
        order = first_rows.argsort()
        return as_list(distinct[order]), order.argsort()[sorted_codes]
    code_of = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    codes = np.fromiter(map(code_of.__getitem__, cells), dtype=np.intp, count=len(cells))
    return list(code_of), codes


def are_exact_floats(integers: np.ndarray) -> bool:
    """Whether integers were cast to floats without rounding, which could make different ids equal."""
    return not (np.abs(integers) >= MAX_EXACT_INTEGER).any()


def as_list(cells: Cells) -> list[Any]:
    """Convert cells to a list, with None for a gap."""
    if isinstance(cells, np.ndarray):
        return np.where(np.isnan(cells), None, cells).tolist()  # type: ignore[call-overload]
    return list(cells)


def fold(cell: Any) -> str:
    """Normalise a cell's text for comparison.

    This ignores case, extra spaces, the Unicode form (by NFKC), the difference between 1.0 and 1 as
    numbers, and an apostrophe that escapes a formula.
    """
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_SURROGATES_TO_CP1252))
    text = " ".join(text.split()).casefold()
    return text[1:] if text.startswith(_ESCAPED_FORMULA_PREFIXES) else text


def as_text(cell: Any) -> str:
    """Convert a cell to valid Unicode text, for a file format that cannot hold its type.

    A naive datetime at midnight is written as a date.
    """
    if isinstance(cell, datetime.datetime) and cell.timetz() == datetime.time.min:
        cell = cell.date()
    return str(cell).encode("utf-8", "replace").decode()


def is_blank(cell: Any) -> bool:
    """Whether a cell is empty, apart from surrounding spaces and stray commas or semicolons."""
    return cell is None or (isinstance(cell, str) and not cell.strip().strip(",;"))


def normalise_name(name: str) -> str:
    """Reduce a column's name to lower-case words: "patientID" and "Patient_id" become "patient id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+|#", spaced.casefold()))


def distinct_names(names: Iterable[str]) -> list[str]:
    """Make column names unique, by appending its column's number to each repeat: "a", "a (2)"."""
    unique: dict[str, None] = {}
    for number, name in enumerate(names, start=1):
        while name in unique:
            name += f" ({number})"
        unique[name] = None
    return list(unique)


def listed(items: Iterable[Any], most: int = 8, last: str = "") -> str:
    """Join items for a message, as in "a, b or c" and "a, b and 5 more".

    Args:
        most: the maximum number of items to show.
        last: a conjunction to put before the last item, if all are shown.
    """
    texts = [str(item) for item in items]
    if len(texts) > most:
        return f"{', '.join(texts[:most])} and {len(texts) - most} more"
    if last and len(texts) > 1:
        return f"{', '.join(texts[:-1])} {last} {texts[-1]}"
    return ", ".join(texts)


def counted(number: int, noun: str) -> str:
    """Format a count for a message, as in "1 cell" and "1,200 cells"."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def quoted(cell: Any) -> str:
    """Quote a cell or a name for a message, truncated and with its control characters escaped."""
    text = str(cell)
    if len(text) > _MAX_QUOTED_LENGTH:
        text = text[: _MAX_QUOTED_LENGTH - len("...")] + "..."
    return repr(text)


class Position(int):
    """A column's position, which `find_column` never mistakes for a name such as "0"."""


def find_column(name: Any, names: Sequence[str]) -> int:
    """Find a column's position by its exact name, else by its normalised name, else by its position.

    Raises:
        OptionError: if there is no such column.
    """
    folded_names = [fold(candidate) for candidate in names]
    if not isinstance(name, Position):
        if str(name) in names:
            return names.index(str(name))
        if fold(name) in folded_names:
            return folded_names.index(fold(name))
    if isinstance(name, int | np.integer) and 0 <= name < len(names):
        return int(name)

    similar = difflib.get_close_matches(fold(name), folded_names)
    similar += [candidate for candidate in folded_names if fold(name) in candidate]
    suggestions = [quoted(names[folded_names.index(candidate)]) for candidate in dict.fromkeys(similar)]
    hint = ""
    if suggestions:
        hint = f"Did you mean {' or '.join(suggestions[:_MAX_SUGGESTIONS])}? "
    raise OptionError(
        f"There is no column {quoted(name)}. {hint}The table has {listed(map(quoted, names))}."
    )


def find_columns(key: Any, names: Sequence[str]) -> tuple[int, ...]:
    """The positions of no column, of one, or of a list of them. A tuple may be one column's label."""
    if key is None:
        return ()
    are_several = isinstance(key, list | tuple) and str(key) not in names
    return tuple(dict.fromkeys(find_column(name, names) for name in (key if are_several else [key])))
