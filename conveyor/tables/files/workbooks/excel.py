"""One sheet of an Excel workbook as a table. It is held in memory, as one chunk."""

import io
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from conveyor.exceptions import FileFormatError, OptionError
from conveyor.extras import require
from conveyor.tables.cells.base import Cells, Edits, counted, is_blank, listed, quoted
from conveyor.tables.files.base import Chunk, Heading, TableFile
from conveyor.tables.files.layout import HEAD_ROWS, Row, column_names, find_layout, layout_remarks, numbered
from conveyor.tables.files.non_data import NonDataRegions
from conveyor.tables.files.workbooks.creating import create_workbook
from conveyor.tables.files.workbooks.dependencies import find_stale_formulas
from conveyor.tables.files.workbooks.package import Package
from conveyor.tables.files.workbooks.sheets import Address, StyledValue
from conveyor.tables.schema.read_options import ReadOptions

Grid = Mapping[int, Row]
"""The rows of a sheet that are not empty, by their index from 0."""

# A column is stray if it has only a cell or two, and lies far to the right of the table.
_MAX_STRAY_CELLS = 2
_MIN_STRAY_DISTANCE = 20
_NO_RESULT_REMARK = (
    "Some formulas have no stored result, and stay blank. To have them calculated, save the workbook in a "
    "spreadsheet first."
)
_MAX_XLS_DATE = 2_957_000  # Just short of the year 10000, if days are counted from 1904.


class _Workbook(TableFile):
    """The base class of the Excel formats, which chooses a sheet and finds the table in it.

    Attributes:
        sheet_name: the name of the sheet that holds the table.
        hidden_sheets: the names of those that a spreadsheet does not show.
    """

    hidden_sheets: Collection[str] = ()

    def __init__(self, path: Path, read_options: ReadOptions) -> None:
        super().__init__(path, read_options)
        grids = self._read_grids()
        self.sheet_name = self._choose_sheet(grids, read_options.sheet)
        self._find_table(grids[self.sheet_name], read_options)

    def _read_grids(self) -> dict[str, Grid]:
        """Read the values of every sheet, by the sheet's name."""
        raise NotImplementedError

    def _choose_sheet(self, grids: Mapping[str, Grid], requested: str | None) -> str:
        """Return the name of the requested sheet, or else of the one with the most cells."""
        if requested is not None:
            if requested not in grids:
                raise OptionError(f"There is no sheet {quoted(requested)}. --sheet takes {listed(grids)}.")
            return requested
        sizes = {
            name: sum(not is_blank(cell) for row in grid.values() for cell in row)
            for name, grid in grids.items()
        }
        fullest = max(
            sizes, key=lambda name: (sizes[name] > 0 and name not in self.hidden_sheets, sizes[name])
        )
        if sum(size > 0 for size in sizes.values()) > 1:
            self.remarks.append(f"Read the fullest sheet, {quoted(fullest)}. For another, give --sheet.")
        return fullest

    def _find_table(self, grid: Grid, read_options: ReadOptions) -> None:
        """Find the header and the rows of data in a sheet, and set the column names and the chunk."""
        width = _table_width(grid)
        grid = {i: _pad_or_trim(row, width) for i, row in grid.items()}
        n_head_rows = min(HEAD_ROWS, max(grid, default=0) + 1)
        head = [grid.get(i, [None] * width) for i in range(n_head_rows)]

        layout = find_layout(head, read_options.header, read_options.every_gap)
        self.remarks += layout_remarks(layout, head)
        self.named = layout.header is not None
        header = [""] * width if layout.header is None else grid[layout.header]
        self.names = column_names(header, width)

        body_indices = [i for i in grid if i >= layout.start]
        first_body_rows = [grid[i] for i in body_indices[:HEAD_ROWS]]
        non_data = NonDataRegions.of(header, first_body_rows, layout.numeric, read_options.every_gap)
        self.beside = non_data.beside
        if width <= 1 and body_indices:  # In a table of one column, an empty row is a gap.
            data_indices = list(range(layout.start, body_indices[-1] + 1))
        else:
            data_indices = [i for i in body_indices if non_data.is_data(grid[i])]
        rows = [grid.get(i, [None]) for i in data_indices]
        footer_start = non_data.end(rows, data_indices)
        rows = rows[:footer_start]
        data_indices = data_indices[:footer_start]
        self._remark_on_non_data(grid, set(body_indices) - set(data_indices))

        columns: list[Cells] = [[row[j] for row in rows] for j in range(width)]
        row_numbers = [i + 1 for i in data_indices]
        self.chunk = Chunk(columns, 0, row_numbers)

    def _remark_on_non_data(self, grid: Grid, indices: set[int]) -> None:
        """Tell the user which rows were left out of the table, unless they are blank."""
        row_numbers = [i + 1 for i in sorted(indices) if not all(map(is_blank, grid[i]))]
        if row_numbers:
            singular = "is not data, and stays as it is"
            plural = "are not data, and stay as they are"
            self.remarks.append(numbered("Row", row_numbers, singular, plural))

    def chunks(self) -> Iterator[Chunk]:
        yield self.chunk


def _table_width(grid: Grid) -> int:
    """The number of columns up to the last that has a cell, not counting stray cells far to the right."""
    used_columns = {j for row in grid.values() for j, cell in enumerate(row) if cell is not None}
    width = 0
    for j in sorted(used_columns):
        is_far = width > 0 and j >= width + _MIN_STRAY_DISTANCE
        if not is_far or _count_cells(grid, j) > _MAX_STRAY_CELLS:
            width = j + 1
    return width


def _count_cells(grid: Grid, column: int) -> int:
    return sum(column < len(row) and row[column] is not None for row in grid.values())


def _pad_or_trim(row: Row, width: int) -> Row:
    return list(row[:width]) + [None] * (width - len(row))


class OldExcelFile(_Workbook):
    """A workbook in the binary .xls format, which is only read."""

    signature = rb"\xd0\xcf\x11\xe0"
    needs = ("xlrd",)

    def _read_grids(self) -> dict[str, Grid]:
        xlrd = require("xlrd", "files")
        try:
            workbook = xlrd.open_workbook(self.path, logfile=io.StringIO(), ragged_rows=True)
        except Exception as error:  # xlrd passes on whatever its decoding raises.
            raise FileFormatError(
                f"The workbook has a password, or is damaged ({error}). Save it as .xlsx, without one."
            ) from None

        def to_value(cell: Any) -> Any:
            if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < _MAX_XLS_DATE:
                moment = xlrd.xldate_as_datetime(cell.value, workbook.datemode)
                return moment.time() if cell.value < 1 else moment
            if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
                return int(cell.value)
            if cell.ctype == xlrd.XL_CELL_ERROR or cell.value == "":
                return None
            if cell.ctype == xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            return cell.value

        return {
            sheet.name: {i: list(map(to_value, row)) for i, row in enumerate(sheet.get_rows()) if row}
            for sheet in workbook.sheets()
        }


class ExcelFile(_Workbook):
    """A workbook in the .xlsx or .xlsm format. Rewriting changes only the edited cells.

    Attributes:
        package: the workbook's zip archive.
        epoch: the day from which the workbook counts dates.
    """

    signature = rb"PK\x03\x04"
    suffixes = (".xlsx", ".xlsm")
    needs = ("openpyxl",)

    def _read_grids(self) -> dict[str, Grid]:
        self.package = Package(self.path.read_bytes())
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                workbook = require("openpyxl", "files").load_workbook(
                    io.BytesIO(self.package.content), read_only=True, data_only=True
                )
                grids = {worksheet.title: _read_grid(worksheet) for worksheet in workbook.worksheets}
        except Exception as error:  # openpyxl passes on whatever its XML readers raise.
            raise FileFormatError(
                f"The file is not a sound .xlsx workbook ({error}). Save it again."
            ) from None
        if not grids:
            raise FileFormatError(
                "The workbook has no sheet that can be read. If it is in the format Strict Open XML, "
                "open it in a spreadsheet and choose Save As, Excel Workbook."
            )
        self.epoch = workbook.epoch
        self.hidden_sheets = {
            sheet.title for sheet in workbook.worksheets if sheet.sheet_state != "visible"
        }
        for name, grid in grids.items():
            self._restore_impossible_dates(name, grid)
        return {**grids}

    def _restore_impossible_dates(self, name: str, grid: dict[int, Row]) -> None:
        """Put back each number that has the format of a date and is none, which openpyxl makes an error."""
        for i, row in grid.items():
            if "#VALUE!" in row:
                sheet = self.package.sheet(name)
                numbers = [
                    sheet.number(i + 1, j + 1) if cell == "#VALUE!" else None for j, cell in enumerate(row)
                ]
                grid[i] = [
                    cell if number is None else number for cell, number in zip(row, numbers, strict=True)
                ]

    def suits(self, suffix: str) -> bool:
        if suffix == ".xlsx" and self.package.has_macros:
            raise FileFormatError(
                "The workbook has macros, which an .xlsx file cannot hold. Name the output .xlsm."
            )
        return True

    def chunks(self) -> Iterator[Chunk]:
        """Yield the table.

        Formulas and merged cells are locked, or for another format only empty formulas.
        """
        row_numbers = np.array(self.chunk.lines)
        locked = np.zeros((len(row_numbers), len(self.names)), bool)
        sheet = self.package.sheet(self.sheet_name)
        for area in sheet.locked_areas if self.in_kind else (formula.area for formula in sheet.formulas):
            start, stop = row_numbers.searchsorted([area.top, area.bottom + 1])
            locked[start:stop, area.left - 1 : area.right] = True
        if not self.in_kind and locked.any():
            locked &= np.array([[cell is None for cell in cells] for cells in self.chunk.cells]).T
            if locked.any() and _NO_RESULT_REMARK not in self.remarks:
                self.remarks.append(_NO_RESULT_REMARK)
        yield self.chunk._replace(locked=locked if locked.any() else None)

    def rewrite(self, edited: Iterable[tuple[Chunk, Edits]], out: IO[bytes], suffix: str) -> None:
        """Write the workbook with the edits made, and have the formulas that they affect recalculated."""
        ((chunk, edits),) = edited  # The table is one chunk.
        new_cells = self._style_edits(chunk, edits)
        stale = find_stale_formulas(self.package, self.sheet_name, new_cells)
        new_sheets = {}
        for name in {self.sheet_name, *stale}:
            cells = new_cells if name == self.sheet_name else {}
            xml = self.package.sheet(name).replace_cells(cells, stale.get(name, ()), self.epoch)
            new_sheets[name] = [xml]
        self.package.write(out, new_sheets, suffix, recalculate=bool(stale))

        if new_cells and self.package.has_pivot_tables:
            self.remarks.append("The pivot tables show the former cells until you refresh them.")
        n_stale = sum(map(len, stale.values()))
        if n_stale:
            self.remarks.append(
                f"The changes reach {counted(n_stale, 'formula')}, which will be calculated "
                "anew when a spreadsheet opens the file. Until it is saved there, other "
                "programs find no value in such a cell."
            )

    def _style_edits(self, chunk: Chunk, edits: Edits) -> dict[Address, StyledValue]:
        """Give each edit its address in the sheet, and the style that it is to be written with."""
        sheet = self.package.sheet(self.sheet_name)
        new_cells = {}
        for position, (rows, values) in edits.items():
            column = position + 1
            column_style = sheet.style(_find_typical_row(chunk, position), column)
            formatted = self.package.styles_with_number_format
            for i, value in zip(rows.tolist(), values, strict=True):
                row = chunk.lines[i]
                style = sheet.style(row, column)
                # A date needs its column's number format, which an empty cell may lack.
                if style is None or (style not in formatted and column_style in formatted):
                    style = column_style
                new_cells[row, column] = (value, style)
        return new_cells

    @classmethod
    def create(
        cls,
        headings: list[Heading],
        blocks: Iterable[list[Cells]],
        out: IO[bytes],
        suffix: str,
        delimiter: str,
    ) -> list[str]:
        create_workbook(headings, blocks, out, suffix)
        return []


def _find_typical_row(chunk: Chunk, position: int) -> int:
    """The number of the row whose cell is likeliest to have a column's usual style, or 0 if all are blank.

    It is the first cell that is not text, since text among dates may lack their format. Failing that, it
    is the first cell of text.
    """
    cells = zip(chunk.lines, chunk.cells[position], strict=True)
    candidates = [(isinstance(cell, str), row) for row, cell in cells if not is_blank(cell)]
    if not candidates:
        return 0
    _, row = min(candidates)
    return row


def _read_grid(worksheet: Any) -> dict[int, Row]:
    """Read the values of an openpyxl worksheet."""
    worksheet.reset_dimensions()  # Some programs write a wrong size.
    return {
        i: list(map(_unescape, row))
        for i, row in enumerate(worksheet.values)
        if row and row.count(None) < len(row)
    }


def _unescape(cell: Any) -> Any:
    """Decode the control characters that openpyxl leaves escaped, such as _x000D_ for a carriage return."""
    if not isinstance(cell, str) or "_x00" not in cell:
        return cell
    return re.sub(r"_x(00[01][0-9A-Fa-f])_", lambda match: chr(int(match[1], 16)), cell)
