"""Tables in files. Each format is read in chunks, and written back with only the edits changed."""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from conveyor.atomic import replacing
from conveyor.tables.cells import Edits
from conveyor.tables.codec import Codec
from conveyor.tables.files.base import Chunk, TableFile
from conveyor.tables.files.delimited import DelimitedFile
from conveyor.tables.files.excel import ExcelFile
from conveyor.tables.files.parquet import ParquetFile
from conveyor.tables.reading import Reading

DRAW_COLUMN = ".imp"

FORMATS: tuple[type[TableFile], ...] = (ParquetFile, ExcelFile, DelimitedFile)
"""A file has the first format whose signature it starts with, whatever its name."""


def open_table(path: Path, reading: Reading) -> TableFile:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}." + " It is a folder." * path.is_dir())
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(
            "The file is compressed, encrypted, or an old .xls workbook. "
            "Unpack it, or save it as .xlsx or CSV."
        )
    return next(kind for kind in FORMATS if start.startswith(kind.signature))(path, reading)


@contextlib.contextmanager
def _writing(source: TableFile, path: Path | None) -> Iterator[tuple[type[TableFile], str, IO[bytes]]]:
    """The format that the path's suffix names, the suffix, and a file that is kept whole or not at all.

    Args:
        path: None is standard output, which gets text.
    """
    suffix = path.suffix.lower() if path else ".csv"
    if suffix in (".xls", ".ods", ".json", ".gz", ".zip", ".feather"):
        raise ValueError(f"Cannot write {suffix} files. Use .csv, .tsv, .parquet or .xlsx.")
    kind = next((kind for kind in FORMATS if suffix in kind.suffixes), type(source))
    if path is None:
        yield kind, suffix, sys.stdout.buffer
        return
    with replacing(path) as scratch, scratch.open("wb") as out:
        yield kind, suffix, out


def write_table(
    source: TableFile, codec: Codec, edited: Iterable[tuple[Chunk, Edits]], path: Path | None
) -> None:
    """Write `source` with its edits."""
    with _writing(source, path) as (kind, suffix, out):
        if isinstance(source, kind) and source.suits(suffix):
            source.rewrite(edited, out)
        else:
            blocks = (source.plain(chunk, edits, codec, kind.typed) for chunk, edits in edited)
            kind.create(source.names, blocks, out, "\t" if suffix == ".tsv" else ",")


def write_draws(
    source: TableFile, codec: Codec, numbered: Iterable[tuple[int, Chunk, Edits]], path: Path | None
) -> None:
    """Write copies of `source` one below another, each with its edits, and its number in a first column."""
    with _writing(source, path) as (kind, suffix, out):

        def blocks() -> Iterator[list[list[Any]]]:
            for number, chunk, edits in numbered:
                columns = source.plain(chunk, edits, codec, kind.typed)
                # R reads an empty cell among words as a word.
                for position in () if kind.typed else edits:
                    columns[position] = ["NA" if cell is None else cell for cell in columns[position]]
                yield [[number] * len(chunk.lines), *columns]

        kind.create(
            [DRAW_COLUMN, *source.names],
            blocks(),
            out,
            "\t" if suffix == ".tsv" else source.delimiter or ",",
        )
