"""Checking filled rows against a model's rules, and the warnings that this calls for."""

from collections import Counter

import numpy as np

from conveyor.tables.cells.base import counted, listed, quoted
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.rules.base import Breaches
from conveyor.tables.rules.limits import Limits
from conveyor.tables.schema.values import Values


class _Tally:
    """The rows that break any rule, and those that break each, by its text."""

    def __init__(self) -> None:
        self.n_rows = 0
        self.by_rule: Counter[str] = Counter()

    def add(self, breaches: Breaches) -> None:
        self.n_rows += int(breaches.rows.sum())
        self.by_rule.update({rule.text: int(is_broken.sum()) for rule, is_broken in breaches.by_rule})

    @property
    def rules(self) -> str:
        return listed((f"{text} ({counted(count, 'row')})" for text, count in self.by_rule.items()), 3)


class RuleCheck:
    """Counts, over any number of chunks, the rows in which a rule does not hold in the end."""

    def __init__(self, model: TableModel) -> None:
        self.model = model
        self._by_known_cells = _Tally()
        self._by_fills = _Tally()
        self._negative: Counter[str] = Counter()

    def add(self, rows: Values, new: np.ndarray | None) -> None:
        """Count some rows, with the model's new values (rows, fields) for them if it has any."""
        model = self.model
        known = Limits(rows, model.domain_of)
        completed = known if new is None or not model.rules else known.completed_by(new)
        by_known_cells = []
        by_fills = []
        for rule in model.rules:
            is_broken = rule.is_broken(completed)
            if np.count_nonzero(is_broken):
                is_due_to_known_cells = is_broken & rule.is_broken(known)
                by_fills.append((rule, is_broken & ~is_due_to_known_cells))
                by_known_cells.append((rule, is_due_to_known_cells & rule.accuses(known)))
        self._by_known_cells.add(Breaches.of(by_known_cells, len(known)))
        self._by_fills.add(Breaches.of(by_fills, len(known)))

        for j in (
            {j for rule in model.rules if rule.is_given for j in rule.fields} if new is not None else ()
        ):
            domain = model.domain_of(j)
            is_negative = rows.gaps[:, j] & (completed.value(j) < domain.possible[0])
            self._negative.update({domain.column.name: int(is_negative.sum())} if is_negative.any() else {})

    def warnings(self) -> list[str]:
        sentences = []
        if self._by_known_cells.n_rows:
            sentences.append(
                f"The known cells of {counted(self._by_known_cells.n_rows, 'row')} break a rule, and are "
                f"kept unless repair replaces them: {self._by_known_cells.rules}. Check those rows, or "
                "whether the rule is true."
            )
        if self._by_fills.n_rows:
            sentences.append(
                f"In {counted(self._by_fills.n_rows, 'row')}, no values were found that keep all the "
                f"rules, so the fills break {self._by_fills.rules}. Check those rows, or whether the "
                "rules agree."
            )
        if self._negative:
            sentences.append(
                f"To keep your rules, {counted(self._negative.total(), 'gap')} got a negative value in "
                f"{listed(map(quoted, self._negative), 3, 'and')}, which had none. Check those rows."
            )
        return sentences
