"""Growing one tree after another on a variable's binned cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from conveyor.fitting.trees.binning import Bins
from conveyor.fitting.trees.losses import Leaves, Loss
from conveyor.fitting.trees.params import TreeParams
from conveyor.kernels.availability import kernels_available
from conveyor.kernels.trees import grow, grow_reference

# A tree samples a share of the features, but never more than that share of this many.
_MANY_FEATURES = 120
_MIN_HELD_OUT_CELLS = 10
_CELLS_FOR_VARIANCE = 2000


class Tree(NamedTuple):
    """A grown tree.

    Attributes:
        nodes: as `kernels.trees.grow` leaves them.
        level_bits: (nodes, bytes), for a split on a category, a bit for each level that goes right.
    """

    nodes: np.ndarray
    level_bits: np.ndarray
    leaves: Leaves


class Grower:
    """Grows trees for one variable, and keeps its scratch memory between them.

    Args:
        binned: (cells, F), the features of the copies in which the variable was hidden.
        held_out: for each bag of trees, a mask of the cells that it does not learn from.
        excluded: features that no split may use.
    """

    def __init__(
        self,
        binned: np.ndarray,
        bins: Bins,
        held_out: Sequence[np.ndarray],
        params: TreeParams,
        rng: np.random.Generator,
        excluded: Sequence[int] = (),
    ) -> None:
        self.binned = binned
        self.bins = bins
        self.params = params
        self.rng = rng
        self.training_masks = [~mask for mask in held_out]
        self.held_out_cells = [np.flatnonzero(mask) for mask in held_out]
        varying = np.flatnonzero(binned.min(0, initial=2**16 - 1) < binned.max(0, initial=0))
        self.features = np.setdiff1d(varying, excluded).astype(np.uint32)

        self._grow = grow.grow if kernels_available() else grow_reference.grow
        self._max_levels = int(bins.sizes[bins.first_categorical :].max(initial=0))
        self._stats = np.zeros((len(binned), 1 + grow.OUTPUTS), np.float32)
        n_bins = int(bins.sizes[self.features].sum())
        self._histograms = np.empty((params.max_leaves, self._stats.shape[1] * n_bins), np.float32)
        self._goes_right = np.zeros((2 * params.max_leaves, bins.sizes.max()), bool)
        self._leaf_of_cell = np.empty(len(binned), np.intp)

    @property
    def has_enough_data(self) -> bool:
        n_held_out = sum(map(len, self.held_out_cells))
        return (
            len(self.features) > 0
            and n_held_out >= _MIN_HELD_OUT_CELLS
            and all(map(np.any, self.training_masks))
        )

    def add_tree(self, loss: Loss, is_training: np.ndarray) -> Tree:
        """Grow a tree on random features and training cells, and update the loss by it."""
        params = self.params
        features = self._sample_features()
        bin_starts = np.zeros(len(features) + 1, np.uint32)
        self.bins.sizes[features].cumsum(out=bin_starts[1:])
        self._stats[:, 0] = is_training & (self.rng.random(len(is_training), np.float32) < params.subsample)
        loss.write_residuals(self._stats[:, 1:], self.rng)
        head = self._stats[:_CELLS_FOR_VARIANCE]
        noise_variance = float(np.einsum("ij,ij->j", head, head)[1:].max()) / len(head)

        nodes = np.zeros((2 * params.max_leaves - 1, grow.END + 1), np.int32)
        n_nodes = self._grow(
            self.binned,
            features,
            bin_starts,
            self.bins.first_categorical,
            self._stats,
            np.float32(params.min_samples_leaf),
            np.float32(max(params.l2_regularization, 1)),
            noise_variance,
            params.max_depth,
            self._histograms,
            nodes,
            self._goes_right,
            self._leaf_of_cell,
        )
        level_bits = np.packbits(self._goes_right[:n_nodes, : self._max_levels], 1, "little")
        return Tree(nodes[:n_nodes], level_bits, loss.fit_leaves(self._leaf_of_cell, n_nodes, is_training))

    def _sample_features(self) -> np.ndarray:
        """A random share of the features, and at least one."""
        uniform = self.rng.random(len(self.features))
        share = self.params.max_features * min(1, _MANY_FEATURES / len(uniform))
        return self.features[uniform <= max(share, uniform.min())]

    def on_held_out(self, by_bag: Sequence[np.ndarray]) -> np.ndarray:
        """Of each bag's figures for all cells, those for the cells that it has not seen, joined."""
        return np.concatenate(
            [figures[cells] for figures, cells in zip(by_bag, self.held_out_cells, strict=True)]
        )
