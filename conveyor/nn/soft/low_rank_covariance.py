"""The covariance of factor analysis, for wide tables."""

from dataclasses import dataclass

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.base.linalg import invert
from conveyor.nn.base.module import as_parameter, check_consistent
from conveyor.nn.soft.covariance import Conditional, Covariance


@dataclass
class LowRankConditional(Conditional):
    """A `Conditional` under a factor-analysis covariance of rank r. Its columns are all n.

    Attributes:
        latent_means: (rows, r, m), the posterior means of the latent variables under each component.
        latent_covariances: (rows, r, r), their posterior covariances.
        loading_products: (n, r, r), the outer product of each column's loadings.
        noise_variances: (n,).
    """

    latent_means: Tensor
    latent_covariances: Tensor
    loading_products: Tensor
    noise_variances: Tensor

    def _latent_variances(self) -> Tensor:
        """The variance (rows, 1, n) that the latent variables' uncertainty gives each cell."""
        return (self.latent_covariances.flatten(1) @ self.loading_products.flatten(1).T)[:, None]

    def variances(self) -> Tensor:
        return self._latent_variances() + self.noise_variances

    def leave_one_out_terms(self) -> tuple[Tensor, Tensor]:
        weights = (self.batch.known / self.noise_variances)[:, None]
        residuals = self.batch.values[:, None, None] - self.means
        return weights[:, None] * residuals, weights - weights.square() * self._latent_variances()

    def sufficient_statistics(self, responsibilities: Tensor, robust_weights: Tensor) -> list[Tensor]:
        """The expected normal equations of each column, on φ = (the latent variables, the component).

        They are Σ φφᵀ (n, r + m, r + m), Σ z φ (n, r + m), Σ z² (n,), the known cells (n,), and the latent
        variables' second moments (r, r).
        """
        z = self.batch.values
        known = self.batch.known
        weights = robust_weights[:, 0]
        weighted_latents = self.latent_means * weights[:, None]
        latent_moments = weighted_latents @ self.latent_means.mT + self.latent_covariances
        upper = torch.cat([latent_moments, weighted_latents], 2)
        lower = torch.cat([weighted_latents.mT, weights.diag_embed()], 2)
        products = torch.cat([upper, lower], 1)
        grams = (known.T @ products.flatten(1)).unflatten(1, products.shape[1:])
        moments = z.T @ torch.cat([weighted_latents.sum(2), weights], 1)
        return [grams, moments, z.square().T @ weights.sum(1), known.sum(0), latent_moments.sum(0)]


class LowRankCovariance(Covariance):
    """One covariance for all components, of low rank plus diagonal, as in factor analysis.

        S = Wᵀ W + Ψ

    By Woodbury's identity, a row costs one r × r solve.

    Args:
        loadings: W, (r, n).
        log_noise: the logarithm of Ψ's diagonal, (n,).
    """

    feature_weights = ("loadings", "log_noise")

    def __init__(self, loadings: Tensor, log_noise: Tensor) -> None:
        super().__init__()
        self.loadings = as_parameter(loadings)
        self.log_noise = as_parameter(log_noise)

    @property
    def n_groups(self) -> int:
        return 1

    @property
    def in_features(self) -> int:
        return len(self.log_noise)

    def forward(self, batch: Batch, means: Tensor) -> LowRankConditional:
        z = batch.values
        w = self.loadings
        mu = means[0].T
        noise = self.log_noise.exp()
        weights = batch.known / noise

        loading_products = w.T[..., None] * w.T[:, None]
        identity = torch.eye(len(w), dtype=z.dtype, device=z.device)
        latent_covariances, log_dets = invert(torch.tensordot(weights, loading_products, 1) + identity)
        projected_means = torch.tensordot(weights, w.T[..., None] * mu[:, None], 1)
        projected_residuals = ((z / noise) @ w.T)[..., None] - projected_means
        latent_means = latent_covariances @ projected_residuals

        distances = (z.square() / noise).sum(1, True) - 2 * (z / noise) @ mu + weights @ mu.square()
        distances = (distances - (latent_means * projected_residuals).sum(1)).clamp_min(0)
        log_dets = log_dets + batch.known @ self.log_noise
        return LowRankConditional(
            batch=batch,
            columns=torch.arange(len(mu), device=z.device).expand(z.shape[0], len(mu)),
            means=(latent_means.mT @ w + mu.T)[:, None],
            distances=distances[:, None],
            log_dets=log_dets[:, None],
            latent_means=latent_means,
            latent_covariances=latent_covariances,
            loading_products=loading_products,
            noise_variances=noise,
        )

    def variances(self) -> Tensor:
        return (self.loadings.square().sum(0) + self.log_noise.exp())[None]

    def axes(self) -> Tensor:
        return self.loadings[None]

    def repeated(self, times: int) -> "LowRankCovariance":
        check_consistent(times == 1)
        return self

    def memory_per_row(self, gaps: int, n_components: int) -> int:
        return len(self.loadings) ** 2 + n_components * (2 * self.in_features + 2)

    def operations_per_row(self, gaps: int, n_components: int) -> int:
        rank, n = self.loadings.shape
        return rank**2 * min(gaps, n - gaps) + rank**3 + 3 * n_components * n * rank

    def extra_repr(self) -> str:
        return f"rank={len(self.loadings)}"

    def check(self) -> None:
        check_consistent(self.loadings.shape[1:] == self.log_noise.shape)
