"""The hyperparameters of the trees, by the kind of variable and the number of its cells."""

import math
from dataclasses import dataclass, replace

from conveyor.fitting.columns.decoder import MAX_DUMMY_LEVELS

MANY_CELLS = 10_000
"""A variable with more known cells gets larger trees and finer bins, and no random forest."""


@dataclass(frozen=True)
class TreeParams:
    """How one variable's trees are grown. The names are those of scikit-learn's boosting.

    Args:
        max_features, subsample: the shares of the features and of the cells that a tree sees.
        max_trees, patience: the most trees, and how many may follow the best.
        min_gain_per_tree: the share of the loss that each tree must save, to be worth its time and its
            room.
    """

    max_leaves: int
    max_depth: int
    min_samples_leaf: int
    learning_rate: float
    l2_regularization: float
    max_features: float
    subsample: float
    max_trees: int
    patience: int
    min_gain_per_tree: float


def boosting_params(n_cells: int, size_factor: float) -> TreeParams:
    """Those of gradient boosting, for a number."""
    params = TreeParams(
        max_leaves=12,
        max_depth=6,
        min_samples_leaf=5,
        learning_rate=0.15,
        l2_regularization=5,
        max_features=0.5,
        subsample=0.8,
        max_trees=int(300 * size_factor),
        patience=8,
        min_gain_per_tree=7e-5 / size_factor,
    )
    if n_cells <= MANY_CELLS:
        return params
    return replace(
        params,
        max_leaves=63,
        max_depth=12,
        min_samples_leaf=20,
        subsample=1,
        patience=12,
        min_gain_per_tree=1e-4 / size_factor,
    )


def forest_params(size_factor: float, n_bags: int) -> TreeParams:
    """Those of each bag of a random forest, for a number."""
    return TreeParams(
        max_leaves=32,
        max_depth=10,
        min_samples_leaf=2,
        learning_rate=1,
        l2_regularization=0.1,
        max_features=0.4,
        subsample=0.6,
        max_trees=math.ceil(30 * size_factor / n_bags),
        patience=0,
        min_gain_per_tree=2e-4 / size_factor,
    )


def category_params(n_cells: int, size_factor: float, n_levels: int) -> TreeParams:
    """Those of gradient boosting, for a category."""
    params = boosting_params(n_cells, size_factor)
    if n_cells > MANY_CELLS:
        return replace(params, min_samples_leaf=10, learning_rate=0.3, l2_regularization=0.5)
    params = replace(params, min_gain_per_tree=0.4 * params.min_gain_per_tree)
    if n_levels <= MAX_DUMMY_LEVELS:
        return replace(params, max_leaves=8, learning_rate=0.25, l2_regularization=1, max_features=0.7)
    # With many levels each has few rows, so the leaves are small and the learning rate is high.
    return replace(
        params, max_leaves=24, max_depth=10, min_samples_leaf=1, learning_rate=0.4, l2_regularization=0.3
    )
