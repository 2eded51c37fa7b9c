"""A whole calculator as the kernels take it."""

import numpy as np

from conveyor.kernels import scaling
from conveyor.nn.preprocessing.columns import FARTHEST, Columns
from conveyor.nn.runtime.dispatch import Packed
from conveyor.nn.runtime.prepack_cache import array
from conveyor.nn.trees.prepacked import PrepackedTrees


class PackedBlend:
    """The twin of `Blend`, with `weights` (conveyors, n)."""

    def __init__(self, conveyors: list[Packed], weights: np.ndarray) -> None:
        self.conveyors, self.weights = conveyors, weights
        self.dtype, self.width = conveyors[0].dtype, conveyors[0].width
        self.cost = sum(conveyor.cost for conveyor in conveyors)

    def points(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        if len(self.conveyors) == 1:
            return self.conveyors[0].points(values, known)
        total = np.zeros_like(values)
        for conveyor, weights in zip(self.conveyors, self.weights, strict=True):
            scaling.add_weighted(total, conveyor.points(values, known), weights)
        return total


class PackedStages:
    """The twin of `Stages.fills`, for a table that needs no coding."""

    def __init__(self, blend: Packed, trees: PrepackedTrees) -> None:
        self.blend, self.trees = blend, trees
        self.dtype, self.width, self.cost = blend.dtype, blend.width, blend.cost + trees.cost

    def points(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        points = self.blend.points(values, known)
        return points + self.trees.corrections(
            values, known, points, np.empty((len(values), 0), values.dtype)
        )


class PackedCalculator:
    """The twin of `Calculator.forward`: standardise, run what is inside, restore."""

    def __init__(self, columns: Columns, inside: Packed) -> None:
        self.table = np.stack([array(own) for own in (columns.centre, columns.scale, *columns.clip_range)])
        self.active = array(columns.active).astype(np.uint32)
        self.inside, self.cost = inside, inside.cost + 4 * len(columns.centre)

    def fill(self, x: np.ndarray, filled: np.ndarray) -> bool:
        values, known = np.empty((2, len(x), len(self.active)), self.table.dtype)
        if not scaling.standardise(x, self.table, self.active, FARTHEST, values, known):
            return False
        scaling.restore(x, self.table, self.active, self.inside.points(values, known), filled)
        return True
