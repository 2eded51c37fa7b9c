"""Finding and replacing single cells in the XML of a worksheet.

The XML is searched with regular expressions and not parsed, so that everything else keeps its bytes. The
elements that matter are these. Any of them may have a namespace prefix, as in <x:row>.

    <row r="5">                 row 5
      <c r="B5" s="2" t="b">    a cell, with its reference, the index of its style, and its type
        <f>A5=1</f>             its formula, if it has one
        <v>1</v>                its value, or the formula's cached result
      </c>
    </row>

Rows and columns are numbered from 1.
"""

import datetime
import functools
import html
import math
import re
from collections.abc import Collection, Iterator, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from conveyor.exceptions import FileFormatError
from conveyor.extras import require
from conveyor.tables.cells.base import as_text, quoted

Address = tuple[int, int]
"""A cell's row and column."""

StyledValue = tuple[Any, int | None]
"""A cell's value, and the index of its style if it has one."""

Replacement = tuple[int, int, str]
"""The start and the end of a span of the XML, and the text that replaces it."""

# Excel's limits.
MAX_ROWS = 1_048_576
MAX_COLUMNS = 16_384
_MAX_TEXT_LENGTH = 32_767
_MAX_DIGITS = 15
_MIN_YEAR = 1900

_REFERENCE_END = re.compile(r"(\$?)([A-Za-z]{0,3})(\$?)(\d*)")  # $A$1, A or 1
# A workbook writes a character that XML forbids as _xHHHH_, and so the _ of any text that looks like that.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def _element_pattern(tag: str) -> re.Pattern[str]:
    """A pattern for an element, with the groups `prefix`, `attributes` and `content` (None in <tag/>)."""
    return re.compile(
        rf"<(?P<prefix>\w+:|){tag}(?P<attributes>\s[^>]*?|)(?:/>|>(?P<content>.*?)</(?P=prefix){tag}>)",
        re.DOTALL,
    )


_ROW = _element_pattern("row")
_CELL = _element_pattern("c")
_FORMULA = _element_pattern("f")
_VALUE = _element_pattern("v")
_MERGED_CELLS = _element_pattern("mergeCell")


def _attribute(element: re.Match[str], name: str) -> str | None:
    """The value of an element's attribute, or None if it has no such attribute."""
    match = re.search(rf"""\s{name}\s*=\s*["']([^"']*)""", element["attributes"])
    return match[1] if match else None


@functools.cache
def _column_letters(column: int) -> str:
    """Convert 1 to A, 26 to Z, 27 to AA, and so on."""
    if column == 0:
        return ""
    leading, last = divmod(column - 1, 26)
    return _column_letters(leading) + chr(ord("A") + last)


def _column_number(letters: str) -> int:
    """Convert A to 1, Z to 26, AA to 27, and so on."""
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


class Area(NamedTuple):
    """A rectangle of cells. All four bounds are inclusive."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def from_cell(cls, row: int, column: int) -> "Area":
        return cls(row, column, row, column)

    @classmethod
    def parse(cls, reference: str, offset: tuple[int, int] = (0, 0)) -> "Area":
        """Parse a reference such as A1, A1:B2, A:B or 1:2.

        Args:
            offset: the rows and columns by which its relative coordinates, those without a $, are moved.
        """
        row_offset, column_offset = offset
        rows = []
        columns = []
        for end in reference.split(":"):
            first_dollar, letters, second_dollar, digits = _REFERENCE_END.findall(end)[0]
            if letters:
                columns.append(_column_number(letters) + (0 if first_dollar else column_offset))
            else:
                columns += [1, MAX_COLUMNS]
            if digits:
                is_absolute = second_dollar or (first_dollar and not letters)
                rows.append(int(digits) + (0 if is_absolute else row_offset))
            else:
                rows += [1, MAX_ROWS]
        return cls(top=min(rows), left=min(columns), bottom=max(rows), right=max(columns))


class Formula(NamedTuple):
    """A formula of a sheet.

    Attributes:
        area: the cells that hold its result. An array formula has several.
        text: the formula without its "=". A shared formula has the text of the first cell that shares it.
        offset: the rows and columns from that first cell to this one, by which relative references move.
    """

    area: Area
    text: str
    offset: tuple[int, int]


class Sheet:
    """The XML of a worksheet, with an index of where its rows and cells are.

    Attributes:
        rows: the match of each <row> element in `xml`, by the row's number. Empty rows may be absent.
    """

    def __init__(self, xml: str) -> None:
        self.xml = xml
        self.rows: dict[int, re.Match[str]] = {}
        self._cells_by_row: dict[int, dict[int, re.Match[str]]] = {}
        row = 0
        for element in _ROW.finditer(xml):
            number = _attribute(element, "r")
            row = int(number) if number else row + 1
            self.rows[row] = element

    def cells(self, row: int) -> dict[int, re.Match[str]]:
        """The match of each <c> element of a row, by the cell's column."""
        if row not in self._cells_by_row:
            self._cells_by_row[row] = self._find_cells(row)
        return self._cells_by_row[row]

    def _find_cells(self, row: int) -> dict[int, re.Match[str]]:
        row_element = self.rows.get(row)
        if row_element is None or not row_element["content"]:
            return {}
        cells = {}
        column = 0
        for cell in _CELL.finditer(self.xml, *row_element.span("content")):
            reference = _attribute(cell, "r")
            column = _column_number(reference.rstrip("0123456789")) if reference else column + 1
            cells[column] = cell
        return cells

    def style(self, row: int, column: int) -> int | None:
        """The index of a cell's style, or None if the cell has no element."""
        cell = self.cells(row).get(column)
        if cell is None:
            return None
        return int(_attribute(cell, "s") or 0)

    def number(self, row: int, column: int) -> int | float | None:
        """The number that a cell stores, or None if it stores something else."""
        cell = self.cells(row).get(column)
        if cell is None or _attribute(cell, "t") not in (None, "", "n"):
            return None
        match = re.search(r"<(?:\w+:)?v>([^<]+)<", cell["content"] or "")
        number = None if match is None else float(match[1])
        return int(number) if number is not None and number.is_integer() else number

    def _formula_elements(self) -> Iterator[tuple[int, int, re.Match[str]]]:
        """Yield the row, the column and the <f> element of each cell that has one."""
        for row, row_element in self.rows.items():
            if not _FORMULA.search(row_element["content"] or ""):
                continue
            for column, cell in self.cells(row).items():
                element = _FORMULA.search(cell["content"] or "")
                if element:
                    yield row, column, element

    @functools.cached_property
    def formulas(self) -> list[Formula]:
        """All formulas of the sheet. A shared formula is listed once for each of its cells."""
        formulas = []
        first_of_shared: dict[str | None, Formula] = {}
        for row, column, element in self._formula_elements():
            area = Area.from_cell(row, column)
            text = html.unescape(element["content"] or "")
            offset = (0, 0)
            if _attribute(element, "t") == "shared":
                shared_index = _attribute(element, "si")
                first = first_of_shared.setdefault(shared_index, Formula(area, text, offset))
                text = first.text
                offset = (row - first.area.top, column - first.area.left)
            else:
                array_reference = _attribute(element, "ref")
                if array_reference:
                    area = Area.parse(array_reference)
            formulas.append(Formula(area, text, offset))
        return formulas

    @functools.cached_property
    def locked_areas(self) -> list[Area]:
        """The areas that must not be edited: the results of formulas, and merged cells."""
        areas = [formula.area for formula in self.formulas]
        for element in _MERGED_CELLS.finditer(self.xml):
            areas.append(Area.parse(_attribute(element, "ref") or "A1"))
        return areas

    def replace_cells(
        self, new_cells: Mapping[Address, StyledValue], stale: Collection[Area], epoch: datetime.datetime
    ) -> str:
        """Return the sheet's XML with new cells, and without the cached results of stale formulas.

        Args:
            stale: the areas of the formulas whose results are out of date.
            epoch: the day from which the workbook counts dates.
        """
        cells_by_row: dict[int, dict[int, StyledValue]] = {}
        for (row, column), cell in new_cells.items():
            cells_by_row.setdefault(row, {})[column] = cell
        replacements: list[Replacement] = []
        for row in sorted(cells_by_row):
            replacements += self._row_replacements(row, cells_by_row[row], epoch)
        replacements += self._cached_result_removals(stale)

        # The text is not compared, so that insertions at one position stay in order.
        replacements.sort(key=lambda replacement: replacement[:2])
        pieces = []
        position = 0
        for start, end, text in replacements:
            pieces += [self.xml[position:start], text]
            position = end
        pieces.append(self.xml[position:])
        return "".join(pieces)

    def _cached_result_removals(self, stale: Collection[Area]) -> Iterator[Replacement]:
        """Yield a replacement that deletes the <v> element of each stale formula."""
        for area in stale:
            # An array's other cells keep their values, from which a spreadsheet program learns its size.
            cell = self.cells(area.top).get(area.left)
            if cell is None:
                continue
            value = _VALUE.search(self.xml, *cell.span("content"))
            if value:
                yield value.start(), value.end(), ""

    def _row_replacements(
        self, row: int, new_cells: Mapping[int, StyledValue], epoch: datetime.datetime
    ) -> Iterator[Replacement]:
        """Yield the replacements that put new cells, given by their columns, into one row."""
        element = self.rows.get(row)
        if element is None:  # The row will be inserted before the next one.
            element = next(later for number, later in self.rows.items() if number > row)
        prefix = element["prefix"]
        new_xml = {
            column: cell_xml((row, column), value, style, epoch, prefix=prefix)
            for column, (value, style) in sorted(new_cells.items())
        }
        content = "".join(new_xml.values())

        if row not in self.rows:
            yield element.start(), element.start(), f'<{prefix}row r="{row}">{content}</{prefix}row>'
        elif element["content"] is None:  # It is written as <row/>.
            attributes = element["attributes"]
            yield element.start(), element.end(), f"<{prefix}row{attributes}>{content}</{prefix}row>"
        else:
            old_cells = self.cells(row)
            for column, xml in new_xml.items():
                if column in old_cells:
                    yield old_cells[column].start(), old_cells[column].end(), xml
                else:
                    ends_to_the_left = (cell.end() for j, cell in old_cells.items() if j < column)
                    position = max(ends_to_the_left, default=element.start("content"))
                    yield position, position, xml


def cell_xml(
    address: Address, value: Any, style: int | None, epoch: datetime.datetime, *, prefix: str = ""
) -> str:
    """The <c> element for a value.

    A string is always text, and never a formula. A number or a time that Excel cannot hold exactly is
    written as text too.

    Args:
        epoch: the day from which the workbook counts dates.
        prefix: the namespace prefix of the sheet's elements, with its colon.
    """
    row, column = address
    start = f'<{prefix}c r="{_column_letters(column)}{row}"'
    if style:
        start += f' s="{style}"'
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        value = _to_serial_or_text(value, epoch)
    if isinstance(value, bool):
        return f'{start} t="b"><{prefix}v>{int(value)}</{prefix}v></{prefix}c>'
    if _is_exact_number(value):
        return f"{start}><{prefix}v>{str(value).removesuffix('.0')}</{prefix}v></{prefix}c>"

    text = as_text(value)
    if len(text) > _MAX_TEXT_LENGTH:
        raise FileFormatError(f"{quoted(text)} is too long for a sheet. Write CSV or Parquet.")
    text = _NEEDS_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", html.escape(text, quote=False))
    content = f'<{prefix}t xml:space="preserve">{text}</{prefix}t>'
    return f'{start} t="inlineStr"><{prefix}is>{content}</{prefix}is></{prefix}c>'


def _to_serial_or_text(
    time: datetime.date | datetime.time | datetime.timedelta, epoch: datetime.datetime
) -> float | str:
    """Convert a time to Excel's serial number of days, or to text if it has a zone or is too early."""
    is_too_early = isinstance(time, datetime.date) and time.year < max(epoch.year, _MIN_YEAR)
    if is_too_early or getattr(time, "tzinfo", None):
        return as_text(time)
    return require("openpyxl.utils.datetime", "files").to_excel(time, epoch)


def _is_exact_number(value: Any) -> bool:
    """Whether a value is a number that Excel can hold without losing digits."""
    if isinstance(value, float):
        return math.isfinite(value)
    if isinstance(value, int):
        return abs(value) < 10**_MAX_DIGITS
    if isinstance(value, Decimal):
        significant_digits = str(value).strip("-0.").replace(".", "")
        return len(significant_digits) <= _MAX_DIGITS
    return False
