"""Which cells of a file may change."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from conveyor.exceptions import OptionError, OptionWarning
from conveyor.tables.cells.base import find_column, listed, quoted
from conveyor.tables.files import Chunk
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.values import Values


def editable_positions(names: Sequence[str], only: Sequence[Any], skip: Sequence[Any]) -> set[int]:
    """The positions of the columns that `--only` and `--skip` allow to change."""
    wanted = {find_column(name, names) for name in only}
    unwanted = {find_column(name, names) for name in skip}
    if wanted & unwanted:
        name = names[min(wanted & unwanted)]
        raise OptionError(f"{quoted(name)} is given to both --only and --skip. Choose one.")
    return (wanted or set(range(len(names)))) - unwanted


class Decision(NamedTuple):
    """What becomes of a model's new values for a chunk. Each field is (rows, fields).

    Attributes:
        values: those to write, with NaN where a cell stays as it is.
        deliberate: a mask of the blanks that stay because they seem deliberate.
        locked: a mask of the cells that stay because the file protects them, as it does a formula.
    """

    values: np.ndarray
    deliberate: np.ndarray
    locked: np.ndarray


class EditPolicy:
    """Chooses, among a model's new values, those that may be written to a file.

    Args:
        names: the file's columns.
        only, skip: names among them. A column in `only` is filled even if it is mostly blank.
        every_gap: fill the blanks that seem deliberate too.
    """

    def __init__(
        self,
        model: TableModel,
        names: Sequence[str],
        only: Sequence[Any] = (),
        skip: Sequence[Any] = (),
        every_gap: bool = False,
    ) -> None:
        self._positions = [field.position for field in model.encoder.fields]
        editable = editable_positions(names, only, skip)
        self._is_editable = np.array([position in editable for position in self._positions])
        self._editable = editable
        not_modelled = sorted(editable - set(self._positions))
        if only and not_modelled:
            warnings.warn(
                f"The model leaves out {listed(quoted(names[j]) for j in not_modelled)}, "
                "so nothing changes there. See --type.",
                OptionWarning,
                stacklevel=2,
            )
        self._model = model
        self.blanks = [] if every_gap else model.guessed_blanks
        if only:
            self.blanks = [rule for rule in self.blanks if not rule.covers_the_column]

    def may_change(self, chunk: Chunk, positions: list[int]) -> np.ndarray:
        """A mask (rows, positions) of the cells that neither a flag nor the file protects."""
        is_locked = (
            np.zeros((len(chunk.lines), len(positions)), bool)
            if chunk.locked is None
            else chunk.locked[:, positions]
        )
        return np.isin(positions, list(self._editable)) & ~is_locked

    def decide(self, chunk: Chunk, rows: Values, new: np.ndarray) -> Decision:
        """Apply the policy to new values (rows, fields), which are NaN where the model proposes nothing."""
        if not self._is_editable.all():
            new = np.where(self._is_editable, new, np.nan)
        locked = np.zeros(new.shape, bool)
        if chunk.locked is not None:
            locked = chunk.locked[:, self._positions] & ~np.isnan(new)
            new = np.where(locked, np.nan, new)
        deliberate = np.zeros(new.shape, bool)
        for rule, is_deliberate in self._model.deliberate_blanks(self.blanks, rows, new):
            deliberate[:, rule.follow_up] |= is_deliberate
        if self.blanks:
            new = np.where(deliberate, np.nan, new)
        return Decision(new, deliberate, locked)
