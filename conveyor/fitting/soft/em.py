"""One EM step for a soft neuron: sums over the rows, then the nodes and their spread in closed form."""

from collections.abc import Callable

import torch
from torch import Tensor

from conveyor.fitting.base.elastic import solve_elastic
from conveyor.fitting.base.regression import solve_columns
from conveyor.fitting.base.rows import ChunkedData
from conveyor.nn.soft.covariances import Covariance, FullCovariance, LowRankCovariance
from conveyor.nn.soft.neuron import SoftNeuron
from conveyor.nn.soft.summator import SoftSummator

# Both in pseudo-rows: what ties a node to its neighbours, and what keeps the pooled S away from zero.
_STRETCHING = 0.02
_RIDGE = 0.02
# A stretch's say in another's prior falls by this factor with each split of the cascade between them.
_KINSHIP = 0.4

Solve = Callable[[Tensor, list[Tensor]], tuple[Tensor, Covariance]]
"""From the sums of `SoftNeuron.sufficient_statistics` to the nodes and their spread."""


def update(neuron: SoftNeuron, rows: ChunkedData, solve: Solve) -> SoftNeuron:
    """The neuron after one step."""
    old = neuron.summator
    counts, *sums = rows.sum(lambda chunk: neuron.sufficient_statistics(neuron.pin(chunk)))
    nodes, spread = solve(counts, sums)
    log_prior = ((counts + 0.5) / (counts + 0.5).sum()).log()
    summator = SoftSummator(nodes, log_prior, spread, old.log_temperature, old.df)
    return SoftNeuron(summator, neuron.converters)


def solve_full(
    counts: Tensor, sums: list[Tensor], shrinkage: float, closed: bool
) -> tuple[Tensor, FullCovariance]:
    """`shrinkage` is added to every variance."""
    mass, firsts, seconds = sums
    nodes = solve_elastic(mass.reshape(-1, 1), firsts.flatten(0, 1), _STRETCHING, 0, closed)
    nodes = nodes.reshape(firsts.shape)
    cross = firsts.mT @ nodes
    scatter = seconds - cross - cross.mT + (nodes * mass[..., None]).mT @ nodes
    covariances = _shrink(scatter, counts.sum(1))
    covariances.diagonal(0, 1, 2).add_(shrinkage)
    # Factoring the mirrored matrix gives S = U Uᵀ with U upper triangular, so that L = U⁻ᵀ is lower.
    upper = torch.linalg.cholesky(covariances.flip(1, 2)).flip(1, 2)
    identity = torch.eye(nodes.shape[2], dtype=nodes.dtype, device=nodes.device)
    return nodes, FullCovariance(torch.linalg.solve_triangular(upper.mT, identity, upper=False))


def _shrink(scatter: Tensor, counts: Tensor) -> Tensor:
    """Covariances (C, n, n) from scatter matrices of too few rows.

    Each is shrunk, by n/4 + 1 pseudo-rows, to the correlations of its kin along the curve, at its own
    variances, which far fewer rows can tell. The kin are shrunk in turn to the pooled covariance.
    """
    stretches, n, _ = scatter.shape
    pooled = scatter.sum(0)
    pseudo_row = pooled.diagonal() / (counts.sum() + 1)
    pooled = (pooled + (pseudo_row + _RIDGE).diag()) / (counts.sum() + 1 + _RIDGE)
    if stretches == 1:
        return pooled[None]
    index = torch.arange(stretches, device=scatter.device)
    levels = range(1, stretches.bit_length())
    kinship = torch.stack([(index[:, None] >> k == index >> k).double() * _KINSHIP**k for k in levels])
    kinship = kinship.sum(0).fill_diagonal_(0)
    kinship, pseudo_rows = kinship / kinship.amax(), n / 4 + 1
    prior = (kinship @ scatter.flatten(1)).view_as(scatter) + pseudo_rows * pooled
    prior = prior / (kinship @ counts + pseudo_rows)[:, None, None]
    ratio = (scatter.diagonal(0, 1, 2) / prior.diagonal(0, 1, 2) + 2) / (counts[:, None] + 2)
    prior = prior * (ratio[:, :, None] * ratio[:, None]).sqrt()
    return (scatter + pseudo_rows * prior) / (counts + pseudo_rows)[:, None, None]


def solve_low_rank(
    counts: Tensor, sums: list[Tensor], shrinkage: float
) -> tuple[Tensor, LowRankCovariance]:
    grams, moments, squares, known, inner = sums
    rank = len(inner)
    # One pseudo-row at zero: a column with fewer known cells than the rank must not fit them exactly.
    grams.diagonal(0, 1, 2).add_(1)
    solved = solve_columns(grams, moments)
    noise = ((squares - (solved.T * moments).sum(1)).clamp_min(0) + _RIDGE) / (known + _RIDGE)
    # Folding the factors' covariance into W (parameter expansion) saves most of EM's steps.
    inner = (inner + torch.eye(rank, dtype=inner.dtype, device=inner.device)) / (counts.sum() + 1)
    loadings = torch.linalg.cholesky(inner).T @ solved[:rank]
    return solved[None, rank:], LowRankCovariance(loadings, (noise + shrinkage).log())
