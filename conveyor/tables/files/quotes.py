"""Telling a quote that opens a multi-line cell from a stray one, such as an inch mark."""

import csv
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from conveyor.tables.cells.base import LONGEST_CELL
from conveyor.tables.files.layout import classify_cell

_QUOTED_CELL = re.compile(rb'"[^"]*+(?:""[^"]*+)*+"')
_LINE = re.compile(rb"[^\r\n]*+(?:\r\n?|\n|\Z)")
_MAX_SAMPLED_LINES = 6
_LOOKAHEAD_BYTES = 20


class QuoteClassifier(NamedTuple):
    """Decides whether an opening quote is stray, in which case honouring it would swallow rows.

    A quote is stray if the lines that it would enclose look like rows of the table.

    Attributes:
        width: the table's number of columns, or 0 while that is unknown.
        numeric: the positions of its columns of numbers and dates.
        report: called with the line of a suspicious quote, and whether it was classified as stray.
    """

    delimiter: str
    width: int = 0
    numeric: Sequence[int] = ()
    report: Callable[[int, bool], None] = lambda line, is_stray: None

    def is_stray(self, text: bytes, record_start: int, quote_offset: int, line: int, final: bool) -> bool:
        """Classify a quote that opens a field, and is either unclosed or closed in a later line.

        Args:
            record_start: the offset in `text` of the record that has the quote.
            quote_offset: the offset in `text` of the quote.
            line: the number of the record's first line.
            final: whether `text` reaches the end of the file.
        """
        quoted_cell = _QUOTED_CELL.match(text, quote_offset)
        is_closed = quoted_cell is not None
        cell_end = quoted_cell.end() if quoted_cell else len(text)
        is_well_formed = is_closed and self._is_field_end(text, cell_end)
        if not self.width:
            return not is_well_formed
        if not is_closed and not final and len(text) - quote_offset < LONGEST_CELL:
            return False  # It may yet close in the text that follows.

        rows = self._parse_without_quote(text, record_start, quote_offset, cell_end, final)
        full_rows = [row for row in rows if len(row) == self.width]
        min_full_rows = 2 if is_closed else 1
        look_like_rows = len(full_rows) >= min_full_rows and 3 * len(full_rows) >= 2 * len(rows)

        kinds = [classify_cell(row[j]) for row in full_rows for j in self.numeric]
        if is_well_formed:
            # Overruling valid CSV takes more evidence.
            look_like_data = kinds.count("word") == 0 and kinds.count("value") > 2
        else:
            # The cell with the quote may itself be in a numeric column.
            look_like_data = kinds.count("word") <= 1

        is_stray = look_like_rows and look_like_data
        if is_stray or (is_closed and (look_like_rows or not is_well_formed)):
            self.report(line, is_stray)
        return is_stray

    def _is_field_end(self, text: bytes, offset: int) -> bool:
        """Whether a delimiter, a line break or the end of the text follows, perhaps after spaces."""
        following = text[offset : offset + _LOOKAHEAD_BYTES]
        if self.delimiter != " ":
            following = following.lstrip(b" ")
        return not following or following.startswith((self.delimiter.encode(), b"\r", b"\n"))

    def _parse_without_quote(
        self, text: bytes, record_start: int, quote_offset: int, cell_end: int, final: bool
    ) -> list[list[str]]:
        """Parse the first few lines that the quoted cell spans, as if its opening quote were not there."""
        rows: list[list[str]] = []
        for match in _LINE.finditer(text, record_start):
            is_incomplete = match.end() == len(text) and not final
            if match.start() >= cell_end or len(rows) == _MAX_SAMPLED_LINES or is_incomplete:
                break
            line = match[0]
            if not line.strip():
                continue
            if not rows:
                offset_in_line = quote_offset - record_start
                line = line[:offset_in_line] + line[offset_in_line + 1 :]
            rows.append(self._split_line(line))
        return rows

    def _split_line(self, line: bytes) -> list[str]:
        """Split one line into cells, ignoring its quotes if they are unbalanced."""
        text = line.decode("utf-8", "replace").rstrip("\r\n")
        is_unbalanced = text.count('"') % 2 == 1
        if is_unbalanced or len(text) > csv.field_size_limit():
            return text.split(self.delimiter)
        return next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True), [])
