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
        self, logits: np.ndarray, levels: np.ndarray, first_output: int, params: TreeParams
    ) -> None:
        # A level's probabilities lie side by side, which suits the few levels that most categories have.
        weights = np.exp(logits - logits.max(1, keepdims=True)).T
        self.probabilities = np.maximum(weights / weights.sum(0), 1e-12).astype(np.float32, order="C")
        self.levels = levels
        self.n_levels = logits.shape[1]
        self.first_output = first_output
        self.params = params

    def write_residuals(self, residuals: np.ndarray, rng: np.random.Generator) -> None:
        if self.n_levels <= OUTPUTS:
            projection = np.eye(self.n_levels, OUTPUTS, dtype=np.float32)
        else:
            projection = rng.normal(0, OUTPUTS**-0.5, (self.n_levels, OUTPUTS)).astype(np.float32)
        residuals[:] = projection.take(self.levels, 0) - self.probabilities.T @ projection

    def fit_leaves(self, leaf_of_cell: np.ndarray, n_nodes: int, is_training: np.ndarray) -> Leaves:
        # The other cells are counted in an extra node, which is dropped.
        training_nodes = torch.from_numpy(np.where(is_training, leaf_of_cell, n_nodes))
        probabilities = torch.from_numpy(self.probabilities)
        sums = probabilities.new_zeros(self.n_levels, n_nodes + 1)
        sums.scatter_add_(1, training_nodes.expand_as(probabilities), probabilities)
        expected = sums.numpy().T[:-1] + self.params.l2_regularization
        counts = np.bincount(leaf_of_cell * self.n_levels + self.levels, is_training, expected.size)
        observed = counts.reshape(expected.shape) + self.params.l2_regularization

        log_ratios = np.log(observed / expected)
        deviances = observed * log_ratios - observed + expected
        corrected = (-deviances).argsort(1, kind="stable")[:, :_MAX_LEVELS_PER_LEAF]
        nodes = np.arange(n_nodes)[:, None]
        values = np.zeros((n_nodes, _MAX_LEVELS_PER_LEAF))
        outputs = np.full(values.shape, self.first_output)
        values[:, : self.n_levels] = self.params.learning_rate * log_ratios[nodes, corrected]
        outputs[:, : self.n_levels] += corrected

        factors = np.ones((self.n_levels, n_nodes), np.float32)
        factors[corrected, nodes] = np.exp(values[:, : self.n_levels])
        self.probabilities *= factors.take(leaf_of_cell, 1)
        self.probabilities *= 1 / self.probabilities.sum(0)
        np.maximum(self.probabilities, 1e-20, out=self.probabilities)
        return Leaves(values, outputs)

    def losses(self, cells: np.ndarray) -> np.ndarray:
        return -np.log(self._probabilities_of_truth(cells) + 1e-4, dtype=float)

    def squared_errors(self, cells: np.ndarray) -> np.ndarray:
        """Brier scores."""
        return (self.probabilities[:, cells] ** 2).sum(0) + 1 - 2 * self._probabilities_of_truth(cells)

    def _probabilities_of_truth(self, cells: np.ndarray) -> np.ndarray:
        return self.probabilities[self.levels[cells], cells]
