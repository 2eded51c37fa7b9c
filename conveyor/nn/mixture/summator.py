"""The mixture summator: a row with gaps goes in, and a posterior over a mixture's components comes out."""

from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.module import ModuleWithOptions, as_parameter, check_consistent
from conveyor.kernels.mixture.solve import LEAST_LOG_WEIGHT
from conveyor.nn.mixture.covariance import Conditional, Covariance


class Posterior(NamedTuple):
    """What a mixture infers of some rows from their known cells o.

    Attributes:
        conditional: each component's distribution of the gaps.
        log_joint: (rows, C, m), log π_k p(z_o | k), up to a term that depends only on the size of o.
        df: (rows, 1, 1), ν + |o|, the degrees of freedom of the conditional distributions.
        scale: (rows, C, m), (ν + distance) / (ν + |o|), the factor on a conditional covariance.
    """

    conditional: Conditional
    log_joint: Tensor
    df: Tensor
    scale: Tensor

    def responsibilities(self, temperature: Tensor | float = 1.0) -> Tensor:
        """The components' posterior probabilities w_k, (rows, C, m)."""
        return component_softmax(self.log_joint / temperature)

    def fill(self, rows: Batch, gap_values: Tensor) -> Tensor:
        """The rows as (rows, ..., n), with their gaps taken from `gap_values` (rows, ..., G)."""

        def broadcastable(tensor: Tensor) -> Tensor:
            return tensor.reshape(tensor.shape[0], *[1] * (gap_values.ndim - 2), tensor.shape[1])

        if rows.slots is not None:
            zeros = gap_values.new_zeros(*gap_values.shape[:-1], rows.values.shape[1])
            columns = broadcastable(self.conditional.columns).expand_as(gap_values)
            gap_values = zeros.scatter(-1, columns, gap_values)
        return broadcastable(rows.values) + (1 - broadcastable(rows.known)) * gap_values


class MixtureSummator(ModuleWithOptions):
    """The E step of a mixture of Student-t distributions, on the known cells o of each row.

        w_k ∝ (π_k · t_ν(z_o; μ_k, S_k))^(1/T)

    Where the paper's summator commits to one position on a curve, this one weighs all of its nodes.

    Args:
        means: μ_k, (C, m, n): C groups of m components, in their order along the curve.
        log_prior: log π_k, (C, m).
        covariance: S, one for each group.
        log_temperature: log T, a scalar. Above zero it lowers the confidence of a fine mixture.
        df: ν, the degrees of freedom.
    """

    _feature_weights = ("means",)
    _options = ("df",)

    def __init__(
        self, means: Tensor, log_prior: Tensor, covariance: Covariance, log_temperature: Tensor, df: int
    ) -> None:
        super().__init__()
        self.means = as_parameter(means)
        self.log_prior = as_parameter(log_prior)
        self.covariance = covariance
        self.log_temperature = as_parameter(log_temperature)
        self.df = df

    @property
    def in_features(self) -> int:
        return self.means.shape[2]

    def forward(self, batch: Batch) -> Posterior:
        conditional = self.covariance(batch, self.means)
        df = (self.df + batch.known.sum(1))[:, None, None]
        df_plus_distance = self.df + conditional.distances
        log_joint = (
            self.log_prior - conditional.log_dets[..., None] / 2 - df / 2 * torch.log(df_plus_distance)
        )
        return Posterior(conditional, log_joint, df, df_plus_distance / df)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, components={self.log_prior.numel()}, df={self.df}"

    def _check(self) -> None:
        components = (self.covariance.n_groups, self.log_prior.shape[-1])
        check_consistent(self.means.shape == (*components, self.covariance.in_features))
        check_consistent(self.log_prior.shape == components and self.log_temperature.ndim == 0)
        check_consistent(self.means.numel() > 0 and self.df > 2)


def component_softmax(logits: Tensor) -> Tensor:
    """The softmax over the components of (rows, C, m, ...)."""
    weights, _ = _exp_relative_to_max(logits)
    return weights / weights.sum((1, 2), True)


def component_logsumexp(logits: Tensor) -> Tensor:
    """The logsumexp over the components of (rows, C, m, ...)."""
    weights, maximum = _exp_relative_to_max(logits)
    return weights.sum((1, 2)).log() + maximum[:, 0, 0]


def _exp_relative_to_max(logits: Tensor) -> tuple[Tensor, Tensor]:
    maximum = logits.detach().amax((1, 2), True)
    # The floor keeps a group's total weight, which is divided by, above zero.
    return (logits - maximum).clamp_min(LEAST_LOG_WEIGHT).exp(), maximum
