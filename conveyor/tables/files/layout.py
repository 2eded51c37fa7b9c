"""Where the table is in a grid of cells: its header, its first row of data, and the rows that are none."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from conveyor.tables.cells import GAP_MARKERS, fold, is_blank
from conveyor.tables.spellings.dates import looks_like_date
from conveyor.tables.spellings.numbers import is_number, read_number

Row = Sequence[Any]

HEAD_ROWS = 200
LONGEST_FOOTER = 20
_LONGEST_PREAMBLE = 40
_TOTAL = re.compile(r"((grand )?totals?( [^\W\d]+)?|sum|summe|gesamt|average|mean)\s?:?")
# Max is also a name and SD a state, so these are footers only below another.
_STATISTIC = re.compile(r"(avg|median|min|max|count|n|sd|std|std\.? ?dev\.?|standard deviation)\s?:?")
_SUBTOTALS = ("Subtotal", "SUBTOTAL", "subtotal", "Sub-total")
_NO_VALUE = ("-", "--", ".", "none", "n.d.", "missing", "unknown", "tbd")


class Layout(NamedTuple):
    """The indexes of the header, if there is one, and of the first row of data."""

    header: int | None
    start: int


def find_layout(head: Sequence[Row], header: int | None) -> Layout:
    """
    Args:
        head: the grid's first rows.
        header: the header's row counted from 1, 0 for none, or None to look for it.
    """
    rows = {i: row for i, row in enumerate(head) if not all(map(is_blank, row))}
    if not rows:
        raise ValueError("The table is empty. Check that the right file was saved.")
    if header and header - 1 not in rows:
        raise ValueError(f"Row {header} is empty or too far down to be the header. Check --header.")
    body = [row for row in list(rows.values())[len(rows) // 2 :] if not _is_comment(row)]
    columns = [[row[j] for row in body if j < len(row)] for j in range(max(map(len, body), default=0))]
    used = sum(not all(map(is_blank, column)) for column in columns)
    kinds = [Counter(map(_kind, column)) for column in columns]
    numeric = [j for j, counts in enumerate(kinds) if counts["value"] > counts["word"]]

    def count(row: Row, kind: str) -> int:
        return sum(_kind(row[j]) == kind for j in numeric if j < len(row))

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
            return Layout(None, first)
    elif header == 0:
        return Layout(None, top[0])
    else:
        index = header - 1

    def is_units(row: Row) -> bool:
        bracketed = any(re.fullmatch(r"[(\[].*[)\]]", str(cell).strip()) for cell in row)
        return not count(row, "value") and count(row, "word") >= 2 - bracketed and (bracketed or not header)

    start = index + 1
    while start <= index + 2 and start in rows and is_units(rows[start]):
        start += 1
    return Layout(index, start)


def _kind(cell: Any) -> str:
    if is_blank(cell) or fold(cell) in GAP_MARKERS or fold(cell) in _NO_VALUE:
        return "gap"
    return "value" if is_number(cell) or looks_like_date(cell) else "word"


def _is_comment(row: Row) -> bool:
    return isinstance(row[0], str) and row[0].startswith(("# ", "```"))


def _names_values(row: Row, columns: list[list[Any]], numeric: list[int]) -> bool:
    """Whether a row is a header though it has values: dates over numbers, or a rising row of strangers."""
    cells = {j: row[j] for j in numeric if j < len(row) and _kind(row[j]) == "value"}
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
    names: dict[str, None] = {}
    for j in range(width):
        blank = j >= len(header) or is_blank(header[j])
        name = f"column {j + 1}" if blank else " ".join(str(header[j]).split())
        while name in names:
            name += f" ({j + 1})"
        names[name] = None
    return list(names)


def data_rows(rows: Sequence[Row], header: Row, last: bool) -> list[int]:
    """The indexes of the rows that are no blanks, comments, subtotals or repeated headers.

    Args:
        last: whether these rows end the table, and so may end in a total or a footnote.
    """
    kept = [
        i
        for i, row in enumerate(rows)
        if not (all(map(is_blank, row)) and (len(header) > 1 or not row))
        and row != header
        and not (isinstance(row[0], str) and row[0].startswith(_SUBTOTALS))
        and not (len(row) < len(header) and _is_comment(row))
    ]
    end = len(kept)
    for k in range(len(kept), max(1, len(kept) - LONGEST_FOOTER), -1) if last and len(header) > 1 else ():
        if _is_footer(kept[:k], rows):
            end = k - 1
        elif not _STATISTIC.fullmatch(fold(next(cell for cell in rows[kept[k - 1]] if not is_blank(cell)))):
            break
    return kept[:end]


def _is_footer(kept: list[int], rows: Sequence[Row]) -> bool:
    row = rows[kept[-1]]
    (column, first), *others = [(j, cell) for j, cell in enumerate(row) if not is_blank(cell)]
    if _TOTAL.fullmatch(label := fold(first)):
        return not any(fold(cell) == label for i in kept[:-1] for cell in rows[i][column : column + 1])
    above = next((i for i in reversed(kept) if sum(not is_blank(cell) for cell in rows[i]) > 1), kept[-1])
    set_off = any(all(map(is_blank, own)) for own in rows[above : kept[-1]])
    prose = len(label.split()) > (1 if set_off else 4) or re.match(r"[^\W\d]+: |[#*†‡]+ ?\w", label)
    return bool(len(row) == 1 or prose) and not others and _kind(first) == "word"


def layout_remarks(layout: Layout, head: Sequence[Row]) -> list[str]:
    """What to tell the user of a layout that is not simply a header and then data."""
    if layout.header is None:
        return ["No header was found, so the columns are numbered. If there is one, give --header ROW."]
    others = [i + 1 for i in range(layout.start) if i != layout.header and not all(map(is_blank, head[i]))]
    if not others:
        return []
    rows = ", ".join(map(str, others))
    return [
        f"The header is in row {layout.header + 1}. Rows {rows} are no data. If not so, give --header ROW."
    ]
