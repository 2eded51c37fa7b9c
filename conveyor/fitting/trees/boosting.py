"""The greedy loop for one variable's trees, which stops when hidden cells show no more gain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from conveyor.fitting.trees.binning import Bins, Tree
from conveyor.fitting.trees.losses import Loss, SquaredError
from conveyor.kernels.trees.grow import OUTPUTS, grow

# A gain must be so many of its standard errors.
_SIGNIFICANCE = 0.5
# A tree's share of the features is taken of at most so many.
_MANY_FEATURES = 120


@dataclass(frozen=True)
class TreeParams:
    """
    Args:
        leaves, depth, least: the most leaves and levels of a tree, and the fewest cells in a leaf.
        rate: the share of a leaf's best correction that it makes.
        ridge: in cells, what a leaf's correction is shrunk by.
        features, cells: the shares of each that a tree sees.
        rounds, patience: the most trees, and how many may follow the best.
        price: the share of the loss that each tree must save, to be worth its time and its room.
    """

    leaves: int
    depth: int
    least: int
    rate: float
    ridge: float
    features: float
    cells: float
    rounds: int
    patience: int
    price: float


class Grower:
    """Grows one variable's trees, in room that it keeps.

    Args:
        cells: (cells, F), in bins.
        held_out: for each bag of trees, a mask of the cells that it does not learn from.
        barred: features that no split may use.
    """

    def __init__(
        self,
        cells: np.ndarray,
        bins: Bins,
        held_out: Sequence[np.ndarray],
        regime: TreeParams,
        rng: np.random.Generator,
        barred: Sequence[int] = (),
    ) -> None:
        self.cells, self.bins, self.regime, self.rng = cells, bins, regime, rng
        self.training, self.checks = [~own for own in held_out], [np.flatnonzero(own) for own in held_out]
        varied = np.flatnonzero(cells.min(0, initial=2**16 - 1) < cells.max(0, initial=0))
        self.useful = np.setdiff1d(varied, barred).astype(np.uint32)
        self.room = np.empty((regime.leaves, 8 * int(bins.sizes[self.useful].sum())), np.float32)
        self.sides = np.zeros((2 * regime.leaves, bins.sizes.max()), bool)
        self.widest_set = int(bins.sizes[bins.first_set :].max(initial=0))
        self.stats = np.zeros((len(cells), 1 + OUTPUTS), np.float32)
        self.reached = np.empty(len(cells), np.intp)

    @property
    def is_able(self) -> bool:
        return bool(
            len(self.useful) and sum(map(len, self.checks)) >= 10 and all(map(np.any, self.training))
        )

    def add_tree(self, loss: Loss, training: np.ndarray) -> Tree:
        regime, rng, stats = self.regime, self.rng, self.stats
        luck = rng.random(len(self.useful))
        features = self.useful[
            luck <= max(regime.features * min(1, _MANY_FEATURES / len(luck)), luck.min())
        ]
        starts = np.zeros(len(features) + 1, np.uint32)
        self.bins.sizes[features].cumsum(out=starts[1:])
        stats[:, 0] = training & (rng.random(len(training), np.float32) < regime.cells)
        loss.residuals(stats[:, 1:], rng)
        noise = float(np.einsum("ij,ij->j", stats[:2000], stats[:2000])[1:].max()) / len(stats[:2000])
        nodes = np.zeros((2 * regime.leaves - 1, 7), np.int32)
        count = grow(
            self.cells, features, starts, self.bins.first_set, stats, np.float32(regime.least),
            np.float32(max(regime.ridge, 1)), noise, regime.depth,
            self.room, nodes, self.sides, self.reached,
        )  # fmt: skip
        sides = np.packbits(self.sides[:count, : self.widest_set], 1, "little")
        return Tree(nodes[:count], sides, *loss.step(self.reached, count, training))

    def held_out(self, each: Sequence[np.ndarray]) -> np.ndarray:
        """Of each bag's figures for all cells, those for the cells that it has not seen."""
        return np.concatenate([own[cells] for own, cells in zip(each, self.checks, strict=True)])


class Boosted(NamedTuple):
    """Each bag's trees, and the sum of the squared errors that they leave on their held-out cells."""

    bags: list[list[Tree]]
    squares: float


def boost(grower: Grower, losses: Sequence[Loss]) -> Boosted:
    """One stack of trees for each bag's loss, all of one length, which is zero if trees do not help."""
    regime, bags = grower.regime, list(zip(losses, grower.checks, strict=True))

    def each_loss() -> np.ndarray:
        return np.concatenate([loss.losses(own) for loss, own in bags])

    def squares() -> float:
        return sum(float(loss.squares(own).sum()) for loss, own in bags)

    before, nothing, trees = each_loss(), Boosted([[] for _ in bags], squares()), list[list[Tree]]()
    best, length, best_losses, squares_after = float(before.sum()), 0, before, nothing.squares
    # A column that has shown no gain at all gets less patience.
    while len(trees) < min(regime.rounds, length + (regime.patience if length else regime.patience // 2)):
        trees.append([*map(grower.add_tree, losses, grower.training)])
        now = each_loss()
        if (priced := now.sum() + regime.price * len(trees) * min(before.sum(), 4 * now.sum())) < best:
            best, length, best_losses, squares_after = priced, len(trees), now, squares()
    gains = before - best_losses
    if length == 0 or gains.mean() < _SIGNIFICANCE * gains.std() / len(gains) ** 0.5:
        return nothing
    return Boosted([list(own) for own in zip(*trees[:length], strict=True)], squares_after)


class Forest(NamedTuple):
    """Trees whose mean takes the place of a share of the curves' fill, and each bag's fills then."""

    bags: list[list[Tree]]
    share: float
    fills: list[np.ndarray]


def fit_random_forest(grower: Grower, fills: np.ndarray, truth: np.ndarray, score: int) -> Forest:
    """Boosting only adds to the curves. Where few rows make them erratic, it pays to replace a part."""
    regime, nothing = grower.regime, Forest([[] for _ in grower.checks], 0, [fills for _ in grower.checks])
    if not (regime.rounds and grower.is_able):
        return nothing
    bags, changes = [], []
    for training in grower.training:
        losses = [SquaredError(truth, score, regime.rate, regime.ridge) for _ in range(regime.rounds)]
        bags.append([grower.add_tree(loss, training) for loss in losses])
        changes.append(truth - np.mean([loss.left for loss in losses], 0) - fills)
    change, miss = grower.held_out(changes), grower.held_out([truth - fills] * len(bags))
    share = change @ miss / (change @ change + 1e-30)
    doubt = np.linalg.norm(change * (miss - share * change)) / (change @ change + 1e-30)
    if share < doubt or share * (change @ miss) <= regime.price * regime.rounds * (miss @ miss):
        return nothing
    share = min(float(share), 1)
    bags = [[tree._replace(table=tree.table * share / regime.rounds) for tree in own] for own in bags]
    return Forest(bags, share, [fills + share * own for own in changes])
