"""CSV and its kin. Each record's text is kept, so that what is not edited comes back byte for byte."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

from conveyor.tables.cells import LONGEST_CELL, Edits, is_blank, listed, quoted
from conveyor.tables.files.base import CHUNK_CELLS, Chunk, TableFile
from conveyor.tables.files.dialects import find_delimiter, find_encoding
from conveyor.tables.files.formulas import inert
from conveyor.tables.files.layout import (
    HEAD_ROWS,
    LONGEST_FOOTER,
    column_names,
    data_rows,
    find_layout,
    layout_remarks,
)
from conveyor.tables.reading import Reading


class Record(NamedTuple):
    line: int
    text: str
    cells: list[str]


@contextlib.contextmanager
def _long_cells() -> Iterator[None]:
    before = csv.field_size_limit(LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(before)


class DelimitedFile(TableFile):
    signature = b""
    suffixes = (".csv", ".tsv")
    typed = False

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading)
        self.encoding = find_encoding(path, reading.encoding)
        if self.encoding.guessed:
            self.remarks.append(f"Read as {self.encoding.name}. If letters look wrong, give --encoding.")
        with _long_cells():
            lines = list(islice(self._lines(), HEAD_ROWS))
            self.delimiter = find_delimiter(lines or [""], reading.delimiter)
            head = list(islice(self._records(), HEAD_ROWS))
        rows = [[] if re.match(r'```|"?sep=', record.text) else record.cells for record in head]
        layout = find_layout(rows, reading.header)
        self.remarks += layout_remarks(layout, rows)
        self.start, self.named = layout.start, layout.header is not None
        self.preamble = "".join(record.text for record in head[: self.start])
        body = [row for row in rows[self.start :] if not all(map(is_blank, row))]
        usual = Counter(map(len, body)).most_common(1)[0][0] if body else 0
        self.header = [""] * usual if layout.header is None else rows[layout.header]
        labels = {row[0] for row in body if len(row) == len(self.header) + 1 and not is_blank(row[-1])}
        if usual == len(self.header) + 1 and len(labels) > max(2, len(body) / 2):
            self.header = ["", *self.header]  # R leaves the column of row names out of the header.
        self.names = column_names(self.header, len(self.header))
        self.field = re.compile(
            r'( *(?:"(?:[^"]|"")*")?[^{0}]*)(?:{0}|\Z)'.format(re.escape(self.delimiter)), re.DOTALL
        )
        sample = [cell for record in head[self.start :] for cell in self._split(record.text.rstrip("\r\n"))]
        self.quote_all = all(cell.lstrip().startswith('"') for cell in sample if cell.strip())

    def suits(self, suffix: str) -> bool:
        return suffix == self.path.suffix.lower() or suffix != ".tsv" or self.delimiter == "\t"

    def _lines(self) -> Iterator[str]:
        with self.path.open("rb") as file:
            file.seek(len(self.encoding.mark))
            try:
                yield from io.TextIOWrapper(file, self.encoding.name, "surrogateescape", newline="")
            except UnicodeError as error:
                raise ValueError(
                    f"The file is cut short, or is not {self.encoding.name} ({error}). See --encoding."
                ) from None

    def _records(self) -> Iterator[Record]:
        taken: list[str] = []
        line = 1

        def lines() -> Iterator[str]:
            for text in self._lines():
                taken.append(text)
                yield text
            if taken:
                raise csv.Error("a quote is never closed")

        try:
            for cells in csv.reader(lines(), delimiter=self.delimiter, skipinitialspace=True):
                yield Record(line, "".join(taken), cells)
                line += len(taken)
                taken.clear()
        except csv.Error as error:
            cause = (
                f"a cell is over the limit of {LONGEST_CELL:,} characters"
                if "limit" in str(error)
                else error
            )
            raise ValueError(f"In line {line}, {cause}. Mend the line, or its quotes.") from None

    def chunks(self) -> Iterator[Chunk]:
        width, first = len(self.names), 0
        size = max(CHUNK_CELLS // width, HEAD_ROWS)
        stream = islice(self._records(), self.start, None)
        ahead: list[Record] = []
        short: list[int] = []
        left_out: list[int] = []
        while True:
            with _long_cells():
                records = ahead + list(islice(stream, size + LONGEST_FOOTER - len(ahead)))
            last = len(records) < size + LONGEST_FOOTER
            records, ahead = (records, []) if last else (records[:size], records[size:])
            kept = data_rows([record.cells for record in records], self.header, last)
            rows = [records[i].cells for i in kept]
            for k in [k for k, row in enumerate(rows) if len(row) != width]:
                self._refuse_long(records[kept[k]])
                if len(rows[k]) < width and not is_blank(self.header[-1]) and len(short) < 100:
                    short.append(records[kept[k]].line)
                rows[k] = (rows[k] + [""] * width)[:width]
            if len(kept) < len(records) and len(left_out) < 100:
                others = (records[i] for i in sorted(set(range(len(records))).difference(kept)))
                left_out += [record.line for record in others if not all(map(is_blank, record.cells))]
            columns = list(zip(*rows, strict=True)) or [()] * width
            yield Chunk([*columns], first, [records[i].line for i in kept], (records, kept))
            first += len(kept)
            if last:
                break
        for lines, remark in ((short, "are short, and taken to end in gaps"), (left_out, "are no data")):
            if lines and (remark := f"Lines {listed(lines, 5)} {remark}.") not in self.remarks:
                self.remarks.append(remark)

    def _refuse_long(self, record: Record) -> None:
        if not all(map(is_blank, record.cells[len(self.names) :])):
            raise ValueError(
                f"Line {record.line} has {len(record.cells)} cells, but the table has {len(self.names)} "
                f"columns. Quote the cells that hold {self.delimiter!r}, or see --delimiter and --header."
            )

    def _split(self, text: str) -> list[str]:
        """A record's fields as they stand, quotes and spaces included."""
        if '"' not in text and self.delimiter != " ":
            return text.split(self.delimiter)
        fields, place = [], 0
        while match := self.field.match(text, place):
            fields.append(match[1])
            if (place := match.end()) == match.end(1):
                break
        return fields

    def _field(self, cell: Any) -> str:
        text = inert(cell, level=True)
        try:
            text.encode(self.encoding.name, "surrogateescape")
        except UnicodeError:
            raise ValueError(
                f"{self.encoding.name} cannot hold the fill {quoted(text)}. Save the file as UTF-8."
            ) from None
        plain = not self.quote_all and not any(sign in text for sign in (self.delimiter, '"', "\n", "\r"))
        return text if plain else '"' + text.replace('"', '""') + '"'

    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes]) -> None:
        out.write(self.encoding.mark + self.preamble.encode(self.encoding.name, "surrogateescape"))
        for chunk, edits in edited:
            records, kept = chunk.raw
            texts = [record.text for record in records]
            changed: dict[int, list[str]] = {}
            for position, (rows, cells) in edits.items():
                spelt = {cell: self._field(cell) for cell in set(cells)}
                for row, cell in zip(rows.tolist(), cells, strict=True):
                    if (fields := changed.get(kept[row])) is None:
                        fields = changed[kept[row]] = self._split(texts[kept[row]].rstrip("\r\n"))
                    if len(fields) <= position:
                        fields += [""] * (position + 1 - len(fields))
                    fields[position] = " " * fields[position].startswith(" ") + spelt[cell]
            for i, fields in changed.items():
                texts[i] = self.delimiter.join(fields) + texts[i][len(texts[i].rstrip("\r\n")) :]
            out.write("".join(texts).encode(self.encoding.name, "surrogateescape"))

    @classmethod
    def create(
        cls, names: list[str], blocks: Iterable[list[list[Any]]], out: IO[bytes], delimiter: str
    ) -> None:
        text = io.TextIOWrapper(out, "utf-8", "replace", newline="")
        writer = csv.writer(text, delimiter=delimiter)
        writer.writerow(map(inert, names))
        for columns in blocks:
            writer.writerows(
                [inert(cell, level=True) for cell in row] for row in zip(*columns, strict=True)
            )
        text.detach()
