"""Writing a table: as a copy of its file with only the edits changed, or converted to another format."""

import contextlib
import io
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from conveyor.atomic import Outputs, check_writable
from conveyor.exceptions import DataError, FileFormatError, OptionError
from conveyor.model.types import Integer, Label
from conveyor.tables.cells.base import Cells, Edits, listed, quoted
from conveyor.tables.files import FORMATS, Chunk, TableFile
from conveyor.tables.files.base import DRAW_COLUMN, Heading
from conveyor.tables.files.compression import COMPRESSIONS, detect_compression
from conveyor.tables.files.converting import convert_columns
from conveyor.tables.files.delimited import DelimitedFile
from conveyor.tables.files.parquet import ParquetFile, ParquetFolder
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.formats.digits import DigitFormat
from conveyor.tables.schema.formats.numbers import NumberFormat

# These are refused, since the file would not be what its name promises. Unknown suffixes are allowed.
_UNSUPPORTED_SUFFIXES = frozenset({
    ".7z", ".accdb", ".arff", ".arrow", ".avro", ".db", ".doc", ".docx", ".duckdb", ".feather", ".h5",
    ".hdf5", ".htm", ".html", ".ipc", ".jpg", ".json", ".jsonl", ".lz4", ".mat", ".md", ".mdb", ".nc",
    ".ndjson", ".npy", ".npz", ".numbers", ".ods", ".onnx", ".orc", ".pdf", ".pickle", ".pkl", ".png",
    ".por", ".pt", ".rar", ".rda", ".rdata", ".rds", ".safetensors", ".sas7bdat", ".sql", ".sqlite",
    ".svg", ".tar", ".tex", ".tgz", ".xls", ".xlsb", ".xml", ".xpt", ".yaml", ".yml", ".zip",
})  # fmt: skip


def _split_suffixes(path: Path | None) -> tuple[str, str]:
    """Return the suffix of the format, and that of the compression or "". Standard output is CSV."""
    if path is None:
        return ".csv", ""
    last_suffix = path.suffix.lower()
    if last_suffix in COMPRESSIONS:
        return path.with_suffix("").suffix.lower(), last_suffix
    return last_suffix, ""


def _find_format(suffix: str) -> type[TableFile] | None:
    return next((file_class for file_class in FORMATS if suffix in file_class.suffixes), None)


def is_text(path: Path) -> bool:
    """Whether a file of this name may hold uncompressed delimited text."""
    suffix, compression = _split_suffixes(path)
    if compression or suffix in _UNSUPPORTED_SUFFIXES:
        return False
    return _find_format(suffix) in (None, DelimitedFile)


def check_suffix(path: Path | None) -> None:
    """Refuse an output name whose format cannot be written, or needs a library that is absent."""
    suffix, compression = _split_suffixes(path)
    if suffix in _UNSUPPORTED_SUFFIXES:
        message = (
            f"Cannot write {suffix} files. Give -o a name in .csv, .tsv, .parquet, .xlsx, .dta or .sav."
        )
        if suffix.startswith(".htm"):
            message += " For a page about the table, run conveyor report."
        raise FileFormatError(message)
    file_class = _find_format(suffix)
    if file_class is not None:
        file_class.check_installed()
    if compression:
        # Opening a stream imports the compression's library.
        COMPRESSIONS[compression].open(io.BytesIO(), "wb").close()


class Destination(NamedTuple):
    """Where, and in which format, an edited table is written.

    Attributes:
        source: the file that the table is read from.
        path: the output path, or None for standard output, which gets delimited text.
        file_class: the output format.
        suffix: the suffix of that format in the output's name.
        compression: the suffix of the compression, or "" for none.
    """

    source: TableFile
    path: Path | None
    file_class: type[TableFile]
    suffix: str
    compression: str

    @classmethod
    def of(
        cls, source: TableFile, path: Path | None, in_place: bool = False, draws: bool = False
    ) -> "Destination":
        """Choose the output format, check that it can be written, and set `source.in_kind`.

        A suffix that names no format keeps the source's format, or gives CSV if that is read-only.

        Args:
            in_place: whether the output replaces the source, and so keeps its compression.
            draws: whether several imputations are to be stacked with `write_draws`.
        """
        suffix, compression = _split_suffixes(path)
        if in_place and path and not source.suffixes:
            raise OptionError(
                "A file of this format is only read, so it cannot be changed in place. Give -o."
            )
        if draws and DRAW_COLUMN in source.names:
            raise DataError(
                f"The table has a column {DRAW_COLUMN} already. Rename it, or give the original."
            )

        file_class = _find_format(suffix)
        if file_class is None:
            file_class = type(source) if source.suffixes else DelimitedFile
        if isinstance(source, ParquetFolder) and issubclass(file_class, ParquetFile):
            file_class = ParquetFile if draws or compression else ParquetFolder

        if path:
            check_writable(path, folder=file_class is ParquetFolder)
            if path.is_dir() and not in_place and any(path.iterdir()):
                raise FileExistsError(f"The folder {path} is not empty. Remove it, or give another name.")
        can_rewrite = type(source) is file_class and (not draws or file_class.stacks)
        source.in_kind = can_rewrite and source.suits(suffix)
        if in_place and path:
            compression = detect_compression(path)
        return cls(source, path, file_class, suffix, compression)

    def write(self, encoder: TableEncoder, edited: Iterable[tuple[Chunk, Edits]], outputs: Outputs) -> None:
        """Write the source with its edits.

        Args:
            edited: every chunk of one pass over the source, each with its edits.
        """
        source = self.source
        if isinstance(source, ParquetFolder) and source.in_kind and self.path:
            source.rewrite_folder(edited, outputs.add(self.path, folder=True))
            return
        with self._open(outputs) as out:
            if source.in_kind:
                source.rewrite(edited, out, self.suffix)
            else:
                blocks = (self._convert(chunk, edits, encoder) for chunk, edits in edited)
                self._create(self._make_headings(encoder, gap=""), blocks, out, delimiter=",")

    def write_draws(
        self, encoder: TableEncoder, numbered: Iterable[tuple[int, Chunk, Edits]], outputs: Outputs
    ) -> None:
        """Write edited copies of the source one below another, with each copy's number in a first column.

        Args:
            numbered: the chunks of one pass for each copy, each with the copy's number and its edits.
        """
        with self._open(outputs) as out:
            if self.source.in_kind:
                self.source.rewrite_draws(numbered, out, self.suffix)
                return
            blocks = (
                [[draw] * len(chunk.lines), *self._convert(chunk, edits, encoder)]
                for draw, chunk, edits in numbered
            )
            # In a column of text, R reads an empty cell as an empty string, and not as a gap.
            headings = [Heading(DRAW_COLUMN, Integer()), *self._make_headings(encoder, gap="NA")]
            self._create(headings, blocks, out, delimiter=self.source.delimiter or ",")

    @contextlib.contextmanager
    def _open(self, outputs: Outputs) -> Iterator[IO[bytes]]:
        """Open standard output, or a temporary file of `outputs` with any compression."""
        if self.path is None:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
            return
        with outputs.add(self.path).open("wb") as file:
            if self.compression:
                with COMPRESSIONS[self.compression].open(file, "wb") as compressed_file:
                    yield compressed_file
            else:
                yield file

    def _make_headings(self, encoder: TableEncoder, gap: str) -> list[Heading]:
        """Describe the columns of a new file, and remark on any units that its format drops.

        Args:
            gap: the text for a gap in a modelled column.
        """
        if self.file_class.typed:
            self._report_dropped_units(encoder)
        types = {
            position: Integer() if isinstance(cell_format, DigitFormat) else column.type
            for column, position, cell_format in encoder.fields
        }
        types |= {position: own.type for position, own in self.source.stored_types().items() if own.type}
        headings = []
        for position, name in enumerate(self.source.names):
            label = self.source.labels.get(name)
            if position in types:
                headings.append(Heading(name, types[position], gap=gap, label=label))
            else:
                headings.append(Heading(name, Label(is_id=True), label=label))
        return headings

    def _report_dropped_units(self, encoder: TableEncoder) -> None:
        """Tell the user that symbols such as $, % and kg are lost when text becomes numbers."""
        units = {}
        for field in encoder.fields:
            if isinstance(field.cell_format, NumberFormat):
                unit = (field.cell_format.prefix + field.cell_format.suffix).strip()
                if unit:
                    units[field.column.name] = unit
        if units:
            dropped = listed(f"{unit} in {quoted(name)}" for name, unit in units.items())
            self.source.remarks.append(f"Written as plain numbers, without the {dropped}.")

    def _convert(self, chunk: Chunk, edits: Edits, encoder: TableEncoder) -> list[Cells]:
        columns = convert_columns(
            chunk.cells, edits, encoder, from_typed=self.source.typed, to_typed=self.file_class.typed
        )
        for position, stored_type in self.source.stored_types().items():
            columns[position] = stored_type.convert(columns[position])
        return columns

    def _create(
        self, headings: list[Heading], blocks: Iterable[list[Cells]], out: IO[bytes], delimiter: str
    ) -> None:
        """Write a new file. A .tsv file gets tabs whatever `delimiter` is."""
        if self.suffix == ".tsv":
            delimiter = "\t"
        self.source.remarks += self.file_class.create(headings, blocks, out, self.suffix, delimiter)
