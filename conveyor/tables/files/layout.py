"""Heuristics that find a table's header and its first data row in the first rows of a file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from conveyor.exceptions import FileFormatError, OptionError
from conveyor.tables.cells.base import GAP_MARKERS, NO_VALUE, distinct_names, fold, is_blank, listed
from conveyor.tables.schema.formats.dates import looks_like_date
from conveyor.tables.schema.formats.numbers import is_number, read_number

Row = Sequence[Any]
CellKind = Literal["gap", "value", "word"]

HEAD_ROWS = 200
"""The number of first rows from which a file's dialect and layout are inferred."""

MAX_COUNTED_LINES = 1000
"""From this many rows or lines on, a remark says "many more" and gives no count."""

_MAX_PREAMBLE_ROWS = 40
_MAX_UNIT_ROWS = 2
_BRACKETED = re.compile(r"[(\[].*[)\]]")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[$€£¥%‰°].{0,4}|USD|EUR|GBP|CHF|ppm|ppb|bpm|mmHg|years?|yrs?|days?|hours?|min|sec|pcs|lbs?|ft|mph"
    r"|[kcmµμnhM]?(m|g|[lL]|s|mol|Pa|W|Wh|V|J|Hz|cal)[23²³]?(/\w{1,4}[²³]?)?"
)


class Layout(NamedTuple):
    """Where a table lies in a grid of cells. Indexes count from 0.

    Attributes:
        header: the index of the header row, or None if there is none.
        start: the index of the first data row.
        numeric: the indexes of the columns that hold mostly numbers or dates.
    """

    header: int | None
    start: int
    numeric: list[int]


def classify_cell(cell: Any) -> CellKind:
    """Return "gap" for a blank or a gap marker, "value" for a number or a date, and otherwise "word"."""
    if is_blank(cell) or fold(cell) in GAP_MARKERS or fold(cell) in NO_VALUE:
        return "gap"
    return "value" if is_number(cell) or looks_like_date(cell) else "word"


def is_comment(row: Row) -> bool:
    """Whether a row starts like a comment or a Markdown code fence."""
    return isinstance(row[0], str) and row[0].startswith(("# ", "```"))


def find_layout(head: Sequence[Row], header: int | None, every_gap: bool) -> Layout:
    """Find the header and the first data row, skipping titles above the header and units below it.

    Args:
        head: the grid's first rows.
        header: the header's row counted from 1, 0 for none, or None to search for it.
        every_gap: do not skip a mostly blank row merely because its words are known units.
    """
    rows = {i: row for i, row in enumerate(head) if not all(map(is_blank, row))}
    if not rows:
        raise FileFormatError("The table is empty. Check that the right file was saved.")
    if header and header - 1 not in rows:
        raise OptionError(f"Row {header} is empty or too far down to be the header. Check --header.")

    search = _HeaderSearch(rows)
    if header == 0:
        return Layout(header=None, start=search.candidates[0], numeric=search.numeric)
    header_index = search.find_header() if header is None else header - 1
    if header_index is None:
        return Layout(header=None, start=search.first_wide_row, numeric=search.numeric)

    start = header_index + 1
    while start <= header_index + _MAX_UNIT_ROWS and start in rows:
        if not search.is_unit_row(rows[start], header_given=header is not None, every_gap=every_gap):
            break
        start += 1
    return Layout(header_index, start, search.numeric)


class _HeaderSearch:
    """Compares the top rows of a grid with the lower half of its first rows, which is taken to be data.

    The main evidence for a header is a word in a column that otherwise holds numbers or dates.

    Attributes:
        rows: the rows that are not blank, by index.
        columns: the cells of the lower half, column by column.
        n_used_columns: how many of those columns are not blank.
        numeric: the indexes of the columns with more numbers and dates than words.
        candidates: the indexes of the rows that may be the header or the first data row.
        max_filled: the most cells that any candidate fills.
        first_wide_row: the index of the first candidate that fills more than half of the table's width.
    """

    def __init__(self, rows: dict[int, Row]) -> None:
        self.rows = rows
        lower_half = list(rows.values())[len(rows) // 2 :]
        body = [row for row in lower_half if not is_comment(row)]
        width = max(map(len, body), default=0)
        self.columns = [[row[j] for row in body if j < len(row)] for j in range(width)]
        self.n_used_columns = sum(not all(map(is_blank, column)) for column in self.columns)
        kind_counts = [Counter(map(classify_cell, column)) for column in self.columns]
        self.numeric = [j for j, counts in enumerate(kind_counts) if counts["value"] > counts["word"]]

        # A row with a single cell is a title, unless the table has a single column.
        min_filled = 1 if self.n_used_columns < 2 else 2
        self.candidates = [
            i for i, row in rows.items() if i < _MAX_PREAMBLE_ROWS and _count_filled(row) >= min_filled
        ]
        if not self.candidates:
            self.candidates = [min(rows)]
        self.max_filled = max(_count_filled(rows[i]) for i in self.candidates)
        table_width = min(self.n_used_columns, self.max_filled)
        self.first_wide_row = next(i for i in self.candidates if 2 * _count_filled(rows[i]) > table_width)

    def find_header(self) -> int | None:
        """Return the index of the header row, or None if the table seems to start with data."""
        last_possible = self._find_first_full_data_row()
        with_words = [i for i in self.candidates if i <= last_possible and self._has_names(self.rows[i])]
        only_words = [i for i in with_words if not self._count_in_numeric(self.rows[i], "value")]
        if only_words:
            return max(only_words, key=self._rank_as_header)
        if with_words and with_words[0] == self.first_wide_row:
            return max(with_words, key=self._rank_as_header)

        if self._is_header_of_values(self.rows[self.first_wide_row]):
            return self.first_wide_row
        if not self.numeric and not self._recurs_below(self.first_wide_row):
            return self.first_wide_row
        return None

    def is_unit_row(self, row: Row, *, header_given: bool, every_gap: bool) -> bool:
        """Whether a row just below the header holds units, such as "kg" or "(mm)", and not data."""
        n_words = self._count_in_numeric(row, "word")
        texts = [str(cell).strip() for cell in row if classify_cell(cell) != "gap"]
        if n_words and not every_gap and all(map(_UNIT.fullmatch, texts)):
            return True
        if self._count_in_numeric(row, "value"):
            return False
        if any(_BRACKETED.fullmatch(str(cell).strip()) for cell in row):
            return n_words >= 1
        return n_words >= 2 and not header_given

    def _count_in_numeric(self, row: Row, kind: CellKind) -> int:
        """Count a row's cells of this kind in the numeric columns."""
        return sum(classify_cell(row[j]) == kind for j in self.numeric if j < len(row))

    def _find_first_full_data_row(self) -> int:
        """Return the first candidate that has a value and is as full as any, or else the last one."""
        for i in self.candidates:
            row = self.rows[i]
            if self._count_in_numeric(row, "value") and _count_filled(row) == self.max_filled:
                return i
        return self.candidates[-1]

    def _has_names(self, row: Row) -> bool:
        """Whether a row has a word in a numeric column, and fills more than half of the columns."""
        return self._count_in_numeric(row, "word") > 0 and 2 * _count_filled(row) > self.n_used_columns

    def _rank_as_header(self, index: int) -> tuple[int, int]:
        """Rank a row by its distinct cells: names have more than a title, group labels or units do."""
        n_distinct = len(set(self.rows[index]) - {"", None})
        # Above a single column, all rows tie, and the lowest is the name. Otherwise the highest wins a tie.
        tie_breaker = index if self.n_used_columns < 2 else 0
        return n_distinct, tie_breaker

    def _is_header_of_values(self, row: Row) -> bool:
        """Whether a row of numbers or dates is a header all the same.

        It is if it has evenly spaced labels, or dates above columns without any, or increasing numbers of
        which most lie far from the numbers below them.
        """
        cells = {j: row[j] for j in self.numeric if j < len(row) and classify_cell(row[j]) == "value"}
        n_dates_above_numbers = sum(
            looks_like_date(cell) and not any(map(looks_like_date, self.columns[j]))
            for j, cell in cells.items()
        )
        values = [read_number(cell, ".") for cell in cells.values()]
        n_outliers = sum(
            _is_outlier(value, self.columns[j]) for j, value in zip(cells, values, strict=True)
        )
        is_increasing = len(values) > 2 and bool((np.diff(values) > 0).all())
        return (
            _has_evenly_spaced_labels(row)
            or n_dates_above_numbers > 1
            or (is_increasing and 2 * n_outliers > len(values))
        )

    def _recurs_below(self, index: int) -> bool:
        """Whether most of a row's cells occur again in their columns, as data do and names do not."""
        rows_below = [row for i, row in self.rows.items() if i > index]
        cells_below = {(j, fold(cell)) for row in rows_below for j, cell in enumerate(row)}
        n_recurring = sum((j, fold(cell)) in cells_below for j, cell in enumerate(self.rows[index]))
        return 2 * n_recurring > len(self.rows[index])


def _count_filled(row: Row) -> int:
    return sum(not is_blank(cell) for cell in row)


def _is_outlier(value: float, column: Sequence[Any]) -> bool:
    """Whether a value is more than 1.5 ranges from the median of a column of at least five numbers."""
    parsed = [read_number(cell, ".") for cell in column]
    numbers = [number for number in parsed if not np.isnan(number)]
    return len(numbers) > 4 and bool(abs(value - np.median(numbers)) > 1.5 * np.ptp(numbers))


def _has_evenly_spaced_labels(row: Row) -> bool:
    """Whether a row's numbers rise in equal steps, and are 0, 1, 2, ..., or years, or a long series."""
    values = np.array([read_number(cell, ".") for cell in row if is_number(cell)])
    steps = np.diff(values)
    if len(steps) == 0 or not (steps == steps[0]).all() or steps[0] <= 0:
        return False
    are_indexes = values[0] == 0 and steps[0] == 1
    are_years = 1900 <= values[0] <= values[-1] <= 2100
    is_long_series = len(steps) > 5  # Such as wavelengths.
    return bool(are_indexes or are_years or is_long_series)


def column_names(header: Row, width: int) -> list[str]:
    """Return `width` distinct names. A column without a header cell is named by its number."""
    names = []
    for j in range(width):
        if j >= len(header) or is_blank(header[j]):
            names.append(f"column {j + 1}")
        else:
            names.append(" ".join(str(header[j]).split()))
    return distinct_names(names)


def layout_remarks(layout: Layout, head: Sequence[Row]) -> list[str]:
    """Describe to the user a layout that is not simply a header followed by data."""
    if layout.header is None:
        return ["No header was found, so the columns are numbered. If there is one, give --header ROW."]
    skipped = [i + 1 for i in range(layout.start) if i != layout.header and not all(map(is_blank, head[i]))]
    if not skipped:
        return []
    remark = numbered(
        "Row", skipped, "is not data, and stays as it is", "are not data, and stay as they are"
    )
    return [f"The header is in row {layout.header + 1}. {remark} If that is wrong, give --header ROW."]


def numbered(noun: str, numbers: Sequence[int], of_one: str, of_several: str) -> str:
    """Make a sentence about numbered rows or lines, such as "Lines 3 and 7 are blank."

    Args:
        noun: the subject, in the singular.
        of_one: the rest of the sentence for one number.
        of_several: the rest of the sentence for several.
    """
    if len(numbers) == 1:
        return f"{noun} {numbers[0]} {of_one}."
    if len(numbers) < MAX_COUNTED_LINES:
        listing = listed(numbers, 5, "and")
    else:
        listing = f"{listed(numbers[:5])} and many more"
    return f"{noun}s {listing} {of_several}."
