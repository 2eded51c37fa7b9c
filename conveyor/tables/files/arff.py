"""A reader for Weka's ARFF files. SciPy's reader supports neither string attributes nor sparse rows."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from conveyor.exceptions import FileFormatError
from conveyor.tables.cells.base import GAP_MARKERS, LONGEST_CELL, distinct_names, fold
from conveyor.tables.cells.counts import ValueCounts
from conveyor.tables.files.base import CHUNK_CELLS, Chunk, TableFile
from conveyor.tables.files.dialects import find_encoding
from conveyor.tables.schema.formats.dates import DateOrder
from conveyor.tables.schema.read_options import ReadOptions

_MIN_CHUNK_ROWS = 200

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
# Groups: the attribute's name, and its type.
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
# Groups: a value (after its column index, in a sparse row), and the separator that follows it, if any.
_VALUE = re.compile(rf"\s*((?:\d+\s+(?=['\"]))?(?:{_QUOTED})|[^,%\t]*)\s*([,\t]?)")
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}


class ArffFile(TableFile):
    """An ARFF file, dense or sparse. The format is read, but not written.

    Attributes:
        levels: the declared levels of each column, which are empty unless it is nominal.
        date_order: the order of day and month in the declared date formats, if they give one.
        n_header_lines: the lines up to and including `@data`, without blank lines and comments.
    """

    signature = rb"(?i)(\xef\xbb\xbf)?(\s|%[^\r\n]*+)*+@relation\s"
    typed = False
    delimiter = ","

    def __init__(self, path: Path, read_options: ReadOptions) -> None:
        super().__init__(path, read_options)
        self.encoding = find_encoding(path, read_options.encoding)
        self.levels: list[list[str]] = []
        self.date_order: DateOrder | None = None
        self.n_header_lines = 0

        names = []
        for _, line in self._read_lines():
            self.n_header_lines += 1
            if line.lower().startswith("@data"):
                break
            attribute = _ATTRIBUTE.match(line)
            if attribute is None:
                continue
            name, attribute_type = attribute.groups()
            names.append(_unquote(name))
            self.levels.append(_parse_levels(attribute_type))
            date_format = re.match(r"(?i:date)\s+['\"]?([dM])", attribute_type)
            if date_format:
                self.date_order = "dmy" if date_format[1] == "d" else "mdy"
        if not names:
            raise FileFormatError("The ARFF file declares no attribute. Check that it is whole.")
        self.names = distinct_names(names)

    def completed(self, read_options: ReadOptions) -> ReadOptions:
        """Add the declared date order, and keep declared levels such as NA from being read as gaps."""
        marker_levels = [
            level for levels in self.levels for level in levels if level and fold(level) in GAP_MARKERS
        ]
        return replace(
            read_options,
            not_missing=[*read_options.not_missing, *marker_levels],
            date_order=read_options.date_order or self.date_order,
        )

    def blank_tallies(self) -> list[ValueCounts]:
        value_counts = super().blank_tallies()
        for column_counts, levels in zip(value_counts, self.levels, strict=True):
            column_counts.declared = ("category", levels) if levels else None
        return value_counts

    def chunks(self) -> Iterator[Chunk]:
        data_lines = islice(self._read_lines(), self.n_header_lines, None)
        chunk_rows = max(_MIN_CHUNK_ROWS, CHUNK_CELLS // len(self.names))
        first_row = 0
        while True:
            lines = list(islice(data_lines, chunk_rows))
            if not lines:
                return
            rows = [self._parse_row(number, line) for number, line in lines]
            line_numbers = [number for number, _ in lines]
            yield Chunk(cells=list(zip(*rows, strict=True)), first=first_row, lines=line_numbers)
            first_row += len(lines)

    def _read_lines(self) -> Iterator[tuple[int, str]]:
        """Yield the number and the stripped text of each line that is neither blank nor a comment."""
        with self.path.open(encoding=self.encoding.name, errors="surrogateescape") as file:
            raw_lines = iter(lambda: file.readline(LONGEST_CELL), "")
            for number, raw_line in enumerate(raw_lines, 1):
                line = raw_line.strip().lstrip("\ufeff")
                if line and not line.startswith("%"):
                    yield number, line

    def _parse_row(self, number: int, line: str) -> list[str]:
        """Return the unquoted cells of a line of data, with "" for a gap."""
        if line.startswith("{"):
            values = self._expand_sparse_row(line)
        else:
            # A row may end in its weight, or in a comma.
            values = _split_values(re.sub(r",\s*(\{[\d.]+\})?$", "", line))
        if values is None or len(values) != len(self.names):
            raise FileFormatError(
                f"Line {number} does not fit the file's {len(self.names)} attributes. Mend it."
            )
        return ["" if value == "?" else _unquote(value) for value in values]

    def _expand_sparse_row(self, line: str) -> list[str] | None:
        """Expand `{index value, ...}` to a value for each column, or return None if it is malformed.

        An omitted value is 0, which in a nominal column means the first level.
        """
        values = [levels[0] if levels else "0" for levels in self.levels]
        entries = _split_values(line[1 : line.find("}")])
        pairs = [entry.split(maxsplit=1) for entry in entries if entry]
        if not all(len(pair) == 2 and pair[0].isdecimal() and int(pair[0]) < len(values) for pair in pairs):
            return None
        for index, value in pairs:
            values[int(index)] = value
        return values


def _parse_levels(attribute_type: str) -> list[str]:
    """Return the levels of a nominal type such as `{red, green}`. Any other type has none."""
    if not attribute_type.startswith("{"):
        return []
    inside_braces = attribute_type[1 : attribute_type.rfind("}")]
    return [_unquote(value) for value in _split_values(inside_braces)]


def _split_values(text: str) -> list[str]:
    """Split text at commas and tabs, up to any `%` comment. The values keep their quotes."""
    values = []
    position = 0
    while True:
        match = _VALUE.match(text, position)
        assert match is not None  # The pattern also matches the empty string.
        values.append(match[1].strip())
        end = match.end()
        has_separator = bool(match[2])
        if not has_separator and (end == position or text[end : end + 1] in ("", "%")):
            return values
        position = end


def _unquote(value: str) -> str:
    """Remove a value's quotes, if it has any, and resolve the backslash escapes between them."""
    if not value.startswith(("'", '"')):
        return value
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), value[1:-1])
