"""Writing a table of another format as a new .xlsx workbook.

openpyxl would write only 16 of a float's 17 digits. So it provides just an empty workbook with the styles
for times, and the XML of the sheet is written here.
"""

import datetime
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np

from conveyor.exceptions import FileFormatError
from conveyor.extras import require
from conveyor.model.types import Label
from conveyor.tables.cells.base import MAX_EXACT_INTEGER, Cells, as_list
from conveyor.tables.files.base import Heading
from conveyor.tables.files.workbooks.package import Package
from conveyor.tables.files.workbooks.sheets import MAX_ROWS, cell_xml


def create_workbook(
    headings: list[Heading], blocks: Iterable[list[Cells]], out: IO[bytes], suffix: str
) -> None:
    """Write a workbook of one sheet, which has a header and then the rows of the blocks of columns."""
    workbook = require("openpyxl", "files").Workbook()
    time_styles = _add_time_styles(workbook.active)
    template = io.BytesIO()
    workbook.save(template)
    xml = _sheet_xml(_rows(headings, blocks), time_styles, workbook.epoch)
    Package(template.getvalue()).write(out, {workbook.active.title: xml}, suffix, recalculate=False)


def _add_time_styles(worksheet: Any) -> dict[type, int]:
    """Make openpyxl define a style for each type of time, and return their indices by the type."""
    examples = [datetime.date.min, datetime.datetime.min, datetime.time.min, datetime.timedelta(0)]
    worksheet.append(examples)
    return {type(example): cell.style_id for example, cell in zip(examples, worksheet[1], strict=True)}


def _choose_style(value: Any, time_styles: Mapping[type, int]) -> int | None:
    """The style of a time, or None for any other value. A datetime at midnight is shown as a date."""
    if isinstance(value, datetime.datetime):
        is_midnight = value.time() == datetime.time.min
        return time_styles[datetime.date if is_midnight else datetime.datetime]
    if isinstance(value, datetime.timedelta):
        return time_styles[datetime.timedelta]
    return time_styles.get(type(value))


def _rows(headings: list[Heading], blocks: Iterable[list[Cells]]) -> Iterator[Sequence[Any]]:
    """Yield the header, and then each row of data."""
    yield [heading.name for heading in headings]
    for block in blocks:
        columns = map(_to_values, block, headings)
        yield from zip(*columns, strict=True)


def _to_values(cells: Cells, heading: Heading) -> list[Any]:
    """List a column's cells. Ids become integers, so that `cell_xml` writes the long ones as text."""
    values = as_list(cells)
    if not isinstance(heading.type, Label) or not isinstance(cells, np.ndarray):
        return values
    return [int(value) if _is_exact_integer(value) else value for value in values]


def _is_exact_integer(value: float | None) -> bool:
    return value is not None and value.is_integer() and abs(value) < MAX_EXACT_INTEGER


def _sheet_xml(
    rows: Iterable[Sequence[Any]], time_styles: Mapping[type, int], epoch: datetime.datetime
) -> Iterator[str]:
    """Yield the XML of a worksheet, one row at a time."""
    yield '<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>'
    for row, values in enumerate(rows, 1):
        if row > MAX_ROWS:
            raise FileFormatError(f"A sheet holds {MAX_ROWS:,} rows. Write CSV or Parquet instead.")
        cells = (
            cell_xml((row, column), value, _choose_style(value, time_styles), epoch)
            for column, value in enumerate(values, 1)
            if value is not None and value != ""
        )
        yield f'<row r="{row}">{"".join(cells)}</row>'
    yield "</sheetData></worksheet>"
