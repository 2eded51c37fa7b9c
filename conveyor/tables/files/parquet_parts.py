"""Reading and writing one Parquet file on disk, which may be one part of a partitioned table."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from conveyor.exceptions import FileFormatError
from conveyor.extras import require
from conveyor.tables.files.base import CHUNK_CELLS

_MIN_BATCH_ROWS = 200
_MAX_ROW_GROUP_CELLS = 4_000_000  # A row group is held in memory until it is written.
_MAX_MICROSECONDS = 2**63 // 1000  # Larger timestamps overflow an int64 of nanoseconds.


class ParquetPart:
    """One Parquet file, which is read in record batches and written with its original settings.

    Attributes:
        metadata: the file's `pyarrow.parquet.FileMetaData`.
        schema: the Arrow schema that `batches` casts to.
        int96_columns: the columns of timestamps in the deprecated INT96 type.
        int96_unit: the unit in which those are read. None is Arrow's default, nanoseconds.
    """

    def __init__(self, path: Path) -> None:
        self.pyarrow = require("pyarrow", "files")
        self.parquet = require("pyarrow.parquet", "files")
        self.path = path
        self.int96_unit: str | None = None
        with self._open() as file:
            self.metadata = file.metadata
            self.schema = file.schema_arrow
        self.int96_columns = [
            column.path for column in self.metadata.schema if column.physical_type == "INT96"
        ]
        # In nanoseconds, 9999-12-31 would overflow and be read as a day in 1816.
        if self.int96_columns and self._may_overflow_nanoseconds():
            self.int96_unit = "us"
            with self._open() as file:
                self.schema = file.schema_arrow

    @contextlib.contextmanager
    def _open(self, int96_unit: str | None = None) -> Iterator[Any]:
        """Open the file, and report any error of Arrow's inside the block as a damaged file."""
        try:
            with self.parquet.ParquetFile(
                self.path, pre_buffer=False, coerce_int96_timestamp_unit=int96_unit or self.int96_unit
            ) as file:
                yield file
        except (OSError, self.pyarrow.ArrowException) as error:
            raise FileFormatError(
                f"The Parquet file {self.path.name} is damaged ({error}). Export it again."
            ) from None

    def _may_overflow_nanoseconds(self) -> bool:
        """Whether an INT96 timestamp is out of range in nanoseconds. Nested ones are assumed to be."""
        if not set(self.int96_columns) <= set(self.schema.names):
            return True
        with self._open(int96_unit="us") as file:
            for batch in file.iter_batches(columns=self.int96_columns):
                for timestamps in batch.columns:
                    microseconds = timestamps.drop_null().cast("int64").to_numpy()
                    if (np.abs(microseconds) > _MAX_MICROSECONDS).any():
                        return True
        return False

    def batches(self) -> Iterator[Any]:
        """Yield the file's rows as Arrow record batches of `self.schema`."""
        with self._open() as file:
            n_columns = max(1, len(self.schema))
            batch_size = max(_MIN_BATCH_ROWS, 2 * CHUNK_CELLS // n_columns)
            for batch in file.iter_batches(batch_size):
                yield batch if batch.schema == self.schema else batch.cast(self.schema)

    def write(self, batches: Iterable[Any], out: IO[bytes] | Path, schema: Any = None) -> None:
        """Write record batches with this file's compression, physical types and size of row groups.

        Args:
            schema: that of the batches, if it is not this file's.
        """
        if schema is None:
            schema = self.schema
        options = self._writer_options()
        row_group_size = self._row_group_size()
        with self.parquet.ParquetWriter(out, schema, **options) as writer:
            # The file's metadata may have keys that its Arrow schema lacks, and those must be copied too.
            written = {b"ARROW:schema", *(schema.metadata or {})}
            others = {
                key: value for key, value in (self.metadata.metadata or {}).items() if key not in written
            }
            if others:
                writer.add_key_value_metadata(others)
            pending: list[Any] = []
            for batch in batches:
                pending.append(batch)
                if sum(map(len, pending)) >= row_group_size:
                    table = self.pyarrow.Table.from_batches(pending, schema)
                    # One large batch is split into row groups. Several small ones are joined into one.
                    split_size = max(row_group_size, 1) if len(pending) == 1 else None
                    writer.write_table(table, row_group_size=split_size)
                    pending = []
            if pending:
                writer.write_table(self.pyarrow.Table.from_batches(pending, schema))

    def _row_group_size(self) -> int:
        """The number of rows in the file's first row group, up to a limit on its cells."""
        n_rows = self.metadata.row_group(0).num_rows if self.metadata.num_row_groups else 1
        return min(n_rows, _MAX_ROW_GROUP_CELLS // max(1, self.metadata.num_columns))

    def _codecs(self) -> dict[str, str]:
        """The compression codec of each leaf column in the first row group, by the column's path."""
        if not self.metadata.num_row_groups:
            return {}
        row_group = self.metadata.row_group(0)
        columns = [row_group.column(j) for j in range(self.metadata.num_columns)]
        # Arrow's reader and writer have different names for no compression.
        return {
            column.path_in_schema: column.compression.replace("UNCOMPRESSED", "NONE") for column in columns
        }

    def _writer_options(self) -> dict[str, Any]:
        """The arguments of `ParquetWriter` that reproduce how this file was written."""
        codecs = self._codecs()
        has_mixed_codecs = len(set(codecs.values())) > 1
        has_integer_decimals = any(
            column.logical_type.type == "DECIMAL" and column.physical_type.startswith("INT")
            for column in self.metadata.schema
        )
        has_legacy_lists = any(".list.item" in path for path in codecs)
        return {
            "compression": codecs if has_mixed_codecs else next(iter(codecs.values()), "NONE"),
            "use_deprecated_int96_timestamps": bool(self.int96_columns),
            "store_decimal_as_integer": has_integer_decimals,
            "use_compliant_nested_type": not has_legacy_lists,
        }
