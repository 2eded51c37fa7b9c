"""Boosted trees in the layout that their kernel reads."""

from itertools import pairwise

import numpy as np
from torch import Tensor

from conveyor.core.module import check_consistent
from conveyor.kernels.trees import walk
from conveyor.model.trees.boosted import BoostedTrees
from conveyor.runtime import registry
from conveyor.runtime.prepack_cache import to_array


class PrepackedTrees:
    """The kernel of `BoostedTrees`. `kernels.trees.walk` describes the arrays.

    It holds copies, so that no index can change after it was checked.
    """

    def __init__(self, module: BoostedTrees) -> None:
        self.dtype = module.leaf_values.dtype
        self.in_features = module.n_features
        self.n_categories = module.n_categories
        self.n_outputs = len(module.error_ratio)

        input_index, left_child, set_start, leaf = map(to_array, module.node_columns())
        leftmost = np.arange(len(leaf))
        for _ in range(module.depth):
            leftmost = left_child[leftmost]
        leftmost_leaf = leaf[leftmost]

        inner = np.flatnonzero(left_child != np.arange(len(leaf)))
        split_of_word, word, bits = _words_of_sets(set_start[inner], to_array(module.sets))
        nodes = inner[split_of_word]
        splits = np.empty((len(nodes), walk.BITS + 1), np.int32)
        splits[:, walk.WORD] = word
        splits[:, walk.BITS] = bits

        roots = to_array(module.roots)
        first_splits = np.r_[nodes.searchsorted(roots), len(nodes)]
        trees = np.c_[first_splits, np.r_[leftmost_leaf[roots], 0]]

        first_leaf = trees[:-1, walk.FIRST_LEAF].repeat(np.diff(first_splits))
        thresholds = to_array(module.thresholds)
        moves = np.empty((len(nodes), walk.RIGHT_LEAF + 1), thresholds.dtype)
        moves[:, walk.THRESHOLD] = np.where(word < 0, thresholds[nodes], 0)
        moves[:, walk.SOURCE_LEAF] = leftmost_leaf[nodes] - first_leaf
        moves[:, walk.RIGHT_LEAF] = leftmost_leaf[left_child[nodes] + 1] - first_leaf

        targets = to_array(module.target_features)
        first_trees = np.r_[np.flatnonzero(np.diff(targets, prepend=-1)), len(targets)]
        inputs = []
        for start, stop in pairwise(first_splits[first_trees]):
            used, splits[start:stop, walk.INPUT] = np.unique(
                input_index[nodes[start:stop]], return_inverse=True
            )
            inputs.append(used)
        first_inputs = np.cumsum([0, *map(len, inputs)])
        variables = np.c_[np.r_[targets[first_trees[:-1]], 0], first_trees, first_inputs]

        all_inputs = np.concatenate(inputs)
        versions = np.minimum(all_inputs // module.n_features, walk.CODE)
        self.cost = len(splits) // 32 + len(roots) + module.n_features
        self.arguments = (
            variables.astype(np.int64),
            np.c_[versions, all_inputs - versions * module.n_features].astype(np.int64),
            trees.astype(np.int64),
            splits,
            moves,
            to_array(module.leaf_outputs).astype(np.uint32),
            to_array(module.leaf_values).copy(),
            to_array(module.mixing_weights).copy(),
            max(map(len, inputs)),
        )

    def correct(
        self,
        values: np.ndarray,
        known: np.ndarray,
        points: np.ndarray,
        codes: np.ndarray,
        outputs: np.ndarray,
    ) -> None:
        """Add the corrections to `outputs` (rows, n)."""
        walk.correct(*self.arguments, values, known, points, codes, outputs)

    def corrections(
        self, values: np.ndarray, known: np.ndarray, points: np.ndarray, codes: np.ndarray
    ) -> np.ndarray:
        check_consistent(points.shape == values.shape and codes.shape == (len(values), self.n_categories))
        corrections = np.zeros((len(values), self.n_outputs), values.dtype)
        self.correct(values, known, points, codes.astype(np.int32), corrections)
        return corrections


def _words_of_sets(set_starts: np.ndarray, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the splits' sets of levels into words of 32 bits. A split at a threshold gets the one word -1.

    Args:
        set_starts: (splits,), where each set starts in the bytes `sets`, or -1. It runs up to the next.

    Returns:
        For each word: its split, its number in that split's set, and its bits.
    """
    word_bytes = walk.WORD_BITS // 8
    boundaries = np.unique(np.r_[set_starts, len(sets)])
    set_ends = boundaries[boundaries.searchsorted(set_starts, "right")]
    n_words = np.where(set_starts < 0, 1, -(-(set_ends - set_starts) // word_bytes))
    split = np.arange(len(set_starts)).repeat(n_words)
    word = np.arange(len(split)) - (n_words.cumsum() - n_words)[split]

    positions = (set_starts[split] + word_bytes * word)[:, None] + np.arange(word_bytes)
    word_contents = sets.take(positions, mode="clip") * (positions < set_ends[split, None])
    return split, np.where(set_starts[split] < 0, -1, word), word_contents.view("<i4")[:, 0]


@registry.register
def _prepack(trees: BoostedTrees, box: Tensor | None) -> PrepackedTrees:
    return PrepackedTrees(trees)
