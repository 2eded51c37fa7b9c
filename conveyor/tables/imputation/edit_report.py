"""What became of a file's cells, as counts and in sentences."""

from collections.abc import Sequence

import numpy as np

from conveyor.model.column import Column
from conveyor.tables.cells.base import counted, listed, quoted
from conveyor.tables.files import Chunk
from conveyor.tables.imputation.edits import EditPolicy
from conveyor.tables.imputation.messages import (
    NO_BETTER_THAN_MEAN,
    describe_blanks,
    find_name_position,
    row_name,
)
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.row_survey import RowSurvey
from conveyor.tables.schema.values import Values

MIN_KNOWN_CELLS = 10
"""The fills of a column with fewer known cells deserve no trust."""

_MAX_LINES_NAMED = 5


class EditReport:
    """Applies an `EditPolicy` to a file's chunks, and counts the outcomes by field.

    Args:
        table_names: the file's columns.
        policy: None lets every gap be filled that does not seem deliberate.
        checks_range: whether the model was fitted on another table, beyond whose rows these may lie.

    Attributes:
        filled, replaced, deliberate, locked: (fields,), the counts of cells.
        name_position: that of the column which names the rows, if there is one.
        n_replaced: that of all the replaced cells, also in ids and texts.
    """

    def __init__(
        self,
        model: TableModel,
        table_names: Sequence[str],
        policy: EditPolicy | None = None,
        *,
        checks_range: bool = False,
    ) -> None:
        self.model = model
        self.table_names = table_names
        self.policy = policy or EditPolicy(model, table_names)
        self.field_names = [field.column.name for field in model.encoder.fields]
        self.filled, self.replaced, self.deliberate, self.locked = np.zeros((4, len(self.field_names)), int)
        self.name_position = find_name_position(model.encoder, table_names)
        self.n_rows = 0
        self.survey = RowSurvey(model, checks_range=checks_range)
        self.n_replaced = 0
        self.mended_names: set[str] = set()
        self._n_empty_rows = 0
        self._empty_row_lines: list[str] = []

    def record(self, chunk: Chunk, rows: Values, new: np.ndarray) -> np.ndarray:
        """Count a chunk, and give those of its new values (rows, fields) that may be written."""
        decision = self.policy.decide(chunk, rows, new)
        is_changed = ~np.isnan(decision.values)
        self.n_rows += len(new)
        self.survey.add(rows, new)
        self.filled += (is_changed & rows.gaps).sum(0)
        self.replaced += (is_changed & ~rows.gaps).sum(0)
        self.deliberate += decision.deliberate.sum(0)
        self.locked += decision.locked.sum(0)
        # A group's other rows still tell something, and a table of one column has nothing else to know.
        if rows.panel_index is None and len(self.field_names) > 1:
            empty_rows = np.flatnonzero(np.isnan(rows.values).all(1) & is_changed.any(1))
            self._n_empty_rows += len(empty_rows)
            room = _MAX_LINES_NAMED - len(self._empty_row_lines)
            for row in empty_rows[:room]:
                name = row_name(chunk.cells, self.name_position, row)
                self._empty_row_lines.append(
                    f"{chunk.lines[row]}" + ("" if name is None else f" with the id {quoted(name)}")
                )
        return decision.values

    @property
    def n_known(self) -> np.ndarray:
        """How many cells of each field the fit saw, (fields,)."""
        return self.model.calculator.columns.counts.cpu().numpy()[self.model.encoder.first_columns]

    def describe_fills(self) -> str:
        return f"Filled {counted(int(self.filled.sum()), 'gap')} in {counted(self.n_rows, 'row')}."

    def describe_deliberate(self) -> list[str]:
        """A sentence for each reason for which blanks were left as deliberate."""
        rules = [rule for rule in self.policy.blanks if self.deliberate[rule.follow_up]]
        return [
            f"Left {counted(int(self.deliberate[fields].sum()), 'blank')} in {names} alone: {reason}."
            for fields, names, reason in describe_blanks(self.model, rules)
        ]

    def describe_untouched(self) -> list[str]:
        """Sentences on the columns that are not modelled, and on the locked cells."""
        encoder = self.model.encoder
        groups = [] if encoder.keys is None else [self.table_names[at] for at in encoder.keys.groups]
        sentences = []
        left_out = [
            _describe_column(column)
            for column in encoder.columns
            if not column.width and column.name not in groups
        ]
        if left_out:
            fate = "unchanged but for misspellings" if self.mended_names else "unchanged"
            sentences.append(f"Left out, and {fate}: {listed(left_out, 20)}.")
        if self.locked.any():
            sentences.append(
                f"Left {counted(int(self.locked.sum()), 'cell')} "
                f"of {self._list_fields(self.locked > 0)} alone, "
                "being formulas, merged, an index, a partition's key or labelled as not applicable."
            )
        return sentences

    def cautions(self) -> list[str]:
        """Sentences on the fills that deserve little trust."""
        sentences = [self._describe_empty_rows()] if self._n_empty_rows else []
        sentences += self.survey.cautions()
        has_fills = self.filled > 0
        has_few_cells = has_fills & (self.n_known < MIN_KNOWN_CELLS)
        if has_few_cells.any():
            sentences.append(
                f"Too few cells are known in {self._list_fields(has_few_cells)} to trust the fills there."
            )
        errors = self.model.relative_errors()
        is_unpredictable = np.array(
            [errors.get(name, 0) >= NO_BETTER_THAN_MEAN for name in self.field_names]
        )
        is_unpredictable &= has_fills & ~has_few_cells
        if is_unpredictable.any():
            sentences.append(
                f"The fills of {self._list_fields(is_unpredictable)} are no better than the "
                "column's mean or commonest value."
            )
        return sentences

    def _describe_empty_rows(self) -> str:
        count = self._n_empty_rows
        lines = ", ".join(map(str, self._empty_row_lines))
        if count > _MAX_LINES_NAMED:
            lines += f" and {count - _MAX_LINES_NAMED:,} more"
        noun = "line" if count == 1 else "lines"
        return (
            f"Nothing was known in {counted(count, 'row')} ({noun} {lines}), "
            "so the fills there are only typical values."
        )

    def _list_fields(self, mask: np.ndarray) -> str:
        return listed((quoted(self.field_names[j]) for j in np.flatnonzero(mask)), 6)


def _describe_column(column: Column) -> str:
    kind = f"{column.kind}: {column.reason}" if column.reason else column.kind
    return f"{quoted(column.name)} ({kind})"
