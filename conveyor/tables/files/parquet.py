"""Parquet files and partitioned folders as tables. Rewriting keeps their schema and compression."""

import os
import pickle
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from conveyor.exceptions import FileFormatError
from conveyor.extras import require
from conveyor.model.types import Quantity
from conveyor.tables.cells.base import Cells, Edits, distinct_names, listed, quoted
from conveyor.tables.cells.counts import ValueCounts
from conveyor.tables.files.base import DRAW_COLUMN, Chunk, Heading, TableFile
from conveyor.tables.files.parquet_parts import ParquetPart
from conveyor.tables.files.parquet_types import cast_array, common_type, to_arrow_array
from conveyor.tables.files.stored_types import FLOAT32, StoredType, periods
from conveyor.tables.schema.read_options import ReadOptions

_HIVE_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class _ChunkSource(NamedTuple):
    """The file and the Arrow record batch that a chunk was read from. It is kept in `Chunk.raw`."""

    part: ParquetPart
    batch: Any


class ParquetFile(TableFile):
    """A table in a Parquet file, which is read and rewritten one record batch at a time.

    Attributes:
        parts: the files that hold the rows. Only a `ParquetFolder` has more than one.
    """

    signature = rb"PAR1"
    suffixes = (".parquet", ".pq", ".parq")
    needs = ("pyarrow",)
    stacks = True

    def __init__(self, path: Path, read_options: ReadOptions) -> None:
        super().__init__(path, read_options)
        # That module imports pyarrow, which is optional.
        self.arrow_cells = require("conveyor.tables.frames.arrow", "files")
        self.parts = [ParquetPart(part_path) for part_path in self._part_paths()]
        self.names = distinct_names(self.parts[0].schema.names)

    def _part_paths(self) -> list[Path]:
        return [self.path]

    def blank_tallies(self) -> list[ValueCounts]:
        """Empty value counts that record which columns are categorical or nested."""
        value_counts = super().blank_tallies()
        # A category's levels are in the data, and not in the schema.
        batches = (batch for part in self.parts for batch in part.batches())
        for batch in batches:
            # A folder's partition columns come last, and are in no batch.
            for column_counts, array in zip(value_counts, batch.columns, strict=False):
                self.arrow_cells.record_declared_type(column_counts, array)
            # Each row group has a dictionary of its own, and only an order needs all of them.
            if not any(counts.declared and counts.declared[0] == "ordered" for counts in value_counts):
                break
        return value_counts

    def stored_types(self) -> dict[int, StoredType]:
        stored_types = {}
        for j, field in enumerate(self.parts[0].schema):
            frequency = self.arrow_cells.period_frequency(field)
            if frequency is not None:
                stored_types[j] = periods(partial(self.arrow_cells.start_of_period, frequency=frequency))
            elif field.type == "float32":
                stored_types[j] = FLOAT32
        return stored_types

    def chunks(self) -> Iterator[Chunk]:
        """Yield the rows. The columns that hold the index of a pandas frame are locked."""
        index_names = (self.parts[0].schema.pandas_metadata or {}).get("index_columns", [])
        is_index = np.array([name in index_names for name in self.names])
        first = 0
        for part in self.parts:
            for batch in part.batches():
                cells = [self.arrow_cells.to_cells(array) for array in batch.columns]
                row_numbers = range(first + 1, first + len(batch) + 1)
                locked = np.broadcast_to(is_index, (len(batch), len(is_index))) if is_index.any() else None
                yield Chunk(cells, first, row_numbers, _ChunkSource(part, batch), locked)
                first += len(batch)

    def _apply_edits(self, chunk: Chunk, edits: Edits) -> Any:
        """Return a copy of the chunk's record batch with the edits made."""
        part, batch = chunk.raw
        arrays = batch.columns
        for j, (rows, cells) in edits.items():
            try:
                arrays[j] = self.arrow_cells.replace_cells(arrays[j], rows, cells)
            except (part.pyarrow.ArrowException, TypeError):
                raise FileFormatError(
                    f"The type of {quoted(self.names[j])}, {arrays[j].type}, cannot hold its fills. "
                    "Give it another type, add --skip, or write CSV."
                ) from None
        return part.pyarrow.RecordBatch.from_arrays(arrays, schema=part.schema)

    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes], suffix: str) -> None:
        batches = (self._apply_edits(chunk, edits) for chunk, edits in edited)
        self.parts[0].write(batches, out)

    def rewrite_draws(
        self, numbered: Iterable[tuple[int, Chunk, Edits]], out: IO[bytes], suffix: str
    ) -> None:
        part = self.parts[0]
        pyarrow = part.pyarrow
        schema = part.schema.insert(0, pyarrow.field(DRAW_COLUMN, pyarrow.int64()))

        def batches() -> Iterator[Any]:
            for draw, chunk, edits in numbered:
                draw_column = np.full(len(chunk.lines), draw)
                columns = self._apply_edits(chunk, edits).columns
                yield pyarrow.record_batch([draw_column, *columns], schema=schema)

        part.write(batches(), out, schema)

    @classmethod
    def create(
        cls,
        headings: list[Heading],
        blocks: Iterable[list[Cells]],
        out: IO[bytes],
        suffix: str,
        delimiter: str,
    ) -> list[str]:
        """Write a new Parquet file, and return a remark on the columns that had to become text.

        A column's type is known only after its last cell, so the blocks first go to a temporary file.
        """
        pyarrow = require("pyarrow", "files")
        with tempfile.TemporaryFile() as cache:
            n_blocks, schema = _cache_blocks(headings, blocks, cache)
            cache.seek(0)
            with require("pyarrow.parquet", "files").ParquetWriter(out, schema) as writer:
                for _ in range(n_blocks):
                    arrays = list(map(cast_array, pickle.load(cache), schema.types))
                    writer.write_table(pyarrow.table(arrays, schema=schema))
        mixed_columns = [
            quoted(heading.name)
            for heading, arrow_type in zip(headings, schema.types, strict=True)
            if isinstance(heading.type, Quantity) and arrow_type == pyarrow.string()
        ]
        if not mixed_columns:
            return []
        return [f"Written as text, since not every cell fits the column's type: {listed(mixed_columns)}."]


def _cache_blocks(
    headings: list[Heading], blocks: Iterable[list[Cells]], cache: IO[bytes]
) -> tuple[int, Any]:
    """Pickle each block into `cache` as a list of Arrow arrays.

    Returns:
        The number of blocks, and an Arrow schema that all of them can be cast to.
    """
    n_blocks = 0
    types_by_column: list[list[Any]] = [[] for _ in headings]
    for block in blocks:
        arrays = list(map(to_arrow_array, block, headings))
        pickle.dump(arrays, cache)
        n_blocks += 1
        for seen_types, array in zip(types_by_column, arrays, strict=True):
            if array.type not in seen_types:
                seen_types.append(array.type)
    fields = [
        (heading.name, common_type(seen_types))
        for heading, seen_types in zip(headings, types_by_column, strict=True)
    ]
    return n_blocks, require("pyarrow", "files").schema(fields)


class ParquetFolder(ParquetFile):
    """A table in a folder of Parquet files, with Hive partitioning.

    A subfolder such as year=2024 gives its rows a column `year`. The model uses such partition columns,
    but they are locked when a folder is written, since an edit would move the row to another file.

    Attributes:
        n_stored_columns: how many columns the files themselves hold. The partition columns follow them.
        partitions: for each part, the value of each partition column.
    """

    def __init__(self, path: Path, read_options: ReadOptions) -> None:
        super().__init__(path, read_options)
        self.n_stored_columns = len(self.names)
        self.partitions = {part: self._parse_partition(part.path) for part in self.parts}
        self._check_same_columns()
        self._replace_null_types()
        self.names = distinct_names([*self.names, *self.partitions[self.parts[0]]])

    def _part_paths(self) -> list[Path]:
        all_paths = (
            Path(folder, name)
            for folder, _, names in os.walk(self.path, followlinks=True)
            for name in names
        )
        paths = sorted(filter(self._is_part, all_paths))
        if not paths:
            raise FileNotFoundError(
                f"{self.path} is a folder without Parquet files. Give the name of a file."
            )
        return paths

    def _is_part(self, path: Path) -> bool:
        """Whether a file holds rows of the table. Hidden files and those like _metadata do not."""
        for name in path.relative_to(self.path).parts:
            if name.startswith((".", "_")) and "=" not in name:
                return False
        with path.open("rb") as file:
            return file.read(len(self.signature)) == self.signature or path.suffix.lower() in self.suffixes

    def _parse_partition(self, path: Path) -> dict[str, str | None]:
        """Read the name=value folders in a part's path, except for columns that the files also hold."""
        stored_names = self.parts[0].schema.names
        partition = {}
        for folder in path.relative_to(self.path).parts[:-1]:
            name, separator, value = folder.partition("=")
            if separator and unquote(name) not in stored_names:
                partition[unquote(name)] = None if value == _HIVE_NULL_PARTITION else unquote(value)
        return partition

    def _check_same_columns(self) -> None:
        first = self.parts[0]
        for part in self.parts:
            same_stored_columns = part.schema.names == first.schema.names
            same_partition_columns = list(self.partitions[part]) == list(self.partitions[first])
            if not (same_stored_columns and same_partition_columns):
                raise FileFormatError(
                    f"{part.path} has other columns than {first.path}. Fill each on its own."
                )

    def _replace_null_types(self) -> None:
        """Where a part has only gaps in a column, and so Arrow's null type, use another part's type."""
        for j in range(self.n_stored_columns):
            types = [part.schema.types[j] for part in self.parts if part.schema.types[j] != "null"]
            if not types:
                continue
            for part in self.parts:
                if part.schema.types[j] == "null":
                    part.schema = part.schema.set(j, part.schema.field(j).with_type(types[0]))

    def chunks(self) -> Iterator[Chunk]:
        """Yield the parts' chunks, with the partition columns added."""
        for chunk in super().chunks():
            n_rows = len(chunk.lines)
            partition = self.partitions[chunk.raw.part]
            partition_cells = [[value] * n_rows for value in partition.values()]
            locked = chunk.locked
            if self.in_kind and partition:
                is_partition_column = np.arange(len(self.names)) >= self.n_stored_columns
                locked = np.broadcast_to(is_partition_column, (n_rows, len(self.names)))
                locked = locked if chunk.locked is None else locked | chunk.locked
            yield chunk._replace(cells=[*chunk.cells, *partition_cells], locked=locked)

    def rewrite_folder(self, edited: Iterable[tuple[Chunk, Edits]], folder: Path) -> None:
        """Write each part with its edits into `folder`, and copy the files that are not parts."""
        shutil.copytree(self.path, folder, ignore=self._names_not_to_copy, dirs_exist_ok=True)
        for part in self.parts:
            if not part.metadata.num_rows:  # It has no chunks, so the loop below would miss it.
                shutil.copy(part.path, folder / part.path.relative_to(self.path))
        for part, edited_chunks in groupby(edited, key=lambda pair: pair[0].raw.part):
            target = folder / part.path.relative_to(self.path)
            read_write_permissions = part.path.stat().st_mode & 0o666
            target.touch(mode=read_write_permissions | 0o600)  # The owner must be able to write it.
            part.write((self._apply_edits(chunk, edits) for chunk, edits in edited_chunks), target)

    def _names_not_to_copy(self, folder: str, names: list[str]) -> list[str]:
        """Select the parts, and the summaries and checksums that rewriting them makes out of date."""
        part_paths = {part.path for part in self.parts}
        return [
            name
            for name in names
            if Path(folder, name) in part_paths or name == "_metadata" or name.endswith(".crc")
        ]
