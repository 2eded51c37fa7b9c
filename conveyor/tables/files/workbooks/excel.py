"""One sheet of a workbook as a table. It is held in memory."""

import datetime
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np

from conveyor.exceptions import FileFormatError, OptionError
from conveyor.extras import require
from conveyor.tables.cells.base import Cells, Edits, as_list, counted, is_blank, listed, quoted
from conveyor.tables.files.base import Chunk, Heading, TableFile
from conveyor.tables.files.layout import HEAD_ROWS, Row, column_names, find_layout, layout_remarks, numbered
from conveyor.tables.files.non_data import NonDataRegions
from conveyor.tables.files.workbooks.dependencies import stale_formulas
from conveyor.tables.files.workbooks.package import Package
from conveyor.tables.files.workbooks.sheets import cell_xml
from conveyor.tables.schema.read_options import ReadOptions

Grid = Mapping[int, Row]
"""A sheet's rows that are not empty, by their index."""

_MOST_ROWS = 1_048_576
_FAR_BESIDE = 20


class _Workbook(TableFile):
    def __init__(self, path: Path, read_options: ReadOptions) -> None:
        super().__init__(path, read_options)
        grids = self._grids()
        if read_options.sheet is not None and read_options.sheet not in grids:
            raise OptionError(
                f"There is no sheet {quoted(read_options.sheet)}. --sheet takes {listed(grids)}."
            )
        sizes = {
            name: sum(not is_blank(cell) for row in own.values() for cell in row)
            for name, own in grids.items()
        }
        self.sheet = read_options.sheet or max(sizes, key=sizes.__getitem__)
        if read_options.sheet is None and sum(map(bool, sizes.values())) > 1:
            self.remarks.append(f"Read the fullest sheet, {quoted(self.sheet)}. For another, give --sheet.")
        width = _width(grids[self.sheet])
        grid = {i: [*row[:width], *[None] * (width - len(row))] for i, row in grids[self.sheet].items()}
        head = [grid.get(i, [None] * width) for i in range(min(HEAD_ROWS, max(grid, default=0) + 1))]
        layout = find_layout(head, read_options.header, read_options.every_gap)
        self.remarks += layout_remarks(layout, head)
        self.named = layout.header is not None
        header = [""] * width if layout.header is None else grid[layout.header]
        self.names, below = column_names(header, width), [i for i in grid if i >= layout.start]
        margins = NonDataRegions.of(
            header, [grid[i] for i in below[:HEAD_ROWS]], layout.numeric, read_options.every_gap
        )
        # In a table of one column, an empty row is a gap.
        kept = (
            [i for i in below if margins.is_data(grid[i])]
            if width > 1 or not below
            else [*range(layout.start, below[-1] + 1)]
        )
        rows = [grid.get(i, [None]) for i in kept]
        end, self.beside = margins.end(rows, kept), margins.beside
        if others := [i + 1 for i in sorted({*below} - {*kept[:end]}) if not all(map(is_blank, grid[i]))]:
            self.remarks.append(
                numbered(
                    "Row", others, "is not data, and stays as it is", "are not data, and stay as they are"
                )
            )
        self.chunk = Chunk(
            [[row[j] for row in rows[:end]] for j in range(width)], 0, [i + 1 for i in kept[:end]]
        )

    def _grids(self) -> dict[str, Grid]:
        raise NotImplementedError

    def chunks(self) -> Iterator[Chunk]:
        yield self.chunk


def _width(grid: Grid) -> int:
    """Up to the last column that has a cell, unless that lies alone and far beside the others."""
    width = 0
    for j in sorted({j for row in grid.values() for j, cell in enumerate(row) if cell is not None}):
        if (
            not width
            or j < width + _FAR_BESIDE
            or sum(j < len(row) and row[j] is not None for row in grid.values()) > 2
        ):
            width = j + 1
    return width


class OldExcelFile(_Workbook):
    """.xls, which is only read."""

    signature = rb"\xd0\xcf\x11\xe0"
    needs = ("xlrd",)

    def _grids(self) -> dict[str, Grid]:
        xlrd = require("xlrd", "files")
        try:
            book = xlrd.open_workbook(self.path, io.StringIO(), ragged_rows=True)
        except Exception as error:  # xlrd passes on whatever its unpacking raises.
            raise FileFormatError(
                f"The workbook has a password, or is damaged ({error}). Save it as .xlsx, without one."
            ) from None

        def value(cell: Any) -> Any:
            if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2_957_000:
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return moment.time() if cell.value < 1 else moment
            if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
                return int(cell.value)
            is_gap = cell.ctype == xlrd.XL_CELL_ERROR or cell.value == ""
            return (
                None if is_gap else bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
            )

        return {
            sheet.name: {i: [*map(value, row)] for i, row in enumerate(sheet.get_rows()) if row}
            for sheet in book.sheets()
        }


class ExcelFile(_Workbook):
    signature = rb"PK\x03\x04"
    suffixes = (".xlsx", ".xlsm")
    needs = ("openpyxl",)

    def _grids(self) -> dict[str, Grid]:
        self.package, grids = Package(self.path.read_bytes()), dict[str, Grid]()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                book = require("openpyxl", "files").load_workbook(
                    io.BytesIO(self.package.content), read_only=True, data_only=True
                )
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # Some programs write a wrong size.
                    grids[sheet.title] = {
                        i: [*map(_unescaped, row)]
                        for i, row in enumerate(sheet.values)
                        if row and row.count(None) < len(row)
                    }
        except Exception as error:  # openpyxl passes on whatever its XML readers raise.
            raise FileFormatError(
                f"The file is not a sound .xlsx workbook ({error}). Save it again."
            ) from None
        self.epoch = book.epoch
        return grids

    def suits(self, suffix: str) -> bool:
        if suffix == ".xlsx" and self.package.has_macros:
            raise FileFormatError(
                "The workbook has macros, which an .xlsx file cannot hold. Name the output .xlsm."
            )
        return True

    def chunks(self) -> Iterator[Chunk]:
        """Formulas and merged cells are locked. In another format they would be mere values."""
        lines = np.array(self.chunk.lines)
        locked = np.zeros((len(lines), len(self.names)), bool)
        for area in self.package.sheet(self.sheet).locked if self.in_kind else ():
            locked[slice(*lines.searchsorted([area.top, area.bottom + 1])), area.left - 1 : area.right] = (
                True
            )
        yield self.chunk._replace(locked=locked if locked.any() else None)

    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes], suffix: str) -> None:
        ((chunk, edits),) = edited
        sheet, new = self.package.sheet(self.sheet), {}
        for position, (rows, cells) in edits.items():
            # Among dates, a cell of text may lack their format.
            written = [
                (isinstance(cell, str), line)
                for line, cell in zip(chunk.lines, chunk.cells[position], strict=True)
                if not is_blank(cell)
            ]
            known = min(written, default=(False, 0))[1]
            usual, formatted = sheet.style(known, position + 1), self.package.formatted_styles
            for row, value in zip(rows.tolist(), cells, strict=True):
                style = sheet.style(chunk.lines[row], position + 1)
                # A date needs its column's number format, which an empty cell may lack.
                style = usual if style is None or (style not in formatted and usual in formatted) else style
                new[chunk.lines[row], position + 1] = (value, style)
        stale = stale_formulas(self.package, self.sheet, new)
        sheets = {name: self.package.sheet(name) for name in {self.sheet, *stale}}
        parts = {
            name: own.changed(new if name == self.sheet else {}, stale.get(name, ()), self.epoch)
            for name, own in sheets.items()
        }
        self.package.write(
            out, {name: [text] for name, text in parts.items()}, suffix, recalculate=bool(stale)
        )
        if new and self.package.has_pivots:
            self.remarks.append("The pivot tables show the former cells until you refresh them.")
        if count := sum(map(len, stale.values())):
            self.remarks.append(
                f"The changes reach {counted(count, 'formula')}, which will be calculated "
                "anew when a spreadsheet opens the file. Until it is saved there, other "
                "programs find no value in such a cell."
            )

    @classmethod
    def create(
        cls,
        headings: list[Heading],
        blocks: Iterable[list[Cells]],
        out: IO[bytes],
        suffix: str,
        delimiter: str,
    ) -> list[str]:
        """openpyxl gives an empty workbook with the styles, as it would write only 16 digits."""
        book, empty = require("openpyxl", "files").Workbook(), io.BytesIO()
        examples = [datetime.date.min, datetime.datetime.min, datetime.time.min, datetime.timedelta(0)]
        book.active.append(examples)
        styles: dict[type, int] = {
            type(own): cell.style_id for own, cell in zip(examples, book.active[1], strict=True)
        }
        book.save(empty)

        def style(value: Any) -> int | None:
            if isinstance(value, datetime.datetime):
                return styles[datetime.date if value.time() == datetime.time.min else datetime.datetime]
            return (
                styles[datetime.timedelta]
                if isinstance(value, datetime.timedelta)
                else styles.get(type(value))
            )

        def text() -> Iterator[str]:
            yield '<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>'
            rows = (row for columns in blocks for row in zip(*map(_values, columns, headings), strict=True))
            for line, row in enumerate(chain([[own.name for own in headings]], rows), 1):
                if line > _MOST_ROWS:
                    raise FileFormatError(
                        f"A sheet holds {_MOST_ROWS:,} rows. Write CSV or Parquet instead."
                    )
                cells = (
                    cell_xml("", line, j, own, style(own), book.epoch)
                    for j, own in enumerate(row, 1)
                    if own is not None and own != ""
                )
                yield f'<row r="{line}">{"".join(cells)}</row>'
            yield "</sheetData></worksheet>"

        Package(empty.getvalue()).write(out, {book.active.title: text()}, suffix, recalculate=False)
        return []


def _values(cells: Cells, heading: Heading) -> list[Any]:
    """An id's are integers, so that a long one is known for what it is."""
    if heading.kind != "id" or not isinstance(cells, np.ndarray):
        return as_list(cells)
    return [
        int(own) if own is not None and own.is_integer() and abs(own) < 2**53 else own
        for own in as_list(cells)
    ]


def _unescaped(cell: Any) -> Any:
    """A workbook spells a carriage return _x000D_, which openpyxl leaves so."""
    if not isinstance(cell, str) or "_x00" not in cell:
        return cell
    return re.sub(r"_x(00[01][0-9A-Fa-f])_", lambda own: chr(int(own[1], 16)), cell)
