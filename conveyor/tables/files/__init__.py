"""Tables in files. Each format is read in chunks, and written back with only the edits changed."""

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
    ParquetFile, ExcelFile, OldExcelFile, StataOrSpssFile, SasFile, ArffFile, DelimitedFile,
)  # fmt: skip
"""A file has the first format whose signature it starts with, whatever its name."""


def open_table(path: Path, read_options: ReadOptions) -> TableFile:
    if path.is_dir():
        return ParquetFolder(path, read_options)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        start = file.read(2**18)
    return next(kind for kind in FORMATS if re.match(kind.signature, start))(path, read_options)
