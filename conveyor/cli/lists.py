"""The lists of cells that fill and repair write beside the table."""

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
from conveyor.tables.imputation.suspects import Suspect
from conveyor.tables.schema.encoder import TableEncoder

CHANGES = ("row", "line", "column", "old", "new", "score")
SUSPECTS = ("row", "line", "column", "value", "action", "probability", "expected", "low", "high", "reason")

Lines = Iterable[Sequence[Any]]


@contextlib.contextmanager
def opened(
    outputs: Outputs, name: str | None, header: Sequence[str]
) -> Iterator[Callable[[Lines], None] | None]:
    """What writes lines to the list, if it is wanted."""
    if name is None:
        yield None
        return
    with outputs.add(name).open("w", encoding="utf-8", errors="replace", newline="") as file:
        (writer := csv.writer(file)).writerow(header)
        yield writer.writerows


def changed(
    names: Sequence[str], chunk: Chunk, edits: Edits, scores: Mapping[int, np.ndarray] | None = None
) -> Lines:
    """Row by row. `scores` are by the column's position, and a fill has none."""
    cells = [
        (row, position, new)
        for position, (rows, news) in edits.items()
        for row, new in zip(rows.tolist(), news, strict=True)
    ]
    for row, position, new in sorted(cells, key=lambda cell: cell[:2]):
        score = f"{scores[position][row]:.1f}" if scores else ""
        yield [*_place(chunk, row, position, names[position]), inert(new), score]


def suspected(
    encoder: TableEncoder, chunk: Chunk, suspects: Iterable[Suspect], replaced: np.ndarray
) -> Lines:
    for row, j, chance, *values, reason in suspects:
        column, position, _ = encoder.fields[j]
        action = "replaced" if replaced[row, j] else "kept"
        yield [
            *_place(chunk, row, position, column.name),
            action,
            f"{chance:.3f}",
            *map(inert, values),
            reason,
        ]


def _place(chunk: Chunk, row: int, position: int, name: str) -> list[Any]:
    """The row, its line, the column and the cell."""
    cell = chunk.cells[position][row]
    cell = None if isinstance(cell, float) and math.isnan(cell) else cell
    return [chunk.first + row + 1, chunk.lines[row], inert(name), inert(cell)]
