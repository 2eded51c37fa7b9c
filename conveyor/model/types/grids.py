"""Grids: the values that a column's cells may have, and rounding to them.

A grid rounds arrays, for tables; single numbers, for records; and tensors, for layers and exported graphs.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

# A limit that misses a valid value by this share of a step is off only by floating-point error.
_STEP_TOLERANCE = 1e-3
# Beyond this, a float64 no longer holds a power of ten exactly.
_MAX_EXACT_PLACES = 22
SIGNIFICANT_DIGITS = 6
"""The most digits of a number that is rounded for a file, counted from its column's spread."""


def constant(numbers: Sequence[float], like: Tensor) -> Tensor:
    """Numbers as a tensor beside `like`. As Python numbers, they would be exported in float32."""
    tensor = torch.tensor(numbers, dtype=like.dtype, device="cpu")
    return tensor.to(like.device, non_blocking=True)


def midpoints(values: np.ndarray) -> np.ndarray:
    return values[:-1] / 2 + values[1:] / 2


class Grid(ABC):
    """A set of valid values."""

    @property
    def spacing(self) -> float:
        """The usual distance between neighbouring values, or zero if there is none."""
        return 0.0

    @property
    def is_continuous(self) -> bool:
        """Whether rounding changes no number."""
        return False

    @abstractmethod
    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        """The valid values for float64 numbers."""

    @abstractmethod
    def nearest_tensor(self, numbers: Tensor) -> Tensor:
        """`nearest`, in operations that ONNX has."""

    def nearest_number(self, number: float) -> float:
        """`nearest` for one number, which the common grids do without arrays."""
        return float(self.nearest(np.array([number]))[0])

    def inwards(self, limits: np.ndarray, direction: int, tolerance: float = _STEP_TOLERANCE) -> np.ndarray:
        """The first valid values from some limits on, upwards for the direction 1 and downwards for -1.

        Args:
            tolerance: the share of the spacing by which a value may lie outside its limit.
        """
        if not self.spacing:
            return limits
        values = limits.astype(float)
        is_finite = np.isfinite(values)
        finite = values[is_finite]
        nearest = self.nearest(finite)
        is_outside = direction * (finite - nearest) > tolerance * self.spacing
        nearest[is_outside] = self.nearest(nearest[is_outside] + direction * self.spacing)
        values[is_finite] = nearest
        return values


@dataclass(frozen=True)
class Continuum(Grid):
    """All numbers."""

    @property
    def is_continuous(self) -> bool:
        return True

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        return numbers

    def nearest_tensor(self, numbers: Tensor) -> Tensor:
        return numbers

    def nearest_number(self, number: float) -> float:
        return number


@dataclass(frozen=True)
class Multiples(Grid):
    """The whole multiples of a step."""

    step: float

    @property
    def spacing(self) -> float:
        return self.step

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        # Adding zero turns -0.0 into 0.0.
        return (numbers / self.step).round() * self.step + 0.0

    def nearest_tensor(self, numbers: Tensor) -> Tensor:
        step = constant([self.step], numbers)
        return (numbers / step).round() * step

    def nearest_number(self, number: float) -> float:
        return round(number / self.step) * self.step


@dataclass(frozen=True)
class Decimals(Grid):
    """The numbers with `places` decimals, rounded as by Python's `round`."""

    places: int

    @property
    def spacing(self) -> float:
        return 10.0**-self.places

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        factor = 10.0 ** min(self.places, _MAX_EXACT_PLACES)
        scaled = numbers * factor
        result = scaled.round() / factor
        # NumPy differs from Python only near a tie, and beyond exact integers.
        is_doubtful = (np.abs(scaled) >= 1e12) | (np.abs(scaled - scaled.round()) > 0.499)
        is_doubtful |= self.places > _MAX_EXACT_PLACES
        result[is_doubtful] = [round(number, self.places) for number in numbers[is_doubtful].tolist()]
        return result + 0.0

    def nearest_tensor(self, numbers: Tensor) -> Tensor:
        factor = constant([10.0**self.places], numbers)
        return (numbers * factor).round() / factor

    def nearest_number(self, number: float) -> float:
        return round(number, self.places) + 0.0


@dataclass(frozen=True)
class SlidingDecimals(Grid):
    """Numbers with `fewest` decimals, and with up to `most` where they would keep too few digits.

    It suits a column that holds both shares and billions.
    """

    fewest: int
    most: int

    @property
    def spacing(self) -> float:
        return 10.0**-self.most

    def _finer_grids(self) -> list[tuple[float, Decimals]]:
        """Each finer grid in turn, after the magnitude below which it applies."""
        finer = range(self.fewest + 1, self.most + 1)
        return [(10.0 ** (SIGNIFICANT_DIGITS - places), Decimals(places)) for places in finer]

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        values = Decimals(self.fewest).nearest(numbers)
        for magnitude, grid in self._finer_grids():
            is_small = np.abs(numbers) < magnitude
            values[is_small] = grid.nearest(numbers[is_small])
        return values

    def nearest_tensor(self, numbers: Tensor) -> Tensor:
        values = Decimals(self.fewest).nearest_tensor(numbers)
        for magnitude, grid in self._finer_grids():
            values = torch.where(numbers.abs() < magnitude, grid.nearest_tensor(numbers), values)
        return values

    def inwards(self, limits: np.ndarray, direction: int, tolerance: float = _STEP_TOLERANCE) -> np.ndarray:
        values = Decimals(self.fewest).inwards(
            limits, direction, tolerance * self.spacing * 10**self.fewest
        )
        for magnitude, grid in self._finer_grids():
            is_small = np.abs(limits) < magnitude
            share = tolerance * self.spacing / grid.spacing
            values[is_small] = grid.inwards(limits[is_small], direction, share)
        return values


@dataclass(frozen=True, eq=False)
class Steps(Grid):
    """A step function: a number gets the value that follows all the thresholds below it.

    Args:
        thresholds, values: (k,) in rising order, and (k + 1,).
    """

    thresholds: np.ndarray
    values: np.ndarray

    @classmethod
    def among(cls, values: np.ndarray) -> "Steps":
        """The grid that rounds to the nearest of some rising values."""
        return cls(midpoints(values), values)

    @cached_property
    def _as_lists(self) -> tuple[list[float], list[float]]:
        return self.thresholds.tolist(), self.values.tolist()

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        return self.values[self.thresholds.searchsorted(numbers)]

    def nearest_tensor(self, numbers: Tensor) -> Tensor:
        thresholds, values = self._as_lists
        # The last threshold keeps the tensor from being empty.
        n_below = (numbers[..., None] > constant([*thresholds, torch.inf], numbers)).sum(-1)
        return constant(values, numbers)[n_below]

    def nearest_number(self, number: float) -> float:
        thresholds, values = self._as_lists
        return values[bisect_left(thresholds, number)]


@dataclass(frozen=True)
class Within(Grid):
    """Another grid, whose rounding takes no number across a limit. One that was beyond it stays there."""

    grid: Grid
    low: float
    high: float

    @property
    def spacing(self) -> float:
        return self.grid.spacing

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        low = np.where(numbers < self.low, -np.inf, self.low)
        high = np.where(numbers > self.high, np.inf, self.high)
        return self.grid.nearest(numbers).clip(low, high)

    def nearest_tensor(self, numbers: Tensor) -> Tensor:
        values = self.grid.nearest_tensor(numbers)
        low, high = constant([self.low, self.high], numbers)
        values = torch.where(numbers < low, values, values.maximum(low))
        return torch.where(numbers > high, values, values.minimum(high))

    def nearest_number(self, number: float) -> float:
        value = self.grid.nearest_number(number)
        if value < self.low <= number:
            return self.low
        return self.high if number <= self.high < value else value
