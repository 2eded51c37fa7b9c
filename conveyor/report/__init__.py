"""One self-contained HTML page: what fill and repair would change in a table, and how far to trust it."""

import heapq
import math
from collections.abc import Iterable, Sequence
from importlib import resources
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from conveyor.extras import require
from conveyor.model.column import LEVELLED, Column
from conveyor.report.pictures import pictures
from conveyor.tables.cells.base import counted, listed
from conveyor.tables.files import Chunk
from conveyor.tables.imputation.edits import FEWEST_KNOWN, NO_BETTER, EditPolicy
from conveyor.tables.imputation.repair import Repaired
from conveyor.tables.imputation.suspects import Suspect, SuspectStats, suspects
from conveyor.tables.schema.values import Values

jinja2 = require("jinja2", "report")

_FILLED_ROWS, _SUSPECT_ROWS = 100, 2000
_CELLS_A_ROW, _FEWEST_BESIDE, _MOST_FILLS = 12, 3, 15
_LONGEST_TEXT = 80
_GOOD = 0.5


class Cell(NamedTuple):
    """`role` is "filled", "replaced", "kept" or nothing, and `remark` what stands below the text."""

    name: str
    text: str
    role: str = ""
    remark: str = ""


class Row(NamedTuple):
    """`rank` puts the most suspect rows first."""

    rank: float
    number: int
    line: int
    cells: list[Cell]
    others: int
    findings: Sequence[tuple[Cell, Suspect]] = ()


class Trust(NamedTuple):
    """A column's verdict, its error as a share of the mean's, and that error in its units."""

    name: str
    kind: str
    filled: int
    verdict: str
    share: float
    miss: str


class Report:
    """Gathers a table's chunks.

    Args:
        filling, repairing: each with the model of that command.
    """

    def __init__(self, filling: EditPolicy, repairing: EditPolicy) -> None:
        self.filling, self.repairing = filling, repairing
        self.filled_rows, self.suspect_rows, self.gappy, self.kept = list[Row](), list[Row](), 0, 0

    def intervals(self, rows: Values, fills: np.ndarray) -> list[np.ndarray]:
        """The ends for the rows' gaps, as long as more rows are wanted."""
        wanted = len(self.filled_rows) < _FILLED_ROWS
        return self.filling.model.interval(rows, 0.9) if wanted else [fills, fills]

    def add(
        self,
        chunk: Chunk,
        rows: Values,
        filled: Sequence[np.ndarray],
        repaired: Repaired,
        doubts: SuspectStats,
    ) -> None:
        """`filled` are the fills and their `intervals`."""
        fills, fields = self.filling.allowed(chunk, rows, filled[0]), self.filling.model.encoder.fields
        gappy = np.flatnonzero(~np.isnan(fills).all(1))
        self.gappy += len(gappy)
        for row in gappy[: _FILLED_ROWS - len(self.filled_rows)].tolist():
            marked = {}
            for j in np.flatnonzero(~np.isnan(fills[row]))[:_MOST_FILLS].tolist():
                column, position, cell_format = fields[j]
                text, *ends = cell_format.write(np.array([own[row, j] for own in (fills, *filled[1:])]))
                marked[position] = Cell(column.name, _text(text), "filled", _between(column, *ends))
            self.filled_rows.append(self._row(0, chunk, row, marked))

        replaced = repaired.flags & ~np.isnan(self.repairing.allowed(chunk, rows, repaired.values))
        for row, own in groupby(suspects(self.repairing.model, rows, doubts), lambda cell: cell.row):
            marked, findings = {}, []
            for suspect in own:
                column, position, _ = fields[suspect.field]
                role, within = (
                    "replaced" if replaced[row, suspect.field] else "kept",
                    _between(column, suspect.low, suspect.high),
                )
                remark = f"expected {within or _text(suspect.expected)}"
                marked[position] = Cell(column.name, _text(chunk.cells[position][row]), role, remark)
                findings.append((marked[position], suspect._replace(expected=_text(suspect.expected))))
                self.kept += role == "kept"
            rank = -max(float(repaired.scores[row, suspect.field]) for _, suspect in findings)
            self.suspect_rows.append(self._row(rank, chunk, row, marked)._replace(findings=findings))
        self.suspect_rows = heapq.nsmallest(_SUSPECT_ROWS, self.suspect_rows, lambda own: own[:2])

    def _row(self, rank: float, chunk: Chunk, row: int, marked: dict[int, Cell]) -> Row:
        """Of a wide table's other cells, it shows the first, which tend to name the row."""
        names = self.filling.table_names
        others = [j for j in range(len(names)) if j not in marked]
        shown = sorted([*marked, *others[: max(_FEWEST_BESIDE, _CELLS_A_ROW - len(marked))]])
        cells = [marked.get(j) or Cell(names[j], _text(chunk.cells[j][row])) for j in shown]
        return Row(rank, chunk.first + row + 1, chunk.lines[row], cells, len(names) - len(shown))

    def _trust(self) -> Iterable[Trust]:
        edit_policy, model = self.filling, self.filling.model
        shares, errors = model.relative_errors(), model.errors().tolist()
        for field, span, filled, known in zip(
            model.encoder.fields, model.encoder.spans, edit_policy.filled, edit_policy.known, strict=True
        ):
            column, share = field.column, shares.get(field.column.name)
            if share is None:
                continue
            verdict = (
                "poor"
                if share >= NO_BETTER or known < FEWEST_KNOWN
                else "rough"
                if share > _GOOD
                else "good"
            )
            size = np.format_float_positional(errors[span.start], 2, fractional=False, trim="-")
            miss = (
                ""
                if column.kind in LEVELLED
                else size + (" days" if column.kind == "date" else column.unit)
            )
            yield Trust(column.name, column.kind, int(filled), verdict, share, miss)

    def _blurred(self, columns: Iterable[Trust]) -> list[str]:
        """The columns whose error is mostly that of their wrong cells, each with what is left without."""
        after, replaced = (
            self.repairing.model.relative_errors(),
            dict(zip(self.repairing.names, self.repairing.replaced, strict=True)),
        )
        return [
            f"{own.name} ({after[own.name]:.0%})"
            for own in columns
            if replaced[own.name] and own.verdict != "good" and after.get(own.name, 1) < own.share / 2
        ]

    def render(self, title: str, remarks: Sequence[str]) -> str:
        model, columns = (
            self.filling.model,
            sorted(self._trust(), key=lambda own: (not own.filled, own.share)),
        )
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
        )
        environment.filters.update(counted=counted, listed=listed, figure=format)
        files = resources.files(__name__)
        page = environment.from_string(files.joinpath("page.html").read_text("utf-8")).render(
            title=title,
            style=files.joinpath("page.css").read_text("utf-8"),
            report=self,
            edit_policy=self.filling,
            model=model,
            filled=int(self.filling.filled.sum()),
            replaced=int(self.repairing.replaced.sum()),
            columns=columns,
            judged=[own for own in columns if own.filled] or columns,
            blurred=self._blurred(columns),
            remarks=remarks,
            pictures=pictures(model, self.filling.filled),
        )
        return str(page)


def _text(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00")
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 1] + "…"


def _between(column: Column, low: Any, high: Any) -> str:
    word = "or" if len(column.levels) == 2 else "to"
    return "" if low == high else f"{_text(low)} {word} {_text(high)}"
