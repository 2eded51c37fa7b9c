"""The CSV lists of cells that fill and repair write beside the table."""

import contextlib
import csv
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from conveyor.atomic import Outputs
from conveyor.tables.cells.base import Edits
from conveyor.tables.files import Chunk
from conveyor.tables.files.formulas import inert
from conveyor.tables.review.findings import Suspect

CHANGES_HEADER = ("row", "line", "column", "old", "new", "score")
SUSPECTS_HEADER = (
    "row",
    "line",
    "column",
    "value",
    "action",
    "probability",
    "expected",
    "low",
    "high",
    "reason",
)

Lines = Iterable[Sequence[Any]]
WriteLines = Callable[[Lines], None]


@contextlib.contextmanager
def open_list(outputs: Outputs, name: str | None, header: Sequence[str]) -> Iterator[WriteLines | None]:
    """A function that writes lines to the list of this name, or None if no list is wanted."""
    if name is None:
        yield None
        return
    with outputs.add(name).open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        yield writer.writerows


def change_lines(
    names: Sequence[str], chunk: Chunk, edits: Edits, scores: Mapping[int, np.ndarray] | None = None
) -> Lines:
    """A line for each edit, row by row. `scores` are by the column's position, and fills have none."""
    cells = [
        (row, position, new)
        for position, (rows, new_cells) in edits.items()
        for row, new in zip(rows.tolist(), new_cells, strict=True)
    ]
    for row, position, new in sorted(cells, key=lambda cell: cell[:2]):
        score = f"{scores[position][row]:.1f}" if scores else ""
        yield [*_locate(chunk, row, position, names[position]), inert(new), score]


def suspect_lines(
    names: Sequence[str], chunk: Chunk, suspects: Iterable[Suspect], is_replaced: np.ndarray
) -> Lines:
    """A line for each suspect cell. `is_replaced` is a mask (rows, columns)."""
    for suspect in suspects:
        yield [
            *_locate(chunk, suspect.row, suspect.position, names[suspect.position]),
            "replaced" if is_replaced[suspect.row, suspect.position] else "kept",
            "" if suspect.shown_probability is None else f"{suspect.probability:.3f}",
            *map(inert, (suspect.expected, suspect.low, suspect.high)),
            inert(suspect.reason),
        ]


def _locate(chunk: Chunk, row: int, position: int, name: str) -> list[Any]:
    """A line's first four entries: the row, its line in the file, the column and the cell as it was."""
    cell = chunk.cells[position][row]
    if isinstance(cell, float) and math.isnan(cell):
        cell = None
    return [chunk.first + row + 1, chunk.lines[row], inert(name), inert(cell)]
