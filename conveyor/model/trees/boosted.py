"""Gradient-boosted trees on the residuals of the neurons."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from conveyor.core.batch import Batch
from conveyor.core.module import as_parameter, check_consistent
from conveyor.core.units import Encoded
from conveyor.kernels.trees.walk import FILLED, GAP_HIGH, GAP_LOW
from conveyor.runtime import dispatch

# The columns of `nodes`.
FEATURE = 0
LEFT = 1
SET = 2
LEAF = 3


class BoostedTrees(dispatch.RowModule):
    """T regression trees, each of which corrects the outputs of one variable in the rows that lack it.

        correction = Σ_trees leaf_values[the row's leaf] - mixing_weights · the conveyors' fill

    The n outputs are those of `Coding`: the p transformed numbers, and then a logit for each level. A node
    sends a row to its right child if its input exceeds the node's threshold, or if its level is in the
    node's set. The right child is stored after the left one. A leaf is its own left child.

    Args:
        roots: (T,), the trees' first nodes, variable by variable.
        target_features: (T,), the feature that must be a gap for each tree to count.
        nodes: (nodes, 4): the input, the left child, where its set starts or -1, and its leaf's number.
        thresholds: (nodes,).
        sets: bytes, with a bit for each level.
        leaf_values, leaf_outputs: (leaves, S): a leaf's few corrections, and the outputs that they are for.
        mixing_weights: (p,), the share of the conveyors' fill that a random forest replaces.
        error_ratio: (n,), the held-out error with the trees over that without them.
        n_features, n_categories: d and C.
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

    _integer_tensors: ClassVar = {
        "roots": torch.int32,
        "target_features": torch.int32,
        "nodes": torch.int32,
        "sets": torch.uint8,
        "leaf_outputs": torch.int32,
    }
    _limit_tensors = ("thresholds",)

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
        self._register_buffers(
            roots=roots,
            target_features=target_features,
            nodes=nodes,
            thresholds=thresholds,
            sets=sets,
            leaf_outputs=leaf_outputs,
            mixing_weights=mixing_weights,
            error_ratio=error_ratio,
        )
        self.leaf_values = as_parameter(leaf_values)
        self.n_features = n_features
        self.n_categories = n_categories
        self.depth = depth

    @property
    def dtype(self) -> torch.dtype:
        return self.leaf_values.dtype

    @dispatch.in_own_dtype
    @dispatch.with_kernel("corrections")
    @dispatch.in_chunks()
    def forward(self, batch: Encoded[Batch], points: Encoded[Tensor], codes: Tensor) -> Tensor:
        """The corrections (rows, n), given the conveyors' fills (rows, d) and the level codes (rows, C)."""
        rows, trees = self._pairs_to_walk(batch)
        leaves = self._leaves(_tree_inputs(batch, points, codes).detach(), rows, trees)
        target_is_gap = (
            1 - batch.known.flatten()[rows * self.n_features + self.target_features.long()[trees]]
        )
        corrections = self.leaf_values[leaves] * target_is_gap[..., None]
        n_numbers = len(self.mixing_weights)
        n_outputs = len(self.error_ratio)
        replaced = pad(-self.mixing_weights * points[:, :n_numbers], (0, n_outputs - n_numbers))
        outputs = rows[..., None] * n_outputs + self.leaf_outputs.long()[leaves]
        return replaced.flatten().scatter_add(0, outputs.flatten(), corrections.flatten()).view_as(replaced)

    def _pairs_to_walk(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Indices of rows and of trees, which broadcast: each tree with the rows that lack its feature.

        Without values to tell those by, it is every tree with every row.
        """
        device = batch.known.device
        if dispatch.is_traced(batch.known) or dispatch.is_intercepted():
            return torch.arange(batch.rows, device=device)[:, None], torch.arange(
                len(self.roots), device=device
            )
        rows, trees = (batch.known == 0)[:, self.target_features.long()].nonzero().unbind(1)
        return rows, trees

    def _leaves(self, inputs: Tensor, rows: Tensor, trees: Tensor) -> Tensor:
        """The leaf that each of the rows reaches in its tree."""
        input_index, left_child, set_start, leaf = self.node_columns()
        bit_values = 2 ** torch.arange(8, device=inputs.device)
        set_bits = (self.sets.long()[:, None] // bit_values % 2).flatten()
        first_inputs = rows * inputs.shape[1]
        node = self.roots.long()[trees] + torch.zeros_like(rows)
        for _ in range(self.depth):
            value = inputs.flatten()[first_inputs + input_index[node]]
            goes_right = (value > self.thresholds[node]).long()
            if self.n_categories:
                start = set_start[node]
                bit = (8 * start + value.clamp(0.0, 1e6).long()).clamp(0, len(set_bits) - 1)
                goes_right = torch.where(start < 0, goes_right, set_bits[bit])
            node = left_child[node] + goes_right
        return leaf[node]

    def node_columns(self) -> list[Tensor]:
        """The four columns of `nodes`."""
        return [self.nodes[:, column].long() for column in (FEATURE, LEFT, SET, LEAF)]

    def _memory_per_row(self, gaps: int) -> int:
        return len(self.roots) * (4 + 2 * self.leaf_values.shape[1]) + 4 * self.n_features

    def extra_repr(self) -> str:
        return f"trees={len(self.roots)}, leaves={len(self.leaf_values)}, depth={self.depth}"

    def _check(self) -> None:
        n_nodes = len(self.nodes)
        (n_outputs,) = self.error_ratio.shape
        sizes = (self.n_features, self.n_categories, self.depth)
        check_consistent(all(type(size) is int and size >= 0 for size in sizes) and self.depth <= n_nodes)
        check_consistent(self.nodes.shape == (n_nodes, 4) and not self.nodes.is_floating_point())
        check_consistent(self.thresholds.shape == (n_nodes,))
        check_consistent(self.sets.ndim == 1 and len(self.sets) > 0)
        check_consistent(self.roots.ndim == 1 and self.roots.shape == self.target_features.shape)
        check_consistent(self.leaf_values.ndim == 2 and self.leaf_values.shape == self.leaf_outputs.shape)
        check_consistent(self.mixing_weights.ndim == 1)
        check_consistent(len(self.mixing_weights) <= min(n_outputs, self.n_features))

        input_index, left_child, set_start, leaf = self.node_columns()
        is_leaf = left_child == torch.arange(n_nodes, device=left_child.device)
        _check_indices(self.roots, n_nodes)
        check_consistent((self.roots.diff() > 0).all())
        _check_indices(self.target_features, self.n_features)
        _check_indices(self.leaf_outputs, n_outputs)
        _check_indices(input_index, 3 * self.n_features + self.n_categories)
        _check_indices(left_child - torch.arange(n_nodes, device=left_child.device), n_nodes)
        _check_indices(left_child + ~is_leaf, n_nodes)
        _check_indices(set_start + 1, len(self.sets) + 1)
        _check_indices(leaf, len(self.leaf_values))
        check_consistent((self.thresholds[is_leaf] == torch.inf).all() and (set_start[is_leaf] < 0).all())


def _tree_inputs(batch: Encoded[Batch], points: Encoded[Tensor], codes: Tensor) -> Tensor:
    """What the trees read of a row, (rows, 3d + C).

    Each of the d features comes three times: with the conveyors' fill for a gap, with -∞, and with +∞. So a
    split can send gaps either way. Then come the categories' level codes.
    """
    known = batch.known > 0
    gap_values: dict[int, Tensor | float] = {FILLED: points, GAP_LOW: -torch.inf, GAP_HIGH: torch.inf}
    versions = [torch.where(known, batch.values, gap_values[version]) for version in range(3)]
    return torch.cat([*versions, codes], 1)


def _check_indices(indices: Tensor, size: int) -> None:
    check_consistent(
        not indices.is_floating_point() and 0 <= int(indices.min()) <= int(indices.max()) < size
    )
