"""The covariance of factor analysis, for wide tables."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding

from conveyor.core.batch import Batch
from conveyor.core.linalg import invert
from conveyor.core.module import as_parameter, check_consistent
from conveyor.nn.mixture.covariance import Conditional, Covariance

# Every cell's variance takes r numbers, so the columns are taken in blocks.
_BLOCK_COLUMNS = 512


@dataclass
class LowRankConditional(Conditional):
    """A `Conditional` under a factor-analysis covariance of rank r. Its columns are all n.

    Attributes:
        latent_means: (rows, r, m), the posterior means of the latent variables under each component.
        latent_covariances: (rows, r, r), their posterior covariances.
        loadings: (r, n).
        noise_variances: (n,).
    """

    latent_means: Tensor
    latent_covariances: Tensor
    loadings: Tensor
    noise_variances: Tensor

    def _latent_variances(self) -> Tensor:
        """The variance (rows, n) that the latent variables' uncertainty gives each cell."""
        blocks = self.loadings.split(_BLOCK_COLUMNS, 1)
        return torch.cat([(self.latent_covariances @ block * block).sum(1) for block in blocks], 1)

    def variances(self) -> Tensor:
        slots = self.batch.slots
        if slots is None:
            return (self._latent_variances() + self.noise_variances)[:, None]
        in_slots = _columns_at(self.loadings, slots)
        latent_variances = (in_slots @ self.latent_covariances * in_slots).sum(2)
        noise = self.noise_variances.expand_as(self.batch.values)
        return noise.scatter_add(1, slots, latent_variances)[:, None]

    def leave_one_out_terms(self) -> tuple[Tensor, Tensor]:
        weights = (self.batch.known / self.noise_variances)[:, None]
        residuals = self.batch.values[:, None, None] - self.means
        return weights[:, None] * residuals, weights - weights.square() * self._latent_variances()[:, None]

    def sufficient_statistics(self, responsibilities: Tensor, robust_weights: Tensor) -> list[Tensor]:
        """The expected sums of the latent variables φ and of the rows z, whose gaps are latent too.

        They are Σ u (m,), Σ u φ (m, r), Σ u φφᵀ (r, r), Σ u z (m, n), Σ u φ zᵀ (r, n), and over each
        column's known cells, the squared residuals (n,) and their number (n,).
        """
        known = self.batch.known
        weights = robust_weights[:, 0]
        means = self.means[:, 0]
        residuals = (self.batch.values[:, None] - means) * known[:, None]
        completed = means + residuals
        weighted_latents = self.latent_means * weights[:, None]

        total_covariance = self.latent_covariances.sum(0)
        with_gaps = self._covariances_with_gaps()
        with_known = total_covariance @ self.loadings - with_gaps
        return [
            weights.sum(0),
            weighted_latents.sum(0).T,
            torch.einsum("irm,ism->rs", weighted_latents, self.latent_means) + total_covariance,
            (completed * weights[..., None]).sum(0),
            torch.einsum("irm,imj->rj", weighted_latents, completed) + with_gaps,
            weights.flatten() @ residuals.square().flatten(0, 1) + (with_known * self.loadings).sum(0),
            known.sum(0),
        ]

    def _covariances_with_gaps(self) -> Tensor:
        """The posterior covariance of φ with each column, summed over the rows with a gap there: (r, n)."""
        slots = self.columns if self.batch.slots is None else self.batch.slots
        is_gap = 1 - self.batch.known.gather(1, slots)
        terms = _columns_at(self.loadings, slots).mul_(is_gap[..., None]) @ self.latent_covariances
        totals = terms.new_zeros(self.loadings.T.shape)
        return totals.index_add_(0, slots.flatten(), terms.flatten(0, 1)).T


class LowRankCovariance(Covariance):
    """One covariance for all components, of low rank plus diagonal, as in factor analysis.

        S = Wᵀ W + Ψ

    By Woodbury's identity, a row with G gaps costs G r² multiplications and one r × r solve.

    Args:
        loadings: W, (r, n).
        log_noise: the logarithm of Ψ's diagonal, (n,).
    """

    groups_by_gaps = True
    _feature_weights = ("loadings", "log_noise")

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
        # Where the noise is small, float32 cannot hold the latent variables' precision matrix.
        dtype = batch.values.dtype
        wide_dtype = dtype if batch.values.is_mps else torch.float64
        known = batch.known.to(wide_dtype)
        w = self.loadings.to(wide_dtype)
        log_noise = self.log_noise.to(wide_dtype)
        inverse_std = (-log_noise / 2).exp()
        mu = means[0].to(wide_dtype)

        whitened_loadings = w * inverse_std
        latent_covariances, log_dets = invert(_latent_precisions(whitened_loadings, known, batch.slots))
        residuals = (batch.values.to(wide_dtype)[:, None] - mu) * (known * inverse_std)[:, None]
        projected = (residuals @ whitened_loadings.T).mT
        latent_means = latent_covariances @ projected

        distances = (residuals.square().sum(2) - (latent_means * projected).sum(1)).clamp_min(0)
        n = mu.shape[1]
        return LowRankConditional(
            batch=batch,
            columns=torch.arange(n, device=mu.device).expand(known.shape[0], n),
            means=(latent_means.mT @ w + mu)[:, None].to(dtype),
            distances=distances[:, None].to(dtype),
            log_dets=(log_dets + known @ log_noise)[:, None].to(dtype),
            latent_means=latent_means.to(dtype),
            latent_covariances=latent_covariances.to(dtype),
            loadings=self.loadings,
            noise_variances=self.log_noise.exp(),
        )

    def variances(self) -> Tensor:
        return (self.loadings.square().sum(0) + self.log_noise.exp())[None]

    def axes(self) -> Tensor:
        return self.loadings[None]

    def repeated(self, times: int) -> "LowRankCovariance":
        check_consistent(times == 1)
        return self

    def memory_per_row(self, gaps: int, n_components: int) -> int:
        rank, n = self.loadings.shape
        return rank * (rank + gaps) + n_components * (2 * n + 2)

    def operations_per_row(self, gaps: int, n_components: int) -> int:
        rank, n = self.loadings.shape
        return rank**2 * gaps + rank**3 + 3 * n_components * n * rank

    def extra_repr(self) -> str:
        return f"rank={len(self.loadings)}"

    def _check(self) -> None:
        check_consistent(self.loadings.shape[1:] == self.log_noise.shape)


def _latent_precisions(loadings: Tensor, known: Tensor, slots: Tensor | None) -> Tensor:
    """I + Σ_known w wᵀ for each row, (rows, r, r). With `slots`, the gaps are taken from the sum of all."""
    identity = torch.eye(len(loadings), dtype=loadings.dtype, device=loadings.device)
    if slots is None:
        return torch.tensordot(known, loadings.T[..., None] * loadings.T[:, None], 1) + identity
    in_gaps = _columns_at(loadings, slots) * (1 - known.gather(1, slots))[..., None]
    return torch.baddbmm(loadings @ loadings.T + identity, in_gaps.mT, in_gaps, alpha=-1)


def _columns_at(loadings: Tensor, slots: Tensor) -> Tensor:
    """The loadings (rows, G, r) of each row's columns (rows, G)."""
    return embedding(slots, loadings.T.contiguous())
