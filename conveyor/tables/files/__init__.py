"""Tables in files. Each format is read in chunks, and written back with only the edits changed."""

import contextlib
import sys
from collections.abc import Iterable
from pathlib import Path

from conveyor.atomic import replacing
from conveyor.tables.cells import Edits
from conveyor.tables.codec import Codec
from conveyor.tables.files.base import Chunk, TableFile
from conveyor.tables.files.delimited import DelimitedFile
from conveyor.tables.files.excel import ExcelFile
from conveyor.tables.files.parquet import ParquetFile
from conveyor.tables.reading import Reading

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


def write_table(
    source: TableFile, codec: Codec, edited: Iterable[tuple[Chunk, Edits]], path: Path | None
) -> None:
    """Write `source` with its edits, whole or not at all, in the format that the path's suffix names.

    Args:
        path: None is standard output, which gets text.
    """
    suffix = path.suffix.lower() if path else ".csv"
    if suffix in (".xls", ".ods", ".json", ".gz", ".zip", ".feather"):
        raise ValueError(f"Cannot write {suffix} files. Use .csv, .tsv, .parquet or .xlsx.")
    kind = next((kind for kind in FORMATS if suffix in kind.suffixes), type(source))
    with contextlib.ExitStack() as stack:
        out = (
            stack.enter_context(stack.enter_context(replacing(path)).open("wb"))
            if path
            else sys.stdout.buffer
        )
        if isinstance(source, kind) and source.suits(suffix):
            source.rewrite(edited, out)
        else:
            blocks = (source.plain(chunk, edits, codec, kind.typed) for chunk, edits in edited)
            kind.create(source.names, blocks, out, suffix)
