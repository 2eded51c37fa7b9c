"""CSV, TSV and other delimited text files. Whatever is not edited is written back byte for byte."""

import codecs
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from conveyor.exceptions import FileFormatError
from conveyor.model.types import Integer
from conveyor.tables.cells.base import LONGEST_CELL, Cells, Edits, factorized, is_blank, quoted
from conveyor.tables.cells.strings import StringColumn
from conveyor.tables.files.base import CHUNK_CELLS, Chunk, Heading, TableFile
from conveyor.tables.files.data_rows import DataRowSelector, IrregularLines
from conveyor.tables.files.dialects import find_delimiter, find_encoding
from conveyor.tables.files.formulas import inert
from conveyor.tables.files.layout import HEAD_ROWS, Layout, column_names, find_layout, layout_remarks
from conveyor.tables.files.non_data import NonDataRegions
from conveyor.tables.files.quotes import QuoteClassifier
from conveyor.tables.files.records import Records, composed
from conveyor.tables.schema.formats.numbers import NumberFormat
from conveyor.tables.schema.read_options import ReadOptions

_HEAD_BLOCK_BYTES = 2**16
_MAX_CHUNK_BYTES = 2**25
_MAX_RECORD_BYTES = 2**27


class _RawChunk(NamedTuple):
    """The text that a chunk was read from.

    Attributes:
        n_records: how many of the records belong to the chunk. The others are read again with the next.
        data_rows: the index of the record of each of the chunk's rows.
    """

    records: Records
    n_records: int
    data_rows: np.ndarray


class DelimitedFile(TableFile):
    """A delimited text file, whose encoding, delimiter and layout are inferred from its first rows.

    The text is handled as UTF-8 whatever the file's encoding, and is encoded back when it is written.

    Attributes:
        errors: the error handler with which undecodable bytes survive that round trip.
        preamble: the text before the first data row, which includes the header.
        first_line: the line number of the first data row.
        quote_all: whether the file quotes every cell, so that new cells are quoted too.
        chunk_bytes: the number of bytes that are read for a chunk.
    """

    signature = b""
    suffixes = (".csv", ".tsv")
    typed = False

    def __init__(self, path: Path, read_options: ReadOptions) -> None:
        super().__init__(path, read_options)
        self.encoding = find_encoding(path, read_options.encoding)
        if self.encoding.guessed:
            self.remarks.append(f"Read as {self.encoding.name}. If letters look wrong, give --encoding.")
        self.errors = "surrogateescape" if self.encoding.name == "utf-8" else "surrogatepass"

        text, is_whole_file = self._read_head()
        self.delimiter = find_delimiter(text, read_options.delimiter)
        head = self._split(text, line=1, final=is_whole_file, quotes=QuoteClassifier(self.delimiter))
        rows = _decode_head_rows(head)

        layout = find_layout(rows, read_options.header, read_options.every_gap)
        self.remarks += layout_remarks(layout, rows)
        self.named = layout.header is not None
        self.first_line = int(head.lines[layout.start])
        self.preamble = text[: head.starts[layout.start]]

        body = [row for row in rows[layout.start :] if not all(map(is_blank, row))]
        header = _complete_header(rows, body, layout)
        width = len(header)
        self.names = column_names(header, width)
        non_data = NonDataRegions.of(header, body, layout.numeric, read_options.every_gap)
        self.beside = non_data.beside

        self.irregular_lines = IrregularLines()
        self.row_selector = DataRowSelector(non_data, self.irregular_lines)
        numeric = [j for j in layout.numeric if j < width]
        self.quotes = QuoteClassifier(self.delimiter, width, numeric, report=self.irregular_lines.add_quote)
        self.quote_all = _quotes_every_cell(head, start=layout.start, stop=len(rows))

        bytes_per_row = int(head.starts[len(rows)]) / len(rows)
        chunk_rows = max(CHUNK_CELLS // max(1, width), HEAD_ROWS)
        self.chunk_bytes = min(_MAX_CHUNK_BYTES, 1 + int(bytes_per_row * chunk_rows))

    def suits(self, suffix: str) -> bool:
        """Whether the delimiter can stay. It cannot if a file without tabs is to become a .tsv file."""
        return suffix == self.path.suffix.lower() or suffix != ".tsv" or self.delimiter == "\t"

    def chunks(self) -> Iterator[Chunk]:
        blocks = self._read_blocks(self.chunk_bytes)
        # Reading ahead shows whether the text so far is the end of the file.
        lookahead = list(islice(blocks, 2))
        n_preamble_bytes = len(self.preamble)
        text = b""
        line = self.first_line
        first_row = 0
        while lookahead:
            # Left-over text is split again. Adding at least as much new text keeps the total work linear.
            min_bytes = 2 * len(text) + n_preamble_bytes
            while lookahead and (len(text) <= min_bytes or not lookahead[0]):
                text += lookahead.pop(0)
                lookahead.extend(islice(blocks, 1))
            text = text[n_preamble_bytes:]
            n_preamble_bytes = 0
            final = not lookahead

            records = self._split(text, line=line, final=final, quotes=self.quotes)
            _check_records(records, final=final)
            grid = records.field_grid(len(self.names))
            data_rows, n_records = self.row_selector.select(records, grid, final=final)
            if len(data_rows) or n_records or final:
                # A slice avoids a copy in the usual case that every record is data.
                grid = grid[:, :n_records] if len(data_rows) == n_records else grid[:, data_rows]
                yield Chunk(
                    cells=[records.cells.take(column_fields) for column_fields in grid],
                    first=first_row,
                    lines=records.lines[data_rows].tolist(),
                    raw=_RawChunk(records, n_records, data_rows),
                )
            text = text[records.starts[n_records] :]
            line = int(records.lines[n_records])
            first_row += len(data_rows)

        for remark in self.irregular_lines.describe():
            if remark not in self.remarks:
                self.remarks.append(remark)

    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes], suffix: str) -> None:
        out.write(self.encoding.bom + self._encode(self.preamble))
        for chunk, edits in edited:
            records, n_records, data_rows = chunk.raw
            text_edits = {}
            for position, (rows, cells) in edits.items():
                texts = cells if isinstance(cells, StringColumn) else _format_cells(cells, self.errors)
                text_edits[position] = (rows, texts)
            out.write(self._encode(records.spliced(n_records, data_rows, text_edits, self.quote_all)))

    @classmethod
    def create(
        cls,
        headings: list[Heading],
        blocks: Iterable[list[Cells]],
        out: IO[bytes],
        suffix: str,
        delimiter: str,
    ) -> list[str]:
        header = [StringColumn.of([inert(heading.name)], "replace") for heading in headings]
        out.write(composed(header, delimiter))
        for columns in blocks:
            out.write(composed(list(map(_format_column, columns, headings)), delimiter))
        return []

    def _read_blocks(self, size: int) -> Iterator[bytes]:
        """Read the file in blocks of `size` bytes, and yield them in UTF-8. The last block may be empty."""
        decoder = codecs.getincrementaldecoder(self.encoding.name)("surrogateescape")
        with self.path.open("rb") as file:
            file.seek(len(self.encoding.bom))
            try:
                for block in iter(lambda: file.read(size), b""):
                    if self.encoding.name == "utf-8":
                        yield block
                    else:
                        yield decoder.decode(block).encode("utf-8", self.errors)
                yield decoder.decode(b"", final=True).encode("utf-8", self.errors)
            except UnicodeError as error:
                raise FileFormatError(
                    f"The file is cut short, or is not {self.encoding.name} ({error}). See --encoding."
                ) from None

    def _read_head(self) -> tuple[bytes, bool]:
        """Return enough text to infer the layout from, and whether it is the whole file."""
        blocks = []
        n_line_feeds = 0
        n_carriage_returns = 0
        for block in self._read_blocks(_HEAD_BLOCK_BYTES):
            blocks.append(block)
            n_line_feeds += block.count(b"\n")
            n_carriage_returns += block.count(b"\r")
            n_lines = max(n_line_feeds, n_carriage_returns)
            is_enough = n_lines > 2 * HEAD_ROWS or len(blocks) * _HEAD_BLOCK_BYTES > _MAX_RECORD_BYTES
            if len(blocks) > 2 and is_enough:
                if n_lines == 0:
                    raise _cell_too_long_error(line=1)
                return b"".join(blocks), False
        return b"".join(blocks), True

    def _split(self, text: bytes, *, line: int, final: bool, quotes: QuoteClassifier) -> Records:
        return Records.of(text, self.delimiter, line=line, final=final, quotes=quotes, errors=self.errors)

    def _encode(self, text: bytes) -> bytes:
        """Convert UTF-8 text to the file's encoding."""
        if self.encoding.name == "utf-8":
            return text
        try:
            return text.decode("utf-8", self.errors).encode(self.encoding.name, "surrogateescape")
        except UnicodeEncodeError as error:
            letters = quoted(error.object[error.start : error.end])
            raise FileFormatError(
                f"{self.encoding.name} cannot hold the {letters} of a fill. Save the file as UTF-8."
            ) from None


def _decode_head_rows(head: Records) -> list[list[str]]:
    """Decode the first records. A Markdown code fence or Excel's `sep=` line becomes an empty row."""
    rows = []
    for k, start in enumerate(head.starts[:-1][:HEAD_ROWS].tolist()):
        is_directive = re.match(rb'```|"?sep=', head.text[start : start + 5])
        rows.append([] if is_directive else head.row(k))
    return rows


def _complete_header(rows: list[list[str]], body: list[list[str]], layout: Layout) -> list[str]:
    """Return a header cell for each column of the table, with "" where the file has none.

    Args:
        body: the rows from `layout.start` on that are not blank.
    """
    usual_width = Counter(map(len, body)).most_common(1)[0][0] if body else 0
    if layout.header is None:
        return [""] * usual_width
    header = rows[layout.header]
    # R leaves the column of row names out of the header.
    row_names = {row[0] for row in body if len(row) == len(header) + 1 and not is_blank(row[-1])}
    if usual_width == len(header) + 1 and len(row_names) > max(2, len(body) / 2):
        return ["", *header]
    return header


def _quotes_every_cell(records: Records, start: int, stop: int) -> bool:
    """Whether every non-empty field is quoted, in the records from `start` up to `stop`."""
    non_empty = np.flatnonzero(records.cells.lengths[: records.first_fields[stop]] > 0)
    non_empty = non_empty[non_empty >= records.first_fields[start]]
    offsets = records.field_starts[non_empty].tolist()
    # Up to eight spaces may come before the quote.
    return all(records.text[offset : offset + 9].lstrip(b" ").startswith(b'"') for offset in offsets)


def _check_records(records: Records, *, final: bool) -> None:
    """Refuse a cell that is too long, and a quote that is still open at the end of the file."""
    if len(records.text) > LONGEST_CELL:
        for k in np.flatnonzero(np.diff(records.starts) > LONGEST_CELL).tolist():
            if max(map(len, records.row(k))) > LONGEST_CELL:
                raise _cell_too_long_error(int(records.lines[k]))

    n_unparsed_bytes = len(records.text) - records.starts[-1]
    line = int(records.lines[-1])
    if final and n_unparsed_bytes:
        raise FileFormatError(f"In line {line}, a quote is never closed. Mend the line, or its quotes.")
    if n_unparsed_bytes > _MAX_RECORD_BYTES:
        raise _cell_too_long_error(line)


def _cell_too_long_error(line: int) -> FileFormatError:
    return FileFormatError(
        f"In line {line}, a cell is over the limit of {LONGEST_CELL:,} "
        "characters. Mend the line, or its quotes."
    )


def _format_column(cells: Cells, heading: Heading) -> StringColumn:
    """Format a column of a new file as text."""
    if not isinstance(cells, np.ndarray):
        return _format_cells(cells, errors="replace", gap=heading.gap)
    is_finite = np.isfinite(cells)
    number_format = NumberFormat(places=0 if isinstance(heading.type, Integer) else 1)
    special_texts = StringColumn.of([heading.gap, "inf", "-inf"])
    texts = StringColumn.joined([special_texts, number_format.texts(cells[is_finite])])
    special_index = (cells > 0) + 2 * (cells < 0)  # 0 for NaN, 1 for inf, 2 for -inf.
    finite_index = is_finite.cumsum() + (len(special_texts) - 1)
    return texts.take(np.where(is_finite, finite_index, special_index))


def _format_cells(cells: Sequence[Any], errors: str, gap: str = "") -> StringColumn:
    """Format Python objects as text, each distinct one only once, with formulas escaped."""
    distinct, codes = factorized(cells)
    texts = (gap if cell is None else inert(cell, level=True) for cell in distinct)
    return StringColumn.of(texts, errors).take(codes)
