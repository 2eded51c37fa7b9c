"""The rows in which rules are looked for."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from torch import Tensor

from conveyor.model.types import Quantity
from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.limits import Domain, Limits
from conveyor.tables.rules.notation.writing import RuleWriter
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.values import Values

# These bound the time of the search, and the size of a lookup's table.
_MAX_SEARCHED_FIELDS = 150
_MAX_SEARCHED_ROWS = 2000
_MAX_KEPT_ROWS = 50_000
_MAX_KEPT_CELLS = 2_000_000

# The significance level: one table of independent columns in this many gets a false rule of a given kind.
_TABLES_PER_FALSE_RULE = 100_000
_FIBONACCI_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def is_beyond_chance(
    n_broken: np.ndarray | float, n_expected: np.ndarray | float, n_tests: int
) -> np.ndarray:
    """Whether the rows break a rule too seldom for chance to explain it.

    This is Chernoff's bound on a Poisson count, with Bonferroni's correction.

    Args:
        n_expected: how many rows would break it if the columns were independent.
    """
    n_expected = np.maximum(n_expected, 1e-9)
    surprise = n_expected - n_broken * (1 + np.log(n_expected / np.maximum(n_broken, 1e-9)))
    return (n_broken < n_expected) & (surprise > math.log(max(1, n_tests) * _TABLES_PER_FALSE_RULE))


class Model(Protocol):
    """What the search asks of a `TableModel`."""

    @property
    def encoder(self) -> TableEncoder: ...

    @property
    def domain_of(self) -> Callable[[int], Domain]: ...

    def errors(self) -> Tensor: ...

    def relative_errors(self) -> dict[str, float]: ...

    def estimate(self, rows: Values) -> np.ndarray: ...

    def keep(self, rules: Sequence[Rule], rows: Values, estimates: np.ndarray) -> np.ndarray: ...


class RowSampler:
    """Keeps a random sample of a table's chunks, and their first rows.

    Attributes:
        first_rows: consecutive ones, for the rules along time.
    """

    first_rows: Values

    def __init__(self, n_fields: int) -> None:
        self._max_rows = max(_MAX_SEARCHED_ROWS // 4, min(_MAX_KEPT_ROWS, _MAX_KEPT_CELLS // n_fields))
        self._n_seen = 0
        self._priorities = np.zeros(0, np.uint64)
        self._kept: list[Values] = []

    def add(self, rows: Values) -> None:
        n_rows = len(rows.values)
        if self._n_seen == 0:
            self.first_rows = rows.take(np.arange(min(n_rows, _MAX_SEARCHED_ROWS, self._max_rows)))
        # A hash of the row's number scatters the rows, whatever the size of the chunks.
        numbers = np.arange(self._n_seen, self._n_seen + n_rows, dtype=np.uint64)
        self._n_seen += n_rows
        priorities = np.r_[self._priorities, numbers * _FIBONACCI_MULTIPLIER]
        kept = priorities.argsort()[: self._max_rows]
        self._priorities = priorities[kept]
        self._kept = [
            Values.concatenate([*self._kept, rows._replace(censoring=None, typos=None)]).take(kept)
        ]

    @property
    def rows(self) -> Values:
        """The sample, in random order."""
        return self._kept[0]


class Evidence:
    """A sample of the fit's rows with the fitted model. It implements `Training`.

    Args:
        model: the fitted one, which has no rules yet.

    Attributes:
        many: a large sample, in random order.
        limits: its first rows, on which rules are searched.
        consecutive: some whole groups of a panel, or the first rows of another table.
        searched: the fields among which they are searched.
    """

    def __init__(self, model: Model, sample: Values, consecutive: Values) -> None:
        self.model = model
        self.encoder = encoder = model.encoder
        domain_of = model.domain_of
        self.columns = [field.column for field in encoder.fields]
        self.writer = RuleWriter(encoder)
        self.many = Limits(sample._replace(panel_index=None), domain_of)
        self.limits = self.many.take(np.arange(min(len(self.many), _MAX_SEARCHED_ROWS)))
        self.consecutive = Limits(consecutive, domain_of)
        self.searched = list(range(min(len(self.columns), _MAX_SEARCHED_FIELDS)))
        self.errors = model.errors().numpy(force=True)[encoder.first_columns]

    def searched_quantities(self, base: type[Quantity] = Quantity) -> list[int]:
        """The searched fields of such a type that have more than two values."""
        return [
            j
            for j in self.searched
            if isinstance(self.columns[j].type, base) and len(self.columns[j].levels) not in (1, 2)
        ]

    def values(self, fields: list[int]) -> np.ndarray:
        """The searched rows' values in these fields, (rows, fields)."""
        return self.limits.rows.values[:, fields]

    @cached_property
    def numbers(self) -> tuple[np.ndarray, np.ndarray]:
        widths = [column.width for column in self.columns]
        return self.encoder.encode(self.limits.rows.values), np.arange(len(widths)).repeat(widths)

    def predicted(self, j: int, rows: np.ndarray) -> np.ndarray:
        taken = self.limits.rows.take(rows)
        hidden = np.zeros_like(taken.gaps)
        hidden[:, j] = True
        return self.model.estimate(taken.hide(hidden, is_censored=False)._replace(gaps=hidden))[:, j]
