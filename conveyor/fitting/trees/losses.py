"""The losses that a variable's trees minimise, with the closed forms of their leaves' values."""

from typing import NamedTuple, Protocol

import numpy as np
import torch

from conveyor.fitting.trees.params import TreeParams
from conveyor.kernels.trees.grow import OUTPUTS

_MAX_LEVELS_PER_LEAF = 4


class Leaves(NamedTuple):
    """Each node's corrections, and the model's outputs that they are for. Both are (nodes, S)."""

    values: np.ndarray
    outputs: np.ndarray


class Loss(Protocol):
    """A loss over one variable's cells. It keeps the current prediction of each."""

    def write_residuals(self, residuals: np.ndarray, rng: np.random.Generator) -> None:
        """Write the negative gradients that the next tree is to fit, (cells, OUTPUTS)."""

    def fit_leaves(self, leaf_of_cell: np.ndarray, n_nodes: int, is_training: np.ndarray) -> Leaves:
        """Fit a tree's leaves to the training cells, and update the predictions of all cells by them."""

    def losses(self, cells: np.ndarray) -> np.ndarray:
        """The losses of the cells with these indices."""

    def squared_errors(self, cells: np.ndarray) -> np.ndarray:
        """Their squared errors."""


class SquaredError:
    """The loss for a number. A leaf adds learning_rate · Σ residuals / (cells + l2_regularization).

    Args:
        residuals: (cells,), the truth less the prediction so far.
        output: the number's index among the model's outputs.
    """

    def __init__(self, residuals: np.ndarray, output: int, params: TreeParams) -> None:
        self.residuals = residuals.astype(float)
        self.output = output
        self.params = params

    def write_residuals(self, residuals: np.ndarray, rng: np.random.Generator) -> None:
        residuals[:, 0] = self.residuals

    def fit_leaves(self, leaf_of_cell: np.ndarray, n_nodes: int, is_training: np.ndarray) -> Leaves:
        sums = np.bincount(leaf_of_cell, self.residuals * is_training, n_nodes)
        counts = np.bincount(leaf_of_cell, is_training, n_nodes)
        values = self.params.learning_rate * sums / (counts + self.params.l2_regularization)
        self.residuals -= values[leaf_of_cell]
        return Leaves(values[:, None], np.full((n_nodes, 1), self.output))

    def losses(self, cells: np.ndarray) -> np.ndarray:
        return self.residuals[cells] ** 2

    squared_errors = losses


class CrossEntropy:
    """The loss for a category, -log p. A leaf adds to a level's logit

        learning_rate · log((count + l2_regularization) / (Σ p + l2_regularization))

    Only the few levels that gain most are corrected, and splits are sought for a random projection of the
    residuals. So a round costs no more than one pass over the probabilities.

    Args:
        logits: (cells, levels), the prediction so far.
        levels: (cells,), the true ones.
        first_output: the first level's index among the model's outputs.
    """

    def __init__(
        self, logits: torch.Tensor, levels: np.ndarray, first_output: int, params: TreeParams
    ) -> None:
        self.probabilities = logits.float().softmax(1).clamp_min(1e-12)
        self.levels = torch.from_numpy(levels)
        self.n_levels = logits.shape[1]
        self.first_output = first_output
        self.params = params

    def write_residuals(self, residuals: np.ndarray, rng: np.random.Generator) -> None:
        if self.n_levels <= OUTPUTS:
            matrix = np.eye(self.n_levels, OUTPUTS)
        else:
            matrix = rng.normal(0, OUTPUTS**-0.5, (self.n_levels, OUTPUTS))
        projection = torch.from_numpy(matrix).float()
        residuals[:] = torch.addmm(
            projection[self.levels], self.probabilities, projection, alpha=-1
        ).numpy()

    def fit_leaves(self, leaf_of_cell: np.ndarray, n_nodes: int, is_training: np.ndarray) -> Leaves:
        leaves = torch.from_numpy(leaf_of_cell).long()
        # The other cells are counted in an extra node, which is dropped.
        nodes = torch.where(torch.from_numpy(is_training), leaves, n_nodes)
        expected = self.probabilities.new_zeros(n_nodes + 1, self.n_levels).index_add_(
            0, nodes, self.probabilities
        )
        observed = (
            (nodes * self.n_levels + self.levels).bincount(minlength=expected.numel()).view_as(expected)
        )
        expected = expected[:-1] + self.params.l2_regularization
        observed = observed[:-1] + self.params.l2_regularization

        log_ratios = (observed / expected).log()
        deviances = observed * log_ratios - observed + expected
        corrected = deviances.topk(min(_MAX_LEVELS_PER_LEAF, self.n_levels), 1).indices
        values = self.params.learning_rate * log_ratios.gather(1, corrected)

        scaled = self.probabilities.gather(1, corrected[leaves]) * values.exp()[leaves]
        self.probabilities.scatter_(1, corrected[leaves], scaled.clamp_min_(1e-20))
        self.probabilities /= self.probabilities.sum(1, True)
        padding = ((0, 0), (0, _MAX_LEVELS_PER_LEAF - values.shape[1]))
        return Leaves(
            np.pad(values.numpy(), padding), self.first_output + np.pad(corrected.numpy(), padding)
        )

    def losses(self, cells: np.ndarray) -> np.ndarray:
        return -np.log(self._probabilities_of_truth(cells) + 1e-4, dtype=float)

    def squared_errors(self, cells: np.ndarray) -> np.ndarray:
        """Brier scores."""
        return (self.probabilities.numpy()[cells] ** 2).sum(1) + 1 - 2 * self._probabilities_of_truth(cells)

    def _probabilities_of_truth(self, cells: np.ndarray) -> np.ndarray:
        return self.probabilities.numpy()[cells, self.levels.numpy()[cells]]
