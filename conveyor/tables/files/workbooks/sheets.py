"""A sheet's XML as text, in which single cells are found and replaced. The rest keeps its bytes."""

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

Place = tuple[int, int]
"""A row and a column, counted from 1."""

LAST_ROW, LAST_COLUMN = 1_048_576, 16_384

_LONGEST_TEXT, _MOST_DIGITS = 32_767, 15
_CORNER = re.compile(r"(\$?)([A-Za-z]{0,3})(\$?)(\d*)")


def _element(name: str) -> re.Pattern[str]:
    return re.compile(
        rf"<(?P<prefix>\w+:|){name}(?P<attributes>\s[^>]*?|)(?:/>|>(?P<inside>.*?)</(?P=prefix){name}>)",
        re.DOTALL,
    )


_ROW, _CELL, _FORMULA, _VALUE, _MERGED = map(_element, ("row", "c", "f", "v", "mergeCell"))


def _attribute(element: re.Match[str], name: str) -> str | None:
    found = re.search(rf"""\s{name}\s*=\s*["']([^"']*)""", element["attributes"])
    return found[1] if found else None


@functools.cache
def _letters(column: int) -> str:
    return _letters((column - 1) // 26) + chr(65 + (column - 1) % 26) if column else ""


def _column(letters: str) -> int:
    return functools.reduce(lambda total, letter: 26 * total + ord(letter) - 64, letters.upper(), 0)


class Area(NamedTuple):
    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def of(cls, reference: str, shift: Place = (0, 0)) -> "Area":
        """Of A1, A1:B2, A:B or 1:2. What has no $ moves by `shift`."""
        rows, columns = list[int](), list[int]()
        for fixed_column, letters, fixed_row, digits in (
            _CORNER.findall(own)[0] for own in reference.split(":")
        ):
            columns += [_column(letters) + shift[1] * (not fixed_column)] if letters else [1, LAST_COLUMN]
            is_fixed = fixed_row or (fixed_column and not letters)
            rows += [int(digits) + shift[0] * (not is_fixed)] if digits else [1, LAST_ROW]
        return cls(min(rows), min(columns), max(rows), max(columns))


class Formula(NamedTuple):
    """`area` is what it fills, and `shift` how far it lies from the cell whose text it shares."""

    area: Area
    text: str
    shift: Place


class Sheet:
    def __init__(self, text: str) -> None:
        self.text, self.rows, line = text, dict[int, re.Match[str]](), 0
        for row in _ROW.finditer(text):
            self.rows[line := int(_attribute(row, "r") or line + 1)] = row
        self._cells: dict[int, dict[int, re.Match[str]]] = {}

    def cells(self, line: int) -> dict[int, re.Match[str]]:
        """Those of a row, by their column."""
        if line not in self._cells:
            self._cells[line], column, row = {}, 0, self.rows.get(line)
            for cell in _CELL.finditer(self.text, *row.span("inside")) if row and row["inside"] else ():
                name = _attribute(cell, "r")
                self._cells[line][column := _column(name.rstrip("0123456789")) if name else column + 1] = (
                    cell
                )
        return self._cells[line]

    def style(self, line: int, column: int) -> int | None:
        """None for a cell that is not there."""
        cell = self.cells(line).get(column)
        return int(_attribute(cell, "s") or 0) if cell else None

    @functools.cached_property
    def formulas(self) -> list[Formula]:
        found, shared = [], dict[str | None, tuple[str, int, int]]()
        for line, row in self.rows.items():
            for column, cell in self.cells(line).items() if _FORMULA.search(row["inside"] or "") else ():
                if formula := _FORMULA.search(cell["inside"] or ""):
                    kind, origin = (
                        _attribute(formula, "t"),
                        (html.unescape(formula["inside"] or ""), line, column),
                    )
                    text, top, left = (
                        shared.setdefault(_attribute(formula, "si"), origin) if kind == "shared" else origin
                    )
                    whole = _attribute(formula, "ref") if kind != "shared" else None
                    area = Area.of(whole) if whole else Area(line, column, line, column)
                    found.append(Formula(area, text, (line - top, column - left)))
        return found

    @functools.cached_property
    def locked(self) -> list[Area]:
        merged = (Area.of(_attribute(own, "ref") or "A1") for own in _MERGED.finditer(self.text))
        return [*(own.area for own in self.formulas), *merged]

    def changed(
        self, new: Mapping[Place, tuple[Any, int | None]], stale: Collection[Area], epoch: datetime.datetime
    ) -> str:
        """The text with new values and styles, and without the values of the stale formulas."""
        by_row: dict[int, dict[int, tuple[Any, int | None]]] = {}
        for (line, column), own in new.items():
            by_row.setdefault(line, {})[column] = own
        changes = [
            change for line, own in sorted(by_row.items()) for change in self._replaced(line, own, epoch)
        ]
        for area in stale:
            # The other cells of an array keep their values, which tell the spreadsheet its size.
            cell = self.cells(area.top).get(area.left)
            if cell and (value := _VALUE.search(self.text, *cell.span("inside"))):
                changes.append((*value.span(), ""))
        pieces, done = [], 0
        for start, stop, text in sorted(changes, key=lambda change: change[:2]):
            pieces += [self.text[done:start], text]
            done = stop
        return "".join([*pieces, self.text[done:]])

    def _replaced(
        self, line: int, new: Mapping[int, tuple[Any, int | None]], epoch: datetime.datetime
    ) -> Iterator[tuple[int, int, str]]:
        """Spans of the text, each with what takes its place."""
        row = self.rows.get(line) or next(own for number, own in self.rows.items() if number > line)
        prefix, old = row["prefix"], self.cells(line)
        cells = {column: own[0] for column, own in old.items()}
        cells |= {column: cell_xml(prefix, line, column, *own, epoch) for column, own in new.items()}
        inside = "".join(cells[column] for column in sorted(cells))
        if line not in self.rows:
            yield row.start(), row.start(), f'<{prefix}row r="{line}">{inside}</{prefix}row>'
        elif row["inside"] is None:
            yield *row.span(), f"<{prefix}row{row['attributes']}>{inside}</{prefix}row>"
        else:
            for column in sorted(new):
                at = max((own.end() for j, own in old.items() if j < column), default=row.start("inside"))
                yield *(old[column].span() if column in old else (at, at)), cells[column]


def cell_xml(
    prefix: str, line: int, column: int, value: Any, style: int | None, epoch: datetime.datetime
) -> str:
    """Text stays text, whatever it starts with. So does what a spreadsheet could not hold exactly."""
    start = f'<{prefix}c r="{_letters(column)}{line}"'
    styled = start + f' s="{style}"' * bool(style)
    is_early = isinstance(value, datetime.date) and value.year < epoch.year + (epoch.year < 1900)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        is_held = not is_early and not getattr(value, "tzinfo", None)
        value = (
            require("openpyxl.utils.datetime", "files").to_excel(value, epoch)
            if is_held
            else as_text(value)
        )
    if isinstance(value, bool):
        return f'{styled} t="b"><{prefix}v>{int(value)}</{prefix}v></{prefix}c>'
    is_short = (
        isinstance(value, int | Decimal) and len(str(value).strip("-0.").replace(".", "")) <= _MOST_DIGITS
    )
    is_long_id = isinstance(value, int) and abs(value) >= 10**_MOST_DIGITS
    if (is_short and not is_long_id) or (isinstance(value, float) and math.isfinite(value)):
        return f"{styled}><{prefix}v>{str(value).removesuffix('.0')}</{prefix}v></{prefix}c>"
    text = as_text(value)
    if len(text) > _LONGEST_TEXT:
        raise FileFormatError(f"{quoted(text)} is too long for a sheet. Write CSV or Parquet.")
    # XML has no control characters, so a workbook spells them, and anything that looks like that spelling.
    text = re.sub(
        r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)",
        lambda own: f"_x{ord(own[0]):04X}_",
        html.escape(text, False),
    )
    inside = f'<{prefix}t xml:space="preserve">{text}</{prefix}t>'
    return f'{styled} t="inlineStr"><{prefix}is>{inside}</{prefix}is></{prefix}c>'
