"""Fitting a mixture of the size that a user has chosen."""

import torch

from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.mixture.presets import stats_of
from conveyor.fitting.mixture.solver import MixtureSolver
from conveyor.fitting.mixture.warping import choose_warp
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.mixture.full_covariance import FullCovariance
from conveyor.nn.mixture.low_rank_covariance import LowRankCovariance
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.nn.mixture.summator import MixtureSummator

_SAMPLE_ROWS = 10_000
_SHRINKAGE = 1e-4
_STEPS_AFTER_SPLIT = 5
_FINAL_STEPS = 10


def fit_mixture_like(template: MixtureNeuron, rows: ChunkedData, seed: int) -> MixtureNeuron:
    """A float64 mixture of the same shape as `template`, by splitting and EM."""
    covariance = template.summator.covariance
    sample, *_ = rows.sample(_SAMPLE_ROWS, seed)
    solver = MixtureSolver(
        choose_warp(sample, stats_of(sample), curved=template.converters.curved),
        shrinkage=_SHRINKAGE,
        df=template.summator.df,
        max_components=_round_up_to_power_of_two(template.components),
        max_groups=_round_up_to_power_of_two(covariance.n_groups),
        steps=_STEPS_AFTER_SPLIT,
        rank=len(covariance.loadings) if isinstance(covariance, LowRankCovariance) else None,
        seed=seed,
        final_steps=_FINAL_STEPS,
    )
    *_, neuron = solver(rows)
    if neuron.components > template.components:
        neuron = _heaviest(neuron, template.components)
    return solver.refit(Conveyor([neuron]), rows)[0]


def _heaviest(neuron: MixtureNeuron, count: int) -> MixtureNeuron:
    """The mixture of the heaviest components alone, in their order. Each has a covariance of its own."""
    old = neuron.summator
    assert isinstance(old.covariance, FullCovariance)
    kept = torch.sort(old.log_prior[:, 0].topk(count).indices).values
    covariance = FullCovariance(old.covariance.roots[kept])
    summator = MixtureSummator(
        old.means[kept], old.log_prior[kept], covariance, old.log_temperature, old.df
    )
    return MixtureNeuron.from_weights(summator, neuron.converters)


def _round_up_to_power_of_two(number: int) -> int:
    return 1 << (number - 1).bit_length()
