"""The mixture neuron: conditional means and densities under a mixture of Student-t distributions."""

import math
from typing import Self

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.distributions import student_log_density
from conveyor.core.inputs import as_table, check_width, with_gaps
from conveyor.core.module import check_consistent
from conveyor.nn.mixture.converters import WarpConverters, unit_converters
from conveyor.nn.mixture.full_covariance import FullCovariance
from conveyor.nn.mixture.summator import MixtureSummator, Posterior, component_logsumexp, component_softmax
from conveyor.nn.neuron import Neuron
from conveyor.runtime import dispatch
from conveyor.runtime.precision import full_precision
from conveyor.validation import check_at_least

# In standard deviations. The components of a new neuron must differ, or training would keep them alike.
_INITIAL_SPREAD = 0.5


class MixtureNeuron(Neuron):
    """A mixture of Student-t distributions, which fills gaps by their conditional means.

        fill_g = Σ_k w_k · f(μ_k,g + S_k,go S_k,oo⁻¹ (z_o - μ_k,o)),    z = f⁻¹(x)

    The summator gives the weights w_k, the components' probabilities given the known cells o. The
    converters are f. With one component, this is linear regression on whichever cells are known. The neuron
    returns the known cells as they are, so it leaves no residual for a further neuron of the paper's.

    The default model is a blend of these. `conveyor.fit_neurons` fits one by EM, and `log_prob` gives a
    loss for any optimiser.

    Args:
        in_features: n.
        components: each has a mean μ_k and a full covariance S_k.
        df: the degrees of freedom, above 2. Fewer give heavier tails.
        warp: whether `fit_neurons` chooses an f that evens out skewed columns, and not a linear one.

    Example:
        >>> neuron = conveyor.fit_neurons(MixtureNeuron(3, components=4), x)
        >>> rows = torch.tensor([[0.5, 0.25, torch.nan], [0.5, 0.9, torch.nan]])
        >>> on_curve, off_curve = neuron.log_prob(rows)
        >>> bool(on_curve > off_curve)
        True
    """

    summator: MixtureSummator
    converters: WarpConverters

    def __init__(
        self,
        in_features: int,
        components: int = 8,
        *,
        df: int = 12,
        warp: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_at_least("in_features", in_features, 1)
        check_at_least("components", components, 1)
        check_at_least("df", df, 3)
        means = torch.randn(components, 1, in_features, device=device, dtype=dtype) * _INITIAL_SPREAD
        roots = torch.eye(in_features, device=device, dtype=dtype).expand(components, -1, -1)
        zeros = torch.zeros_like(means[..., 0])
        summator = MixtureSummator(means, zeros, FullCovariance(roots), zeros[0, 0], int(df))
        super().__init__(summator, unit_converters(means[0, 0], curved=bool(warp)))

    @classmethod
    def from_weights(cls, summator: MixtureSummator, converters: WarpConverters) -> Self:
        """A neuron of these very modules."""
        neuron = cls._without_weights()
        neuron.summator = summator
        neuron.converters = converters
        return neuron

    @property
    def in_features(self) -> int:
        return self.summator.in_features

    @property
    def components(self) -> int:
        return self.summator.log_prior.numel()

    def forward(self, x: Tensor, *, known: Tensor | None = None) -> Tensor:
        """Rows (..., n) with their gaps, which are NaN, replaced by the conditional means."""
        with full_precision(x.device):
            return self._filled(self._as_batch(with_gaps(x, known))).reshape(x.shape)

    def log_prob(self, x: Tensor, *, known: Tensor | None = None) -> Tensor:
        """The log density (...) of each row's known cells, for rows (..., n) with NaN for a gap.

            log Σ_k π_k t_ν(z_o; μ_k,o, S_k,oo)  +  Σ_known log dz_j/dx_j

        A row without known cells gets zero.
        """
        x = as_table(with_gaps(x, known), self.summator.means.dtype)
        with full_precision(x.device):
            return self._log_density(self._as_batch(x)).reshape(x.shape[:-1])

    def _as_batch(self, x: Tensor) -> Batch:
        check_width(x, self.in_features)
        return Batch.from_nan(x.reshape(-1, x.shape[-1]).to(self.summator.means.dtype))

    @dispatch.in_chunks()
    def _log_density(self, batch: Batch) -> Tensor:
        df = self.summator.df
        n_known = batch.known.sum(1)
        # The summator leaves out what is the same for all components.
        constant = ((df + n_known) / 2).lgamma() - math.lgamma(df / 2)
        constant = constant + df / 2 * math.log(df) - n_known / 2 * math.log(math.pi)
        log_joint = posterior_of(self, batch).log_joint - self.summator.log_prior.logsumexp((0, 1))
        log_jacobian = (self.converters.log_jacobian(batch.values) * batch.known).sum(1)
        return log_joint.logsumexp((1, 2)) + constant + log_jacobian

    @dispatch.in_chunks()
    def _filled(self, batch: Batch) -> Tensor:
        posterior = posterior_of(self, batch)
        return posterior.fill(batch, gap_means(self, posterior, responsibilities_of(self, posterior)))

    @dispatch.in_chunks()
    def _positions_without_box(self, batch: Batch) -> Tensor:
        """The expected position along the curve, from -1 to 1. For one component, the n values of z."""
        posterior = posterior_of(self, batch)
        conditional = posterior.conditional
        if self.components == 1:
            return posterior.fill(conditional.batch, conditional.means[:, 0, 0])
        positions = torch.linspace(
            -1, 1, self.components, dtype=batch.values.dtype, device=batch.values.device
        )
        return responsibilities_of(self, posterior).flatten(1) @ positions[:, None]

    def _reconstruction(self, residual: Batch, total: Tensor | None) -> Tensor:
        """Every cell's mean given its row's other known cells."""
        known = residual.known > 0
        means = leave_one_out(self, residual.without_box(), known)[:, 0]
        return torch.where(known, means, self._points(residual, total))

    @property
    def _groups_by_gaps(self) -> bool:
        return self.summator.covariance.groups_by_gaps

    def _memory_per_row(self, gaps: int) -> int:
        return self.summator.covariance.memory_per_row(gaps, self.components) + 4 * self.in_features

    def _check(self) -> None:
        check_consistent(len(self.converters.pivot) == self.in_features)


def posterior_of(neuron: MixtureNeuron, batch: Batch) -> Posterior:
    """What the mixture infers of some rows from their known cells."""
    return neuron.summator(neuron.converters.inverse(batch))


def responsibilities_of(neuron: MixtureNeuron, posterior: Posterior) -> Tensor:
    """The weights w_k (rows, C, m), at the neuron's temperature."""
    return posterior.responsibilities(neuron.summator.log_temperature.exp())


def gap_means(neuron: MixtureNeuron, posterior: Posterior, responsibilities: Tensor) -> Tensor:
    """The expected x in the conditional's columns, (rows, G).

    The components of a group are pooled into one normal z before that is converted.
    """
    conditional = posterior.conditional
    weights = responsibilities[..., None]
    if not neuron.converters.curved:
        return neuron.converters((conditional.means * weights).sum((1, 2)), conditional.columns)
    group_weights = weights.sum(2)
    group_means = (conditional.means * weights).sum(2) / group_weights
    between = ((conditional.means - group_means[:, :, None]).square() * weights).sum(2) / group_weights
    converted = neuron.converters(
        group_means, conditional.columns[:, None], conditional.variances() + between
    )
    return (converted * group_weights).sum(1)


@dispatch.with_kernel("leave_one_out")
@dispatch.in_chunks(extra_memory=lambda neuron: 2 * neuron.summator.means.numel())
def leave_one_out(neuron: MixtureNeuron, batch: Batch, cells: Tensor) -> Tensor:
    """The distribution of each known cell given its row's other known cells, in closed form.

    With Q = S_oo⁻¹ and e = Q r, a component expects the cell j at z_j - e_j / Q_jj with the variance
    1 / Q_jj, and the rest of the row lies at the distance rᵀ Q r - e_j² / Q_jj.

    Args:
        cells: (rows, n), a mask of the cells that are wanted.

    Returns:
        (rows, 4, n), zero for the other cells: the mean, the standard deviation, the log density of
        the cell's value, and its log density under its column's marginal distribution.
    """
    summator = neuron.summator
    posterior = posterior_of(neuron, batch)
    conditional = posterior.conditional
    df = posterior.df[..., 0]

    e, precisions = conditional.leave_one_out_terms()
    variances = 1 / torch.where(batch.known[:, None] > 0, precisions, 1).clamp_min(1e-9)[:, :, None]
    residuals = e * variances
    df_plus_distance = (conditional.distances[..., None] - e * residuals).clamp_min(0) + summator.df

    # The density of a cell is that of its row over that of the row without it.
    log_joint = summator.log_prior[None, ..., None]
    log_joint = log_joint - (conditional.log_dets[..., None, None] - variances.log()) / 2
    log_joint = log_joint - (df[..., None, None] - 1) / 2 * df_plus_distance.log()
    constant = (df / 2).lgamma() - ((df - 1) / 2).lgamma() - math.log(math.pi) / 2
    log_density = component_logsumexp(posterior.log_joint)[:, None] + constant
    log_density = log_density - component_logsumexp(log_joint)

    z = conditional.batch.values[:, None, None]
    columns = torch.arange(neuron.in_features, device=z.device)
    weights = component_softmax(log_joint / summator.log_temperature.exp())
    means = (neuron.converters(z - residuals, columns, variances) * weights).sum((1, 2))
    z_variances = (variances * df_plus_distance * weights).sum((1, 2)) / (df - 1)

    log_jacobian = neuron.converters.log_jacobian(batch.values)
    std = z_variances.sqrt() / log_jacobian.exp()
    results = [means, std, log_density + log_jacobian, _log_marginal(neuron, z) + log_jacobian]
    return torch.where((cells & (batch.known > 0))[:, None], torch.stack(results, 1), 0)


def _log_marginal(neuron: MixtureNeuron, z: Tensor) -> Tensor:
    """The log density (rows, n) of cells (rows, 1, 1, n), each under its column's marginal."""
    summator = neuron.summator
    variances = summator.covariance.variances()[:, None]
    squares = (z - summator.means).square() / variances
    log_densities = student_log_density(squares, summator.df) - variances.log() / 2
    log_prior = summator.log_prior[None, ..., None]
    return component_logsumexp(log_prior + log_densities) - component_logsumexp(log_prior)
