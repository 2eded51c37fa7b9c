"""Splitting delimited text into records and fields, and replacing fields without touching other bytes.

As in RFC 4180, a record is one row of fields. It spans several lines if a quoted field has a line break.
The loops over bytes are in `conveyor.kernels.text.records`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from conveyor.kernels.text.records import BELIEVED, STRAY, cut, splice
from conveyor.tables.cells.strings import StringColumn, as_bytes
from conveyor.tables.files.quotes import QuoteClassifier

TextEdits = Mapping[int, tuple[np.ndarray, StringColumn]]
"""For each changed column's position, the rows and their new text."""


class Records(NamedTuple):
    """A block of delimited text in UTF-8, with an index of its complete records.

    In the arrays of length records + 1, the last entry describes the record that would come next.

    Attributes:
        starts: (records + 1,), the offset in `text` at which each record starts.
        first_fields: (records + 1,), the index in `cells` of each record's first field.
        lines: (records + 1,), the number of the line in which each record starts.
        ends: (records,), the offset in `text` at which each record ends, before its line break.
        cells: all fields without their quotes, followed by one empty field that pads short records.
        field_starts: the offset in `text` at which each field starts.
        surely_filled: for each field, whether it has a byte that no blank cell has.
    """

    text: bytes
    delimiter: str
    starts: np.ndarray
    first_fields: np.ndarray
    lines: np.ndarray
    ends: np.ndarray
    cells: StringColumn
    field_starts: np.ndarray
    surely_filled: np.ndarray

    @classmethod
    def of(
        cls, text: bytes, delimiter: str, line: int, final: bool, quotes: QuoteClassifier, errors: str
    ) -> "Records":
        """Split text into records. An incomplete last record is left out of the index.

        Args:
            line: the number of the text's first line.
            final: whether the text reaches the end of the file.
            quotes: decides on the quotes that would join several lines into one record.
            errors: the error handler for decoding the cells.
        """
        text_bytes = as_bytes(text)
        delimiter_bytes = as_bytes(delimiter)
        n_line_breaks = np.count_nonzero(text_bytes == ord("\n")) + np.count_nonzero(
            text_bytes == ord("\r")
        )
        max_records = int(n_line_breaks) + 2
        max_fields = max_records + np.count_nonzero(text_bytes == delimiter_bytes[0]) + 1

        # The kernel fills these arrays. The named rows are views of them.
        record_table = np.empty((4, max_records), np.int64)
        field_table = np.empty((2, max_fields), np.int64)
        surely_filled = np.zeros(max_fields, bool)
        cell_bytes = np.empty_like(text_bytes)
        starts, first_fields, lines, ends = record_table
        cell_offsets, field_starts = field_table
        starts[0] = 0
        first_fields[0] = 0
        lines[0] = line
        cell_offsets[0] = 0

        # The kernel stops at each ambiguous quote, and resumes with that record once it is classified.
        quote_states = np.zeros(len(text_bytes), np.uint8)
        min_enclosed_delimiters = quotes.width - 1
        n_records = 0
        while True:
            n_records, quote_offset = cut(
                text_bytes,
                delimiter_bytes,
                final,
                min_enclosed_delimiters,
                quote_states,
                n_records,
                record_table,
                field_table,
                surely_filled,
                cell_bytes,
            )
            if quote_offset < 0:
                break
            record_start = int(starts[n_records])
            is_stray = quotes.is_stray(text, record_start, quote_offset, int(lines[n_records]), final)
            quote_states[quote_offset] = STRAY if is_stray else BELIEVED

        # Append the empty field that pads short records.
        n_fields = int(first_fields[n_records])
        cell_offsets[n_fields + 1] = cell_offsets[n_fields]
        surely_filled[n_fields] = False
        return cls(
            text=text,
            delimiter=delimiter,
            starts=starts[: n_records + 1],
            first_fields=first_fields[: n_records + 1],
            lines=lines[: n_records + 1],
            ends=ends[:n_records],
            cells=StringColumn(cell_bytes, cell_offsets[: n_fields + 2], np.arange(n_fields + 1), errors),
            field_starts=field_starts,
            surely_filled=surely_filled,
        )

    @property
    def counts(self) -> np.ndarray:
        """The number of fields in each record, of shape (records,)."""
        return np.diff(self.first_fields)

    @property
    def content_bytes(self) -> np.ndarray:
        """The total length of each record's cells, without quotes and delimiters, of shape (records,)."""
        return np.diff(self.cells.offsets[self.first_fields])

    def row(self, k: int) -> list[str]:
        """Decode the cells of record k."""
        return self.cells.take(slice(self.first_fields[k], self.first_fields[k + 1])).tolist()

    def field_grid(self, width: int) -> np.ndarray:
        """Return indexes into `cells`, of shape (width, records). Short records get the empty field."""
        fields = self.first_fields[:-1] + np.arange(width)[:, None]
        if (self.counts >= width).all():
            return fields
        empty_field = self.first_fields[-1]
        return np.where(fields < self.first_fields[1:], fields, empty_field)

    def spliced(self, count: int, kept: np.ndarray, edits: TextEdits, quote_all: bool) -> bytes:
        """Return the text of the first `count` records, with the edited fields replaced.

        Args:
            kept: the indexes of the records that are data rows. The edits' rows are indexes into it.
            quote_all: quote every new field, and not only those that need it.
        """
        text = self.text[: self.starts[count]]
        spans = np.stack([self.first_fields[kept], self.counts[kept], self.ends[kept]])
        return _replace_fields(text, self.delimiter, spans, self.field_starts, edits, quote_all=quote_all)


def composed(columns: Sequence[StringColumn], delimiter: str) -> bytes:
    """Format columns as the lines of a new file, by splicing all their cells into empty lines."""
    line_break = b"\r\n"
    rows = np.arange(len(columns[0]))
    empty_lines = line_break * len(rows)
    no_fields = np.zeros_like(rows)
    spans = np.stack([no_fields, no_fields, len(line_break) * rows])
    edits = {position: (rows, column) for position, column in enumerate(columns)}
    # Without quotes, a lone empty cell would be an empty line.
    quote_all = len(columns) == 1 and not columns[0].lengths.all()
    # Empty lines have no fields, so `field_starts` is never read.
    return _replace_fields(
        empty_lines, delimiter, spans, field_starts=rows, edits=edits, quote_all=quote_all
    )


def _replace_fields(
    text: bytes,
    delimiter: str,
    spans: np.ndarray,
    field_starts: np.ndarray,
    edits: TextEdits,
    *,
    quote_all: bool,
) -> bytes:
    """Copy text with some fields replaced. A row that is too short for an edit is extended.

    Args:
        spans: (3, rows), each row's first field, its number of fields, and the offset at which it ends.
        field_starts: the offset at which each field starts.
    """
    if not edits:
        return text
    new_cells = StringColumn.joined([cells for _, cells in edits.values()])
    delimiter_bytes = as_bytes(delimiter)

    # (rows, columns): the index of each field's new cell, or -1 where the field stays.
    replacements = np.full((spans.shape[1], max(edits) + 1), -1)
    n_new_cells = 0
    for position, (rows, _) in edits.items():
        replacements[rows, position] = new_cells.picks[n_new_cells : n_new_cells + len(rows)]
        n_new_cells += len(rows)

    # At worst, every new byte is a quote that is doubled, and every field needs a new delimiter.
    max_cell_bytes = 2 * int(new_cells.lengths.sum()) + 2 * n_new_cells
    max_delimiter_bytes = len(delimiter_bytes) * replacements.size
    out = np.empty(len(text) + max_cell_bytes + max_delimiter_bytes + 2, np.uint8)
    size = splice(
        as_bytes(text),
        delimiter_bytes,
        spans,
        field_starts,
        replacements,
        new_cells.data,
        new_cells.offsets,
        quote_all,
        out,
    )
    return out[:size].tobytes()
