"""Which of a workbook's formulas depend on changed cells. In doubt, one does."""

import bisect
import functools
import re
from collections.abc import Callable, Iterable

from conveyor.extras import require
from conveyor.tables.files.workbooks.package import Package
from conveyor.tables.files.workbooks.sheets import Area, Formula, Place

_CELLS = re.compile(
    r"\$?[A-Z]{1,3}\$?\d+(:\$?[A-Z]{1,3}\$?\d+)?|\$?[A-Z]{1,3}:\$?[A-Z]{1,3}|\$?\d+:\$?\d+", re.IGNORECASE
)
_COMPUTED = ("INDIRECT(", "OFFSET(")
_DEEPEST_NAME = 5

Reads = list[tuple[str, Area]] | None
"""The areas that a formula reads, with their sheets' names in lower case. None stands for anything."""


class _Changes:
    """The changed rows of each column of each sheet, in order."""

    def __init__(self) -> None:
        self.sheets: dict[str, dict[int, list[int]]] = {}

    def add(self, sheet: str, area: Area) -> None:
        for column in range(area.left, area.right + 1):
            rows = self.sheets.setdefault(sheet.lower(), {}).setdefault(column, [])
            at = bisect.bisect(rows, area.top)
            rows[at:at] = range(area.top, area.bottom + 1)
            if area.bottom > area.top:
                rows.sort()

    def meet(self, sheet: str, area: Area) -> bool:
        columns = self.sheets.get(sheet, {})
        among = (
            (columns.get(area.left, []),)
            if area.left == area.right
            else (rows for j, rows in columns.items() if area.left <= j <= area.right)
        )
        return any(
            bisect.bisect_left(rows, area.top) < bisect.bisect_right(rows, area.bottom) for rows in among
        )


def stale_formulas(package: Package, sheet: str, changed: Iterable[Place]) -> dict[str, list[Area]]:
    """By sheet, the areas of the formulas that read these changed cells, or other such formulas."""
    changes, stale, operands = _Changes(), dict[str, list[Area]](), functools.cache(_operands)
    for line, column in sorted(changed):
        changes.add(sheet, Area(line, column, line, column))
    waiting = [
        (name, own.area, _reads(package, name, own, operands))
        for name in (package.parts if changes.sheets else ())
        for own in package.sheet(name).formulas
    ]
    while True:
        fresh: list[tuple[str, Area, Reads]] = []
        for name, area, reads in waiting:
            if reads is None or any(changes.meet(*own) for own in reads):
                changes.add(name, area)
                stale.setdefault(name, []).append(area)
            else:
                fresh.append((name, area, reads))
        if len(fresh) == len(waiting):
            return stale
        # A chain of formulas may run either way.
        waiting = fresh[::-1]


def _operands(text: str) -> list[str] | None:
    """The references and names in a formula, or None if it computes references, or cannot be read."""
    library = require("openpyxl.formula.tokenizer", "files")
    try:
        tokens = library.Tokenizer(f"={text}").items
    except (library.TokenizerError, IndexError):
        return None
    if not text or any(
        own.type == "FUNC" and (own.value.upper().endswith(_COMPUTED) or ":" in own.value) for own in tokens
    ):
        return None
    return [own.value for own in tokens if own.subtype == "RANGE" and not own.value.startswith("_xlpm.")]


def _reads(
    package: Package,
    sheet: str,
    formula: Formula,
    operands: Callable[[str], list[str] | None],
    depth: int = 0,
) -> Reads:
    if (references := operands(formula.text)) is None or depth > _DEEPEST_NAME:
        return None
    areas: list[tuple[str, Area]] = []
    for reference in references:
        owner, _, cells = reference.rpartition("!")
        table, _, inside = reference.lower().partition("[")
        if table in package.tables:
            home, area, columns = package.tables[table]
            named = [area.left + j for j, name in enumerate(columns) if f"[{name}]" in f"[{inside}"] or [
                area.left,
                area.right,
            ]
            rows = formula.area if "#this row" in inside else area
            areas.append((home.lower(), Area(rows.top, min(named), rows.bottom, max(named))))
        elif cells.lower() in package.names:
            for text in package.names[cells.lower()]:
                # A relative name moves with its user.
                own = formula._replace(text=text, shift=(formula.area.top - 1, formula.area.left - 1))
                if (more := _reads(package, sheet, own, operands, depth + 1)) is None:
                    return None
                areas += more
        elif _CELLS.fullmatch(cells) and ":" not in owner:
            name = owner[1:-1].replace("''", "'") if owner.startswith("'") else owner
            areas.append(((name or sheet).lower(), Area.of(cells, formula.shift)))
        else:
            return None
    # These read as many cells as their first range has, however short the last is written.
    if re.search("(SUM|AVERAGE)IF\\(", formula.text, re.IGNORECASE):
        tallest = max((own.bottom - own.top for _, own in areas), default=0)
        return [(name, own._replace(bottom=max(own.bottom, own.top + tallest))) for name, own in areas]
    return areas
