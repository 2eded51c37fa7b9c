"""The trees' features as small whole numbers, and a grown tree back in the terms of `BoostedTrees`."""

from typing import NamedTuple

import numpy as np

from conveyor.fitting.trees.out_of_fold import HeldOutCells, OutOfFold
from conveyor.kernels.trees import grow
from conveyor.kernels.trees.walk import FEATURE, FILLED, GAP_HIGH, GAP_LOW, LEAF, LEFT, SET


class Tree(NamedTuple):
    """`nodes` and `sides` are as `grow` left them. `table` and `targets` are (nodes, S)."""

    nodes: np.ndarray
    sides: np.ndarray
    table: np.ndarray
    targets: np.ndarray


class Flat(NamedTuple):
    """The arguments of `BoostedTrees` that describe its trees."""

    roots: np.ndarray
    nodes: np.ndarray
    thresholds: np.ndarray
    sets: np.ndarray
    table: np.ndarray
    targets: np.ndarray


def _cuts(values: np.ndarray, bins: int) -> np.ndarray:
    """Between the distinct values if they are few, and else near their quantiles."""
    values = np.sort(values[:: 1 + len(values) // 20_000]).astype(float)
    # A cut between values that only rounding tells apart would make a row's leaf depend on it.
    rises = np.flatnonzero(np.diff(values) > 1e-5 * np.abs(values[1:]) + 1e-7)
    if len(rises) >= bins:
        wanted = np.linspace(0, len(values), bins + 1)[1:-1]
        rises = rises[np.unique(rises.searchsorted(wanted).clip(max=len(rises) - 1))]
    return (values[rises] + values[rises + 1]) / 2


class Bins:
    """Features in three runs: the d coordinates filled, the first few with their gaps, and the categories.

    Args:
        numbers: how many of the coordinates are numbers. The others' gaps show in the codes.
        codes: (rows, C), as `Coding.codes` gives them.
        sizes: each category's number of levels.
    """

    def __init__(
        self, lessons: OutOfFold, numbers: int, codes: np.ndarray, sizes: list[int], bins: int
    ) -> None:
        filled, known, d = lessons.filled, lessons.known, lessons.filled.shape[1]
        self.coordinates, self.first_set = d, d + numbers
        self.cuts = [_cuts(filled[:, j], bins) for j in range(d)]
        self.cuts += [_cuts(filled[known[:, j], j], bins) for j in range(numbers)]
        self.sizes = np.array([len(own) + 2 for own in self.cuts] + [size + 1 for size in sizes])
        self.cells = np.empty((len(filled), len(self.sizes)), np.uint16)
        for f, cuts in enumerate(self.cuts):
            self.cells[:, f] = (1 + cuts.searchsorted(filled[:, f % d])) * (
                known[:, f - d] if f >= d else 1
            )
        gates = [lesson.span.start for lesson in lessons.each if lesson.span.start >= numbers]
        self.cells[:, self.first_set :] = codes.astype(np.uint16)[lessons.sources] * known[:, gates]

    def of(self, lesson: HeldOutCells) -> np.ndarray:
        return self.cells[lesson.copies]

    def flattened(self, trees: list[Tree]) -> Flat:
        counts = np.array([len(tree.nodes) for tree in trees])
        roots, grown = counts.cumsum() - counts, np.concatenate([tree.nodes for tree in trees])
        is_leaf, feature, d = grown[:, grow.LEFT] == 0, grown[:, grow.FEATURE], self.coordinates
        is_set = ~is_leaf & (feature >= self.first_set)
        is_cut = ~is_leaf & ~is_set
        form = np.where(feature < d, FILLED, np.where(grown[:, grow.GAP_RIGHT], GAP_HIGH, GAP_LOW))
        nodes = np.empty((len(grown), 4), np.int32)
        nodes[:, FEATURE] = np.select(
            [is_cut, is_set], [form * d + feature % d, 3 * d + feature - self.first_set]
        )
        nodes[:, LEFT] = np.where(
            is_leaf, np.arange(len(grown)), grown[:, grow.LEFT] + roots.repeat(counts)
        )
        nodes[:, LEAF] = (is_leaf.cumsum() - 1) * is_leaf
        # The outermost cuts part the gaps from all the known cells.
        edges = np.concatenate([np.r_[-1e30, cuts, 1e30] for cuts in self.cuts])
        starts, thresholds = self.sizes.cumsum() - self.sizes, np.full(len(grown), np.inf)
        thresholds[is_cut] = edges[starts[feature[is_cut]] + grown[is_cut, grow.BIN]]
        lengths = (self.sizes[feature[is_set]] + 7) // 8
        nodes[:, SET], nodes[is_set, SET] = -1, lengths.cumsum() - lengths
        sides = np.concatenate([tree.sides for tree in trees])[is_set]
        sets = np.r_[sides[np.arange(sides.shape[1]) < lengths[:, None]], 0].astype(np.uint8)
        table, targets = (
            np.concatenate(own)[is_leaf] for own in zip(*(tree[2:] for tree in trees), strict=True)
        )
        return Flat(
            roots.astype(np.int32), nodes, thresholds, sets, table.astype(float), targets.astype(np.int32)
        )
