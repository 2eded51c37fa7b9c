"""Growing a mixture by component splitting, as in the LBG algorithm."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from conveyor.fitting.base.greedy import ModelSize
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.mixture.em import MStep, em_step, full_m_step
from conveyor.fitting.mixture.factor_analysis import low_rank_m_step
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.mixture.converters import WarpConverters
from conveyor.nn.mixture.covariance import Covariance
from conveyor.nn.mixture.full_covariance import FullCovariance
from conveyor.nn.mixture.low_rank_covariance import LowRankCovariance
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.nn.mixture.summator import MixtureSummator

# How far the halves of a split component start from its mean, in standard deviations.
_SPLIT_DISTANCE = 0.8
# Factor analysis starts with little noise and hardly regularised. Otherwise it would shrink weak factors
# before it has found them, and they grow back only slowly.
_INITIAL_NOISE = 0.01
_WARM_UP_REGULARISATION = 0.01
_WARM_UP_STEPS = 3

Mixture = Conveyor[MixtureNeuron]


@dataclass(frozen=True)
class MixtureSolver:
    """Fits mixture neurons of 1, 2, 4, ... components.

    Each starts from the one before, with every component split.

    Args:
        shrinkage: added to every variance.
        df: the degrees of freedom of the components.
        max_groups: the most covariances. Further components share them.
        steps: of EM, after each split.
        rank: of a factor-analysis covariance, or None for full covariances.
        closed: whether the components form a loop.
        final_steps: of EM, when a fitted neuron moves on to more rows.
        extra_first_steps: for the first component, which starts from nothing.
        regularisation: of factor analysis, as for `low_rank_m_step`.
    """

    warp: WarpConverters
    shrinkage: float
    df: int
    max_components: int
    max_groups: int
    steps: int
    rank: int | None = None
    closed: bool = False
    seed: int = 0
    final_steps: int = 4
    extra_first_steps: int = 3
    regularisation: float = 1.0

    @property
    def dtype(self) -> torch.dtype:
        """That of the neurons and of the E step, which is the warp's. The M step is always float64."""
        return self.warp.pivot.dtype

    def __call__(self, rows: ChunkedData) -> Iterator[MixtureNeuron]:
        generator = torch.Generator().manual_seed(self.seed)
        neuron = self._initial_neuron(generator)
        if self.rank is not None:
            neuron = replace(self, regularisation=_WARM_UP_REGULARISATION)._run_em(
                neuron, rows, _WARM_UP_STEPS
            )
        neuron = self._run_em(neuron, rows, self.steps + self.extra_first_steps)
        yield neuron
        while 2 * neuron.components <= self.max_components:
            neuron = self._run_em(self._split(neuron, generator), rows, self.steps)
            yield neuron

    def refit(self, template: Mixture, rows: ChunkedData) -> Mixture:
        """A warm start from `template`, on these rows."""
        return Conveyor([self._run_em(template.neurons[0], rows, self.final_steps)])

    def with_fewer_steps(self) -> Self:
        return replace(self, final_steps=1)

    def with_rank_at_most(self, rank: int) -> Self:
        return self if self.rank is None else replace(self, rank=min(self.rank, rank))

    def benefits_from_bagging(self, conveyor: Mixture) -> bool:
        return conveyor.neurons[0].components > 1

    def describe(self, conveyor: Mixture) -> str:
        count = conveyor.neurons[0].components
        name = f"mixture of {count} {'node' if count == 1 else 'nodes'}"
        return ", ".join([name, *self._qualifiers()])

    def size_of(self, conveyor: Mixture) -> ModelSize:
        name = ", ".join(["soft", *self._qualifiers(), f"shrinkage {self.shrinkage:g}"])
        return ModelSize(name, "nodes", conveyor.neurons[0].components)

    def _qualifiers(self) -> list[str]:
        qualifiers = ["warped"] if self.warp.curved else []
        if self.rank:
            qualifiers.append(f"rank {self.rank}")
        if self.regularisation < 1:
            qualifiers.append("less regularised")
        return qualifiers

    def _run_em(self, neuron: MixtureNeuron, rows: ChunkedData, steps: int) -> MixtureNeuron:
        shrinkage = max(self.shrinkage, 1e-9)
        m_step: MStep
        if self.rank is None:
            m_step = partial(full_m_step, shrinkage=shrinkage, closed=self.closed)
        else:
            m_step = partial(low_rank_m_step, shrinkage=shrinkage, regularisation=self.regularisation)
        for _ in range(steps):
            neuron = em_step(neuron, rows, m_step)
        return neuron

    def _normal(self, generator: torch.Generator, *shape: int) -> Tensor:
        drawn = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
        return drawn.to(self.warp.pivot)

    def _initial_neuron(self, generator: torch.Generator) -> MixtureNeuron:
        """One component at the origin, with about unit variances."""
        zeros = torch.zeros_like(self.warp.pivot)
        covariance: Covariance
        if self.rank is None:
            covariance = FullCovariance(torch.ones_like(zeros).diag()[None])
        else:
            covariance = LowRankCovariance(
                0.1 * self._normal(generator, self.rank, len(zeros)),
                log_noise=zeros + math.log(_INITIAL_NOISE),
            )
        summator = MixtureSummator(
            means=zeros[None, None],
            log_prior=zeros[None, :1],
            covariance=covariance,
            log_temperature=zeros[0],
            df=self.df,
        )
        return MixtureNeuron.from_weights(summator, self.warp)

    def _split(self, neuron: MixtureNeuron, generator: torch.Generator) -> MixtureNeuron:
        """The neuron with two components in the place of each, still in their order along the curve."""
        old = neuron.summator
        n = old.in_features
        means = old.means.reshape(-1, n)
        offsets = _SPLIT_DISTANCE * self._random_offsets(old, generator).reshape(-1, n)
        tangents = torch.cat([means[1:], means[-1:]]) - torch.cat([means[:1], means[:-1]])
        offsets = torch.where((offsets * tangents).sum(1, True) < -1e-9, -offsets, offsets)

        n_groups = min(2 * neuron.components, self.max_groups)
        summator = MixtureSummator(
            means=torch.stack([means - offsets, means + offsets], 1).reshape(n_groups, -1, n),
            log_prior=old.log_prior.flatten().repeat_interleave(2).reshape(n_groups, -1),
            covariance=old.covariance.repeated(n_groups // len(old.means)),
            log_temperature=old.log_temperature,
            df=old.df,
        )
        return MixtureNeuron.from_weights(summator, self.warp)

    def _random_offsets(self, summator: MixtureSummator, generator: torch.Generator) -> Tensor:
        """For each component, a step (C, m, n) of one standard deviation in a random direction.

        One round of power iteration leans it towards the component's widest axes.
        """
        axes = summator.covariance.axes()
        latent = self._normal(generator, *summator.log_prior.shape, axes.shape[1]) @ axes @ axes.mT
        return latent / latent.norm(dim=2, keepdim=True).clamp_min(1e-30) @ axes
