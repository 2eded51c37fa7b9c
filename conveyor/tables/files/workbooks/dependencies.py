"""Finding the formulas whose cached results are stale after some cells of a workbook have changed.

The search is conservative: a formula whose references cannot be resolved counts as stale.
"""

import bisect
import functools
import re
from collections.abc import Iterable

from conveyor.extras import require
from conveyor.tables.files.workbooks.package import NamedTable, Package
from conveyor.tables.files.workbooks.sheets import Address, Area, Formula

_A1_REFERENCE = re.compile(
    r"\$?[A-Z]{1,3}\$?\d+(:\$?[A-Z]{1,3}\$?\d+)?"  # A1 or A1:B2
    r"|\$?[A-Z]{1,3}:\$?[A-Z]{1,3}"  # A:B
    r"|\$?\d+:\$?\d+",  # 1:2
    re.IGNORECASE,
)
_SUMIF_OR_AVERAGEIF = re.compile(r"(SUM|AVERAGE)IF\(", re.IGNORECASE)
_FUNCTIONS_THAT_COMPUTE_REFERENCES = ("INDIRECT(", "OFFSET(")
_LOCAL_VARIABLE_PREFIX = "_xlpm."  # Of the variables of LET and LAMBDA.
_MAX_NAME_DEPTH = 5  # Defined names may refer to each other, even in a cycle.

SheetArea = tuple[str, Area]
"""The name of a sheet in lower case, and an area of it."""

Precedents = list[SheetArea] | None
"""The areas that a formula reads. None means that they are unknown, and may be any."""


def find_stale_formulas(package: Package, sheet: str, changed: Iterable[Address]) -> dict[str, list[Area]]:
    """Find the formulas that depend on changed cells of a sheet, directly or through other formulas.

    Returns:
        The areas of those formulas, by the name of their sheet.
    """
    changed_cells = _ChangedCells()
    for row, column in sorted(changed):
        changed_cells.add(sheet, Area.from_cell(row, column))
    if not changed_cells.rows_by_sheet:
        return {}

    resolver = _ReferenceResolver(package)
    candidates = [
        (name, formula.area, resolver.find_precedents(name, formula))
        for name in package.sheet_parts
        for formula in package.sheet(name).formulas
    ]
    stale: dict[str, list[Area]] = {}
    while True:
        unaffected: list[tuple[str, Area, Precedents]] = []
        for name, area, precedents in candidates:
            if precedents is None or any(changed_cells.overlaps(*precedent) for precedent in precedents):
                changed_cells.add(name, area)
                stale.setdefault(name, []).append(area)
            else:
                unaffected.append((name, area, precedents))
        if len(unaffected) == len(candidates):
            return stale
        # Passes alternate in direction, so that a chain of formulas takes few whichever way it runs.
        candidates = unaffected[::-1]


class _ChangedCells:
    """A set of cells that can be tested quickly for overlap with an area.

    Attributes:
        rows_by_sheet: by the sheet's name in lower case, and then by column, the sorted rows.
    """

    def __init__(self) -> None:
        self.rows_by_sheet: dict[str, dict[int, list[int]]] = {}

    def add(self, sheet: str, area: Area) -> None:
        for column in range(area.left, area.right + 1):
            rows = self.rows_by_sheet.setdefault(sheet.lower(), {}).setdefault(column, [])
            position = bisect.bisect(rows, area.top)
            rows[position:position] = range(area.top, area.bottom + 1)
            if area.bottom > area.top:
                rows.sort()

    def overlaps(self, sheet: str, area: Area) -> bool:
        """Whether any of the cells lies in an area. The sheet's name must be in lower case."""
        rows_by_column = self.rows_by_sheet.get(sheet, {})
        columns: Iterable[list[int]]
        if area.left == area.right:
            columns = [rows_by_column.get(area.left, [])]
        else:
            columns = (rows for j, rows in rows_by_column.items() if area.left <= j <= area.right)
        return any(
            bisect.bisect_left(rows, area.top) < bisect.bisect_right(rows, area.bottom) for rows in columns
        )


class _ReferenceResolver:
    """A resolver of the references in a workbook's formulas to the areas that they stand for."""

    def __init__(self, package: Package) -> None:
        self.package = package
        # All cells of a shared formula have the same text.
        self._parse_references = functools.cache(_parse_references)

    def find_precedents(self, sheet: str, formula: Formula, depth: int = 0) -> Precedents:
        """Find the areas that a formula on this sheet reads.

        Args:
            depth: how many defined names were followed to reach the formula.
        """
        references = self._parse_references(formula.text)
        if references is None or depth > _MAX_NAME_DEPTH:
            return None
        precedents = []
        for reference in references:
            areas = self._resolve(reference, sheet, formula, depth)
            if areas is None:
                return None
            precedents += areas
        # These read as many rows as their first range has, even if their last range is written shorter.
        if _SUMIF_OR_AVERAGEIF.search(formula.text):
            return _extend_to_same_height(precedents)
        return precedents

    def _resolve(self, reference: str, sheet: str, formula: Formula, depth: int) -> Precedents:
        """Resolve a reference to a table, to a defined name, or to cells as in 'my data'!A1:B2."""
        table_name, _, specifier = reference.lower().partition("[")
        if table_name in self.package.tables:
            return [_resolve_table_reference(self.package.tables[table_name], f"[{specifier}", formula)]

        sheet_prefix, _, target = reference.rpartition("!")
        if target.lower() in self.package.defined_names:
            return self._resolve_name(target.lower(), sheet, formula, depth)

        spans_several_sheets = ":" in sheet_prefix
        if spans_several_sheets or not _A1_REFERENCE.fullmatch(target):
            return None
        target_sheet = _unquote_sheet_name(sheet_prefix) or sheet
        return [(target_sheet.lower(), Area.parse(target, formula.offset))]

    def _resolve_name(self, name: str, sheet: str, formula: Formula, depth: int) -> Precedents:
        """Find the areas that any definition of a name reads, when it is used in `formula`."""
        # A name's relative references are stored as seen from A1, and move with the cell that uses it.
        offset = (formula.area.top - 1, formula.area.left - 1)
        precedents = []
        for text in self.package.defined_names[name]:
            areas = self.find_precedents(sheet, Formula(formula.area, text, offset), depth + 1)
            if areas is None:
                return None
            precedents += areas
        return precedents


def _parse_references(text: str) -> list[str] | None:
    """List the references and names in a formula. None if it computes references or cannot be parsed."""
    tokenizer = require("openpyxl.formula.tokenizer", "files")
    if not text:
        return None
    try:
        tokens = tokenizer.Tokenizer(f"={text}").items
    except (tokenizer.TokenizerError, IndexError):
        return None
    for token in tokens:
        if token.type != "FUNC":
            continue
        ends_a_range = ":" in token.value  # As in A1:INDEX(...).
        if ends_a_range or token.value.upper().endswith(_FUNCTIONS_THAT_COMPUTE_REFERENCES):
            return None
    return [
        token.value
        for token in tokens
        if token.subtype == "RANGE" and not token.value.startswith(_LOCAL_VARIABLE_PREFIX)
    ]


def _resolve_table_reference(table: NamedTable, specifier: str, formula: Formula) -> SheetArea:
    """Resolve a structured reference such as Sales[Price].

    Args:
        specifier: its part in brackets, in lower case. If that names no column, all columns are meant.
    """
    columns = [table.area.left + j for j, name in enumerate(table.columns) if f"[{name}]" in specifier]
    if not columns:
        columns = [table.area.left, table.area.right]
    rows = formula.area if "#this row" in specifier else table.area
    area = Area(top=rows.top, left=min(columns), bottom=rows.bottom, right=max(columns))
    return table.sheet.lower(), area


def _unquote_sheet_name(name: str) -> str:
    """Convert 'Bob''s data' to Bob's data."""
    if name.startswith("'"):
        return name[1:-1].replace("''", "'")
    return name


def _extend_to_same_height(areas: list[SheetArea]) -> list[SheetArea]:
    """Extend each area downwards until it is as tall as the tallest."""
    max_extent = max((area.bottom - area.top for _, area in areas), default=0)
    return [(sheet, area._replace(bottom=area.top + max_extent)) for sheet, area in areas]
