"""The nodes of an elastic curve, by the banded system of §4.1.1."""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from torch import Tensor


def elastic_energy(nodes: Tensor, stretching: float, bending: float, closed: bool) -> Tensor:
    """stretching · D₂ + bending · D₃ of (4.4) and (4.5), for nodes (m, n)."""
    segments = (torch.cat([nodes, nodes[:1]]) if closed else nodes).diff(dim=0)
    bends = (torch.cat([segments, segments[:1]]) if closed else segments).diff(dim=0)
    return stretching * segments.square().sum() + bending * bends.square().sum()


@functools.cache
def _bands(count: int, closed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An order of the nodes, and in that order the lower bands of D₂'s and D₃'s matrices."""
    order, ring = np.arange(count), scipy.sparse.eye(count, format="csr")
    if closed:
        # Taken as 0, m-1, 1, m-2, ..., a loop's neighbours are at most four apart.
        order = np.stack([order, order[::-1]], 1).ravel()[:count]
        first = ring[np.roll(np.arange(count), -1)] - ring
        second = first @ first
    else:
        first = ring[1:] - ring[:-1]
        second = first[1:] - first[:-1]
    bands = np.zeros((2, 5 if closed else 3, count))
    for band, difference in zip(bands, (first, second), strict=True):
        matrix = (difference.T @ difference).tocsr()[order][:, order]
        for k in range(min(len(band), count)):
            band[k, : count - k] = matrix.diagonal(-k)
    return order, bands[0], bands[1]


def solve_elastic(weights: Tensor, sums: Tensor, stretching: float, bending: float, closed: bool) -> Tensor:
    """The nodes y (m, n) that minimise Σ (weights · y² - 2 sums · y) + `elastic_energy`.

    The n pentadiagonal systems are laid end to end and swept in one call.
    """
    count, width = sums.shape
    order, stretch, bend = _bands(count, closed)
    bands = np.tile(stretching * stretch + bending * bend, width)
    bands[0] += weights.expand_as(sums).cpu().numpy()[order].T.ravel()
    bands[0] += 1e-13 * bands[0].max() + 1e-20
    right = sums.cpu().numpy()[order].T.ravel()
    solved = scipy.linalg.solveh_banded(bands[: len(right)], right, lower=True)
    nodes = np.empty((count, width))
    nodes[order] = solved.reshape(width, count).T
    return torch.from_numpy(nodes).to(sums.device)
