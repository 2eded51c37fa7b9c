"""The types whose values have a size: numbers, integers and dates."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from conveyor.model.types import calendar
from conveyor.model.types.angle import on_circle, on_circle_tensor
from conveyor.model.types.base import UNLIMITED, ColumnType
from conveyor.model.types.grades import Frequencies
from conveyor.model.types.grids import Continuum, Decimals, Grid, Multiples, SlidingDecimals, Steps, Within

MONTH = 30.0
"""The `step` of dates that all fall on the first of a month."""

_MINUTES_PER_DAY = 1440


class Quantity(ColumnType):
    """A type whose value is the first of the model's numbers, so that it has a range and a typical error.

    Attributes:
        comparatives: the words for a greater value and for a smaller one.
    """

    comparatives: ClassVar[tuple[str, str]] = ("higher", "lower")

    @abstractmethod
    def describe_size(self, size: float) -> str:
        """A difference between two values in words, to two digits."""


def _two_digits(number: float) -> str:
    return np.format_float_positional(number, 2, fractional=False, trim="-")


@dataclass(frozen=True)
class Number(Quantity):
    """A real number.

    Args:
        few_values: all that the column takes, if they are few.
        places: the decimals of its cells, or None if they are not known.
        most_places: those of its smallest cells, if they have more.
        unit: what follows a number in a cell.
    """

    few_values: Sequence[float] = ()
    places: int | None = None
    most_places: int | None = None
    unit: str = ""

    @property
    def values(self) -> np.ndarray:
        return np.array(self.few_values, float)

    def lattice(self, *, rounded: bool) -> Grid:
        if not rounded or self.places is None:
            return Continuum()
        if self.most_places is None:
            return Decimals(self.places)
        return SlidingDecimals(self.places, self.most_places)

    def grid(
        self, *, rounded: bool, error: float | None = None, limits: Sequence[float] = UNLIMITED
    ) -> Grid:
        grid = Steps.among(self.values) if self.few_values else self.lattice(rounded=rounded)
        return grid if grid.is_continuous else Within(grid, *limits)

    def describe_size(self, size: float) -> str:
        return _two_digits(size) + self.unit


@dataclass(frozen=True)
class Integer(Number):
    """A whole number. A few distinct ones are grades."""

    frequencies: Frequencies = field(default_factory=Frequencies)

    @property
    def is_discrete(self) -> bool:
        return bool(self.few_values)

    def lattice(self, *, rounded: bool) -> Grid:
        return Multiples(1.0)

    def grid(
        self, *, rounded: bool, error: float | None = None, limits: Sequence[float] = UNLIMITED
    ) -> Grid:
        return self.frequencies.grid(self.values, error) if self.few_values else Multiples(1.0)


@dataclass(frozen=True)
class Date(Quantity):
    """A moment in days since 1970 in UTC, a time of day, or a duration.

    Args:
        step: in days, what its cells are rounded to by the local clock, or `MONTH`.
        zone: that clock's, as `calendar.zone_name` gives it.
        cycles: some of "hour", "weekday" and "month". The model gets a cosine and a sine for each.
    """

    step: float = 1.0
    zone: str = ""
    cycles: Sequence[str] = ()

    encoding: ClassVar[str] = "days"
    unreadable: ClassVar[str] = "not a date"
    comparatives: ClassVar[tuple[str, str]] = ("later", "earlier")

    @property
    def encoding_rule(self) -> str:
        rule = "Days since 1970-01-01, in UTC if it has a zone; for a duration, its days."
        angles = {
            "hour": "2π times the share of the day that has passed",
            "weekday": "2π / 7 times the weekday, from 0 for Monday",
            "month": "2π / 12 times the month, from 1 for January",
        }
        place = f" in {self.zone}" if self.zone else ""
        return rule + "".join(
            f" Then the cosine and the sine of {angles[part]}{place}." for part in self.cycles
        )

    @property
    def width(self) -> int:
        return 1 + 2 * len(self.cycles)

    @property
    def resolution(self) -> float:
        # February is short, and so is the day on which a clock is put forward.
        return min(self.step, 1 / 24 if self.zone else 1)

    def column_names(self, name: str) -> list[str]:
        return [name, *(f"{wave} {part}({name})" for part in self.cycles for wave in ("cos", "sin"))]

    def lattice(self, *, rounded: bool) -> Grid:
        grid = calendar.MonthStarts() if self.step == MONTH else Multiples(self.step)
        return calendar.Local(grid, self.zone) if self.zone else grid

    def part(self, name: str, values: np.ndarray) -> np.ndarray:
        """One of `calendar.PARTS`, by the local clock."""
        return np.asarray(calendar.PARTS[name](calendar.to_local(values, self.zone)))

    def encode(self, values: np.ndarray) -> np.ndarray:
        local = calendar.to_local(values, self.zone)
        waves = [on_circle(calendar.degrees_of_cycle(local, part)) for part in self.cycles]
        # Otherwise the sines of noon and midnight would differ by a rounding error, and seem to vary.
        return np.column_stack([values, *(wave.round(9) for wave in waves)])

    def encode_tensor(self, values: Tensor) -> Tensor:
        local = calendar.to_local(values, self.zone)
        waves = [on_circle_tensor(calendar.degrees_of_cycle(local, part)) for part in self.cycles]
        return torch.cat([values, *waves], -1)

    def describe_size(self, size: float) -> str:
        if size >= 1:
            return f"{_two_digits(size)} days"
        return f"{_two_digits(_MINUTES_PER_DAY * size)} minutes"
