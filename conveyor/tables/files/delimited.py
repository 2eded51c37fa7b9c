"""CSV and its kin. What is not edited comes back byte for byte."""

import codecs
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from conveyor.exceptions import FileFormatError
from conveyor.tables.cells.base import LONGEST_CELL, Cells, Edits, factorized, is_blank, quoted
from conveyor.tables.cells.strings import StringColumn
from conveyor.tables.files.base import CHUNK_CELLS, Chunk, Heading, TableFile
from conveyor.tables.files.dialects import find_delimiter, find_encoding
from conveyor.tables.files.formulas import inert
from conveyor.tables.files.layout import HEAD_ROWS, column_names, find_layout, layout_remarks, numbered
from conveyor.tables.files.non_data import LONGEST_FOOTER, NonDataRegions
from conveyor.tables.files.records import Quotes, Records, composed
from conveyor.tables.schema.formats.numbers import NumberFormat
from conveyor.tables.schema.read_options import ReadOptions

_HEAD_BYTES = 2**16
_LONGEST_RECORD = 2**27
_HELD_BACK = 3 * LONGEST_FOOTER
_ODD_LINES = {
    "short": ("is short, and taken to end in gaps", "are short, and taken to end in gaps"),
    "other": ("is not data, and stays as it is", "are not data, and stay as they are"),
    "beside": ("has a note beside the table", "have notes beside the table"),
    "blank": ("is blank, and stays so", "are blank, and stay so"),
    "stray": ("has a stray quote, which is taken as text", "have stray quotes, which are taken as text"),
    "long": ("starts a quoted cell that runs over further lines. If those are rows, mend the quote",
             "start quoted cells that run over further lines. If those are rows, mend the quotes"),
}  # fmt: skip


class DelimitedFile(TableFile):
    """Inside, the text is UTF-8, whatever the file's encoding."""

    signature = b""
    suffixes = (".csv", ".tsv")
    typed = False

    def __init__(self, path: Path, read_options: ReadOptions) -> None:
        super().__init__(path, read_options)
        self.encoding = find_encoding(path, read_options.encoding)
        if self.encoding.guessed:
            self.remarks.append(f"Read as {self.encoding.name}. If letters look wrong, give --encoding.")
        self.errors = "surrogateescape" if self.encoding.name == "utf-8" else "surrogatepass"
        self.odd_lines: dict[str, set[int]] = defaultdict(set)
        text, final = self._head()
        self.delimiter = find_delimiter(text, read_options.delimiter)
        head = Records.of(text, self.delimiter, 1, final, Quotes(self.delimiter), self.errors)
        rows = [
            [] if re.match(rb'```|"?sep=', text[start : start + 5]) else head.row(k)
            for k, start in enumerate(head.starts[:-1][:HEAD_ROWS].tolist())
        ]
        layout = find_layout(rows, read_options.header, read_options.every_gap)
        self.remarks += layout_remarks(layout, rows)
        self.named, self.first_line = layout.header is not None, int(head.lines[layout.start])
        self.preamble = text[: head.starts[layout.start]]
        body = [row for row in rows[layout.start :] if not all(map(is_blank, row))]
        usual = Counter(map(len, body)).most_common(1)[0][0] if body else 0
        header = [""] * usual if layout.header is None else rows[layout.header]
        labels = {row[0] for row in body if len(row) == len(header) + 1 and not is_blank(row[-1])}
        if usual == len(header) + 1 and len(labels) > max(2, len(body) / 2):
            header = ["", *header]  # R leaves the column of row names out of the header.
        self.names = column_names(header, len(header))
        self.margins = NonDataRegions.of(header, body, layout.numeric, read_options.every_gap)
        self.beside = self.margins.beside
        self.quotes = Quotes(
            self.delimiter, len(header), [j for j in layout.numeric if j < len(header)], self._quoted
        )
        written = np.flatnonzero(head.cells.lengths[: head.firsts[len(rows)]] > 0)
        places = head.places[written[written >= head.firsts[layout.start]]].tolist()
        self.quote_all = all(text[at : at + 9].lstrip(b" ").startswith(b'"') for at in places)
        a_row = int(head.starts[len(rows)]) / len(rows)
        self.chunk_bytes = min(2**25, 1 + int(a_row * max(CHUNK_CELLS // max(1, len(header)), HEAD_ROWS)))

    def suits(self, suffix: str) -> bool:
        return suffix == self.path.suffix.lower() or suffix != ".tsv" or self.delimiter == "\t"

    def _pieces(self, size: int) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.encoding.name)("surrogateescape")
        with self.path.open("rb") as file:
            file.seek(len(self.encoding.mark))
            try:
                while piece := file.read(size):
                    yield (
                        piece
                        if self.encoding.name == "utf-8"
                        else decoder.decode(piece).encode("utf-8", self.errors)
                    )
                yield decoder.decode(b"", True).encode("utf-8", self.errors)
            except UnicodeError as error:
                raise FileFormatError(
                    f"The file is cut short, or is not {self.encoding.name} ({error}). See --encoding."
                ) from None

    def _head(self) -> tuple[bytes, bool]:
        """The first lines, and whether they are all."""
        pieces, ends = [], np.zeros(2, int)
        for piece in self._pieces(_HEAD_BYTES):
            pieces.append(piece)
            ends += [piece.count(b"\n"), piece.count(b"\r")]
            if len(pieces) > 2 and (
                ends.max() > 2 * HEAD_ROWS or len(pieces) * _HEAD_BYTES > _LONGEST_RECORD
            ):
                if not ends.any():
                    self._refuse_length(1)
                return b"".join(pieces), False
        return b"".join(pieces), True

    def _note(self, oddity: str, lines: Sequence[int] | np.ndarray) -> None:
        self.odd_lines[oddity].update(map(int, lines[: max(0, 1000 - len(self.odd_lines[oddity]))]))

    def _quoted(self, line: int, stray: bool) -> None:
        self._note("stray" if stray else "long", [line])

    def chunks(self) -> Iterator[Chunk]:
        pieces, skipped = self._pieces(self.chunk_bytes), len(self.preamble)
        text, line, first, ahead = b"", self.first_line, 0, [*islice(pieces, 2)]
        while ahead:
            # What had to be held back is cut again, so as much is added.
            wanted = 2 * len(text)
            while ahead and (len(text) <= wanted + skipped or not ahead[0]):
                text, ahead = text + ahead[0], [*ahead[1:], *islice(pieces, 1)]
            text, skipped = text[skipped:], 0
            records = Records.of(text, self.delimiter, line, not ahead, self.quotes, self.errors)
            self._check_lengths(records, not ahead)
            grid = records.grid(len(self.names))
            kept, count = self._data_rows(records, grid, not ahead)
            if len(kept) or count or not ahead:
                grid = grid[:, : len(kept)] if len(kept) == count else grid[:, kept]
                cells: list[Cells] = [records.cells.take(own) for own in grid]
                yield Chunk(cells, first, records.lines[kept].tolist(), (records, count, kept))
            text, line, first = text[records.starts[count] :], int(records.lines[count]), first + len(kept)
        for oddity, lines in self.odd_lines.items():
            if (
                lines
                and (remark := numbered("Line", sorted(lines), *_ODD_LINES[oddity])) not in self.remarks
            ):
                self.remarks.append(remark)

    def _check_lengths(self, records: Records, final: bool) -> None:
        rest, line = len(records.text) - records.starts[-1], int(records.lines[-1])
        if len(records.text) > LONGEST_CELL:
            for k in np.flatnonzero(np.diff(records.starts) > LONGEST_CELL).tolist():
                if max(map(len, records.row(k))) > LONGEST_CELL:
                    self._refuse_length(int(records.lines[k]))
        if final and rest:
            raise FileFormatError(f"In line {line}, a quote is never closed. Mend the line, or its quotes.")
        if rest > _LONGEST_RECORD:
            self._refuse_length(line)

    def _refuse_length(self, line: int) -> None:
        raise FileFormatError(
            f"In line {line}, a cell is over the limit of {LONGEST_CELL:,} "
            "characters. Mend the line, or its quotes."
        )

    def _odd(self, records: Records, grid: np.ndarray) -> np.ndarray:
        """The records to look at. All that `NonDataRegions.is_data` refuses are among them."""
        offsets, counts, width = records.cells.offsets, records.counts, len(self.names)
        solid = records.solid[grid[self.margins.main] if self.beside else grid]
        odd = solid.sum(0, np.int16) < 1 + (len(solid) > 2)
        odd |= (counts > width) & (offsets[records.firsts[1:]] > offsets[grid[-1] + 1])
        # Each record's first four bytes, roughly in lower case.
        starts = (records.cells.data.take(offsets[grid[0], None] + np.arange(4), mode="clip") | 32).view(
            "S4"
        )[:, 0]
        odd |= np.isin(starts, [b"subt", b"sub-"]) | (
            (counts < width) & np.isin(starts.astype("S1"), [b"#", b"`"])
        )
        header = StringColumn.of(self.margins.header, self.errors).data
        first = (header[:4] | 32).tobytes()
        is_as_long = np.diff(offsets[records.firsts]) == len(header)
        return odd | (is_as_long & (starts.astype(f"S{max(1, len(first))}") == first))

    def _data_rows(self, records: Records, grid: np.ndarray, last: bool) -> tuple[np.ndarray, int]:
        """The records that are data, among so many of the first. Only odd ones are looked at singly."""
        margins, counts, cells, width = self.margins, records.counts, records.cells, len(self.names)
        sizes = np.diff(cells.offsets[records.firsts])
        is_data = (sizes > 0) | ((counts > 0) & (width == 1))
        odd = self._odd(records, grid) if sizes.any() else is_data.copy()
        others = []
        for k in np.flatnonzero(odd & is_data).tolist():
            is_data[k] = margins.is_data(row := records.row(k))
            others += [k] * (not is_data[k] and not all(map(is_blank, row)))
        kept, count = np.flatnonzero(is_data), len(counts)
        if last:
            tail = kept[-HEAD_ROWS:].tolist()
            end = len(kept) - len(tail) + margins.end([records.row(k) for k in tail], tail)
            kept, others = kept[:end], others + kept[end:].tolist()
        else:
            count = (
                int(kept[-_HELD_BACK]) if len(kept) > _HELD_BACK else int(kept[0]) if len(kept) else count
            )
            kept = kept[kept < count]
        for k in kept[(counts[kept] > width) & odd[kept]].tolist():
            self._check_long(records.row(k), int(records.lines[k]))
        self._note("other", records.lines[[k for k in others if k < count]])
        self._note("short", records.lines[kept[counts[kept] < width * (not is_blank(margins.header[-1]))]])
        blank = np.flatnonzero((sizes == 0) & (counts == width) & ~is_data)
        self._note(
            "blank",
            records.lines[blank[blank < (kept[-1] if last and len(kept) else count * (not last))]],
        )
        return kept, count

    def _check_long(self, row: list[str], line: int) -> None:
        extra = row[len(self.names) :]
        # After an empty cell, it is a note beside the table.
        if not (is_blank(extra[0]) if self.margins.guessing else all(map(is_blank, extra))):
            raise FileFormatError(
                f"Line {line} has {len(row)} cells, but the table has {len(self.names)} "
                f"columns. Quote the cells that hold {self.delimiter!r}, or see --delimiter and --header."
            )
        self._note("beside", [] if all(map(is_blank, extra)) else [line])

    def _encoded(self, text: bytes) -> bytes:
        if self.encoding.name == "utf-8":
            return text
        try:
            return text.decode("utf-8", self.errors).encode(self.encoding.name, "surrogateescape")
        except UnicodeEncodeError as error:
            letters = quoted(error.object[error.start : error.end])
            raise FileFormatError(
                f"{self.encoding.name} cannot hold the {letters} of a fill. Save the file as UTF-8."
            ) from None

    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes], suffix: str) -> None:
        out.write(self.encoding.mark + self._encoded(self.preamble))
        for chunk, edits in edited:
            records, count, kept = chunk.raw
            texts = {
                position: (rows, cells if isinstance(cells, StringColumn) else _texts(cells, self.errors))
                for position, (rows, cells) in edits.items()
            }
            out.write(self._encoded(records.spliced(count, kept, texts, self.quote_all)))

    @classmethod
    def create(
        cls,
        headings: list[Heading],
        blocks: Iterable[list[Cells]],
        out: IO[bytes],
        suffix: str,
        delimiter: str,
    ) -> list[str]:
        out.write(composed([StringColumn.of([inert(own.name)], "replace") for own in headings], delimiter))
        for columns in blocks:
            out.write(composed([*map(_column, columns, headings)], delimiter))
        return []


def _texts(cells: Sequence[Any], errors: str, gap: str = "") -> StringColumn:
    distinct, which = factorized(cells)
    return StringColumn.of(
        (gap if cell is None else inert(cell, level=True) for cell in distinct), errors
    ).take(which)


def _column(cells: Cells, heading: Heading) -> StringColumn:
    if not isinstance(cells, np.ndarray):
        return _texts(cells, "replace", heading.gap)
    known = np.isfinite(cells)
    others = [heading.gap if np.isnan(cell) else str(cell) for cell in (np.nan, np.inf, -np.inf)]
    texts = StringColumn.joined(
        [StringColumn.of(others), NumberFormat(places=int(heading.kind != "integer")).texts(cells[known])]
    )
    return texts.take(np.where(known, known.cumsum() + 2, (cells > 0) + 2 * (cells < 0)))
