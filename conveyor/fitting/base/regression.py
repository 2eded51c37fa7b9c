"""Least squares for every column at once, each over its own known cells."""

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch


def regression_sums(features: Tensor, batch: Batch) -> list[Tensor]:
    """The paper's A and B for features φ (rows, p): Σ φφᵀ (n, p, p) and Σ a φ (n, p) over known cells."""
    products = (features[:, :, None] * features[:, None]).flatten(1)
    size = features.shape[1]
    return [(batch.known.T @ products).unflatten(1, (size, size)), batch.values.T @ features]


def solve_columns(grams: Tensor, moments: Tensor) -> Tensor:
    """Each column's coefficients, (p, n). What its cells leave undetermined comes out zero."""
    identity = torch.eye(grams.shape[-1], dtype=grams.dtype, device=grams.device)
    ridge = 1e-13 * (grams.diagonal(0, 1, 2).amax(1) + 1e-20)[:, None, None]
    return torch.linalg.solve_ex(grams + ridge * identity, moments[..., None]).result[..., 0].T
