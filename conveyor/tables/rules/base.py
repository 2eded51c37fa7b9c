"""`Rule`, the one interface of all the kinds of rule."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from conveyor.tables.rules.limits import Limits
from conveyor.tables.rules.program import Program

Interval = tuple[np.ndarray, np.ndarray]


class Settler(Protocol):
    """What a rule may ask of the model while it settles gaps. A mask of `rows` is over `limits`.

    Attributes:
        limits: those of the rows that are being settled.
        rng: for draws. It is None for fills.
    """

    limits: Limits
    rng: np.random.Generator | None

    def settle(self, j: int, rows: np.ndarray) -> None:
        """Settle a field at its estimate, or at the model's next best value that keeps all the rules."""

    def settle_without_trees(self, j: int, rows: np.ndarray) -> None:
        """Like `settle`, with a new estimate by the neurons alone."""

    def scores_of_ones(self, fields: Sequence[int], rows: np.ndarray) -> np.ndarray:
        """Scores (masked rows, fields) for dummies, of which the greatest marks the one to set."""


class Training(Protocol):
    """What a rule may learn from: some rows of the fit, and the fitted model.

    Attributes:
        limits, many: a small and a large sample of the rows.
        consecutive: some rows that follow each other.
        errors: (fields,), the expected error of each one's fills.
    """

    limits: Limits
    many: Limits
    consecutive: Limits
    errors: np.ndarray

    @property
    def numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows as the model's columns (rows, N), and each column's field (N,)."""

    def predicted(self, j: int, rows: np.ndarray) -> np.ndarray:
        """The model's fills of a field in the rows at these indices, with that field hidden."""


@dataclass(frozen=True)
class Rule(ABC):
    """A statement that holds in each row of a table, and so limits a gap by the row's other cells.

    These are the a priori limits of the paper's §1. A kind must say which rows break it, and how it narrows
    limits. The other methods have defaults. The names of a kind's attributes are a part of the saved
    format.

    Attributes:
        text: the rule as a user would give it.
        is_given: whether a user did.
        place: its place in the list that users see. Rules are kept in the order of `precedence`.
    """

    text: str
    is_given: bool = field(default=False, kw_only=True)
    place: int = field(default=0, kw_only=True)

    @property
    @abstractmethod
    def fields(self) -> Sequence[int]:
        """The fields that it speaks of, in the order in which their gaps are to be settled."""

    @property
    def is_kept_by_calculator(self) -> bool:
        """Whether the calculator's fills need no help to keep it, so that a layer and an export do too."""
        return False

    @property
    def is_beyond_the_neurons(self) -> bool:
        """Whether it determines gaps that the neurons cannot, so that their measured error is too high."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether `constrain` states it exactly, wherever the program's point lies."""
        return True

    @property
    def precedence(self) -> int:
        """Where two rules determine a gap, the one with the lower number wins. Exact rules have zero."""
        return 0

    def candidates(self, j: int) -> Sequence[float]:
        """The values that it singles out for a field, which a search near an estimate might miss."""
        return ()

    def constrain(self, program: Program, row: Limits) -> None:  # noqa: B027
        """Add what it demands of one row's gaps to their program."""

    @abstractmethod
    def is_broken(self, limits: Limits) -> np.ndarray:
        """A mask (rows,) of the rows that break it whatever values their gaps take within the limits."""

    @abstractmethod
    def narrow(self, limits: Limits) -> None:
        """Narrow each cell's limits by those of the other cells in its row."""

    def fitted(self, training: Training) -> "Rule":
        """The rule with what its text leaves open, such as a lookup's table."""
        return self

    def needs_settling(self, limits: Limits, completed: Limits) -> np.ndarray:
        """A mask (rows,) of the rows whose estimates, which `completed` holds, cannot all stand."""
        is_broken = self.is_broken(completed)
        return is_broken & (self.count_open(limits) > 0) if np.count_nonzero(is_broken) else is_broken

    def settle(self, settler: Settler, rows: np.ndarray) -> None:
        """Settle at least one gap in each masked row. The row's other gaps are then estimated again."""
        for j in self.fields:
            has_gap = rows & settler.limits.is_open(j)
            if has_gap.any():
                settler.settle(j, has_gap)
                rows = rows & ~has_gap

    def narrow_across_rows(self, limits: Limits) -> None:  # noqa: B027
        """Narrow limits by the table's other rows. `limits` has all the rows of some groups."""

    def settle_across_rows(  # noqa: B027
        self, limits: Limits, estimates: np.ndarray, rng: np.random.Generator | None
    ) -> None:
        """Settle the gaps that must agree with those of other rows."""

    def intervals(self, limits: Limits, level: float) -> dict[int, Interval]:
        """By field, the prediction intervals that the rule knows better than the model. Others are NaN."""
        return {}

    def accuses(self, limits: Limits) -> np.ndarray:
        """A mask (rows,) of the rows whose breach, if they have one, is worth a warning."""
        return np.ones(len(limits), bool)

    def suspect_cells(self, limits: Limits) -> dict[int, np.ndarray]:
        """For rows that break the rule, a mask (rows,) for each field of the cells that may be at fault."""
        return {j: ~np.isnan(limits.value(j)) for j in self.fields}

    def count_open(self, limits: Limits) -> np.ndarray:
        """How many of the rule's cells are open gaps in each row, (rows,)."""
        return sum((limits.is_open(j) for j in self.fields), np.zeros(len(limits), np.int16))


class Breaches(NamedTuple):
    """The rows that break a rule.

    Attributes:
        rows: (rows,), a mask of those that break any.
        by_rule: each rule that is broken, with a mask of its rows.
    """

    rows: np.ndarray
    by_rule: list[tuple[Rule, np.ndarray]]

    @classmethod
    def of(cls, masks: Iterable[tuple[Rule, np.ndarray]], n_rows: int) -> "Breaches":
        by_rule = [(rule, rows) for rule, rows in masks if np.count_nonzero(rows)]
        breaks_any = np.zeros(n_rows, bool)
        for _, rows in by_rule:
            breaks_any |= rows
        return cls(breaks_any, by_rule)
