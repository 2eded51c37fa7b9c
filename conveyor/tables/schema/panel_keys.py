"""Finding the columns that name a table's units and times, by trying the likely ones."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from conveyor.nn.panel.interpolation import Interpolator, PanelIndex, SortedPanel
from conveyor.nn.panel.smoother import LINE, MEAN
from conveyor.tables.cells.base import Cells, words
from conveyor.tables.schema.encoder import Field, Keys, TableEncoder
from conveyor.tables.schema.groups import group_ids

_UNIT = re.compile(
    r"(.* )?(id|subject|patient|participant|person|animal|unit|site|station|sensor|device"
    r"|firm|store|country)s?( .*)?"
)
_TIME = re.compile(
    r"(.* )?(t|time|timestamp|date|second|minute|hour|day|week|month|quarter|year|visit|wave|period|round"
    r"|session|step|cycle|occasion|age)s?( ?\d*| .*)"
)
_MOST_TRIED = 5
_FEWEST_ROWS, _FEWEST_UNITS = 30, 8
# Neighbours are worth a fit's trial if they leave no more than this share of some column's variance.
_PROMISING = 0.6
_WORTH_A_KEY = 0.05


def is_named_like_a_time(name: str) -> bool:
    return _TIME.fullmatch(" ".join(words(name))) is not None


def likely_keys(encoder: TableEncoder, times: Sequence[Field], table: Sequence[Cells]) -> Keys | None:
    """The unit and the time by which neighbours best tell a chunk's cells, if any are promising.

    Args:
        times: the columns that may be the time.
    """
    values, rows = encoder.read(table).values, len(table[0])
    if rows < _FEWEST_ROWS:
        return None
    groups: dict[int | None, np.ndarray] = {}
    for j, column in sorted(enumerate(encoder.columns), key=lambda pair: pair[1].kind != "id"):
        named = column.kind == "id" or _UNIT.fullmatch(" ".join(words(column.name)))
        if len(groups) < _MOST_TRIED and (
            column.kind == "category" or (named and column.kind in ("id", "text", "integer"))
        ):
            units = group_ids(table[j], encoder.gaps)
            if (2 if named else _FEWEST_UNITS) <= len(np.unique(units)) <= 0.75 * rows:
                groups[j] = units
    groups[None] = np.zeros(rows, np.int64)
    clocks = [
        (None, np.zeros(rows)),
        *((own, encoder.read_field(table, own)[0]) for own in times[:_MOST_TRIED]),
    ]
    best, found = 0.0, None
    for (group, units), (time, ticks) in product(groups.items(), clocks):
        if group is None and time is None:
            continue
        timeline = SortedPanel(PanelIndex(units, ticks), None)
        keys = (group, *(own.position for own in times[:_MOST_TRIED]))
        told = [own.position not in keys and own.column.width == 1 for own in encoder.fields]
        left = np.array([_left(timeline, column) for column in values.T[told][:40]])
        gain = -np.log(left + 1e-4).clip(max=0).sum()
        if left.min(initial=1) < _PROMISING and gain > best + _WORTH_A_KEY:
            best, found = gain, Keys(group, time, optional=True)
    return found


def _left(timeline: SortedPanel, column: np.ndarray) -> float:
    """The share of a column's variance that the better of two guesses from the neighbours leaves."""
    known = ~np.isnan(column)
    if known.sum() < _FEWEST_ROWS or not (variance := column[known].var()):
        return 1
    cells = np.where(known, column - column[known].mean(), 0)
    guesses = Interpolator(timeline, known).guesses(cells[:, None])[[LINE, MEAN], :, 0]
    return float(np.square(guesses - cells)[:, known].mean(1).min() / variance)
