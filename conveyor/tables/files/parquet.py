"""Parquet files and partitioned folders, batch by batch, with their schema and compression kept."""

import contextlib
import datetime
import os
import pickle
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import numpy as np

from conveyor.exceptions import FileFormatError
from conveyor.extras import require
from conveyor.tables.cells.base import (
    Cells,
    Edits,
    ValueCounts,
    as_list,
    as_text,
    distinct_names,
    listed,
    quoted,
)
from conveyor.tables.files.base import CHUNK_CELLS, DRAW_COLUMN, Chunk, Heading, TableFile
from conveyor.tables.schema.read_options import ReadOptions

_CELLS_A_GROUP = 4_000_000
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class _Piece:
    """One Parquet file."""

    def __init__(self, path: Path) -> None:
        self.arrow, self.parquet = require("pyarrow", "files"), require("pyarrow.parquet", "files")
        self.path, self.unit = path, None
        with self._opened() as file:
            self.metadata, self.schema = file.metadata, file.schema_arrow
        self.old_times = [own.path for own in self.metadata.schema if own.physical_type == "INT96"]
        # Read as nanoseconds, which is how Arrow does, 9999-12-31 would fall in 1816.
        if self.old_times and self._has_far_times():
            self.unit = "us"
            with self._opened() as file:
                self.schema = file.schema_arrow

    @contextlib.contextmanager
    def _opened(self, unit: str | None = None) -> Iterator[Any]:
        try:
            with self.parquet.ParquetFile(
                self.path, pre_buffer=False, coerce_int96_timestamp_unit=unit or self.unit
            ) as file:
                yield file
        except (OSError, self.arrow.ArrowException) as error:
            raise FileFormatError(
                f"The Parquet file {self.path.name} is damaged ({error}). Export it again."
            ) from None

    def _has_far_times(self) -> bool:
        if not set(self.old_times) <= set(self.schema.names):
            return True
        with self._opened("us") as file:
            times = (own for batch in file.iter_batches(columns=self.old_times) for own in batch.columns)
            return any(
                (np.abs(own.drop_null().cast("int64").to_numpy()) > 2**63 // 1000).any() for own in times
            )

    def batches(self) -> Iterator[Any]:
        with self._opened() as file:
            for batch in file.iter_batches(max(200, 2 * CHUNK_CELLS // max(1, len(self.schema)))):
                yield batch if batch.schema == self.schema else batch.cast(self.schema)

    def write(self, batches: Iterable[Any], out: IO[bytes] | Path, schema: Any = None) -> None:
        """As the piece was written, and in groups of rows as large, within reason."""
        schema = schema or self.schema
        groups, leaves = self.metadata.num_row_groups, range(self.metadata.num_columns)
        columns = [self.metadata.row_group(0).column(j) for j in leaves] if groups else []
        codecs = {own.path_in_schema: own.compression.replace("UNCOMPRESSED", "NONE") for own in columns}
        options = {
            "compression": codecs if len({*codecs.values()}) > 1 else next(iter(codecs.values()), "NONE"),
            "use_deprecated_int96_timestamps": bool(self.old_times),
            "store_decimal_as_integer": any(
                own.logical_type.type == "DECIMAL" and own.physical_type.startswith("INT")
                for own in self.metadata.schema
            ),
            "use_compliant_nested_type": not any(".list.item" in path for path in codecs),
        }
        size = min(
            self.metadata.row_group(0).num_rows if groups else 1, _CELLS_A_GROUP // max(1, len(leaves))
        )
        with self.parquet.ParquetWriter(out, schema, **options) as writer:
            waiting: list[Any] = []
            for batch in batches:
                waiting.append(batch)
                if sum(map(len, waiting)) >= size:
                    writer.write_table(
                        self.arrow.Table.from_batches(waiting, schema),
                        max(size, 1) if len(waiting) == 1 else None,
                    )
                    waiting = []
            if waiting:
                writer.write_table(self.arrow.Table.from_batches(waiting, schema))


class ParquetFile(TableFile):
    signature = rb"PAR1"
    suffixes = (".parquet", ".pq", ".parq")
    needs = ("pyarrow",)
    stacks = True

    def __init__(self, path: Path, read_options: ReadOptions) -> None:
        super().__init__(path, read_options)
        self.arrows = require("conveyor.tables.frames.arrow", "files")
        self.pieces = [_Piece(own) for own in self._paths()]
        self.names = distinct_names(self.pieces[0].schema.names)

    def _paths(self) -> list[Path]:
        return [self.path]

    def blank_tallies(self) -> list[ValueCounts]:
        value_counts = super().blank_tallies()
        if first := next((batch for piece in self.pieces for batch in piece.batches()), None):
            for tally, array in zip(value_counts, first.columns, strict=False):
                self.arrows.declare(tally, array)
        return value_counts

    def chunks(self) -> Iterator[Chunk]:
        first = 0
        for piece in self.pieces:
            for batch in piece.batches():
                cells = [*map(self.arrows.cells_of, batch.columns)]
                yield Chunk(cells, first, range(first + 1, first + len(batch) + 1), (piece, batch))
                first += len(batch)

    def _edited(self, chunk: Chunk, edits: Edits) -> Any:
        (piece, batch), arrays = chunk.raw, chunk.raw[1].columns
        for j, (rows, cells) in edits.items():
            try:
                arrays[j] = self.arrows.edited(arrays[j], rows, cells)
            except (piece.arrow.ArrowException, TypeError):
                remark = f"The type of {quoted(self.names[j])}, {arrays[j].type}, cannot hold its fills"
                raise FileFormatError(
                    f"{remark}. Give it another type, add --skip, or write CSV."
                ) from None
        return type(batch).from_arrays(arrays, schema=piece.schema)

    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes], suffix: str) -> None:
        self.pieces[0].write((self._edited(*own) for own in edited), out)

    def rewrite_draws(
        self, numbered: Iterable[tuple[int, Chunk, Edits]], out: IO[bytes], suffix: str
    ) -> None:
        arrow, schema = self.pieces[0].arrow, self.pieces[0].schema
        schema = schema.insert(0, arrow.field(DRAW_COLUMN, arrow.int64()))
        batches = (
            arrow.record_batch(
                [np.full(len(chunk.lines), k), *self._edited(chunk, edits).columns], schema=schema
            )
            for k, chunk, edits in numbered
        )
        self.pieces[0].write(batches, out, schema)

    @classmethod
    def create(
        cls,
        headings: list[Heading],
        blocks: Iterable[list[Cells]],
        out: IO[bytes],
        suffix: str,
        delimiter: str,
    ) -> list[str]:
        """A column's type is known only after its last cell, so the blocks are first set down."""
        arrow, count = require("pyarrow", "files"), 0
        types: list[dict[Any, None]] = [{} for _ in headings]
        with tempfile.TemporaryFile() as spool:
            for columns in blocks:
                pickle.dump(arrays := [*map(_array, columns, headings)], spool)
                count += 1
                for own, array in zip(types, arrays, strict=True):
                    own[array.type] = None
            schema = arrow.schema(zip((own.name for own in headings), map(_widest, types), strict=True))
            spool.seek(0)
            with require("pyarrow.parquet", "files").ParquetWriter(out, schema) as writer:
                for _ in range(count):
                    writer.write_table(
                        arrow.table([*map(_cast, pickle.load(spool), schema.types)], schema=schema)
                    )
        mixed = [
            quoted(own.name) for own, kind in zip(headings, schema.types, strict=True)
            if own.kind in ("number", "integer", "date") and kind == arrow.string()
        ]  # fmt: skip
        return [f"Written as text, since not every cell fits the column's type: {listed(mixed)}."] * bool(
            mixed
        )


class ParquetFolder(ParquetFile):
    """Folders such as year=2024 are columns too. They tell of a row, but changing one would move it."""

    def __init__(self, path: Path, read_options: ReadOptions) -> None:
        super().__init__(path, read_options)
        self.width = len(self.names)
        self.keys = {piece: self._keys(piece.path) for piece in self.pieces}
        for piece, keys in self.keys.items():
            if piece.schema.names != self.pieces[0].schema.names or [*keys] != [*self.keys[self.pieces[0]]]:
                raise FileFormatError(
                    f"{piece.path} has other columns than {self.pieces[0].path}. Fill each on its own."
                )
        # Where a piece has only gaps in a column, it may have no type for it.
        for j in range(self.width):
            kinds = [piece.schema.types[j] for piece in self.pieces if piece.schema.types[j] != "null"]
            for piece in (own for own in self.pieces if kinds and own.schema.types[j] == "null"):
                piece.schema = piece.schema.set(j, piece.schema.field(j).with_type(kinds[0]))
        self.names = distinct_names([*self.names, *self.keys[self.pieces[0]]])

    def _paths(self) -> list[Path]:
        found = (
            Path(folder, own) for folder, _, names in os.walk(self.path, followlinks=True) for own in names
        )
        paths = sorted(filter(self._is_piece, found))
        if not paths:
            raise FileNotFoundError(
                f"{self.path} is a folder without Parquet files. Give the name of a file."
            )
        return paths

    def _is_piece(self, path: Path) -> bool:
        if any(
            part.startswith((".", "_")) and "=" not in part for part in path.relative_to(self.path).parts
        ):
            return False
        with path.open("rb") as file:
            return file.read(4) == self.signature or path.suffix.lower() in self.suffixes

    def _keys(self, path: Path) -> dict[str, str | None]:
        pairs = (part.split("=", 1) for part in path.relative_to(self.path).parts[:-1] if "=" in part)
        own = {unquote(name): None if value == _NO_PARTITION else unquote(value) for name, value in pairs}
        return {name: value for name, value in own.items() if name not in self.pieces[0].schema.names}

    def chunks(self) -> Iterator[Chunk]:
        for chunk in super().chunks():
            rows, keys = len(chunk.lines), self.keys[chunk.raw[0]].values()
            locked = np.broadcast_to(np.arange(len(self.names)) >= self.width, (rows, len(self.names)))
            cells = [*chunk.cells, *([key] * rows for key in keys)]
            yield chunk._replace(cells=cells, locked=locked if self.in_kind and keys else None)

    def rewrite_folder(self, edited: Iterable[tuple[Chunk, Edits]], folder: Path) -> None:
        """The other files are copied, but for the summaries and checksums of the former pieces."""
        shutil.copytree(self.path, folder, ignore=self._unwanted, dirs_exist_ok=True)
        for piece in self.pieces:
            if not piece.metadata.num_rows:
                shutil.copy(piece.path, folder / piece.path.relative_to(self.path))
        for piece, own in groupby(edited, lambda pair: pair[0].raw[0]):
            (target := folder / piece.path.relative_to(self.path)).touch(
                piece.path.stat().st_mode & 0o666 | 0o600
            )
            piece.write((self._edited(*pair) for pair in own), target)

    def _unwanted(self, folder: str, names: list[str]) -> list[str]:
        pieces = {piece.path for piece in self.pieces}
        return [
            own
            for own in names
            if Path(folder, own) in pieces or own == "_metadata" or own.endswith(".crc")
        ]


def _array(cells: Cells, heading: Heading) -> Any:
    arrow = require("pyarrow", "files")
    if isinstance(cells, np.ndarray):
        array = arrow.array(cells, from_pandas=True)
        is_whole = heading.kind == "integer" and np.array_equal(cells, cells.round(), equal_nan=True)
        return array.cast("int64") if is_whole and not (np.abs(cells) > 2**53).any() else array
    if hasattr(cells, "array"):
        return cells.array
    values = [None if cell == "" else cell for cell in as_list(cells)]
    # Arrow would take a number among dates, or True among numbers, for one of them.
    kinds = {
        datetime.datetime if issubclass(own, datetime.datetime) else own for own in {*map(type, values)}
    }
    if len(kinds - {type(None), int if float in kinds else None}) < 2:
        with contextlib.suppress(arrow.ArrowException, OverflowError, UnicodeError):
            return arrow.array(values)
    return _texts(values)


def _texts(cells: list[Any]) -> Any:
    texts = (None if cell is None else as_text(cell) for cell in cells)
    return require("pyarrow", "files").array(texts, "string")


def _widest(types: Iterable[Any]) -> Any:
    arrow = require("pyarrow", "files")
    try:
        schemas = [arrow.schema([("", own)]) for own in types]
        (kind,) = arrow.unify_schemas(schemas, promote_options="permissive").types
    except arrow.ArrowException:
        return arrow.string()
    return arrow.string() if kind == arrow.null() else kind


def _cast(array: Any, kind: Any) -> Any:
    return (
        _texts(array.to_pylist())
        if kind == "string" and array.type != kind
        else array.cast(kind, safe=False)
    )
