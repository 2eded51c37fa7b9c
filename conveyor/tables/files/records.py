"""A stretch of delimited text, cut into records. It keeps its bytes, so that they can be written back."""

import csv
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from conveyor.kernels.text.records import BELIEVED, STRAY, cut, splice
from conveyor.tables.cells.base import LONGEST_CELL
from conveyor.tables.cells.strings import StringColumn, as_bytes
from conveyor.tables.files.layout import kind_of

_CLOSED = re.compile(rb'"[^"]*+(?:""[^"]*+)*+"')
_LINE = re.compile(rb"[^\r\n]*+(?:\r\n?|\n|\Z)")
_LINES_LOOKED_AT = 6


class Records(NamedTuple):
    """
    Attributes:
        starts, firsts, lines: (records + 1,): where each starts in the text, its first field, and its line.
        ends: (records,), of their text, before the line's end.
        cells: all the fields without their quotes, and then an empty one.
        places, solid: (fields,): where each starts in the text, and whether it is surely not blank.
    """

    text: bytes
    delimiter: str
    starts: np.ndarray
    firsts: np.ndarray
    lines: np.ndarray
    ends: np.ndarray
    cells: StringColumn
    places: np.ndarray
    solid: np.ndarray

    @classmethod
    def of(
        cls, text: bytes, delimiter: str, line: int, final: bool, quotes: "Quotes", errors: str
    ) -> "Records":
        """The whole records of text that starts in this line. `final` tells that nothing follows."""
        raw, mark = as_bytes(text), as_bytes(delimiter)
        most = int(np.count_nonzero(raw == 10) + np.count_nonzero(raw == 13)) + 2
        records, fields = (
            np.empty((4, most), np.int64),
            np.empty((2, most + np.count_nonzero(raw == mark[0]) + 1), np.int64),
        )
        records[:3, 0], fields[0, 0], count = (0, 0, line), 0, 0
        solid, data, known = (
            np.zeros(fields.shape[1], bool),
            np.empty_like(raw),
            np.zeros(len(raw), np.uint8),
        )
        while True:
            count, at = cut(raw, mark, final, quotes.width - 1, known, count, records, fields, solid, data)
            if at < 0:
                break
            stray = quotes.is_stray(text, int(records[0, count]), at, int(records[2, count]), final)
            known[at] = STRAY if stray else BELIEVED
        total = int(records[1, count])
        fields[0, total + 1], solid[total] = fields[0, total], False
        cells = StringColumn(data, fields[0, : total + 2], np.arange(total + 1), errors)
        starts, firsts, lines = records[:3, : count + 1]
        return cls(text, delimiter, starts, firsts, lines, records[3, :count], cells, fields[1], solid)

    @property
    def counts(self) -> np.ndarray:
        """Of each record's fields."""
        return np.diff(self.firsts)

    def row(self, k: int) -> list[str]:
        return self.cells.take(slice(self.firsts[k], self.firsts[k + 1])).tolist()

    def grid(self, width: int) -> np.ndarray:
        """The fields (width, records) among `cells`. A short record ends in empty ones."""
        fields = self.firsts[:-1] + np.arange(width)[:, None]
        return (
            fields
            if (self.counts >= width).all()
            else np.where(fields < self.firsts[1:], fields, self.firsts[-1])
        )

    def spliced(
        self,
        count: int,
        kept: np.ndarray,
        edits: Mapping[int, tuple[np.ndarray, StringColumn]],
        quote_all: bool,
    ) -> bytes:
        """The text of so many records, with edits to the rows of those that are `kept`."""
        spans = np.stack([self.firsts[kept], self.counts[kept], self.ends[kept]])
        return _spliced(
            self.text[: self.starts[count]], self.delimiter, spans, self.places, edits, quote_all
        )


def composed(columns: Sequence[StringColumn], delimiter: str) -> bytes:
    """The lines of a new file."""
    rows = np.arange(len(columns[0]))
    spans, edits = (
        np.stack([0 * rows, 0 * rows, 2 * rows]),
        {j: (rows, own) for j, own in enumerate(columns)},
    )
    # A lone empty cell would be an empty line.
    return _spliced(
        b"\r\n" * len(rows),
        delimiter,
        spans,
        rows,
        edits,
        len(columns) == 1 and not columns[0].lengths.all(),
    )


def _spliced(
    text: bytes,
    delimiter: str,
    spans: np.ndarray,
    places: np.ndarray,
    edits: Mapping[int, tuple[np.ndarray, StringColumn]],
    quote_all: bool,
) -> bytes:
    if not edits:
        return text
    cells, mark = StringColumn.joined([own for _, own in edits.values()]), as_bytes(delimiter)
    which, done = np.full((spans.shape[1], max(edits) + 1), -1), 0
    for position, (rows, _) in edits.items():
        which[rows, position], done = cells.picks[done : done + len(rows)], done + len(rows)
    out = np.empty(
        len(text) + 2 * int(cells.lengths.sum()) + 2 * done + len(mark) * which.size + 2, np.uint8
    )
    size = splice(as_bytes(text), mark, spans, places, which, cells.data, cells.offsets, quote_all, out)
    return out[:size].tobytes()


class Quotes(NamedTuple):
    """Tells a quote that opens a cell of several lines from an inch mark that would swallow rows.

    Attributes:
        width: the table's, or 0 while that is not known.
        numeric: its columns of numbers and dates.
        remark: is told the line of a doubtful quote, and whether it was taken for a stray one.
    """

    delimiter: str
    width: int = 0
    numeric: Sequence[int] = ()
    remark: Callable[[int, bool], None] = lambda line, stray: None

    def is_stray(self, text: bytes, start: int, at: int, line: int, final: bool) -> bool:
        """For the quote at a place in the record that starts in this line."""
        closed = _CLOSED.match(text, at)
        after = (
            text[closed.end() : closed.end() + 20].lstrip(b" " * (self.delimiter != " ")) if closed else b""
        )
        is_tidy = closed is not None and (
            not after or after.startswith((self.delimiter.encode(), b"\r", b"\n"))
        )
        if not self.width:
            return not is_tidy
        if closed is None and not final and len(text) - at < LONGEST_CELL:
            return False  # It may yet close.
        stop, rows = closed.end() if closed else len(text), list[list[str]]()
        for own in _LINE.finditer(text, start):
            if (
                own.start() >= stop
                or len(rows) == _LINES_LOOKED_AT
                or (own.end() == len(text) and not final)
            ):
                break
            if own[0].strip():
                rows.append(
                    self._cells(own[0][: at - start] + own[0][at - start + 1 :] if not rows else own[0])
                )
        whole = [row for row in rows if len(row) == self.width]
        kinds = [kind_of(row[j]) for row in whole for j in self.numeric]
        are_rows = len(whole) > (closed is not None) and 3 * len(whole) >= 2 * len(rows)
        # The quote's own cell may be one of the numbers. One that closes as it should takes more.
        are_data = kinds.count("word") <= (not is_tidy) and (kinds.count("value") > 2 or not is_tidy)
        if (stray := are_rows and are_data) or (closed and (are_rows or not is_tidy)):
            self.remark(line, stray)
        return stray

    def _cells(self, line: bytes) -> list[str]:
        text = line.decode("utf-8", "replace").rstrip("\r\n")
        if text.count('"') % 2 or len(text) > csv.field_size_limit():
            return text.split(self.delimiter)
        return next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True), [])
