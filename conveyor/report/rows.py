"""The rows that the report shows: the first that have gaps, and the most suspect."""

import heapq
import math
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from conveyor.tables.files import Chunk
from conveyor.tables.imputation.edit_report import EditReport
from conveyor.tables.imputation.messages import row_name
from conveyor.tables.review.findings import Review, Suspect
from conveyor.tables.review.recording import record_review
from conveyor.tables.schema.values import Values

_MAX_FILLED_ROWS = 100
_MAX_SUSPECT_ROWS = 2000
# A row keeps its marked cells and those of the first columns. The page shows some of these columns.
_KEPT_COLUMNS = 60
_SHOWN_COLUMNS = 10
_MIN_UNMARKED_COLUMNS = 2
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
        name: its id or its name, or "" if it has none.
        cells: by position.
        findings: its suspect cells.
        score: the highest of their scores.
    """

    number: int
    line: int
    name: str
    cells: dict[int, Cell]
    findings: Sequence[tuple[Cell, Suspect]] = ()
    score: float = 0.0

    @property
    def marked(self) -> set[int]:
        return {position for position, cell in self.cells.items() if cell.role}


def columns_to_show(rows: Sequence[Row], n_columns: int, name_position: int | None) -> list[int]:
    """The positions of the columns that are marked most often, and of the first others.

    Rows have a name.
    """
    marks = Counter(position for row in rows for position in sorted(row.marked))
    marked = [position for position, _ in marks.most_common(_SHOWN_COLUMNS - _MIN_UNMARKED_COLUMNS)]
    others = [position for position in range(n_columns) if position not in (*marked, name_position)]
    return sorted([*marked, *others][:_SHOWN_COLUMNS])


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
            for j in np.flatnonzero(~np.isnan(fills[row]))[:_KEPT_COLUMNS].tolist():
                column, position, cell_format = self.edits.model.encoder.fields[j]
                fill, *ends = cell_format.write(np.array([fills[row, j], low[row, j], high[row, j]]))
                word = "or" if len(column.levels) == 2 else "to"
                marked[position] = Cell(column.name, _text(fill), "filled", _interval_text(ends, word))
            self.rows.append(_row(self.edits, chunk, row, marked))


class SuspectRows:
    """Collects the most suspect rows, and counts the suspect cells that repair would keep."""

    def __init__(self, edits: EditReport) -> None:
        self.edits = edits
        self.rows: list[Row] = []
        self.n_kept = 0

    def add(self, chunk: Chunk, rows: Values, review: Review) -> None:
        _, is_replaced = record_review(self.edits, chunk, rows, review)
        for row, suspects in groupby(review.suspects, lambda suspect: suspect.row):
            findings = [
                self._finding(chunk, suspect, is_replaced[row, suspect.position]) for suspect in suspects
            ]
            marked = {suspect.position: cell for cell, suspect in findings}
            score = max(suspect.probability + (cell.role == "replaced") for cell, suspect in findings)
            self.rows.append(_row(self.edits, chunk, row, marked)._replace(findings=findings, score=score))
        self.rows = heapq.nsmallest(_MAX_SUSPECT_ROWS, self.rows, lambda row: (-row.score, row.number))

    def _finding(self, chunk: Chunk, suspect: Suspect, is_replaced: bool) -> tuple[Cell, Suspect]:
        self.n_kept += not is_replaced
        expected = _interval_text([suspect.low, suspect.high], "to") or _text(suspect.expected)
        cell = Cell(
            name=self.edits.table_names[suspect.position],
            text=_text(chunk.cells[suspect.position][suspect.row]),
            role="replaced" if is_replaced else "kept",
            remark=f"expected {expected}",
        )
        return cell, suspect._replace(expected=_text(suspect.expected))


def _row(edits: EditReport, chunk: Chunk, row: int, marked: dict[int, Cell]) -> Row:
    names = edits.table_names[:_KEPT_COLUMNS]
    cells = {position: Cell(name, _text(chunk.cells[position][row])) for position, name in enumerate(names)}
    name = _text(row_name(chunk.cells, edits.name_position, row))
    return Row(chunk.first + row + 1, chunk.lines[row], name, cells | marked)


def _text(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00")
    return text if len(text) <= _MAX_TEXT_LENGTH else text[: _MAX_TEXT_LENGTH - 1] + "…"


def _interval_text(ends: Sequence[Any], word: str) -> str:
    low, high = ends
    return "" if low == high else f"{_text(low)} {word} {_text(high)}"
