"""The soft summator: a row with gaps goes in, a weight for every node of a curve comes out."""

from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.kernels.soft.solve import LEAST_LOG_WEIGHT
from conveyor.nn.base.batch import Batch
from conveyor.nn.base.module import SerializableModule, as_parameter, check_consistent
from conveyor.nn.soft.covariances import Conditional, Covariance


class Posterior(NamedTuple):
    """Where a soft summator finds each row.

    Attributes:
        conditional: the rows seen from every node.
        evidence: (rows, C, m), log π_k p(x_o | k), up to a term that depends only on the count of o.
        freedom: (rows, 1, 1), ν plus the count of known cells.
        doubt: (rows, C, m), (ν + d) / (ν + |o|), by which a row's distance d widens S at each node.
    """

    conditional: Conditional
    evidence: Tensor
    freedom: Tensor
    doubt: Tensor

    def weights(self, temperature: Tensor | float = 1.0) -> Tensor:
        """w_k, (rows, C, m)."""
        return softmax(self.evidence / temperature)

    def with_gaps(self, rows: Batch, cells: Tensor) -> Tensor:
        """The rows' values, with the gaps taken from `cells` (rows, ..., G), as (rows, ..., n)."""
        between = [1] * (cells.ndim - 2)
        values, known, columns = (
            own.reshape(own.shape[0], *between, own.shape[1])
            for own in (rows.values, rows.known, self.conditional.cells)
        )
        if rows.slots is not None:
            blank = cells.new_zeros(*cells.shape[:-1], values.shape[-1])
            cells = blank.scatter(-1, columns.expand_as(cells), cells)
        return values + (1 - known) * cells


def softmax(logits: Tensor) -> Tensor:
    """Over the nodes of (rows, C, m, ...)."""
    weights, _ = _exp_below_top(logits)
    return weights / weights.sum((1, 2), True)


def log_total(logs: Tensor) -> Tensor:
    """logsumexp over the nodes of (rows, C, m, ...)."""
    weights, top = _exp_below_top(logs)
    return weights.sum((1, 2)).log() + top[:, 0, 0]


def _exp_below_top(logs: Tensor) -> tuple[Tensor, Tensor]:
    top = logs.detach().amax((1, 2), True)
    return (logs - top).clamp_min(LEAST_LOG_WEIGHT).exp(), top


class SoftSummator(SerializableModule):
    """Weighs every node of a curve by how well it explains a row's known cells.

        w_k ∝ (π_k · t_ν(x_o; y_k, S_k))^(1/T)

    Args:
        nodes: y_k, (C, m, n): C stretches of m nodes, in their order along the curve.
        log_prior: log π_k, (C, m).
        spread: the covariances S, one per stretch.
        log_temperature: log T, a scalar. Above zero it tempers a fine curve's confidence.
        tails: ν, the degrees of freedom of Student's t.
    """

    def __init__(
        self, means: Tensor, log_prior: Tensor, covariance: Covariance, log_temperature: Tensor, df: int
    ) -> None:
        super().__init__()
        self.means = as_parameter(means)
        self.log_prior = as_parameter(log_prior)
        self.covariance = covariance
        self.log_temperature = as_parameter(log_temperature)
        self.df = df

    def check(self) -> None:
        (stretches, _, n), per_stretch = self.covariance.shape, self.log_prior.shape[-1]
        check_consistent(self.means.shape == (stretches, per_stretch, n) and self.means.numel() > 0)
        check_consistent(
            self.log_prior.shape == (stretches, per_stretch) and self.log_temperature.ndim == 0
        )
        check_consistent(self.df > 2)

    def forward(self, batch: Batch) -> Posterior:
        given = self.covariance(batch, self.means)
        freedom, reach = (self.df + batch.known.sum(1))[:, None, None], self.df + given.distances
        evidence = self.log_prior - given.log_dets[..., None] / 2 - freedom / 2 * torch.log(reach)
        return Posterior(given, evidence, freedom, reach / freedom)
