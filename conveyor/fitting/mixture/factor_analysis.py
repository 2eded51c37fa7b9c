"""The M step of variational Bayesian factor analysis, whose cost is linear in the number of columns."""

import torch
from torch import Tensor

from conveyor.fitting.base.regression import with_fixed_signs
from conveyor.nn.mixture.low_rank_covariance import LowRankCovariance

# In pseudo-rows: what keeps a component's mean, and a column's noise, defined where there are no cells.
_RIDGE = 1e-3
_PRIOR_ROUNDS = 3
# The weight of the columns' geometric mean in each noise variance. No column can then claim a factor alone.
_NOISE_POOLING = 0.2


def low_rank_m_step(
    counts: Tensor, sums: list[Tensor], former: LowRankCovariance, shrinkage: float, regularisation: float
) -> tuple[Tensor, LowRankCovariance]:
    """The means (1, m, n) and the covariance for the sums of `LowRankConditional.sufficient_statistics`.

    The gaps count as latent, so all columns share one Gram matrix. The factors are whitened and rotated to
    their principal axes, which is parameter expansion, and makes that matrix N times the identity:

        w_kj = Σ_rows E[φ_k z_j] / (N + ψ_j / v_k),    var w_kj = ψ_j / (N_j + ψ_j / v_k)

    Here ψ_j is the noise, N_j counts column j's known cells, and v_k is `_prior_variances`. The loadings'
    uncertainty adds to the noise and shrinks the factors, so a rank that is too high does no harm.

    Args:
        shrinkage: added to every noise variance.
        regularisation: scales both the ridges ψ_j / v_k and that uncertainty. The equations above have 1.
    """
    weights, latent_sums, latent_products, z_sums, cross_products, residual_squares, n_known = sums
    n_rows = counts.sum() + 1
    n_known = n_known + _RIDGE
    noise = former.log_noise.double().exp()

    latent_means = latent_sums / (weights[:, None] + _RIDGE)
    identity = torch.eye(len(latent_products), dtype=weights.dtype, device=weights.device)
    root = torch.linalg.cholesky((latent_products - latent_sums.T @ latent_means + identity) / n_rows)
    moments = torch.linalg.solve_triangular(root, cross_products - latent_means.T @ z_sums, upper=False)
    latent_means = torch.linalg.solve_triangular(root, latent_means.T, upper=False)
    axes = with_fixed_signs(torch.linalg.eigh(moments @ moments.T).eigenvectors.T.flip(0))
    moments = axes @ moments
    latent_means = axes @ latent_means

    mean_squares = (moments / n_rows).square().mean(1, True)
    for _ in range(_PRIOR_ROUNDS):
        ridges = regularisation * noise / _prior_variances(mean_squares)
        loadings = moments / (n_rows + ridges)
        uncertainty = noise / (n_known + ridges)
        mean_squares = (loadings.square() + uncertainty).mean(1, True)

    uncertainty = regularisation * uncertainty
    means = z_sums / (weights[:, None] + _RIDGE) - latent_means.T @ loadings
    log_noise = (residual_squares.clamp_min(0) / n_known + uncertainty.sum(0)).log()
    log_noise = (log_noise.lerp(log_noise.mean(), _NOISE_POOLING).exp() + shrinkage).log()
    # The uncertainty adds to each factor's posterior precision. Scaling its loadings down has that effect.
    extra_precision = (uncertainty / log_noise.exp() * n_known / n_rows).sum(1, True)
    loadings = loadings / (1 + extra_precision).sqrt()
    return means[None], LowRankCovariance(loadings.to(former.loadings), log_noise.to(former.loadings))


def _prior_variances(mean_squares: Tensor) -> Tensor:
    """Each factor's prior variance of a loading, (r, 1): the geometric mean of its own and of all factors'.

    Its own alone, which is automatic relevance determination, prunes weak factors that would still help.
    """
    return (mean_squares * mean_squares.mean()).sqrt() + 1e-30
