"""What every file format provides."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, ClassVar, NamedTuple

import numpy as np

from conveyor.exceptions import DataError
from conveyor.extras import require
from conveyor.tables.cells.base import MOST_LEVELS, Cells, Edits, ValueCounts
from conveyor.tables.schema.read_options import ReadOptions

CHUNK_CELLS = 250_000
DRAW_COLUMN = ".imp"


class Chunk(NamedTuple):
    """Some rows of data.

    Attributes:
        cells: column by column.
        first: how many rows of data come before.
        lines: where the user finds each row: its line in a text file, its row in a sheet.
        raw: what the format needs to write the rows back.
        locked: (rows, columns), the cells that must not be edited, if there are any.
    """

    cells: list[Cells]
    first: int
    lines: Sequence[int]
    raw: Any = None
    locked: np.ndarray | None = None


class Heading(NamedTuple):
    """A column of a new file: its name, its `Column.kind`, what text has for a gap, and its label."""

    name: str
    kind: str
    gap: str = ""
    label: str | None = None


class TableFile(ABC):
    """
    Attributes:
        names: the columns'. Those that the file does not name are "column 1" and so on.
        named: whether the file has a header.
        beside: the positions of the columns that only hold notes.
        remarks: what the user should know of how the file was read or written.
        rows: the number of rows of data, once `count_values` has counted them.
        in_kind: whether it is to be written back in its own format.
    """

    signature: ClassVar[bytes]
    """A pattern that its first bytes match."""
    suffixes: ClassVar[tuple[str, ...]] = ()
    """Those under which it is written. Without any, it is only read."""
    needs: ClassVar[tuple[str, ...]] = ()
    """The modules of the extra `files` that it takes."""
    typed: ClassVar[bool] = True
    """Whether the format holds numbers and dates as such, and not as text."""

    stacks: ClassVar[bool] = False
    """Whether it has `rewrite_draws`."""

    names: list[str]
    labels: Mapping[str, str | None] = {}
    named = True
    beside: Collection[int] = ()
    delimiter = ""
    rows = 0
    in_kind = True

    def __init__(self, path: Path, read_options: ReadOptions) -> None:
        self.check_installed()
        self.path = path
        self.remarks: list[str] = []

    @classmethod
    def check_installed(cls) -> None:
        for module in cls.needs:
            require(module, "files")

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]:
        """One pass over the rows of data."""

    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes], suffix: str) -> None:
        """Write the file as it is, but for the edits to the chunks of one pass."""
        raise NotImplementedError

    def rewrite_draws(
        self, numbered: Iterable[tuple[int, Chunk, Edits]], out: IO[bytes], suffix: str
    ) -> None:
        """Like `rewrite`, for several passes one below another, with their numbers in a first column."""
        raise NotImplementedError

    @classmethod
    def create(
        cls,
        headings: list[Heading],
        blocks: Iterable[list[Cells]],
        out: IO[bytes],
        suffix: str,
        delimiter: str,
    ) -> list[str]:
        """Write a new file from blocks of columns, and give any remarks. Only text has a delimiter."""
        raise NotImplementedError

    def completed(self, read_options: ReadOptions) -> ReadOptions:
        """The options, with what the file itself settles."""
        return read_options

    def suits(self, suffix: str) -> bool:
        """Whether `rewrite` can give a file with this suffix of its format. It may also refuse the job."""
        return True

    def blank_tallies(self) -> list[ValueCounts]:
        value_counts = ValueCounts.for_each(self.names)
        for j in self.beside:
            value_counts[j].beside = True
        return value_counts

    def count_values(self, briefly: bool = False) -> list[ValueCounts]:
        """`briefly` is enough to tell how the cells are spelt, but not which there are."""
        value_counts, self.rows = self.blank_tallies(), 0
        for chunk in self.chunks():
            self.rows += len(chunk.lines)
            for tally, cells in zip(value_counts, chunk.cells, strict=True):
                enough = 1 if isinstance(cells, np.ndarray) else MOST_LEVELS
                if not (briefly and len(tally.counts) > enough):
                    tally.add(cells)
        if self.rows == 0:
            raise DataError("The table has a header but no rows of data. Check the file, or see --header.")
        return value_counts
