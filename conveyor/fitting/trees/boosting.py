"""Gradient boosting with early stopping, and a random forest, for one variable."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from conveyor.fitting.trees.grower import Grower, Tree
from conveyor.fitting.trees.losses import Loss, SquaredError

# Boosting's gain must be this many of its standard errors.
_MIN_SIGNIFICANCE = 0.5
# Gathering a variable's inputs costs about as much as growing this number of trees.
_TREES_PER_VARIABLE = 8
# A fill is nearly exact if its usual error is below this share of its column's interquartile range. Trees
# may then at most double that error, however much they gain in a few hard cells.
_PRECISE_SHARE = 0.02
_USUAL_QUANTILE = 0.75


class BoostingResult(NamedTuple):
    """Each bag's trees, and the sum of the squared errors that the bags leave on their held-out cells."""

    bags: list[list[Tree]]
    squared_error: float


def boost(grower: Grower, losses: Sequence[Loss], max_usual_loss: float = math.inf) -> BoostingResult:
    """A sequence of trees for each bag's loss. All have one length, which is zero if trees do not help."""
    params = grower.params
    held_out = list(zip(losses, grower.held_out_cells, strict=True))

    def held_out_losses() -> np.ndarray:
        return np.concatenate([loss.losses(cells) for loss, cells in held_out])

    def held_out_squared_error() -> float:
        return sum(float(loss.squared_errors(cells).sum()) for loss, cells in held_out)

    initial_losses = held_out_losses()
    no_trees = BoostingResult([[] for _ in losses], held_out_squared_error())
    rounds: list[list[Tree]] = []
    best_length = 0
    best_objective = float(initial_losses.sum())
    best_losses = initial_losses
    best_squared_error = no_trees.squared_error
    # A variable that has shown no gain at all gets half the patience.
    patience = params.patience // 2
    while len(rounds) < min(params.max_trees, best_length + patience):
        rounds.append([*map(grower.add_tree, losses, grower.training_masks)])
        current_losses = held_out_losses()
        # Once most of the loss is gone, a tree is charged in proportion to what is left.
        n_trees = len(rounds) * len(losses) + _TREES_PER_VARIABLE
        penalty = params.min_gain_per_tree * n_trees * min(initial_losses.sum(), 4 * current_losses.sum())
        objective = current_losses.sum() + penalty
        if objective < best_objective:
            best_length = len(rounds)
            best_objective = objective
            best_losses = current_losses
            best_squared_error = held_out_squared_error()
            patience = params.patience

    gains = initial_losses - best_losses
    if best_length == 0 or gains.mean() < _MIN_SIGNIFICANCE * gains.std() / len(gains) ** 0.5:
        return no_trees
    if _usual(best_losses) > max_usual_loss:
        return no_trees
    return BoostingResult(
        [list(bag) for bag in zip(*rounds[:best_length], strict=True)], best_squared_error
    )


def tolerated_loss(fills: np.ndarray, truth: np.ndarray) -> float:
    """The greatest usual squared error that trees may leave in a number's cells."""
    usual_loss = _usual((truth - fills) ** 2)
    low, high = np.quantile(truth, [0.25, 0.75])
    return 4 * usual_loss if usual_loss < (_PRECISE_SHARE * (high - low)) ** 2 else math.inf


def _usual(losses: np.ndarray) -> float:
    return float(np.quantile(losses, _USUAL_QUANTILE))


class Forest(NamedTuple):
    """A random forest whose mean replaces a share of the conveyors' fill.

    Attributes:
        fills: for each bag, the fills (cells,) after that.
    """

    bags: list[list[Tree]]
    mixing_weight: float
    fills: list[np.ndarray]

    @classmethod
    def empty(cls, fills: np.ndarray, n_bags: int) -> "Forest":
        return cls([[] for _ in range(n_bags)], 0, [fills] * n_bags)


def fit_random_forest(grower: Grower, fills: np.ndarray, truth: np.ndarray, output: int) -> Forest:
    """The forest for a number, or an empty one if it does not help.

    Boosting only adds to the conveyors' fills. Where few rows make those erratic, replacing a part pays.
    """
    params = grower.params
    n_bags = len(grower.training_masks)
    if not grower.has_enough_data:
        return Forest.empty(fills, n_bags)
    bags = []
    differences = []
    for is_training in grower.training_masks:
        losses = [SquaredError(truth, output, params) for _ in range(params.max_trees)]
        bags.append([grower.add_tree(loss, is_training) for loss in losses])
        predictions = truth - np.mean([loss.residuals for loss in losses], 0)
        differences.append(predictions - fills)

    # The weight is the slope of the held-out residuals on the forest's differences from the fills.
    difference = grower.on_held_out(differences)
    residual = grower.on_held_out([truth - fills] * n_bags)
    sum_of_squares = difference @ difference + 1e-30
    weight = difference @ residual / sum_of_squares
    standard_error = np.linalg.norm(difference * (residual - weight * difference)) / sum_of_squares
    gain = weight * (difference @ residual)
    min_gain = params.min_gain_per_tree * params.max_trees * n_bags * (residual @ residual)
    if weight < standard_error or gain <= min_gain:
        return Forest.empty(fills, n_bags)

    weight = min(float(weight), 1)
    if _usual((residual - weight * difference) ** 2) > tolerated_loss(fills, truth):
        return Forest.empty(fills, n_bags)

    def scaled(tree: Tree) -> Tree:
        return tree._replace(
            leaves=tree.leaves._replace(values=tree.leaves.values * weight / params.max_trees)
        )

    return Forest([[*map(scaled, bag)] for bag in bags], weight, [fills + weight * d for d in differences])
