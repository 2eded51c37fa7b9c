"""What the fit and a model's intervals ask of a mixture neuron, beyond its fills."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.nn.mixture.neuron import MixtureNeuron, gap_means, posterior_of, responsibilities_of
from conveyor.nn.mixture.summator import MixtureSummator
from conveyor.runtime import dispatch


@dispatch.with_kernel("points_at_temperatures")
@dispatch.in_chunks()
def points_at_temperatures(neuron: MixtureNeuron, batch: Batch, temperatures: Sequence[float]) -> Tensor:
    """The filled rows at several temperatures, (rows, temperatures, n), for the price of one."""
    posterior = posterior_of(neuron, batch)
    means = [gap_means(neuron, posterior, posterior.responsibilities(t)) for t in temperatures]
    return posterior.fill(batch, torch.stack(means, 1))


def with_temperature(neuron: MixtureNeuron, temperature: float) -> MixtureNeuron:
    """The same mixture at another temperature."""
    old = neuron.summator
    log_temperature = torch.full_like(old.log_temperature, math.log(temperature))
    summator = MixtureSummator(old.means, old.log_prior, old.covariance, log_temperature, old.df)
    return MixtureNeuron.from_weights(summator, neuron.converters)


@dispatch.with_kernel("moments")
@dispatch.in_chunks()
def moments(neuron: MixtureNeuron, batch: Batch) -> Tensor:
    """The gaps' conditional means and variances, (rows, 2, n)."""
    posterior = posterior_of(neuron, batch)
    conditional = posterior.conditional
    responsibilities = responsibilities_of(neuron, posterior)
    means = gap_means(neuron, posterior, responsibilities)

    # Two sigma points, one standard deviation to either side, stand for each component's distribution.
    std = (posterior.scale[..., None] * conditional.variances()[:, :, None] + 1e-12).sqrt()
    columns = conditional.columns[:, None, None]
    above = neuron.converters(conditional.means + std, columns) - means[:, None, None]
    below = neuron.converters(conditional.means - std, columns) - means[:, None, None]
    variances = ((above.square() + below.square()) / 2 * responsibilities[..., None]).sum((1, 2))
    return posterior.fill(batch, torch.stack([means, variances], 1))


@dispatch.summed_over_rows("sufficient_statistics")
def sufficient_statistics(neuron: MixtureNeuron, batch: Batch) -> list[Tensor]:
    """The E step of EM: Σ w (C, m), followed by `Conditional.sufficient_statistics`."""
    posterior = posterior_of(neuron, batch)
    responsibilities = posterior.responsibilities()
    # Student's t gives less weight to a row that lies far from a component.
    robust_weights = responsibilities / posterior.scale
    statistics = posterior.conditional.sufficient_statistics(responsibilities, robust_weights)
    return [responsibilities.sum(0), *statistics]
