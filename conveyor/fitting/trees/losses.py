"""What a variable's trees minimise, and the closed form of their tables."""

from typing import Protocol

import numpy as np
import torch

from conveyor.kernels.trees.grow import OUTPUTS

SLOTS = 4
"""A leaf corrects at most so many of a category's levels."""


class Loss(Protocol):
    """It keeps the present prediction for each of a variable's cells."""

    def residuals(self, stats: np.ndarray, rng: np.random.Generator) -> None:
        """Write what the next tree is to explain, (cells, OUTPUTS)."""

    def step(self, reached: np.ndarray, nodes: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve for the table and its targets, each (nodes, S), and move the predictions by it."""

    def losses(self, cells: np.ndarray) -> np.ndarray:
        """Of these cells."""

    def squares(self, cells: np.ndarray) -> np.ndarray:
        """Their squared errors."""


class SquaredError:
    """For a number: a leaf adds rate · Σ residuals / (rows + ridge)."""

    def __init__(self, residuals: np.ndarray, score: int, rate: float, ridge: float) -> None:
        self.left, self.score, self.rate, self.ridge = residuals.astype(float), score, rate, ridge

    def residuals(self, stats: np.ndarray, rng: np.random.Generator) -> None:
        stats[:, 0] = self.left

    def step(self, reached: np.ndarray, nodes: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums, counts = (np.bincount(reached, own, nodes) for own in (self.left * weights, weights))
        table = self.rate * sums / (counts + self.ridge)
        self.left -= table[reached]
        return table[:, None], np.full((nodes, 1), self.score)

    def losses(self, cells: np.ndarray) -> np.ndarray:
        return self.left[cells] ** 2

    squares = losses


class CrossEntropy:
    """For a category: -log p. A leaf adds rate · log((count + ridge) / (Σ p + ridge)) to a level's logit.

    Only the few levels that gain most are corrected, and splits are sought for a random sketch of the
    residuals. So a round costs no more than one pass over the chances.
    """

    def __init__(
        self, logits: torch.Tensor, levels: np.ndarray, score: int, rate: float, ridge: float
    ) -> None:
        self.chances = logits.float().softmax(1).clamp_min(1e-12)
        self.levels, self.score, self.rate, self.ridge = torch.from_numpy(levels), score, rate, ridge

    def residuals(self, stats: np.ndarray, rng: np.random.Generator) -> None:
        count = self.chances.shape[1]
        sketch = (
            np.eye(count, OUTPUTS) if count <= OUTPUTS else rng.normal(0, OUTPUTS**-0.5, (count, OUTPUTS))
        )
        own = torch.from_numpy(sketch).float()
        stats[:] = torch.addmm(own[self.levels], self.chances, own, alpha=-1).numpy()

    def step(self, reached: np.ndarray, nodes: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, leaves = self.chances.shape[1], torch.from_numpy(reached).long()
        # Cells of no weight go to a node of their own.
        counted = torch.where(torch.from_numpy(weights) > 0, leaves, nodes)
        expected = (
            self.chances.new_zeros(nodes + 1, count).index_add_(0, counted, self.chances)[:-1] + self.ridge
        )
        found = (counted * count + self.levels).bincount(minlength=(nodes + 1) * count).view(-1, count)[
            :-1
        ] + self.ridge
        ratios = (found / expected).log()
        targets = (found * ratios - found + expected).topk(min(SLOTS, count), 1).indices
        table = self.rate * ratios.gather(1, targets)
        places = targets[leaves]
        self.chances.scatter_(
            1, places, (self.chances.gather(1, places) * table.exp()[leaves]).clamp_min_(1e-20)
        )
        self.chances /= self.chances.sum(1, True)
        spare = ((0, 0), (0, SLOTS - table.shape[1]))
        return np.pad(table.numpy(), spare), self.score + np.pad(targets.numpy(), spare)

    def losses(self, cells: np.ndarray) -> np.ndarray:
        return -np.log(self.chances.numpy()[cells, self.levels.numpy()[cells]] + 1e-4, dtype=float)

    def squares(self, cells: np.ndarray) -> np.ndarray:
        chances = self.chances.numpy()[cells]
        return (chances**2).sum(1) + 1 - 2 * chances[np.arange(len(cells)), self.levels.numpy()[cells]]
