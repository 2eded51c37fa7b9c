"""Where a table goes: back into its own format with only the edits changed, or into another."""

import contextlib
import io
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from conveyor.atomic import Outputs, check_writable
from conveyor.exceptions import DataError, FileFormatError, OptionError
from conveyor.tables.cells.base import Cells, Edits, listed, quoted
from conveyor.tables.files import FORMATS, Chunk, TableFile
from conveyor.tables.files.base import DRAW_COLUMN, Heading
from conveyor.tables.files.compression import PACKINGS, compression_of
from conveyor.tables.files.converting import converted
from conveyor.tables.files.delimited import DelimitedFile
from conveyor.tables.files.parquet import ParquetFile, ParquetFolder
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.formats.numbers import NumberFormat

_OTHER_FORMATS = (
    ".7z .accdb .arff .arrow .avro .db .doc .docx .duckdb .feather .h5 .hdf5 .htm .html .ipc .jpg "
    ".json .jsonl .lz4 .mat .md .mdb .nc .ndjson .npy .npz .numbers .ods .onnx .orc .pdf .pickle "
    ".pkl .png .por .pt .rar .rda .rdata .rds .safetensors .sas7bdat .sql .sqlite .svg .tar .tex "
    ".tgz .xls .xlsb .xml .xpt .yaml .yml .zip"
)


def _suffixes(path: Path | None) -> tuple[str, str]:
    """The format's and the compression's."""
    if path is None:
        return ".csv", ""
    last = path.suffix.lower()
    return (path.with_suffix("").suffix.lower(), last) if last in PACKINGS else (last, "")


def _format(suffix: str) -> type[TableFile] | None:
    return next((kind for kind in FORMATS if suffix in kind.suffixes), None)


def is_text(path: Path) -> bool:
    """Whether the name suits plain CSV."""
    suffix, packing = _suffixes(path)
    return not packing and suffix not in _OTHER_FORMATS.split() and _format(suffix) in (None, DelimitedFile)


def check_suffix(path: Path | None) -> None:
    """Refuse a format that cannot be written, or not without a library that is absent."""
    suffix, packing = _suffixes(path)
    if suffix in _OTHER_FORMATS.split():
        page = " For a page about the table, run conveyor report." * suffix.startswith(".htm")
        raise FileFormatError(
            f"Cannot write {suffix} files. Give -o a name in .csv, .tsv, "
            f".parquet, .xlsx, .dta or .sav.{page}"
        )
    (_format(suffix) or DelimitedFile).check_installed()
    if packing:
        PACKINGS[packing].open(io.BytesIO(), "wb").close()


class Destination(NamedTuple):
    """
    Attributes:
        path: None is standard output, which gets text.
        suffix, packing: the format's and the compression's.
    """

    source: TableFile
    path: Path | None
    kind: type[TableFile]
    suffix: str
    packing: str

    @classmethod
    def of(
        cls, source: TableFile, path: Path | None, in_place: bool = False, draws: bool = False
    ) -> "Destination":
        """A suffix that names no format leaves the source's, if that can be written."""
        suffix, packing = _suffixes(path)
        if in_place and path and not source.suffixes:
            raise OptionError(
                "A file of this format is only read, so it cannot be changed in place. Give -o."
            )
        if draws and DRAW_COLUMN in source.names:
            raise DataError(
                f"The table has a column {DRAW_COLUMN} already. Rename it, or give the original."
            )
        kind = _format(suffix) or (type(source) if source.suffixes else DelimitedFile)
        if isinstance(source, ParquetFolder) and issubclass(kind, ParquetFile):
            kind = ParquetFile if draws or packing else ParquetFolder
        if path:
            check_writable(path, folder=kind is ParquetFolder)
            if path.is_dir() and not in_place and any(path.iterdir()):
                raise FileExistsError(f"The folder {path} is not empty. Remove it, or give another name.")
        is_same = type(source) is kind and (not draws or kind.stacks)
        source.in_kind = is_same and source.suits(suffix)
        return cls(source, path, kind, suffix, compression_of(path) if in_place and path else packing)

    @contextlib.contextmanager
    def _opened(self, outputs: Outputs) -> Iterator[IO[bytes]]:
        if self.path is None:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
            return
        with (
            outputs.add(self.path).open("wb") as file,
            PACKINGS[self.packing].open(file, "wb")
            if self.packing
            else contextlib.nullcontext(file) as out,
        ):
            yield out

    def write(self, encoder: TableEncoder, edited: Iterable[tuple[Chunk, Edits]], outputs: Outputs) -> None:
        """The source with the edits to the chunks of one pass."""
        source = self.source
        if isinstance(source, ParquetFolder) and source.in_kind and self.path:
            source.rewrite_folder(edited, outputs.add(self.path, folder=True))
            return
        with self._opened(outputs) as out:
            if source.in_kind:
                source.rewrite(edited, out, self.suffix)
            else:
                blocks = (self._converted(chunk, edits, encoder) for chunk, edits in edited)
                self._create(self._headings(encoder, ""), blocks, out, ",")

    def write_draws(
        self, encoder: TableEncoder, numbered: Iterable[tuple[int, Chunk, Edits]], outputs: Outputs
    ) -> None:
        """Copies of the source one below another, each with its edits, and its number in a first column."""
        with self._opened(outputs) as out:
            if self.source.in_kind:
                self.source.rewrite_draws(numbered, out, self.suffix)
                return
            blocks = (
                [[k] * len(chunk.lines), *self._converted(chunk, edits, encoder)]
                for k, chunk, edits in numbered
            )
            # R reads an empty cell among words as a word.
            headings = [Heading(DRAW_COLUMN, "integer"), *self._headings(encoder, "NA")]
            self._create(headings, blocks, out, self.source.delimiter or ",")

    def _headings(self, encoder: TableEncoder, gap: str) -> list[Heading]:
        signs = {
            own.column.name: sign
            for own in encoder.fields
            if isinstance(own.cell_format, NumberFormat)
            and (sign := (own.cell_format.prefix + own.cell_format.suffix).strip())
        }
        if signs and self.kind.typed:
            dropped = listed(f"{sign} in {quoted(name)}" for name, sign in signs.items())
            self.source.remarks.append(f"Written as plain numbers, without the {dropped}.")
        kinds = {field.position: field.column.kind for field in encoder.fields}
        return [
            Heading(name, kinds.get(j, "id"), gap * (j in kinds), self.source.labels.get(name))
            for j, name in enumerate(self.source.names)
        ]

    def _converted(self, chunk: Chunk, edits: Edits, encoder: TableEncoder) -> list[Cells]:
        return converted(chunk.cells, edits, encoder, self.source.typed, self.kind.typed)

    def _create(
        self, headings: list[Heading], blocks: Iterable[list[Cells]], out: IO[bytes], delimiter: str
    ) -> None:
        delimiter = "\t" if self.suffix == ".tsv" else delimiter
        self.source.remarks += self.kind.create(headings, blocks, out, self.suffix, delimiter)
