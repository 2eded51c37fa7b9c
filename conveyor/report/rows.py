"""The rows that the report shows: the first that have gaps, and the most suspect."""

import heapq
import math
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from conveyor.model.column import Column
from conveyor.tables.files import Chunk
from conveyor.tables.imputation.edit_report import EditReport
from conveyor.tables.imputation.repair import Repaired
from conveyor.tables.imputation.suspects import Suspect, SuspectStats, list_suspects
from conveyor.tables.schema.values import Values

_MAX_FILLED_ROWS = 100
_MAX_SUSPECT_ROWS = 2000
_CELLS_PER_ROW = 12
_MIN_UNMARKED_CELLS = 3
_MAX_FILLS_PER_ROW = 15
_MAX_TEXT_LENGTH = 80


class Cell(NamedTuple):
    """A cell on the page.

    `role` is "filled", "replaced", "kept" or "", and `remark` stands below the text.
    """

    name: str
    text: str
    role: str = ""
    remark: str = ""


class Row(NamedTuple):
    """A row on the page.

    Attributes:
        number, line: its number among the rows from 1, and its line in the file.
        n_hidden: how many of its cells are not shown.
        findings: its suspect cells.
        score: the highest of their scores.
    """

    number: int
    line: int
    cells: list[Cell]
    n_hidden: int
    findings: Sequence[tuple[Cell, Suspect]] = ()
    score: float = 0.0


class FilledRows:
    """Collects the first rows that have fills, and counts all of them."""

    def __init__(self, edits: EditReport) -> None:
        self.edits = edits
        self.rows: list[Row] = []
        self.count = 0

    @property
    def is_full(self) -> bool:
        return len(self.rows) >= _MAX_FILLED_ROWS

    def add(self, chunk: Chunk, rows: Values, fills: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """Take in a chunk, with its fills and the ends of their intervals, each (rows, fields)."""
        fills = self.edits.record(chunk, rows, fills)
        filled_rows = np.flatnonzero(~np.isnan(fills).all(1))
        self.count += len(filled_rows)
        for row in filled_rows[: _MAX_FILLED_ROWS - len(self.rows)].tolist():
            marked = {}
            for j in np.flatnonzero(~np.isnan(fills[row]))[:_MAX_FILLS_PER_ROW].tolist():
                column, position, cell_format = self.edits.model.encoder.fields[j]
                fill, *ends = cell_format.write(np.array([fills[row, j], low[row, j], high[row, j]]))
                marked[position] = Cell(column.name, _text(fill), "filled", _interval_text(column, *ends))
            self.rows.append(_row(self.edits.table_names, chunk, row, marked))


class SuspectRows:
    """Collects the most suspect rows, and counts the suspect cells that repair would keep."""

    def __init__(self, edits: EditReport) -> None:
        self.edits = edits
        self.rows: list[Row] = []
        self.n_kept = 0

    def add(self, chunk: Chunk, rows: Values, repaired: Repaired, stats: SuspectStats) -> None:
        is_replaced = repaired.flags & ~np.isnan(self.edits.record(chunk, rows, repaired.values))
        for row, suspects in groupby(
            list_suspects(self.edits.model, rows, stats), lambda suspect: suspect.row
        ):
            self.rows.append(
                self._suspect_row(chunk, row, suspects, is_replaced[row], repaired.scores[row])
            )
        self.rows = heapq.nsmallest(_MAX_SUSPECT_ROWS, self.rows, lambda row: (-row.score, row.number))

    def _suspect_row(
        self,
        chunk: Chunk,
        row: int,
        suspects: Iterable[Suspect],
        is_replaced: np.ndarray,
        scores: np.ndarray,
    ) -> Row:
        marked = {}
        findings = []
        for suspect in suspects:
            column, position, _ = self.edits.model.encoder.fields[suspect.field]
            role = "replaced" if is_replaced[suspect.field] else "kept"
            self.n_kept += role == "kept"
            expected = _interval_text(column, suspect.low, suspect.high) or _text(suspect.expected)
            marked[position] = Cell(
                column.name, _text(chunk.cells[position][row]), role, f"expected {expected}"
            )
            findings.append((marked[position], suspect._replace(expected=_text(suspect.expected))))
        score = max(float(scores[suspect.field]) for _, suspect in findings)
        return _row(self.edits.table_names, chunk, row, marked)._replace(findings=findings, score=score)


def _row(names: Sequence[str], chunk: Chunk, row: int, marked: dict[int, Cell]) -> Row:
    """A row with its marked cells, by position.

    Of the others it shows the first, which tend to name the row.
    """
    unmarked = [j for j in range(len(names)) if j not in marked]
    shown = sorted([*marked, *unmarked[: max(_MIN_UNMARKED_CELLS, _CELLS_PER_ROW - len(marked))]])
    cells = [marked.get(j) or Cell(names[j], _text(chunk.cells[j][row])) for j in shown]
    return Row(chunk.first + row + 1, chunk.lines[row], cells, n_hidden=len(names) - len(shown))


def _text(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00")
    return text if len(text) <= _MAX_TEXT_LENGTH else text[: _MAX_TEXT_LENGTH - 1] + "…"


def _interval_text(column: Column, low: Any, high: Any) -> str:
    if low == high:
        return ""
    word = "or" if len(column.levels) == 2 else "to"
    return f"{_text(low)} {word} {_text(high)}"
