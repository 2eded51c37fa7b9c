"""Weka's ARFF files, which are only read. SciPy's reader takes neither strings nor sparse rows."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from conveyor.exceptions import FileFormatError
from conveyor.tables.cells.base import GAP_MARKERS, LONGEST_CELL, ValueCounts, distinct_names, fold
from conveyor.tables.files.base import CHUNK_CELLS, Chunk, TableFile
from conveyor.tables.files.dialects import find_encoding
from conveyor.tables.schema.formats.dates import DateOrder
from conveyor.tables.schema.read_options import ReadOptions

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_VALUE = re.compile(rf"\s*((?:\d+\s+(?=['\"]))?(?:{_QUOTED})|[^,%\t]*)\s*([,\t]?)")


def _values(text: str) -> list[str]:
    """As they stand, quotes included."""
    values, at = [], 0
    while own := _VALUE.match(text, at):
        values.append(own[1].strip())
        if not own[2] and (at == own.end() or text[own.end() : own.end() + 1] in ("", "%")):
            break
        at = own.end()
    return values


def _bare(value: str) -> str:
    if not value.startswith(("'", '"')):
        return value
    return re.sub(r"\\(.)", lambda own: {"n": "\n", "t": "\t", "r": "\r"}.get(own[1], own[1]), value[1:-1])


class ArffFile(TableFile):
    signature = rb"(?i)(\xef\xbb\xbf)?(\s|%[^\r\n]*+)*+@relation\s"
    typed = False
    delimiter = ","

    def __init__(self, path: Path, read_options: ReadOptions) -> None:
        super().__init__(path, read_options)
        self.encoding, names, self.levels = (
            find_encoding(path, read_options.encoding),
            [],
            list[list[str]](),
        )
        self.order: DateOrder | None = None
        for self.start, (_, line) in enumerate(self._lines(), 1):  # noqa: B020
            if line.lower().startswith("@data"):
                break
            if own := _ATTRIBUTE.match(line):
                if first := re.match(r"(?i:date)\s+['\"]?([dM])", own[2]):
                    self.order = "dmy" if first[1] == "d" else "mdy"
                names.append(_bare(own[1]))
                self.levels.append(
                    [*map(_bare, _values(own[2][1 : own[2].rfind("}")]))] * own[2].startswith("{")
                )
        if not names:
            raise FileFormatError("The ARFF file declares no attribute. Check that it is whole.")
        self.names = distinct_names(names)

    def _lines(self) -> Iterator[tuple[int, str]]:
        with self.path.open(encoding=self.encoding.name, errors="surrogateescape") as file:
            for number, line in enumerate(iter(lambda: file.readline(LONGEST_CELL), ""), 1):
                if (line := line.strip().lstrip("\ufeff")) and not line.startswith("%"):
                    yield number, line

    def completed(self, read_options: ReadOptions) -> ReadOptions:
        """A declared level is no gap, even if it is NA."""
        levels = [own for levels in self.levels for own in levels if own and fold(own) in GAP_MARKERS]
        return replace(
            read_options,
            not_missing=[*read_options.not_missing, *levels],
            date_order=read_options.date_order or self.order,
        )

    def blank_tallies(self) -> list[ValueCounts]:
        value_counts = super().blank_tallies()
        for tally, levels in zip(value_counts, self.levels, strict=True):
            tally.declared = ("category", levels) if levels else None
        return value_counts

    def _row(self, number: int, line: str) -> list[str]:
        if line.startswith("{"):
            row = [levels[0] if levels else "0" for levels in self.levels]
            pairs = [own.split(None, 1) for own in _values(line[1 : line.find("}")]) if own]
            if all(len(pair) == 2 and pair[0].isdecimal() and int(pair[0]) < len(row) for pair in pairs):
                for place, value in pairs:
                    row[int(place)] = value
                return row
        # A row may end in its weight, or in a comma.
        elif len(row := _values(re.sub(r",\s*(\{[\d.]+\})?$", "", line))) == len(self.names):
            return row
        raise FileFormatError(
            f"Line {number} does not fit the file's {len(self.names)} attributes. Mend it."
        )

    def chunks(self) -> Iterator[Chunk]:
        lines, first = islice(self._lines(), self.start, None), 0
        while some := [*islice(lines, max(200, CHUNK_CELLS // len(self.names)))]:
            rows = [["" if cell == "?" else _bare(cell) for cell in self._row(*own)] for own in some]
            yield Chunk([*zip(*rows, strict=True)], first, [number for number, _ in some])
            first += len(some)
