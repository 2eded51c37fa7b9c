"""Excel workbooks. One sheet is edited; the others, the styles and the formulas stay."""

import datetime
import io
import warnings
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import IO, Any

from conveyor.extras import require
from conveyor.tables.cells import Edits, is_blank, listed, quoted
from conveyor.tables.files.base import Chunk, TableFile
from conveyor.tables.files.layout import HEAD_ROWS, column_names, data_rows, find_layout, layout_remarks
from conveyor.tables.reading import Reading

_MOST_ROWS = 1_048_576
_LONGEST_TEXT = 32_767


class ExcelFile(TableFile):
    signature = b"PK\x03\x04"
    suffixes = (".xlsx", ".xlsm")

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading)
        grids = {}
        for sheet in self._open(read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Some programs write a wrong size.
            grids[sheet.title] = list(sheet.values)
        if reading.sheet is not None and reading.sheet not in grids:
            raise ValueError(f"There is no sheet {quoted(reading.sheet)}. --sheet takes {listed(grids)}.")
        sizes = {
            name: sum(not is_blank(cell) for row in grid for cell in row) for name, grid in grids.items()
        }
        self.sheet = reading.sheet or max(sizes, key=sizes.__getitem__)
        if reading.sheet is None and sum(map(bool, sizes.values())) > 1:
            self.remarks.append(f"Read the fullest sheet, {quoted(self.sheet)}. For another, give --sheet.")
        grid = grids[self.sheet]
        width = max((j + 1 for row in grid for j, cell in enumerate(row) if cell is not None), default=0)
        grid = [[*row, *[None] * width][:width] for row in grid]
        layout = find_layout(grid[:HEAD_ROWS], reading.header)
        self.remarks += layout_remarks(layout, grid)
        self.named = layout.header is not None
        header = [""] * width if layout.header is None else grid[layout.header]
        self.names = column_names(header, width)
        kept = [layout.start + i for i in data_rows(grid[layout.start :], header, last=True)]
        others = sorted(set(range(layout.start, len(grid))).difference(kept))
        if others := [i + 1 for i in others if not all(map(is_blank, grid[i]))]:
            self.remarks.append(f"Rows {listed(others, 5)} are no data.")
        self.chunk = Chunk([[grid[i][j] for i in kept] for j in range(width)], 0, [i + 1 for i in kept])

    def _open(self, **options: bool) -> Any:
        openpyxl = require("openpyxl", "files")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return openpyxl.load_workbook(io.BytesIO(self.path.read_bytes()), **options)
        except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
            raise ValueError(f"The file is not a sound .xlsx workbook ({error}). Save it again.") from None

    def chunks(self) -> Iterator[Chunk]:
        yield self.chunk

    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes]) -> None:
        book = self._open(keep_vba=self.path.suffix.lower() == ".xlsm", rich_text=True)
        sheet, spared = book[self.sheet], []
        for chunk, edits in edited:
            for position, (rows, cells) in edits.items():
                known = [
                    line for line, cell in zip(chunk.lines, chunk.cells[position], strict=True) if cell
                ]
                for row, value in zip(rows.tolist(), cells, strict=True):
                    cell = sheet.cell(chunk.lines[row], position + 1)
                    if cell.data_type == "f" or cell.coordinate in sheet.merged_cells:
                        spared.append(cell.coordinate)
                        continue
                    if known and cell.number_format == "General":
                        cell.number_format = sheet.cell(known[0], position + 1).number_format
                    _put(cell, value)
        if spared:
            self.remarks.append(f"Left as they were, being formulas or merged: {listed(spared)}.")
        book.save(out)

    @classmethod
    def create(
        cls, names: list[str], blocks: Iterable[list[list[Any]]], out: IO[bytes], delimiter: str
    ) -> None:
        book = require("openpyxl", "files").Workbook()
        sheet, line = book.active, 0
        for rows in _with_header(names, blocks):
            for row in rows:
                if (line := line + 1) > _MOST_ROWS:
                    raise ValueError(f"A sheet holds {_MOST_ROWS:,} rows. Write CSV or Parquet instead.")
                for j, value in enumerate(row):
                    if value is not None and value != "":
                        _put(sheet.cell(line, j + 1), value)
        book.save(out)


def _with_header(names: list[str], blocks: Iterable[list[list[Any]]]) -> Iterator[Iterable[Any]]:
    yield [names]
    for columns in blocks:
        yield zip(*columns, strict=True)


def _put(cell: Any, value: Any) -> None:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    timely = isinstance(value, datetime.date | datetime.time | datetime.timedelta)
    if (timely and not getattr(value, "tzinfo", None)) or isinstance(value, int | float | Decimal):
        cell.value = value
        return
    text = str(value).encode("utf-8", "replace").decode()
    if len(text) > _LONGEST_TEXT or ILLEGAL_CHARACTERS_RE.search(text):
        raise ValueError(
            f"{quoted(text)} is too long for a sheet, or has control characters. Write CSV or Parquet."
        )
    cell.value = text
    cell.data_type = "s"  # openpyxl has just taken anything that starts with = for a formula.
