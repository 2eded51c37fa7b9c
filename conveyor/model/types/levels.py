"""The types whose values are the indices of levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from conveyor.model.types.base import UNLIMITED, ColumnType
from conveyor.model.types.grades import Frequencies
from conveyor.model.types.grids import Grid, Multiples, Steps, constant


@dataclass(frozen=True)
class Levels(ColumnType):
    """A column of a few labels, which the model reads as their index."""

    levels: Sequence[Any]

    encoding: ClassVar[str] = "index"
    unreadable: ClassVar[str] = "a level that the model has not seen"

    @property
    def encoding_rule(self) -> str:
        return "The level's place in `levels`, from 0. Round a fill to the nearest."

    @property
    def values(self) -> np.ndarray:
        return np.arange(len(self.levels), dtype=float)

    @property
    def is_discrete(self) -> bool:
        return True

    def lattice(self, *, rounded: bool) -> Grid:
        return Multiples(1.0)

    def grid(
        self, *, rounded: bool, error: float | None = None, limits: Sequence[float] = UNLIMITED
    ) -> Grid:
        return Steps.among(self.values)


@dataclass(frozen=True)
class Boolean(Levels):
    """False and true, in any words."""


@dataclass(frozen=True)
class Ordered(Levels):
    """Levels from low to high."""

    frequencies: Frequencies

    def grid(
        self, *, rounded: bool, error: float | None = None, limits: Sequence[float] = UNLIMITED
    ) -> Grid:
        return self.frequencies.grid(self.values, error)


@dataclass(frozen=True)
class Category(Levels):
    """Levels without an order. With more than two, it is a `OneHot`."""

    has_order: ClassVar[bool] = False

    def interval(
        self, ends: Sequence[np.ndarray], of_numbers: np.ndarray, fills: np.ndarray, grid: Grid
    ) -> Sequence[np.ndarray]:
        """The fill at both ends."""
        return fills, fills


@dataclass(frozen=True)
class OneHot(Category):
    """A category with one of the model's columns for each level. A fill is the likeliest."""

    encoding: ClassVar[str] = "one-hot"

    @property
    def encoding_rule(self) -> str:
        return "1 for the level and 0 for the others. A fill gives their chances: take the greatest."

    @property
    def width(self) -> int:
        return len(self.levels)

    def column_names(self, name: str) -> list[str]:
        return [f"{name}={level}" for level in self.levels]

    def encode(self, values: np.ndarray) -> np.ndarray:
        is_gap = np.isnan(values)
        numbers = np.zeros((len(values), self.width))
        numbers[np.arange(len(values)), np.where(is_gap, 0, values).astype(np.intp)] = 1
        numbers[is_gap] = np.nan
        return numbers

    def encode_number(self, value: float) -> list[float]:
        if math.isnan(value):
            return [math.nan] * self.width
        numbers = [0.0] * self.width
        numbers[int(value)] = 1.0
        return numbers

    def encode_tensor(self, values: Tensor) -> Tensor:
        indicators = (values == constant(self.values.tolist(), values)).to(values.dtype)
        return torch.where(values.isnan(), values, indicators)

    def decode(self, numbers: np.ndarray, grid: Grid) -> np.ndarray:
        return numbers.argmax(1).astype(float)

    def decode_number(self, numbers: list[float], grid: Grid) -> float:
        return numbers.index(max(numbers))

    def decode_tensor(self, numbers: Tensor, grid: Grid) -> Tensor:
        return numbers.argmax(-1, keepdim=True).to(numbers.dtype)
