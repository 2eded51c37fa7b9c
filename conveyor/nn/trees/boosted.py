"""A stack of tree neurons. Each one's summator takes a row to a leaf, and its converters are a table."""

import torch
from torch import Tensor

from conveyor.kernels.trees.walk import FEATURE, FILLED, GAP_HIGH, GAP_LOW, LEAF, LEFT, SET
from conveyor.nn.base.batch import Batch
from conveyor.nn.base.module import as_parameter, check_consistent
from conveyor.nn.runtime import dispatch
from conveyor.nn.trees.prepacked import PrepackedTrees


def features(batch: Batch, points: Tensor, codes: Tensor) -> Tensor:
    """What the trees read of a row, (rows, 3d + C).

    Each of the d coordinates comes three times: with the curves' fill for a gap, with -∞, and with +∞.
    Then come the categories' codes.
    """
    known = batch.known > 0
    forms: dict[int, Tensor | float] = {FILLED: points, GAP_LOW: -torch.inf, GAP_HIGH: torch.inf}
    return torch.cat([*(torch.where(known, batch.values, forms[k]) for k in range(3)), codes], 1)


class BoostedTrees(dispatch.RowWise):
    """T trees, each of which corrects the scores of one variable where that is a gap.

        correction = Σ_trees table[the leaf that the row reaches] - damping · the curves' point

    A node sends a row to its right child if its feature exceeds the node's threshold, or if its level is
    in the node's set. The right child follows the left. A leaf is its own left child.

    Args:
        roots: (T,), the trees' first nodes, variable by variable.
        gates: (T,), the coordinate that must be a gap for each tree to count.
        nodes: (N, 4): the feature, the left child, where its set starts or -1, and its row of the table.
        thresholds: (N,).
        sets: bytes, with a bit for each level.
        table, targets: (leaves, S): a leaf's few corrections, and the scores that they are for.
        damping: (p,), for each number, the share of the curves' fill that the trees replace.
        error_left: (n,), the share of the curves' error on hidden cells that the trees leave.
        coordinates, categories: d and C.
        depth: of the deepest tree.
    """

    roots: Tensor
    target_features: Tensor
    nodes: Tensor
    thresholds: Tensor
    sets: Tensor
    leaf_outputs: Tensor
    mixing_weights: Tensor
    error_ratio: Tensor

    def __init__(
        self,
        roots: Tensor,
        target_features: Tensor,
        nodes: Tensor,
        thresholds: Tensor,
        sets: Tensor,
        leaf_values: Tensor,
        leaf_outputs: Tensor,
        mixing_weights: Tensor,
        error_ratio: Tensor,
        n_features: int,
        n_categories: int,
        depth: int,
    ) -> None:
        super().__init__()
        self.register_buffers(
            roots=roots, target_features=target_features, nodes=nodes, thresholds=thresholds, sets=sets
        )
        self.register_buffers(
            leaf_outputs=leaf_outputs, mixing_weights=mixing_weights, error_ratio=error_ratio
        )
        self.leaf_values = as_parameter(leaf_values)
        self.n_features, self.n_categories, self.depth = n_features, n_categories, depth

    @property
    def width(self) -> int:
        return self.n_features

    def memory_per_row(self, gaps: int) -> int:
        return len(self.roots) * (4 + 2 * self.leaf_values.shape[1]) + 4 * self.n_features

    def check(self) -> None:
        count, (scores,) = len(self.nodes), self.error_ratio.shape
        check_consistent(self.nodes.shape == (count, 4) and self.thresholds.shape == (count,))
        check_consistent(self.sets.ndim == 1 and len(self.sets) > 0)
        check_consistent(self.roots.ndim == 1 and self.roots.shape == self.target_features.shape)
        check_consistent(self.leaf_values.ndim == 2 and self.leaf_values.shape == self.leaf_outputs.shape)
        check_consistent(
            all(type(own) is int and own >= 0 for own in (self.n_features, self.n_categories, self.depth))
        )
        check_consistent(
            self.mixing_weights.ndim == 1 and len(self.mixing_weights) <= min(scores, self.n_features)
        )
        feature, left, start, leaf = self.nodes.unbind(1)
        is_leaf = left == torch.arange(count, device=left.device)
        for indexes, end in (
            (self.roots, count), (self.target_features, self.n_features), (self.leaf_outputs, scores),
            (feature, 3 * self.n_features + self.n_categories), (left + ~is_leaf, count), (left, count),
            (start + 1, len(self.sets) + 1), (leaf, len(self.leaf_values)),
        ):  # fmt: skip
            check_consistent(
                not indexes.is_floating_point() and 0 <= int(indexes.min()) <= int(indexes.max()) < end
            )
        check_consistent(
            self.depth <= count
            and (self.thresholds[is_leaf] == torch.inf).all()
            and (start[is_leaf] < 0).all()
        )

    def prepack(self) -> PrepackedTrees:
        return PrepackedTrees(self)

    def leaves(self, row: Tensor) -> Tensor:
        """The summators: the leaf (rows, T) that rows of `features` reach in each tree."""
        feature, left, start, leaf = (self.nodes[:, k].long() for k in (FEATURE, LEFT, SET, LEAF))
        bits = 2 ** torch.arange(8, device=row.device)
        members = (self.sets.long()[:, None] // bits % 2).flatten()
        at = self.roots.long().expand(row.shape[0], -1)
        for _ in range(self.depth):
            cell = row.gather(1, feature[at])
            right = (cell > self.thresholds[at]).long()
            if self.n_categories:
                first = start[at]
                place = (8 * first + cell.clamp(0, 1e6).long()).clamp(0, len(members) - 1)
                right = torch.where(first < 0, right, members[place])
            at = left[at] + right
        return leaf[at]

    @dispatch.by_rows(PrepackedTrees.corrections)
    def forward(self, batch: Batch, points: Tensor, codes: Tensor) -> Tensor:
        """The corrections (rows, n), for the curves' points (rows, d) and the codes (rows, C)."""
        leaves = self.leaves(features(batch, points, codes).detach())
        terms = self.leaf_values[leaves] * (1 - batch.known[:, self.target_features.long(), None])
        p = len(self.mixing_weights)
        damped = torch.nn.functional.pad(
            -self.mixing_weights * points[:, :p], (0, len(self.error_ratio) - p)
        )
        return damped.scatter_add(1, self.leaf_outputs.long()[leaves].flatten(1), terms.flatten(1))
