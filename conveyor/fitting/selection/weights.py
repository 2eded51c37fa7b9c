"""Choosing a few trials that err in different ways, and their weights in each column."""

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

# A column's weights are drawn towards the table's as if by this many more hidden cells.
_PRIOR_CELLS = 50
_WORTHWHILE = 0.995


def simplex_weights(gram: np.ndarray) -> np.ndarray:
    """The w ≥ 0 with Σ w = 1 that minimises wᵀ G w, by non-negative least squares."""
    count = len(gram)
    root = np.linalg.cholesky(gram / (gram.diagonal().max() + 1e-300) + 1e-7 * np.eye(count)).T
    weights, _ = scipy.optimize.nnls(np.vstack([root, np.ones(count)]), np.eye(count + 1)[-1])
    return weights / weights.sum()


def pick_members(errors: Tensor, costs: list[float], most: int, exactly: bool) -> list[int]:
    """Forward selection among trials with `errors` (trials, cells), the weightiest first.

    Args:
        costs: each trial's mean square error counts as larger by this share.
        exactly: take `most` even if the last ones no longer help.
    """
    gram = (errors @ errors.T).cpu().numpy()

    def weights(members: list[int]) -> np.ndarray:
        return simplex_weights(gram[np.ix_(members, members)])

    def loss(members: list[int]) -> float:
        square = weights(members) @ gram[np.ix_(members, members)] @ weights(members)
        return float(square) * (1 + sum(costs[i] for i in members))

    members: list[int] = []
    while len(members) < min(most, len(gram)):
        losses = np.array([np.inf if i in members else loss([*members, i]) for i in range(len(gram))])
        # The first of those that only rounding tells apart.
        best = int(np.argmax(losses <= losses.min() * (1 + 1e-7)))
        if members and not exactly and losses[best] >= _WORTHWHILE * loss(members):
            break
        members.append(best)
    return [members[i] for i in np.argsort(-weights(members).round(6), kind="stable")]


def column_weights(errors: Tensor, columns: Tensor, width: int) -> Tensor:
    """Weights (members, n), from `errors` (members, cells) at cells that lie in `columns`."""
    table, places = errors.cpu().numpy(), columns.cpu().numpy()
    overall = table @ table.T
    overall /= overall.trace() + 1e-300
    weights = []
    for column in range(width):
        own = table[:, places == column]
        gram = own @ own.T
        prior = _PRIOR_CELLS * gram.trace() / max(1, own.shape[1]) or 1.0
        weights.append(simplex_weights(gram + prior * overall))
    return torch.from_numpy(np.stack(weights, 1)).clamp_min(1e-3).to(errors.device)
