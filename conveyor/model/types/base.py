"""`ColumnType`, the one interface of all the types of column."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from conveyor.model.types.grids import Continuum, Grid

UNLIMITED = (-math.inf, math.inf)


class ColumnType(ABC):
    """How a column's values become a model's numbers, and how those become valid values again.

        values (rows,)  ── encode ──▶  numbers (rows, width)
        values (rows,)  ◀── decode, by a grid ──  numbers (rows, width)

    A value is a number, a count of days or a level's index, and NaN is a gap. Both steps have a form for
    arrays, one for a single cell and one for tensors. By default, a value is the model's one number.

    Attributes:
        encoding, encoding_rule: the name and the description of `encode`, for an exported model's user.
        unreadable: what a cell is that cannot be read, as in "not a number".
        has_order: whether one value is less than another.
    """

    encoding: ClassVar[str] = "number"
    unreadable: ClassVar[str] = "not a number"
    has_order: ClassVar[bool] = True

    @property
    def encoding_rule(self) -> str:
        return "The value itself."

    @property
    def width(self) -> int:
        """How many of the model's columns it takes. They go missing together."""
        return 1

    @property
    def values(self) -> np.ndarray:
        """All the values of a column that has only a few, in rising order. For any other it is empty."""
        return np.zeros(0)

    @property
    def is_discrete(self) -> bool:
        """Whether a fill is the likeliest of a few values, and so is either right or wrong."""
        return False

    @property
    def resolution(self) -> float:
        """The least step between two of its values, or zero if that is not known."""
        return self.lattice(rounded=True).spacing

    def column_names(self, name: str) -> list[str]:
        """The names of the model's columns."""
        return [name]

    @abstractmethod
    def lattice(self, *, rounded: bool) -> Grid:
        """All that a cell could hold. A rule may call for such a value, though the column has not had it.

        Args:
            rounded: whether numbers lose the decimals that the column's own cells do not have.
        """

    def grid(
        self, *, rounded: bool, error: float | None = None, limits: Sequence[float] = UNLIMITED
    ) -> Grid:
        """The values that a model's numbers are rounded to.

        Args:
            error: that of the numbers, if they are expected values. A column of a few grades then gets the
                grade that its distribution suggests.
            limits: those that rounding a fraction must not cross.
        """
        return self.lattice(rounded=rounded)

    def encode(self, values: np.ndarray) -> np.ndarray:
        return values[:, None]

    def encode_number(self, value: float) -> list[float]:
        return list(self.encode(np.array([value], float))[0].tolist())

    def encode_tensor(self, values: Tensor) -> Tensor:
        """`encode` from (..., 1) to (..., width)."""
        return values

    def decode(self, numbers: np.ndarray, grid: Grid) -> np.ndarray:
        return grid.nearest(numbers[:, 0].astype(float))

    def decode_number(self, numbers: list[float], grid: Grid) -> float:
        return grid.nearest_number(numbers[0])

    def decode_tensor(self, numbers: Tensor, grid: Grid) -> Tensor:
        """`decode` from (..., width) to (..., 1)."""
        return grid.nearest_tensor(numbers[..., :1])

    def interval(
        self, ends: Sequence[np.ndarray], of_numbers: np.ndarray, fills: np.ndarray, grid: Grid
    ) -> Sequence[np.ndarray]:
        """The two ends (rows,) of the fills' intervals.

        Args:
            ends: those of the model's numbers, each decoded on its own.
            of_numbers: (2, rows, width), the same before they were decoded.
        """
        return np.minimum(ends[0], fills), np.maximum(ends[1], fills)

    def error(self, fills: np.ndarray, truth: np.ndarray) -> np.ndarray:
        """By how much each fill is too large. For a discrete column, it is one if the fill is wrong."""
        return (fills != truth).astype(float) if self.is_discrete else fills - truth

    def covers(self, low: np.ndarray, high: np.ndarray, truth: np.ndarray) -> np.ndarray:
        """A mask of the intervals that hold the truth."""
        return (low <= truth) & (truth <= high)

    def average(self, values: np.ndarray) -> float:
        """The mean of some known values, or the commonest if the column is discrete."""
        if not self.is_discrete:
            return float(values.mean())
        distinct, counts = np.unique(values, return_counts=True)
        return float(distinct[counts.argmax()])


@dataclass(frozen=True)
class Unmodelled(ColumnType):
    """A column that passes through, such as an empty one."""

    has_order: ClassVar[bool] = False

    @property
    def width(self) -> int:
        return 0

    def lattice(self, *, rounded: bool) -> Grid:
        return Continuum()


@dataclass(frozen=True)
class Ignored(Unmodelled):
    """A column that the user has left out. It is not even a key."""


@dataclass(frozen=True)
class Label(Unmodelled):
    """An id or a text. It predicts nothing, but may be the key of a group or of a lookup."""

    is_id: bool
