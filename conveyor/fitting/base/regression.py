"""Least squares: for every column at once over its own known cells, and on the simplex."""

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from conveyor.core.batch import Batch


def regression_sums(features: Tensor, batch: Batch) -> list[Tensor]:
    """Each column's normal equations over its known cells, for regressors φ of shape (rows, p).

    Returns:
        The paper's A and B: Σ φφᵀ as (n, p, p), and Σ x φ as (n, p).
    """
    products = (features[:, :, None] * features[:, None]).flatten(1)
    size = features.shape[1]
    return [(batch.known.T @ products).unflatten(1, (size, size)), batch.values.T @ features]


def solve_columns(grams: Tensor, moments: Tensor) -> Tensor:
    """Each column's coefficients, (p, n). What its cells leave undetermined comes out zero."""
    identity = torch.eye(grams.shape[-1], dtype=grams.dtype, device=grams.device)
    ridge = 1e-13 * (grams.diagonal(0, 1, 2).amax(1) + 1e-20)[:, None, None]
    return torch.linalg.solve_ex(grams + ridge * identity, moments[..., None]).result[..., 0].T


def simplex_weights(gram: np.ndarray) -> np.ndarray:
    """The w ≥ 0 with Σ w = 1 that minimises wᵀ G w, by non-negative least squares."""
    size = len(gram)
    root = np.linalg.cholesky(gram / (gram.diagonal().max() + 1e-300) + 1e-7 * np.eye(size)).T
    weights, _ = scipy.optimize.nnls(np.vstack([root, np.ones(size)]), np.eye(size + 1)[-1])
    return weights / weights.sum()


def with_fixed_signs(axes: Tensor) -> Tensor:
    """Eigenvectors (k, n), each turned to one side of a fixed direction. A library may give either sign."""
    # No axis of a real table is likely to be orthogonal to this one, so rounding will not decide a sign.
    direction = torch.arange(1, axes.shape[1] + 1, dtype=axes.dtype, device=axes.device).sin()
    return torch.where((axes @ direction)[:, None] < 0, -axes, axes)
