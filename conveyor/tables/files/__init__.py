"""Reading and writing table files. Each format is read in chunks, and rewritten with only edits changed."""

import re
from pathlib import Path

from conveyor.tables.files.arff import ArffFile
from conveyor.tables.files.base import Chunk, TableFile
from conveyor.tables.files.delimited import DelimitedFile
from conveyor.tables.files.parquet import ParquetFile, ParquetFolder
from conveyor.tables.files.statistical.files import SasFile, StataOrSpssFile
from conveyor.tables.files.workbooks.excel import ExcelFile, OldExcelFile
from conveyor.tables.schema.read_options import ReadOptions

__all__ = ["FORMATS", "Chunk", "TableFile", "open_table"]

FORMATS: tuple[type[TableFile], ...] = (
    ParquetFile,
    ExcelFile,
    OldExcelFile,
    StataOrSpssFile,
    SasFile,
    ArffFile,
    DelimitedFile,
)
"""The formats in the order in which they are tried. `DelimitedFile` is last, since it matches any file."""

_SIGNATURE_BYTES = 2**18  # An ARFF file's signature may follow a long comment.


def open_table(path: Path, read_options: ReadOptions) -> TableFile:
    """Open a file in the first format whose signature it starts with, whatever its name.

    A folder is opened as a Parquet data set.
    """
    if path.is_dir():
        return ParquetFolder(path, read_options)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        first_bytes = file.read(_SIGNATURE_BYTES)
    file_class = next(candidate for candidate in FORMATS if re.match(candidate.signature, first_bytes))
    return file_class(path, read_options)
