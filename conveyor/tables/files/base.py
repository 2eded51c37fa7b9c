"""The interface that every file format implements."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, ClassVar, NamedTuple

import numpy as np

from conveyor.exceptions import DataError
from conveyor.extras import require
from conveyor.model.types import ColumnType
from conveyor.tables.cells.base import MOST_LEVELS, Cells, Edits
from conveyor.tables.cells.counts import ValueCounts
from conveyor.tables.files.stored_types import StoredType
from conveyor.tables.schema.read_options import ReadOptions

CHUNK_CELLS = 250_000
"""The approximate number of cells in a chunk."""

DRAW_COLUMN = ".imp"
"""The column that numbers stacked imputations, as in the long format of R's mice."""


class Chunk(NamedTuple):
    """Consecutive data rows of a file.

    Attributes:
        cells: the cells, column by column.
        first: the number of data rows before this chunk.
        lines: where the user finds each row: its line in a text file, or its row in a sheet.
        raw: whatever the format needs in order to write the rows back.
        locked: (rows, columns), a mask of the cells that must not be edited, if there are any.
    """

    cells: list[Cells]
    first: int
    lines: Sequence[int]
    raw: Any = None
    locked: np.ndarray | None = None


class Heading(NamedTuple):
    """The description of one column of a new file.

    Attributes:
        gap: what a text file writes for a gap.
        label: its variable label, as in Stata and SPSS.
    """

    name: str
    type: ColumnType
    gap: str = ""
    label: str | None = None


class TableFile(ABC):
    """A table in a file, which can be read in chunks any number of times. Each format is a subclass.

    Attributes:
        names: the column names. Columns that the file does not name are "column 1" and so on.
        labels: the variable labels, by column name.
        named: whether the file has a header.
        beside: the positions of the columns that hold only notes beside the table.
        delimiter: the delimiter of a text file, and otherwise "".
        remarks: messages for the user on how the file was read or written.
        rows: the number of data rows, once `count_values` has counted them.
        in_kind: whether the output is a rewrite of this file, and not a conversion to a new one.
    """

    signature: ClassVar[bytes]
    """A regular expression that matches the first bytes of a file of this format."""
    suffixes: ClassVar[tuple[str, ...]] = ()
    """The suffixes under which the format is written. A format without any is read-only."""
    needs: ClassVar[tuple[str, ...]] = ()
    """The modules of the `files` extra that the format requires."""
    typed: ClassVar[bool] = True
    """Whether the format stores numbers and dates as such, and not as text."""
    stacks: ClassVar[bool] = False
    """Whether the format implements `rewrite_draws`."""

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
        """Raise `MissingExtraError` if a library that the format requires is absent."""
        for module in cls.needs:
            require(module, "files")

    def stored_types(self) -> dict[int, StoredType]:
        """By position, the columns that need converting for a file of another format."""
        return {}

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]:
        """Make one pass over the data rows."""

    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes], suffix: str) -> None:
        """Write a copy of the file in which only the edited cells differ.

        Args:
            edited: every chunk of one pass, each with its edits.
        """
        raise NotImplementedError

    def rewrite_draws(
        self, numbered: Iterable[tuple[int, Chunk, Edits]], out: IO[bytes], suffix: str
    ) -> None:
        """Write several edited copies one below another, with each copy's number in a first column.

        Args:
            numbered: the chunks of one pass for each copy, each with the copy's number and its edits.
        """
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
        """Write a new file of this format, and return any remarks for the user.

        Args:
            blocks: consecutive blocks of rows, each given column by column.
            delimiter: used only by text formats.
        """
        raise NotImplementedError

    def completed(self, read_options: ReadOptions) -> ReadOptions:
        """Return the options, extended with any that the file itself declares."""
        return read_options

    def suits(self, suffix: str) -> bool:
        """Whether `rewrite` can produce a file with this suffix, which is one of the format's.

        A format may also raise an error here, if this file cannot be rewritten.
        """
        return True

    def blank_tallies(self) -> list[ValueCounts]:
        """Create empty value counts for each column, marked with what the file declares about it."""
        value_counts = ValueCounts.for_each(self.names)
        for position in self.beside:
            value_counts[position].beside = True
        return value_counts

    def count_values(self, briefly: bool = False) -> list[ValueCounts]:
        """Count the distinct cells of each column in one pass, and set `rows`.

        Args:
            briefly: stop counting a column once there are enough cells to infer their format. The counts
                may then lack some of its values.
        """
        value_counts = self.blank_tallies()
        self.rows = 0
        for chunk in self.chunks():
            self.rows += len(chunk.lines)
            for column_counts, cells in zip(value_counts, chunk.cells, strict=True):
                max_distinct = 1 if isinstance(cells, np.ndarray) else MOST_LEVELS
                if not briefly or len(column_counts.counts) <= max_distinct:
                    column_counts.add(cells)
        if self.rows == 0:
            raise DataError("The table has a header but no rows of data. Check the file, or see --header.")
        return value_counts
