"""Parquet files, batch by batch, with their schema kept."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from conveyor.extras import require
from conveyor.tables import frames
from conveyor.tables.cells import Edits, Tally, quoted
from conveyor.tables.files.base import CHUNK_CELLS, Chunk, TableFile
from conveyor.tables.reading import Reading


class ParquetFile(TableFile):
    signature = b"PAR1"
    suffixes = (".parquet", ".pq")

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading)
        self.arrow, self.parquet = require("pyarrow", "files"), require("pyarrow.parquet", "files")
        try:
            self.names = self.parquet.read_schema(path).names
        except (OSError, self.arrow.ArrowException) as error:
            raise ValueError(f"The Parquet file is damaged ({error}). Export it again.") from None

    def _tables(self) -> Iterator[Any]:
        with self.parquet.ParquetFile(self.path, pre_buffer=False) as file:
            for batch in file.iter_batches(max(200, CHUNK_CELLS // len(self.names))):
                yield self.arrow.Table.from_batches([batch], file.schema_arrow)

    def blank_tallies(self) -> list[Tally]:
        first = next(self._tables(), None)
        return super().blank_tallies() if first is None else frames.tallies_of(first)

    def chunks(self) -> Iterator[Chunk]:
        first = 0
        for table in self._tables():
            yield Chunk(frames.cells_of(table), first, range(first + 1, first + len(table) + 1), table)
            first += len(table)

    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes]) -> None:
        self._write((frames.edited(chunk.raw, edits) for chunk, edits in edited), out)

    @classmethod
    def create(
        cls, names: list[str], blocks: Iterable[list[list[Any]]], out: IO[bytes], delimiter: str
    ) -> None:
        arrow = require("pyarrow", "files")

        def array(name: str, cells: list[Any]) -> Any:
            try:
                own = arrow.array([None if cell == "" else cell for cell in cells])
            except (arrow.ArrowException, UnicodeError) as error:
                raise ValueError(
                    f"Parquet cannot hold the mixed cells of {quoted(name)} ({error}). "
                    "Mend them, or write CSV."
                ) from None
            return own.cast(arrow.string()) if own.type == arrow.null() else own

        cls._write((arrow.table([*map(array, names, columns)], names) for columns in blocks), out)

    @staticmethod
    def _write(tables: Iterator[Any], out: IO[bytes]) -> None:
        first = next(tables)
        with require("pyarrow.parquet", "files").ParquetWriter(out, first.schema) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table.cast(first.schema))
