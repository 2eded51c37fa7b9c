"""What a soft neuron says of a row: its fills, their variances and draws, and a verdict on each cell."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.base.module import check_consistent
from conveyor.nn.conveyor import Neuron
from conveyor.nn.runtime import dispatch
from conveyor.nn.soft.converters import WarpConverters
from conveyor.nn.soft.prepacked import PrepackedSoftNeuron
from conveyor.nn.soft.summator import Posterior, SoftSummator, log_total, softmax

_AXIS_POINTS = 50


def log_student(squares: Tensor, freedom: float) -> Tensor:
    """The log density of Student's t, at the given squared arguments."""
    constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    constant -= math.log(freedom * math.pi) / 2
    return constant - (freedom + 1) / 2 * (squares / freedom).log1p()


class SoftNeuron(Neuron):
    """A `SoftSummator` and `WarpConverters`. With one node it is the joint linear neuron.

        fill = Σ_k w_k · f(y_k,g + S_k,go S_k,oo⁻¹ (z_o - y_k,o)),    z = f⁻¹(x)

    It leaves no residual in the known cells, so it ends a conveyor.
    """

    def __init__(self, summator: SoftSummator, converters: WarpConverters) -> None:
        super().__init__()
        self.summator = summator
        self.converters = converters

    @property
    def width(self) -> int:
        return self.summator.means.shape[2]

    @property
    def n_components(self) -> int:
        return self.summator.log_prior.numel()

    @property
    def straight(self) -> bool:
        return self.n_components == 1

    @property
    def by_gaps(self) -> bool:
        return self.summator.covariance.by_gaps

    def memory_per_row(self, gaps: int) -> int:
        return self.summator.covariance.memory_per_row(gaps, self.n_components) + 4 * self.width

    def check(self) -> None:
        check_consistent(len(self.converters.pivot) == self.width)

    def prepack(self) -> PrepackedSoftNeuron | None:
        return self.summator.covariance.prepack(self)

    def as_variance_model(self) -> Self:
        return self

    def with_temperature(self, temperature: float) -> "SoftNeuron":
        """The same curve at another temperature."""
        old = self.summator
        heat = torch.full_like(old.log_temperature, math.log(temperature))
        return SoftNeuron(
            SoftSummator(old.means, old.log_prior, old.covariance, heat, old.df), self.converters
        )

    def locate(self, batch: Batch) -> Posterior:
        return self.summator(self.converters.inverse(batch))

    def weights(self, posterior: Posterior) -> Tensor:
        return posterior.weights(self.summator.log_temperature.exp())

    def fills(self, posterior: Posterior, weights: Tensor) -> Tensor:
        """The expected x in the conditional's cells, (rows, G).

        A stretch's nodes are pooled into one normal z before it is converted.
        """
        given, weights = posterior.conditional, weights[..., None]
        if not self.converters.curved:
            return self.converters((given.means * weights).sum((1, 2)), given.cells)
        mass = weights.sum(2)
        middle = (given.means * weights).sum(2) / mass
        among_nodes = ((given.means - middle[:, :, None]).square() * weights).sum(2) / mass
        return (self.converters(middle, given.cells[:, None], given.variances() + among_nodes) * mass).sum(
            1
        )

    @dispatch.by_rows(dispatch.points)
    def points(self, batch: Batch) -> Tensor:
        posterior = self.locate(batch)
        return posterior.with_gaps(batch, self.fills(posterior, self.weights(posterior)))

    @dispatch.by_rows(PrepackedSoftNeuron.points_at_temperatures)
    def points_at_temperatures(self, batch: Batch, temperatures: Sequence[float]) -> Tensor:
        """`points` at these temperatures, (rows, temperatures, n), for the price of one."""
        posterior = self.locate(batch)
        fills = [self.fills(posterior, posterior.weights(heat)) for heat in temperatures]
        return posterior.with_gaps(batch, torch.stack(fills, 1))

    def encode(self, batch: Batch) -> Tensor:
        """The expected position along the curve, from -1 to 1; for one node, the n coordinates z."""
        posterior = self.locate(self.pin(batch))
        given = posterior.conditional
        if self.straight:
            return posterior.with_gaps(given.batch, given.means[:, 0, 0])
        places = torch.linspace(
            -1, 1, self.n_components, dtype=given.means.dtype, device=given.means.device
        )
        return self.weights(posterior).flatten(1) @ places[:, None]

    def reconstruct(self, batch: Batch) -> Tensor:
        """Every cell from the row's other known cells."""
        known = batch.known > 0
        return torch.where(known, self.leave_one_out(batch._replace(box=None), known)[:, 0], self(batch))

    def outline(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The nodes; or for one node, steps along its widest spread, to 2.5 deviations each way."""
        nodes, weights = self.summator.means.flatten(0, 1), self.summator.log_prior.flatten().softmax(0)
        if self.straight:
            _, deviations, axes = torch.linalg.svd(self.summator.covariance.axes()[0], full_matrices=False)
            steps = torch.linspace(-2.5, 2.5, _AXIS_POINTS).to(axes)
            nodes, weights = nodes + steps[:, None] * deviations[0] * axes[0], torch.zeros_like(steps)
        return self.converters(nodes, torch.arange(self.width, device=nodes.device)), weights

    @dispatch.by_rows(PrepackedSoftNeuron.moments)
    def moments(self, batch: Batch) -> Tensor:
        """The gaps' means and variances, (rows, 2, n)."""
        posterior = self.locate(batch)
        given, weights = posterior.conditional, self.weights(posterior)
        means, cells = self.fills(posterior, weights), given.cells[:, None, None]
        steps = (posterior.doubt[..., None] * given.variances()[:, :, None] + 1e-12).sqrt()
        # Two points, one deviation to either side, stand for each node's distribution.
        sides = (self.converters(given.means + step, cells) for step in (steps, -steps))
        squares = sum((side - means[:, None, None]).square() for side in sides) / 2
        return posterior.with_gaps(
            batch, torch.stack([means, (squares * weights[..., None]).sum((1, 2))], 1)
        )

    @dispatch.by_rows(
        PrepackedSoftNeuron.leave_one_out, lambda self, gaps, _: 2 * self.summator.means.numel()
    )
    def leave_one_out(self, batch: Batch, wanted: Tensor) -> Tensor:
        """What a row's other known cells say of each `wanted` one, (rows, 4, n), with zero elsewhere.

        The four are where they expect it, within what deviation, the log density that they give its
        value, and the log density of that value in its column, whatever the row.

        With Q = S_oo⁻¹ and e = Q r, a node expects the cell at z_j - e_j / Q_jj, with variance
        1 / Q_jj, and the rest of the row lies at the distance d - e_j² / Q_jj.
        """
        summator, posterior = self.summator, self.locate(batch)
        given, freedom, tails = posterior.conditional, posterior.freedom[..., 0], summator.df
        innovations, precisions = given.innovations()
        variances = 1 / torch.where(batch.known[:, None] > 0, precisions, 1).clamp_min(1e-9)[:, :, None]
        misses, log_prior = innovations * variances, summator.log_prior[None, ..., None]
        reach = (given.distances[..., None] - innovations * misses).clamp_min(0) + tails
        evidence = log_prior - (given.log_dets[..., None, None] - variances.log()) / 2
        evidence = evidence - (freedom[..., None, None] - 1) / 2 * reach.log()
        constant = (freedom / 2).lgamma() - ((freedom - 1) / 2).lgamma() - math.log(math.pi) / 2
        log_density = log_total(posterior.evidence)[:, None] + constant - log_total(evidence)

        z, cells = given.batch.values[:, None, None], torch.arange(self.width, device=freedom.device)
        weights = softmax(evidence / summator.log_temperature.exp())
        means = (self.converters(z - misses, cells, variances) * weights).sum((1, 2))
        widths = (variances * reach * weights).sum((1, 2)) / (freedom - 1)

        overall = summator.covariance.variances()[:, None]
        at_nodes = log_student((z - summator.means).square() / overall, tails) - overall.log() / 2
        log_marginal = log_total(log_prior + at_nodes) - log_total(log_prior)
        log_slope = self.converters.log_slope(batch.values)
        four = [means, widths.sqrt() / log_slope.exp(), log_density + log_slope, log_marginal + log_slope]
        return torch.where((wanted & (batch.known > 0))[:, None], torch.stack(four, 1), 0)

    @dispatch.over_rows(PrepackedSoftNeuron.sufficient_statistics, PrepackedSoftNeuron.unpacked)
    def sufficient_statistics(self, batch: Batch) -> list[Tensor]:
        """What an EM step needs of the rows: Σ w (C, m), and the sums of the spread's `Conditional`."""
        posterior = self.locate(batch)
        weights = posterior.weights()
        # Student's t listens less to a row that lies far from a node.
        return [weights.sum(0), *posterior.conditional.sums(weights, weights / posterior.doubt)]
