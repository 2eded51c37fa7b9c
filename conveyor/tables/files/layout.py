"""Where the table is in a grid of cells: its header, and its first row of data."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from conveyor.exceptions import FileFormatError, OptionError
from conveyor.tables.cells.base import GAP_MARKERS, NO_VALUE, distinct_names, fold, is_blank, listed
from conveyor.tables.schema.formats.dates import looks_like_date
from conveyor.tables.schema.formats.numbers import is_number, read_number

Row = Sequence[Any]

HEAD_ROWS = 200
_LONGEST_PREAMBLE = 40
_UNIT = re.compile(
    r"[(\[].*[)\]]|[$€£¥%‰°].{0,4}|USD|EUR|GBP|CHF|ppm|ppb|bpm|mmHg|years?|yrs?|days?|hours?|min|sec|pcs|lbs?|ft|mph"
    r"|[kcmµμnhM]?(m|g|[lL]|s|mol|Pa|W|Wh|V|J|Hz|cal)[23²³]?(/\w{1,4}[²³]?)?"
)


class Layout(NamedTuple):
    """The indexes of any header, of the first row of data, and of the columns of values."""

    header: int | None
    start: int
    numeric: list[int]


def find_layout(head: Sequence[Row], header: int | None, every_gap: bool) -> Layout:
    """
    Args:
        head: the grid's first rows.
        header: the header's row counted from 1, 0 for none, or None to look for it.
        every_gap: whether a row of units needs two words to be one.
    """
    rows = {i: row for i, row in enumerate(head) if not all(map(is_blank, row))}
    if not rows:
        raise FileFormatError("The table is empty. Check that the right file was saved.")
    if header and header - 1 not in rows:
        raise OptionError(f"Row {header} is empty or too far down to be the header. Check --header.")
    body = [row for row in list(rows.values())[len(rows) // 2 :] if not is_comment(row)]
    columns = [[row[j] for row in body if j < len(row)] for j in range(max(map(len, body), default=0))]
    used = sum(not all(map(is_blank, column)) for column in columns)
    kinds = [Counter(map(kind_of, column)) for column in columns]
    numeric = [j for j, counts in enumerate(kinds) if counts["value"] > counts["word"]]

    def count(row: Row, kind: str) -> int:
        return sum(kind_of(row[j]) == kind for j in numeric if j < len(row))

    def filled(row: Row) -> int:
        return sum(not is_blank(cell) for cell in row)

    top = [i for i in rows if i < _LONGEST_PREAMBLE and (filled(rows[i]) > 1 or used < 2)] or [min(rows)]
    widest = max(filled(rows[i]) for i in top)
    data = next((i for i in top if count(rows[i], "value") and filled(rows[i]) == widest), top[-1])
    if header is None:
        found = [i for i in top if i <= data and count(rows[i], "word") and 2 * filled(rows[i]) > used]
        wordy = [i for i in found if not count(rows[i], "value")]
        first = next(i for i in top if 2 * filled(rows[i]) > min(used, widest))
        if found and (wordy or found[0] == first):
            # Of a title, a row of groups, the names and their units, the names differ the most.
            index = max(wordy or found, key=lambda i: (len({*rows[i]} - {"", None}), i * (used < 2)))
        elif _names_values(rows[first], columns, numeric) or (not numeric and not _recurs(first, rows)):
            index = first
        else:
            return Layout(None, first, numeric)
    elif header == 0:
        return Layout(None, top[0], numeric)
    else:
        index = header - 1

    def is_units(row: Row) -> bool:
        bracketed = any(re.fullmatch(r"[(\[].*[)\]]", str(cell).strip()) for cell in row)
        words = [str(cell).strip() for cell in row if kind_of(cell) != "gap"]
        if count(row, "word") and not every_gap and all(map(_UNIT.fullmatch, words)):
            return True
        return not count(row, "value") and count(row, "word") >= 2 - bracketed and (bracketed or not header)

    start = index + 1
    while start <= index + 2 and start in rows and is_units(rows[start]):
        start += 1
    return Layout(index, start, numeric)


def kind_of(cell: Any) -> str:
    if is_blank(cell) or fold(cell) in GAP_MARKERS or fold(cell) in NO_VALUE:
        return "gap"
    return "value" if is_number(cell) or looks_like_date(cell) else "word"


def is_comment(row: Row) -> bool:
    return isinstance(row[0], str) and row[0].startswith(("# ", "```"))


def _names_values(row: Row, columns: list[list[Any]], numeric: list[int]) -> bool:
    """Whether a row is a header though it has values: dates over numbers, or a rising row of strangers."""
    cells = {j: row[j] for j in numeric if j < len(row) and kind_of(row[j]) == "value"}
    dated = [
        looks_like_date(cell) and not any(map(looks_like_date, columns[j])) for j, cell in cells.items()
    ]
    values, strangers = [read_number(cell, ".") for cell in cells.values()], 0
    for j, value in zip(cells, values, strict=True):
        below = [own for cell in columns[j] if not np.isnan(own := read_number(cell, "."))]
        strangers += len(below) > 4 and abs(value - np.median(below)) > 1.5 * np.ptp(below)
    rising = len(values) > 2 and (np.diff(values) > 0).all()
    return _numbers_name(row) or sum(dated) > 1 or bool(rising and 2 * strangers > len(values))


def _numbers_name(row: Row) -> bool:
    """Whether a row of numbers is a header all the same: 0, 1, 2, or years, or wavelengths."""
    values = np.array([read_number(cell, ".") for cell in row if is_number(cell)])
    steps = np.diff(values)
    if len(steps) == 0 or not (steps == steps[0]).all() or steps[0] <= 0:
        return False
    return bool(
        (values[0] == 0 and steps[0] == 1) or 1900 <= values[0] <= values[-1] <= 2100 or len(steps) > 5
    )


def _recurs(index: int, rows: dict[int, Row]) -> bool:
    """Whether most of a row's cells occur again below it, as data do and names do not."""
    below = {(j, fold(cell)) for i, row in rows.items() if i > index for j, cell in enumerate(row)}
    return 2 * sum((j, fold(cell)) in below for j, cell in enumerate(rows[index])) > len(rows[index])


def column_names(header: Row, width: int) -> list[str]:
    """A name for each column, all different."""
    cells = [*header, *[None] * width][:width]
    return distinct_names(
        f"column {j}" if is_blank(own) else " ".join(str(own).split()) for j, own in enumerate(cells, 1)
    )


def layout_remarks(layout: Layout, head: Sequence[Row]) -> list[str]:
    """What to tell the user of a layout that is not simply a header and then data."""
    if layout.header is None:
        return ["No header was found, so the columns are numbered. If there is one, give --header ROW."]
    others = [i + 1 for i in range(layout.start) if i != layout.header and not all(map(is_blank, head[i]))]
    if not others:
        return []
    remark = numbered(
        "Row", others, "is not data, and stays as it is", "are not data, and stay as they are"
    )
    return [f"The header is in row {layout.header + 1}. {remark} If that is wrong, give --header ROW."]


def numbered(noun: str, numbers: Sequence[int], of_one: str, of_several: str) -> str:
    """A sentence on some rows or lines."""
    if len(numbers) == 1:
        return f"{noun} {numbers[0]} {of_one}."
    some = listed(numbers, 5, "and") if len(numbers) < 1000 else f"{listed(numbers[:5])} and many more"
    return f"{noun}s {some} {of_several}."
