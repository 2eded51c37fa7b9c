"""One EM step for a soft neuron: sums over the rows, then the nodes and their spread in closed form."""

import torch
from torch import Tensor

from conveyor.fitting.elastic import solve_elastic
from conveyor.fitting.regression import solve_columns
from conveyor.fitting.rows import Rows
from conveyor.nn.batch import Batch
from conveyor.nn.linalg import multiply
from conveyor.nn.soft.neuron import SoftNeuron, SoftSummator
from conveyor.nn.soft.spreads import FullConditional, FullSpread, LowRankConditional, LowRankSpread

# Both in pseudo-rows: what ties a node to its neighbours, and what keeps the pooled S away from zero.
_STRETCHING = 0.02
_RIDGE = 0.02
# A stretch's say in another's prior falls by this factor with each split of the cascade between them.
_KINSHIP = 0.4


def update(neuron: SoftNeuron, rows: Rows, shrinkage: float, closed: bool) -> SoftNeuron:
    """The neuron after one step. `shrinkage` is added to every variance."""
    old = neuron.summator
    full = isinstance(old.spread, FullSpread)

    def sums(chunk: Batch) -> list[Tensor]:
        posterior = neuron.locate(neuron.pin(chunk))
        weights = posterior.weights()
        # Student's t listens less to a row that lies far from a node.
        heeded = weights / old.doubt(posterior)
        own = (_full_sums if full else _low_rank_sums)(posterior.conditional, weights, heeded)  # type: ignore[arg-type]
        return [weights.sum(0), *own]

    counts, *own = rows.sum(sums, neuron.footprint, neuron.by_gaps)
    nodes, spread = (
        _solve_full(counts, own, shrinkage, closed) if full else _solve_low_rank(counts, own, shrinkage)
    )
    log_prior = ((counts + 0.5) / (counts + 0.5).sum()).log()
    summator = SoftSummator(nodes, log_prior, spread, old.log_temperature, old.tails)
    return SoftNeuron(summator, neuron.converters)


def _full_sums(given: FullConditional, weights: Tensor, heeded: Tensor) -> list[Tensor]:
    """Σ u (C, m), Σ u E[z] (C, m, n) and Σ u E[z zᵀ] (C, n, n), for the heeded weights u."""
    z, cells, (_, stretches, per_stretch) = given.batch.values, given.cells, weights.shape
    n, mass = z.shape[1], heeded.sum(2)
    weighted = given.means * heeded
    firsts = z.T @ heeded.mT.flatten(1)
    firsts.index_add_(0, cells.flatten(), weighted.mT.flatten(2).flatten(0, 1))

    # Each row is completed once per stretch. What differs among the nodes is confined to the gaps.
    middle = weighted.sum(3) / mass
    completed = z.expand(stretches, -1, -1).scatter_add(
        2, cells.T.expand(stretches, -1, -1), middle.permute(2, 1, 0)
    )
    completed *= mass.T.sqrt()[..., None]
    among_gaps = given.covariances * (weights.sum(2) * given.is_gap[..., None])
    if per_stretch > 1:
        among_gaps += multiply(weighted.movedim(3, 0), given.means.movedim(3, 0))
        among_gaps.addcmul_((middle * mass)[:, None], middle, value=-1)
    pairs = (cells[:, None] * n + cells).flatten()
    seconds = z.new_zeros(n * n, stretches).index_add_(0, pairs, among_gaps.flatten(0, 2))
    seconds = seconds.T.unflatten(1, (n, n)) + completed.mT @ completed
    return [heeded.sum(0), firsts.view(n, per_stretch, stretches).permute(2, 1, 0), seconds]


def _solve_full(
    counts: Tensor, sums: list[Tensor], shrinkage: float, closed: bool
) -> tuple[Tensor, FullSpread]:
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
    return nodes, FullSpread(torch.linalg.solve_triangular(upper.mT, identity, upper=False))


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


def _low_rank_sums(given: LowRankConditional, weights: Tensor, heeded: Tensor) -> list[Tensor]:
    """The sums of §1.5 for the features φ = (the factors, one indicator per node), in expectation."""
    z, known, heeded = given.batch.values, given.batch.known, heeded[:, 0]
    weighted = given.factors * heeded[:, None]
    inner = weighted @ given.factors.mT + given.factor_covariances
    products = torch.cat(
        [torch.cat([inner, weighted], 2), torch.cat([weighted.mT, heeded.diag_embed()], 2)], 1
    )
    grams = (known.T @ products.flatten(1)).unflatten(1, products.shape[1:])
    moments = z.T @ torch.cat([weighted.sum(2), heeded], 1)
    return [grams, moments, z.square().T @ heeded.sum(1), known.sum(0), inner.sum(0)]


def _solve_low_rank(counts: Tensor, sums: list[Tensor], shrinkage: float) -> tuple[Tensor, LowRankSpread]:
    grams, moments, squares, known, inner = sums
    rank = len(inner)
    # One pseudo-row at zero: a column with fewer known cells than the rank must not fit them exactly.
    grams.diagonal(0, 1, 2).add_(1)
    solved = solve_columns(grams, moments)
    noise = ((squares - (solved.T * moments).sum(1)).clamp_min(0) + _RIDGE) / (known + _RIDGE)
    # Folding the factors' covariance into W (parameter expansion) saves most of EM's steps.
    inner = (inner + torch.eye(rank, dtype=inner.dtype, device=inner.device)) / (counts.sum() + 1)
    loadings = torch.linalg.cholesky(inner).T @ solved[:rank]
    return solved[None, rank:], LowRankSpread(loadings, (noise + shrinkage).log())
