"""The mixture neuron: conditional means and densities under a mixture of Student-t distributions."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.distributions import student_log_density
from conveyor.core.inputs import check_width
from conveyor.core.module import check_consistent
from conveyor.nn.mixture.converters import WarpConverters
from conveyor.nn.mixture.prepacked import PrepackedMixture
from conveyor.nn.mixture.summator import MixtureSummator, Posterior, component_logsumexp, component_softmax
from conveyor.nn.neuron import Neuron
from conveyor.runtime import dispatch

_AXIS_POINTS = 50


class MixtureNeuron(Neuron):
    """A mixture of Student-t distributions along a curve, which fills gaps by their conditional means.

        fill_g = Σ_k w_k · f(μ_k,g + S_k,go S_k,oo⁻¹ (z_o - μ_k,o)),    z = f⁻¹(x)

    The summator gives the weights w_k and the converters are f. With one component, this is linear
    regression on whichever cells o are known, which the manual calls the joint linear neuron. It returns
    the known cells as they are, so it leaves no residual for a further neuron.
    """

    summator: MixtureSummator
    converters: WarpConverters

    def __init__(self, summator: MixtureSummator, converters: WarpConverters) -> None:
        super().__init__(summator, converters)

    @property
    def in_features(self) -> int:
        return self.summator.in_features

    @property
    def n_components(self) -> int:
        return self.summator.log_prior.numel()

    def forward(self, x: Tensor) -> Tensor:
        """Rows (..., n) with their gaps, which are NaN, replaced by the conditional means."""
        check_width(x, self.in_features)
        rows = x.reshape(-1, x.shape[-1]).to(self.summator.means.dtype)
        return self._filled(Batch.from_nan(rows)).reshape(x.shape)

    @dispatch.in_chunks()
    def _filled(self, batch: Batch) -> Tensor:
        posterior = self._posterior(batch)
        return posterior.fill(batch, self._gap_means(posterior, self._responsibilities(posterior)))

    def _posterior(self, batch: Batch) -> Posterior:
        return self.summator(self.converters.inverse(batch))

    def _responsibilities(self, posterior: Posterior) -> Tensor:
        return posterior.responsibilities(self.summator.log_temperature.exp())

    def _gap_means(self, posterior: Posterior, responsibilities: Tensor) -> Tensor:
        """The expected x in the conditional's columns, (rows, G).

        The components of a group are pooled into one normal z before that is converted.
        """
        conditional = posterior.conditional
        weights = responsibilities[..., None]
        if not self.converters.curved:
            return self.converters((conditional.means * weights).sum((1, 2)), conditional.columns)
        group_weights = weights.sum(2)
        group_means = (conditional.means * weights).sum(2) / group_weights
        between = ((conditional.means - group_means[:, :, None]).square() * weights).sum(2) / group_weights
        converted = self.converters(
            group_means, conditional.columns[:, None], conditional.variances() + between
        )
        return (converted * group_weights).sum(1)

    @dispatch.with_kernel(PrepackedMixture.points_at_temperatures)
    @dispatch.in_chunks()
    def points_at_temperatures(self, batch: Batch, temperatures: Sequence[float]) -> Tensor:
        """The filled rows at several temperatures, (rows, temperatures, n), for the price of one."""
        posterior = self._posterior(batch)
        means = [self._gap_means(posterior, posterior.responsibilities(t)) for t in temperatures]
        return posterior.fill(batch, torch.stack(means, 1))

    def with_temperature(self, temperature: float) -> "MixtureNeuron":
        """The same mixture at another temperature."""
        old = self.summator
        log_temperature = torch.full_like(old.log_temperature, math.log(temperature))
        summator = MixtureSummator(old.means, old.log_prior, old.covariance, log_temperature, old.df)
        return MixtureNeuron(summator, self.converters)

    @dispatch.with_kernel(PrepackedMixture.moments)
    @dispatch.in_chunks()
    def moments(self, batch: Batch) -> Tensor:
        """The gaps' conditional means and variances, (rows, 2, n)."""
        posterior = self._posterior(batch)
        conditional = posterior.conditional
        responsibilities = self._responsibilities(posterior)
        means = self._gap_means(posterior, responsibilities)

        # Two sigma points, one standard deviation to either side, stand for each component's distribution.
        std = (posterior.scale[..., None] * conditional.variances()[:, :, None] + 1e-12).sqrt()
        columns = conditional.columns[:, None, None]
        above = self.converters(conditional.means + std, columns) - means[:, None, None]
        below = self.converters(conditional.means - std, columns) - means[:, None, None]
        variances = ((above.square() + below.square()) / 2 * responsibilities[..., None]).sum((1, 2))
        return posterior.fill(batch, torch.stack([means, variances], 1))

    @dispatch.with_kernel(PrepackedMixture.leave_one_out)
    @dispatch.in_chunks(extra_memory=lambda neuron: 2 * neuron.summator.means.numel())
    def leave_one_out(self, batch: Batch, cells: Tensor) -> Tensor:
        """The distribution of each known cell given its row's other known cells, in closed form.

        With Q = S_oo⁻¹ and e = Q r, a component expects the cell j at z_j - e_j / Q_jj with the variance
        1 / Q_jj, and the rest of the row lies at the distance rᵀ Q r - e_j² / Q_jj.

        Args:
            cells: (rows, n), a mask of the cells that are wanted.

        Returns:
            (rows, 4, n), zero for the other cells: the mean, the standard deviation, the log density of
            the cell's value, and its log density under its column's marginal distribution.
        """
        summator = self.summator
        posterior = self._posterior(batch)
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
        columns = torch.arange(self.in_features, device=z.device)
        weights = component_softmax(log_joint / summator.log_temperature.exp())
        means = (self.converters(z - residuals, columns, variances) * weights).sum((1, 2))
        z_variances = (variances * df_plus_distance * weights).sum((1, 2)) / (df - 1)

        log_jacobian = self.converters.log_jacobian(batch.values)
        std = z_variances.sqrt() / log_jacobian.exp()
        results = [means, std, log_density + log_jacobian, self._log_marginal(z) + log_jacobian]
        return torch.where((cells & (batch.known > 0))[:, None], torch.stack(results, 1), 0)

    def _log_marginal(self, z: Tensor) -> Tensor:
        """The log density (rows, n) of cells (rows, 1, 1, n), each under its column's marginal."""
        summator = self.summator
        variances = summator.covariance.variances()[:, None]
        squares = (z - summator.means).square() / variances
        log_densities = student_log_density(squares, summator.df) - variances.log() / 2
        log_prior = summator.log_prior[None, ..., None]
        return component_logsumexp(log_prior + log_densities) - component_logsumexp(log_prior)

    @dispatch.summed_over_rows(PrepackedMixture.sufficient_statistics, PrepackedMixture.unpack_statistics)
    def sufficient_statistics(self, batch: Batch) -> list[Tensor]:
        """The E step of EM: Σ w (C, m), followed by `Conditional.sufficient_statistics`."""
        posterior = self._posterior(batch)
        responsibilities = posterior.responsibilities()
        # Student's t gives less weight to a row that lies far from a component.
        robust_weights = responsibilities / posterior.scale
        statistics = posterior.conditional.sufficient_statistics(responsibilities, robust_weights)
        return [responsibilities.sum(0), *statistics]

    def positions(self, batch: Batch) -> Tensor:
        """The expected position along the curve, from -1 to 1. For one component, the n values of z."""
        return self._positions_without_box(self.pin(batch))

    @dispatch.in_chunks()
    def _positions_without_box(self, batch: Batch) -> Tensor:
        posterior = self._posterior(batch)
        conditional = posterior.conditional
        if self.is_flat:
            return posterior.fill(conditional.batch, conditional.means[:, 0, 0])
        positions = torch.linspace(
            -1, 1, self.n_components, dtype=batch.values.dtype, device=batch.values.device
        )
        return self._responsibilities(posterior).flatten(1) @ positions[:, None]

    def reconstruction(self, batch: Batch) -> Tensor:
        """Every cell's mean given its row's other known cells."""
        known = batch.known > 0
        return torch.where(known, self.leave_one_out(batch.without_box(), known)[:, 0], self.points(batch))

    @property
    def is_flat(self) -> bool:
        return self.n_components == 1

    def outline(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The components' means and weights. For one, its main axis to 2.5 standard deviations each way."""
        z = self.summator.means.flatten(0, 1)
        weights = self.summator.log_prior.flatten().softmax(0)
        if self.is_flat:
            _, stds, axes = torch.linalg.svd(self.summator.covariance.axes()[0], full_matrices=False)
            steps = torch.linspace(-2.5, 2.5, _AXIS_POINTS).to(axes)
            z = z + steps[:, None] * stds[0] * axes[0]
            weights = torch.zeros_like(steps)
        return self.converters(z, torch.arange(self.in_features, device=z.device)), weights

    @property
    def groups_by_gaps(self) -> bool:
        return self.summator.covariance.groups_by_gaps

    def memory_per_row(self, gaps: int) -> int:
        return self.summator.covariance.memory_per_row(gaps, self.n_components) + 4 * self.in_features

    def operations_per_row(self, gaps: int) -> int:
        """About how many multiplications a row with so many gaps takes."""
        return self.summator.covariance.operations_per_row(gaps, self.n_components)

    def check(self) -> None:
        check_consistent(len(self.converters.pivot) == self.in_features)

    def prepack(self) -> PrepackedMixture | None:
        roots = self.summator.covariance.precision_roots()
        return None if roots is None else PrepackedMixture(self.summator, self.converters, roots)
