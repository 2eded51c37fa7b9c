"""Grown trees as one `BoostedTrees` module: flat arrays of nodes, with thresholds in the place of bins."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from conveyor.fitting.trees.binning import Bins
from conveyor.fitting.trees.grower import Tree
from conveyor.kernels.trees import grow
from conveyor.kernels.trees.walk import FILLED, GAP_HIGH, GAP_LOW
from conveyor.model.trees.boosted import FEATURE, LEAF, LEFT, SET, BoostedTrees

# As a threshold, this parts the gaps from all the known cells.
_BEYOND_ALL_VALUES = 1e30


class VariableTrees(NamedTuple):
    """One variable's trees by bag, with what `BoostedTrees` keeps of them.

    Attributes:
        feature: the variable's first feature.
        outputs: its outputs among the model's.
    """

    feature: int
    outputs: slice
    bags: list[list[Tree]]
    error_ratio: float
    mixing_weight: float = 0


def to_module(
    variables: Sequence[VariableTrees], bags: Sequence[int], bins: Bins, n_outputs: int
) -> BoostedTrees:
    """The module that gives the mean of these bags, for all these variables."""
    trees = [tree for variable in variables for k in bags for tree in variable.bags[k]]
    target_features = [variable.feature for variable in variables for k in bags for _ in variable.bags[k]]
    error_ratio = np.ones(n_outputs)
    mixing_weights = np.zeros(bins.first_categorical - bins.n_filled)
    for variable in variables:
        error_ratio[variable.outputs] = variable.error_ratio
        mixing_weights[variable.outputs] = variable.mixing_weight

    sizes = np.array([len(tree.nodes) for tree in trees])
    roots = sizes.cumsum() - sizes
    grown = np.concatenate([tree.nodes for tree in trees])
    is_leaf = grown[:, grow.LEFT] == 0
    splits_levels = ~is_leaf & (grown[:, grow.FEATURE] >= bins.first_categorical)
    splits_numbers = ~is_leaf & ~splits_levels

    nodes = np.zeros((len(grown), 4), np.int32)
    nodes[~is_leaf, FEATURE] = _input_indices(grown[~is_leaf], bins)
    nodes[:, LEFT] = np.where(is_leaf, np.arange(len(grown)), grown[:, grow.LEFT] + roots.repeat(sizes))
    nodes[is_leaf, LEAF] = np.arange(is_leaf.sum())
    level_bits = np.concatenate([tree.level_bits for tree in trees])[splits_levels]
    set_starts, sets = _pack_sets(level_bits, bins.sizes[grown[splits_levels, grow.FEATURE]])
    nodes[:, SET] = -1
    nodes[splits_levels, SET] = set_starts
    thresholds = np.full(len(grown), np.inf)
    thresholds[splits_numbers] = _thresholds(grown[splits_numbers], bins)

    leaf_values = np.concatenate([tree.leaves.values for tree in trees])[is_leaf].astype(float)
    leaf_outputs = np.concatenate([tree.leaves.outputs for tree in trees])[is_leaf].astype(np.int32)
    return BoostedTrees(
        roots=torch.from_numpy(roots.astype(np.int32)),
        target_features=torch.from_numpy(np.array(target_features, np.int32)),
        nodes=torch.from_numpy(nodes),
        thresholds=torch.from_numpy(thresholds),
        sets=torch.from_numpy(sets),
        leaf_values=torch.from_numpy(leaf_values / len(bags)),
        leaf_outputs=torch.from_numpy(leaf_outputs),
        mixing_weights=torch.from_numpy(mixing_weights),
        error_ratio=torch.from_numpy(error_ratio),
        n_features=bins.n_filled,
        n_categories=bins.n_categories,
        depth=int(grown[:, grow.DEPTH].max()),
    )


def _input_indices(splits: np.ndarray, bins: Bins) -> np.ndarray:
    """For some splitting nodes, the index of what each reads among the inputs of `BoostedTrees`."""
    d = bins.n_filled
    feature = splits[:, grow.FEATURE]
    version = np.where(feature < d, FILLED, np.where(splits[:, grow.GAP_RIGHT], GAP_HIGH, GAP_LOW))
    return np.where(
        feature < bins.first_categorical,
        version * d + feature % d,
        3 * d + feature - bins.first_categorical,
    )


def _thresholds(splits: np.ndarray, bins: Bins) -> np.ndarray:
    """For some nodes that split numbers, the upper edge of the last bin that goes left."""
    upper_edges = np.concatenate(
        [np.r_[-_BEYOND_ALL_VALUES, inner, _BEYOND_ALL_VALUES] for inner in bins.thresholds]
    )
    first_bins = bins.sizes.cumsum() - bins.sizes
    return upper_edges[first_bins[splits[:, grow.FEATURE]] + splits[:, grow.BIN]]


def _pack_sets(level_bits: np.ndarray, n_bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each set of levels starts, and all their bytes, with one more so that there is always some."""
    n_bytes = (n_bins + 7) // 8
    used_bytes = level_bits[np.arange(level_bits.shape[1]) < n_bytes[:, None]]
    return n_bytes.cumsum() - n_bytes, np.r_[used_bytes, 0].astype(np.uint8)
