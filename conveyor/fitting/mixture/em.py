"""One step of EM for a mixture neuron: sums over the rows, and then an M step in closed form."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.fitting.base.elastic import Elasticity
from conveyor.fitting.base.rows import ChunkedData
from conveyor.nn.mixture.covariance import Covariance
from conveyor.nn.mixture.full_covariance import FullCovariance
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.nn.mixture.statistics import sufficient_statistics
from conveyor.nn.mixture.summator import MixtureSummator
from conveyor.nn.neuron import pin

# Both in pseudo-rows: what ties a mean to its neighbours, and what keeps the pooled covariance above zero.
_STRETCHING = 0.02
_RIDGE = 0.02
# A group's weight in another's prior falls by this factor with each split between them.
_WEIGHT_PER_SPLIT = 0.4
# The relative error of second moments summed over some thousand rows. It could make a variance negative.
_ROUNDING = {torch.float32: 1e-5, torch.float64: 0.0}

MStep = Callable[[Tensor, list[Tensor], Any], tuple[Tensor, Covariance]]
"""Gives the means (C, m, n) and the covariances, from the sufficient statistics and the former ones."""


def em_step(neuron: MixtureNeuron, rows: ChunkedData, m_step: MStep) -> MixtureNeuron:
    """The neuron after one pass over the rows."""
    dtype = neuron.summator.means.dtype

    def statistics(chunk: Batch) -> list[Tensor]:
        return [term.double() for term in sufficient_statistics(neuron, pin(neuron, chunk.cast(dtype)))]

    counts, *sums = rows.sum(statistics)
    means, covariance = m_step(counts, sums, neuron.summator.covariance)
    # Half a pseudo-row keeps an empty component alive.
    log_prior = ((counts + 0.5) / (counts + 0.5).sum()).log()
    summator = MixtureSummator(
        means.to(dtype),
        log_prior.to(dtype),
        covariance,
        neuron.summator.log_temperature,
        neuron.summator.df,
    )
    return MixtureNeuron.from_weights(summator, neuron.converters)


def full_m_step(
    counts: Tensor, sums: list[Tensor], former: FullCovariance, shrinkage: float, closed: bool
) -> tuple[Tensor, FullCovariance]:
    """The M step for full covariances. `shrinkage` is added to every variance."""
    weights, first_moments, second_moments = sums
    dtype = former.roots.dtype
    elasticity = Elasticity(_STRETCHING, bending=0, closed=closed)
    means = elasticity.solve(weights.reshape(-1, 1), first_moments.flatten(0, 1)).reshape(
        first_moments.shape
    )
    cross = first_moments.mT @ means
    scatter = second_moments - cross - cross.mT + (means * weights[..., None]).mT @ means
    scatter.diagonal(0, 1, 2).add_(second_moments.diagonal(0, 1, 2), alpha=_ROUNDING[dtype])
    covariances = _shrunk_covariances(scatter, counts.sum(1))
    covariances.diagonal(0, 1, 2).add_(shrinkage)
    # Factoring the mirrored matrix gives S = U Uᵀ with U upper triangular, so that L = U⁻ᵀ is lower.
    upper = torch.linalg.cholesky(covariances.flip(1, 2)).flip(1, 2)
    identity = torch.eye(means.shape[2], dtype=means.dtype, device=means.device)
    return means, FullCovariance(torch.linalg.solve_triangular(upper.mT, identity, upper=False).to(dtype))


def _shrunk_covariances(scatter: Tensor, counts: Tensor) -> Tensor:
    """The groups' covariances (C, n, n), by hierarchical shrinkage of scatter matrices of too few rows.

    Each is shrunk, by n/4 + 1 pseudo-rows, towards the correlations of the groups that it was split from,
    at its own variances, which far fewer rows can tell. Those are shrunk in turn towards the pooled one.
    """
    n_groups, n, _ = scatter.shape
    total_scatter = scatter.sum(0)
    pseudo_row = total_scatter.diagonal() / (counts.sum() + 1)
    pooled = (total_scatter + (pseudo_row + _RIDGE).diag()) / (counts.sum() + 1 + _RIDGE)
    if n_groups == 1:
        return pooled[None]

    n_pseudo_rows = n / 4 + 1
    similarity = _similarity(n_groups).to(scatter.device)
    prior = (similarity @ scatter.flatten(1)).view_as(scatter) + n_pseudo_rows * pooled
    prior = prior / (similarity @ counts + n_pseudo_rows)[:, None, None]
    variance_ratios = (scatter.diagonal(0, 1, 2) / prior.diagonal(0, 1, 2) + 2) / (counts[:, None] + 2)
    prior = prior * (variance_ratios[:, :, None] * variance_ratios[:, None]).sqrt()
    return (scatter + n_pseudo_rows * prior) / (counts + n_pseudo_rows)[:, None, None]


@functools.cache
def _similarity(n_groups: int) -> Tensor:
    """Each group's weight (C, C) in another's prior: one for its sibling, and less for others."""
    group = torch.arange(n_groups, device="cpu")
    by_level = [
        (group[:, None] >> splits == group >> splits).double() * _WEIGHT_PER_SPLIT**splits
        for splits in range(1, n_groups.bit_length())
    ]
    similarity = torch.stack(by_level).sum(0).fill_diagonal_(0)
    return similarity / similarity.amax()
