"""The nodes of an elastic curve: penalised least squares by the banded system of §4.1.1."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from torch import Tensor


class Elasticity(NamedTuple):
    """The penalty stretching · D₂ + bending · D₃ of (4.4) and (4.5), on a curve that may be a loop."""

    stretching: float
    bending: float
    closed: bool

    def energy(self, nodes: Tensor) -> Tensor:
        """The penalty for nodes (m, n)."""
        segments = self._differences(nodes)
        bends = self._differences(segments)
        return self.stretching * segments.square().sum() + self.bending * bends.square().sum()

    def solve(self, weights: Tensor, sums: Tensor) -> Tensor:
        """The nodes y (m, n) that minimise Σ (weights · y² - 2 sums · y) + `energy`.

        The n pentadiagonal systems are laid end to end, and solved in one call.
        """
        m, n = sums.shape
        order, stretching_bands, bending_bands = _penalty_bands(m, self.closed)
        bands = np.tile(self.stretching * stretching_bands + self.bending * bending_bands, n)
        diagonal = bands[0]
        diagonal += weights.expand_as(sums).cpu().numpy()[order].T.ravel()
        diagonal += 1e-13 * diagonal.max() + 1e-20
        right_side = sums.cpu().numpy()[order].T.ravel()
        solution = scipy.linalg.solveh_banded(
            bands[: len(right_side)], right_side, lower=True, check_finite=False
        )
        nodes = np.empty((m, n))
        nodes[order] = solution.reshape(n, m).T
        return torch.from_numpy(nodes).to(sums.device)

    def _differences(self, points: Tensor) -> Tensor:
        return (torch.cat([points, points[:1]]) if self.closed else points).diff(dim=0)


@functools.cache
def _penalty_bands(m: int, closed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An order of m nodes, and in that order the lower bands of the matrices of D₂ and of D₃."""
    order = np.arange(m)
    identity = scipy.sparse.eye(m, format="csr")
    if closed:
        # Taken as 0, m-1, 1, m-2, ..., a loop's neighbours are at most four apart.
        order = np.stack([order, order[::-1]], 1).ravel()[:m]
        first_difference = identity[np.roll(np.arange(m), -1)] - identity
        second_difference = first_difference @ first_difference
    else:
        first_difference = identity[1:] - identity[:-1]
        second_difference = first_difference[1:] - first_difference[:-1]

    def lower_bands(difference: scipy.sparse.spmatrix) -> np.ndarray:
        matrix = (difference.T @ difference).tocsr()[order][:, order]
        bands = np.zeros((5 if closed else 3, m))
        for k in range(min(len(bands), m)):
            bands[k, : m - k] = matrix.diagonal(-k)
        return bands

    return order, lower_bands(first_difference), lower_bands(second_difference)
