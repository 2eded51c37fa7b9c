"""The cascade that grows a soft curve."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.soft.em import Solve, solve_full, solve_low_rank, update
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.soft.converters import WarpConverters
from conveyor.nn.soft.covariances import FullCovariance, LowRankCovariance
from conveyor.nn.soft.neuron import SoftNeuron
from conveyor.nn.soft.summator import SoftSummator

# How far apart the halves of a split node start, in standard deviations.
_JITTER = 0.8

Curve = Conveyor[SoftNeuron]


@dataclass(frozen=True)
class SoftSolver:
    """Fits a soft neuron by the cascade: each level splits every node of the last in two.

    Args:
        nodes: the most nodes; the levels have 1, 2, 4, ... of them.
        stretches: the most covariances.
        steps: EM steps on each level.
        rank: of the covariance's low-rank form, or None for full covariances.
        final_steps: EM steps when a fitted neuron moves on to more rows.
    """

    warp: WarpConverters
    shrinkage: float
    tails: int
    nodes: int
    stretches: int
    steps: int
    rank: int | None = None
    closed: bool = False
    seed: int = 0
    final_steps: int = 2

    def __call__(self, rows: ChunkedData) -> Iterator[SoftNeuron]:
        generator = torch.Generator().manual_seed(self.seed)
        neuron = self._improve(self._start(generator), rows, self.steps + 3)
        yield neuron
        while 2 * neuron.n_components <= self.nodes:
            neuron = self._improve(self._split(neuron, generator), rows, self.steps)
            yield neuron

    def refit(self, trial: Curve, rows: ChunkedData) -> Curve:
        """`trial` carried on from the rows that it was fitted on to these."""
        return Conveyor([self._improve(trial.neurons[0], rows, self.final_steps)])

    def with_fewer_steps(self) -> Self:
        return replace(self, final_steps=1)

    def varies(self, conveyor: Curve) -> bool:
        return not conveyor.neurons[0].straight

    def describe(self, conveyor: Curve) -> str:
        count = conveyor.neurons[0].n_components
        name = "joint linear neuron" if count == 1 else f"soft curve of {count} nodes"
        return name + ", warped" * self.warp.curved + f", rank {self.rank}" * bool(self.rank)

    def measure(self, conveyor: Curve) -> tuple[str, str, int]:
        name = "soft" + ", warped" * self.warp.curved + f", rank {self.rank}" * bool(self.rank)
        return (
            f"{name}, shrinkage {self.shrinkage:g}",
            "nodes",
            conveyor.neurons[0].n_components,
        )

    def _improve(self, neuron: SoftNeuron, rows: ChunkedData, steps: int) -> SoftNeuron:
        shrinkage = max(self.shrinkage, 1e-9)
        solve: Solve = partial(solve_low_rank, shrinkage=shrinkage)
        if self.rank is None:
            solve = partial(solve_full, shrinkage=shrinkage, closed=self.closed)
        for _ in range(steps):
            neuron = update(neuron, rows, solve)
        return neuron

    def _normal(self, generator: torch.Generator, *shape: int) -> Tensor:
        drawn = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
        return drawn.to(self.warp.pivot.device)

    def _start(self, generator: torch.Generator) -> SoftNeuron:
        zeros = torch.zeros_like(self.warp.pivot)
        spread = (
            FullCovariance((zeros + 1).diag()[None])
            if self.rank is None
            else LowRankCovariance(0.1 * self._normal(generator, self.rank, len(zeros)), zeros - 1)
        )
        summator = SoftSummator(zeros[None, None], zeros[None, :1], spread, zeros[0], self.tails)
        return SoftNeuron(summator, self.warp)

    def _split(self, neuron: SoftNeuron, generator: torch.Generator) -> SoftNeuron:
        old = neuron.summator
        (stretches, per_stretch, n), spread = old.means.shape, old.covariance
        count = 2 * stretches * per_stretch
        # A draw from S, pushed once more through S towards the directions of widest spread.
        axes = spread.axes()
        factors = self._normal(generator, stretches, per_stretch, axes.shape[1]) @ axes @ axes.mT
        jitter = factors / factors.norm(dim=2, keepdim=True).clamp_min(1e-30) @ axes
        stretches = min(count, self.stretches)
        spread = spread.repeated(stretches // len(old.means))
        nodes, jitter = old.means.reshape(-1, n), _JITTER * jitter.reshape(-1, n)
        tangents = torch.cat([nodes[1:], nodes[-1:]]) - torch.cat([nodes[:1], nodes[:-1]])
        jitter = torch.where((jitter * tangents).sum(1, True) < -1e-9, -jitter, jitter)
        nodes = torch.stack([nodes - jitter, nodes + jitter], 1).reshape(stretches, -1, n)
        log_prior = old.log_prior.flatten().repeat_interleave(2).reshape(stretches, -1)
        summator = SoftSummator(nodes, log_prior, spread, old.log_temperature, old.df)
        return SoftNeuron(summator, self.warp)
