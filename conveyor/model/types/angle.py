"""Angles in degrees, which a model reads as points on a circle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from conveyor.model.types.base import UNLIMITED, ColumnType
from conveyor.model.types.grids import Continuum, Decimals, Grid, constant


def on_circle(degrees: np.ndarray) -> np.ndarray:
    """The cosines and the sines (rows, 2) of angles (rows,)."""
    radians = np.radians(degrees)
    return np.column_stack([np.cos(radians), np.sin(radians)])


def on_circle_tensor(degrees: Tensor) -> Tensor:
    """`on_circle` from (..., 1) to (..., 2). ONNX Runtime has no cosine in float64."""
    return ((degrees + constant([90.0, 0.0], degrees)) * constant([math.pi / 180], degrees)).sin()


@dataclass(frozen=True)
class Turn(Grid):
    """The angles on a grid that lie within one turn from an origin."""

    grid: Grid
    origin: float

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        degrees = self.grid.nearest((numbers - self.origin) % 360 + self.origin)
        return np.where(degrees == self.origin + 360, self.origin, degrees)

    def nearest_tensor(self, numbers: Tensor) -> Tensor:
        degrees = self.grid.nearest_tensor(numbers)
        return degrees - 360 * ((degrees - self.origin) / 360).floor()


@dataclass(frozen=True)
class Angle(ColumnType):
    """A direction, such as the wind's.

    Args:
        places: the decimals of its cells.
        origin: its least value: 0, -180, or 1 where north is written as 360.
    """

    places: int | None
    origin: float

    encoding: ClassVar[str] = "angle"
    has_order: ClassVar[bool] = False

    @property
    def encoding_rule(self) -> str:
        return "The cosine and the sine of the angle."

    @property
    def width(self) -> int:
        return 2

    def column_names(self, name: str) -> list[str]:
        return [f"cos {name}", f"sin {name}"]

    def lattice(self, *, rounded: bool) -> Grid:
        return Decimals(self.places or 0) if rounded or self.places == 0 else Continuum()

    def grid(
        self, *, rounded: bool, error: float | None = None, limits: Sequence[float] = UNLIMITED
    ) -> Grid:
        return Turn(self.lattice(rounded=rounded), self.origin)

    def encode(self, values: np.ndarray) -> np.ndarray:
        return on_circle(values)

    def encode_tensor(self, values: Tensor) -> Tensor:
        return on_circle_tensor(values)

    def decode(self, numbers: np.ndarray, grid: Grid) -> np.ndarray:
        return grid.nearest(np.degrees(np.arctan2(numbers[:, 1], numbers[:, 0], dtype=float)))

    def decode_number(self, numbers: list[float], grid: Grid) -> float:
        return float(self.decode(np.array([numbers]), grid)[0])

    def decode_tensor(self, numbers: Tensor, grid: Grid) -> Tensor:
        # ONNX Runtime has the arc tangent only in float32.
        radians = torch.atan2(numbers[..., 1:].float(), numbers[..., :1].float())
        return grid.nearest_tensor(radians.to(numbers.dtype).rad2deg())

    def interval(
        self, ends: Sequence[np.ndarray], of_numbers: np.ndarray, fills: np.ndarray, grid: Grid
    ) -> Sequence[np.ndarray]:
        """Arcs about the fills, which run clockwise from their first ends to their second.

        The intervals of the cosine and the sine span a box. An arc's chord is as long as its diagonal, and
        the largest box stands for the whole circle.
        """
        sides = of_numbers[1] - of_numbers[0]
        half_diagonal = np.hypot(*sides.T) / 2
        half_arc = np.degrees(2 * np.arcsin((half_diagonal / 2).clip(max=1)))
        # Past a half circle the chord no longer grows, but the box's shorter side does.
        half_arc += 90 * (sides.min(1) - 1).clip(0)
        return [grid.nearest(fills + sign * half_arc.clip(max=179)) for sign in (-1, 1)]

    def error(self, fills: np.ndarray, truth: np.ndarray) -> np.ndarray:
        """The signed difference in degrees, the shorter way round."""
        return (fills - truth + 180) % 360 - 180

    def covers(self, low: np.ndarray, high: np.ndarray, truth: np.ndarray) -> np.ndarray:
        return (truth - low) % 360 <= (high - low) % 360

    def average(self, values: np.ndarray) -> float:
        return float(np.angle(np.exp(1j * np.radians(values)).mean(), deg=True))
