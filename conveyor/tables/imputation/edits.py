"""Which cells of a file may change, what became of them, and that in plain words."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from conveyor.tables.cells.base import counted, find_column, listed, quoted
from conveyor.tables.files import Chunk
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.rules.skip_patterns import settled
from conveyor.tables.schema.values import Values

FEWEST_KNOWN = 10
NO_BETTER = 0.95
"""Fills that leave this share of the mean's error are no better than it."""

_LINES_KEPT = 5


def chosen_positions(names: Sequence[str], only: Sequence[Any], skip: Sequence[Any]) -> set[int]:
    """Those of the columns that may change."""
    wanted, unwanted = ({find_column(name, names) for name in own} for own in (only, skip))
    if both := wanted & unwanted:
        raise ValueError(f"{quoted(names[min(both)])} is given to both --only and --skip. Choose one.")
    return (wanted or set(range(len(names)))) - unwanted


class EditPolicy:
    """Takes from a model's new values those that may be written, and counts them by field.

    Args:
        names: the table's columns.
        only, skip: names among them. A column in `only` is filled even if it is mostly blank.
        every_gap: fill the blanks that look deliberate too.
    """

    def __init__(
        self,
        model: TableModel,
        names: Sequence[str],
        only: Sequence[Any] = (),
        skip: Sequence[Any] = (),
        every_gap: bool = False,
    ) -> None:
        self.model, self.table_names, fields = model, names, model.encoder.fields
        self.names, positions = [own.column.name for own in fields], chosen_positions(names, only, skip)
        self.chosen = np.array([field.position in positions for field in fields])
        if only and (others := sorted(positions - {field.position for field in fields})):
            warnings.warn(
                f"The model leaves out {listed(quoted(names[j]) for j in others)}, "
                "so nothing changes there. See --type.",
                stacklevel=2,
            )
        self.blanks = [
            own for own in model.blanks if not every_gap and (own.question is not None or not only)
        ]
        self.filled, self.replaced, self.meant, self.locked = np.zeros((4, len(fields)), int)
        self.rows, self.unknown_rows, self.unknown_lines = 0, 0, list[int]()

    def allowed(self, chunk: Chunk, rows: Values, new: np.ndarray, count: bool = True) -> np.ndarray:
        """`new` (rows, fields), with NaN for the cells that must stay as they are."""
        new = new if self.chosen.all() else np.where(self.chosen, new, np.nan)
        meant = locked = np.zeros((1, len(self.names)), bool)
        if chunk.locked is not None:
            locked = chunk.locked[:, [field.position for field in self.model.encoder.fields]] & ~np.isnan(
                new
            )
            new = np.where(locked, np.nan, new)
        if self.blanks:
            new, meant = settled(self.blanks, rows, new)
            meant &= ~np.isnan(new)
            new[meant] = np.nan
        if count:
            changed = ~np.isnan(new)
            self.rows += len(new)
            self.filled += (filled := (changed & rows.gaps).sum(0))
            self.replaced += changed.sum(0) - filled
            self.meant += meant.sum(0)
            self.locked += locked.sum(0)
            self._count_unknown(chunk, rows, changed)
        return new

    def _count_unknown(self, chunk: Chunk, rows: Values, changed: np.ndarray) -> None:
        # A unit's other rows still tell something, and a table of one column has nothing else to know.
        if rows.places is None and len(self.names) > 1:
            unknown = np.flatnonzero(np.isnan(rows.values).all(1) & changed.any(1))
            self.unknown_rows += len(unknown)
            self.unknown_lines += [chunk.lines[k] for k in unknown[: _LINES_KEPT - len(self.unknown_lines)]]

    @property
    def known(self) -> np.ndarray:
        """How many cells of each field the fit saw."""
        return self.model.calculator.columns.counts.cpu().numpy()[
            [s.start for s in self.model.encoder.spans]
        ]

    def done(self) -> str:
        return f"Filled {counted(int(self.filled.sum()), 'gap')} in {counted(self.rows, 'row')}."

    def deliberate(self) -> list[str]:
        """A sentence for each column in which blanks were left because they seem meant."""
        reasons = {own.field: own.reason for own in reversed(self.blanks)}
        return [
            f"Left {counted(int(self.meant[j]), 'blank')} in {quoted(self.names[j])} alone: {reasons[j]}."
            for j in np.flatnonzero(self.meant).tolist()
        ]

    def untouched(self) -> list[str]:
        """Sentences on what else was left as it is."""
        keys, lines = self.model.encoder.keys, []
        group = self.table_names[keys.group] if keys and keys.group is not None else None
        if left_out := [
            f"{quoted(own.name)} ({own.kind}{f': {own.reason}' * bool(own.reason)})"
            for own in self.model.encoder.columns
            if not own.width and own.name != group
        ]:
            lines.append(f"Left out, and unchanged: {listed(left_out, 20)}.")
        if count := int(self.locked.sum()):
            lines.append(
                f"Left {counted(count, 'cell')} of {self._listed(self.locked > 0)} alone, being formulas, "
                "merged, a partition's key or labelled as not applicable."
            )
        return lines

    def cautions(self) -> list[str]:
        """Sentences on the fills that deserve little trust."""
        errors, lines = self.model.relative_errors(), []
        if count := self.unknown_rows:
            more = f" and {count - _LINES_KEPT:,} more" * (count > _LINES_KEPT)
            lines.append(
                f"Nothing was known in {counted(count, 'row')} (line{'s' * (count > 1)} "
                f"{', '.join(map(str, self.unknown_lines))}{more}), so the fills there are only typical "
                "values."
            )
        if (few := (self.filled > 0) & (self.known < FEWEST_KNOWN)).any():
            lines.append(f"Too few cells are known in {self._listed(few)} to trust the fills there.")
        vague = np.array([errors.get(name, 0) >= NO_BETTER for name in self.names])
        if (vague := vague & (self.filled > 0) & ~few).any():
            lines.append(
                f"The fills of {self._listed(vague)} are no better than the "
                "column's mean or commonest value."
            )
        return lines

    def _listed(self, fields: np.ndarray) -> str:
        return listed((quoted(self.names[j]) for j in np.flatnonzero(fields)), 6)
