"""What every file format provides."""

import datetime
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, ClassVar, NamedTuple

import numpy as np

from conveyor.tables.cells import Cells, Edits, Tally
from conveyor.tables.codec import Codec
from conveyor.tables.reading import Reading
from conveyor.tables.spellings.dates import DateSpelling

CHUNK_CELLS = 250_000


class Chunk(NamedTuple):
    """Some rows of data.

    Attributes:
        cells: column by column.
        first: how many rows of data come before.
        lines: where the user finds each row: its line in a text file, its row in a sheet.
        raw: what the format needs to write the rows back.
    """

    cells: list[Cells]
    first: int
    lines: Sequence[int]
    raw: Any = None


class TableFile(ABC):
    """
    Attributes:
        names: the columns'. Those that the file does not name are "column 1" and so on.
        named: whether the file has a header.
        remarks: what the user should know of how the file was read.
        rows: the number of rows of data, once `tally` has counted them.
    """

    signature: ClassVar[bytes]
    suffixes: ClassVar[tuple[str, ...]]
    typed: ClassVar[bool] = True
    """Whether the format holds numbers and dates as such, and not as text."""

    names: list[str]
    named = True
    delimiter = ""
    rows = 0

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path = path
        self.remarks: list[str] = []

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]:
        """One pass over the rows of data."""

    @abstractmethod
    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes]) -> None:
        """Write the file as it is, but for the edits to the chunks of one pass."""

    @classmethod
    @abstractmethod
    def create(
        cls, names: list[str], blocks: Iterable[list[list[Any]]], out: IO[bytes], delimiter: str
    ) -> None:
        """Write a new file from blocks of columns. Only text has a delimiter."""

    def suits(self, suffix: str) -> bool:
        """Whether the file, as it is, may bear this suffix of its format."""
        return True

    def blank_tallies(self) -> list[Tally]:
        return Tally.for_each(self.names)

    def tally(self) -> list[Tally]:
        tallies, self.rows = self.blank_tallies(), 0
        for chunk in self.chunks():
            self.rows += len(chunk.lines)
            for tally, cells in zip(tallies, chunk.cells, strict=True):
                tally.add(cells)
        if self.rows == 0:
            raise ValueError("The table has a header but no rows of data. Check the file, or see --header.")
        return tallies

    def plain(self, chunk: Chunk, edits: Edits, codec: Codec, typed: bool) -> list[list[Any]]:
        """A chunk's columns with the edits made, for another format. `typed` turns text into values."""
        columns = [
            [None if math.isnan(cell) else cell for cell in own.tolist()]
            if isinstance(own, np.ndarray)
            else [*own]
            for own in chunk.cells
        ]
        for position, (rows, cells) in edits.items():
            for row, cell in zip(rows.tolist(), cells, strict=True):
                columns[position][row] = cell
        for (column, position, spelling), values in zip(
            codec.fields, codec.read(columns).values.T, strict=True
        ):
            read = (~np.isnan(values)).nonzero()[0]
            if column.kind == "integer" and (typed or self.typed):
                cells = [int(value) if value.is_integer() else value for value in values[read].tolist()]
            elif column.kind == "number" and typed:
                cells = values[read].tolist()
            elif isinstance(spelling, DateSpelling) and spelling.has_years and typed and not self.typed:
                cells = DateSpelling((), datetime.datetime.min).write(values[read])
            else:
                continue
            for row, cell in zip(read.tolist(), cells, strict=True):
                columns[position][row] = cell if abs(values[row]) < 2**53 else columns[position][row]
        return columns
