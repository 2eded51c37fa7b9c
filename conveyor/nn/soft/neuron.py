"""The soft neuron: a curve whose positions are all weighed, with a joint linear neuron at each."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.nn.batch import Batch
from conveyor.nn.conveyor import Neuron
from conveyor.nn.linalg import dot
from conveyor.nn.part import Part, trainable
from conveyor.nn.soft.spreads import Conditional, FullSpread, LowRankSpread


class Posterior(NamedTuple):
    """Where a soft summator finds each row.

    Attributes:
        conditional: the rows seen from every node.
        evidence: (rows, C, m), log π_k p(x_o | k), up to a term that depends only on the count of o.
        freedom: (rows, 1, 1), ν plus the count of known cells.
    """

    conditional: Conditional
    evidence: Tensor
    freedom: Tensor

    def weights(self, temperature: Tensor | float = 1.0) -> Tensor:
        """w_k, (rows, C, m)."""
        return _softmax(self.evidence / temperature)


def _softmax(logits: Tensor) -> Tensor:
    """Over the last two axes."""
    weights, _ = _exp_below_top(logits)
    return weights / weights.sum(-1, True).sum(-2, True)


def _log_total(logs: Tensor) -> Tensor:
    """logsumexp over the last two axes."""
    weights, top = _exp_below_top(logs)
    return weights.sum(-1).sum(-1).log() + top[..., 0, 0]


def _exp_below_top(logs: Tensor) -> tuple[Tensor, Tensor]:
    """The floor keeps subnormal numbers, which are very slow, from arising."""
    top = logs.detach().amax(-1, True).amax(-2, True)
    return (logs - top).clamp_min(-30).exp(), top


def log_student(squares: Tensor, freedom: float) -> Tensor:
    """The log density of Student's t, at the given squared arguments."""
    constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    constant -= math.log(freedom * math.pi) / 2
    return constant - (freedom + 1) / 2 * (squares / freedom).log1p()


class SoftSummator(Part):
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
        self,
        nodes: Tensor,
        log_prior: Tensor,
        spread: FullSpread | LowRankSpread,
        log_temperature: Tensor,
        tails: int,
    ) -> None:
        super().__init__()
        self.nodes = trainable(nodes)
        self.log_prior = trainable(log_prior)
        self.spread = spread
        self.log_temperature = trainable(log_temperature)
        self.tails = tails

    def footprint(self, gaps: int) -> int:
        cells = gaps if isinstance(self.spread, FullSpread) else self.nodes.shape[2]
        return self.spread.footprint(gaps) + self.log_prior.numel() * (2 * cells + 2)

    def forward(self, batch: Batch) -> Posterior:
        conditional = self.spread(batch, self.nodes)
        freedom = (self.tails + batch.known.sum(1))[:, None, None]
        surprise = (conditional.distances + self.tails).log() * (freedom / -2)
        evidence = surprise.sub_(conditional.log_dets[..., None] / 2).add_(self.log_prior.T.contiguous().T)
        return Posterior(conditional, evidence, freedom)

    def doubt(self, posterior: Posterior) -> Tensor:
        """(ν + d) / (ν + |o|), by which a row's distance d widens S at each node, (rows, C, m)."""
        return (self.tails + posterior.conditional.distances) / posterior.freedom


class Verdict(NamedTuple):
    """What a row's other known cells say of each known cell. All are (rows, n).

    Attributes:
        means, deviations: where they expect it, and within what standard deviation.
        log_density: how likely they make its value.
        log_marginal: how likely its value is in its column, whatever the row.
    """

    means: Tensor
    deviations: Tensor
    log_density: Tensor
    log_marginal: Tensor


class SoftNeuron(Neuron):
    """A `SoftSummator` and `WarpConverters`. With one node it is the joint linear neuron.

        fill = Σ_k w_k · f(y_k,g + S_k,go S_k,oo⁻¹ (z_o - y_k,o)),    z = f⁻¹(x)

    It leaves no residual in the known cells, so it ends a conveyor.
    """

    @property
    def by_gaps(self) -> bool:  # type: ignore[override]
        return isinstance(self.summator.spread, FullSpread)

    def locate(self, batch: Batch) -> Posterior:
        return self.summator(self.converters.inverse(batch))

    def weights(self, posterior: Posterior) -> Tensor:
        return posterior.weights(self.summator.log_temperature.exp())

    def fills(self, posterior: Posterior, weights: Tensor) -> Tensor:
        """The expected x in the conditional's cells, (G, rows).

        A stretch's nodes are pooled into one normal z before it is converted.
        """
        given, mass = posterior.conditional, weights.sum(2)
        means, shares = given.means.movedim(3, 0), weights.movedim(2, 0)[:, None]
        if not self.converters.curved:
            return self.converters(dot(means, shares).sum(2), given.cells)
        middle, variances = means[0], given.variances()
        if len(means) > 1:
            weighted = means * (shares / mass)
            middle = weighted.sum(0)
            variances = variances + dot(weighted, means) - middle.square()
        return (self.converters(middle, given.cells[..., None], variances) * mass).sum(2)

    def place(self, batch: Batch) -> Tensor:
        posterior = self.locate(batch)
        return with_gaps(batch, posterior, self.fills(posterior, self.weights(posterior)))

    def encode(self, batch: Batch) -> Tensor:
        """The expected position along the curve, from -1 to 1; for one node, the n coordinates z."""
        batch = self.pin(batch)
        posterior = self.locate(batch)
        given, count = posterior.conditional, self.summator.log_prior.numel()
        if count == 1:
            return with_gaps(given.batch, posterior, given.means[..., 0, 0])
        places = torch.linspace(-1, 1, count, dtype=given.means.dtype, device=given.means.device)
        return self.weights(posterior).flatten(1) @ places[:, None]

    def reconstruct(self, batch: Batch) -> Tensor:
        """Every cell from the row's other known cells."""
        return torch.where(batch.known > 0, self.judge(batch).means, self.forward(batch))

    def moments(self, batch: Batch) -> Tensor:
        """The gaps' means and variances, (rows, 2, n)."""
        posterior = self.locate(batch)
        given, weights = posterior.conditional, self.weights(posterior)
        means, cells = self.fills(posterior, weights), given.cells[..., None, None]
        steps = (self.summator.doubt(posterior) * given.variances()[..., None] + 1e-12).sqrt()
        # Two points, one deviation to either side, stand for each node's distribution.
        sides = (self.converters(given.means + step, cells) for step in (steps, -steps))
        squares = sum((side - means[..., None, None]).square() for side in sides) / 2
        moments = (means, (squares * weights).sum(3).sum(2))
        return torch.stack([with_gaps(batch, posterior, moment) for moment in moments], 1)

    def draw(self, batch: Batch, draws: int, generator: torch.Generator | None) -> Tensor:
        """Rows with their gaps drawn jointly: a node by its weight, then Student's t. (rows, draws, n)."""
        posterior = self.locate(batch)
        given, weights = posterior.conditional, self.weights(posterior)
        device = weights.device if generator is None else generator.device
        (rows, n), tails = batch.values.shape, self.summator.tails
        normal = torch.randn(
            draws, rows, 3 * n + tails, generator=generator, dtype=weights.dtype, device=device
        ).to(weights.device)
        node = torch.multinomial(weights.flatten(1).to(device), draws, True, generator=generator)
        node, row = node.T.to(weights.device), torch.arange(rows, device=weights.device)
        # A chi-squared deviate with ν + |o| degrees of freedom, as torch's gamma takes no generator.
        squares = normal[..., 2 * n :].square()
        chi2 = (squares[..., :n] * batch.known).sum(-1) + squares[..., n:].sum(-1)
        # Scaled to the variance that `moments` tells, which is the one that is calibrated.
        unit = 1 - 2 / posterior.freedom.flatten()
        widening = (tails + given.distances.flatten(1)[row, node]) * unit / chi2
        noise = given.noise(node // weights.shape[2], normal[..., : 2 * n])
        z = given.means.flatten(2).permute(1, 2, 0)[row, node] + noise * widening.sqrt()[..., None]
        drawn = self.converters(z, given.cells.T)
        return torch.stack([with_gaps(batch, posterior, draw.T) for draw in drawn], 1)

    def judge(self, batch: Batch) -> Verdict:
        """Leave each known cell j out in closed form.

        With Q = S_oo⁻¹ and e = Q r, a node expects the cell at z_j - e_j / Q_jj, with variance
        1 / Q_jj, and the rest of the row lies at the distance d - e_j² / Q_jj.
        """
        summator, posterior = self.summator, self.locate(batch)
        given, freedom, tails = posterior.conditional, posterior.freedom, summator.tails
        innovations, precisions = given.innovations()
        variances = 1 / torch.where(batch.known.T[..., None] > 0, precisions, 1).clamp_min(1e-9)
        variances = variances[..., None]
        misses = innovations * variances
        distances = (given.distances - innovations * misses).clamp_min(0) + tails
        evidence = summator.log_prior - (given.log_dets[..., None] - variances.log()) / 2
        evidence = evidence - (freedom - 1) / 2 * distances.log()
        constant = (freedom / 2).lgamma() - ((freedom - 1) / 2).lgamma() - math.log(math.pi) / 2
        log_density = _log_total(posterior.evidence) + constant.flatten() - _log_total(evidence)

        z = given.batch.values.T[..., None, None]
        cells = torch.arange(len(z), device=z.device)[:, None, None, None]
        weights = _softmax(evidence / summator.log_temperature.exp())
        means = (self.converters(z - misses, cells, variances) * weights).sum((2, 3))
        widths = (variances * distances * weights).sum((2, 3)) / (freedom.flatten() - 1)

        overall = summator.spread.variances().T[:, None, :, None]
        squares = (z - summator.nodes.permute(2, 0, 1)[:, None]).square() / overall
        log_prior = summator.log_prior - _log_total(summator.log_prior)
        log_marginal = _log_total(log_prior - overall.log() / 2 + log_student(squares, tails))
        log_slope = self.converters.log_slope(batch.values)
        deviations = widths.T.sqrt() / log_slope.exp()
        return Verdict(means.T, deviations, log_density.T + log_slope, log_marginal.T + log_slope)


def with_gaps(batch: Batch, posterior: Posterior, cells: Tensor) -> Tensor:
    """The rows' values, with the gaps taken from the conditional's `cells` of shape (G, rows)."""
    if batch.slots is not None:
        full = torch.zeros_like(batch.values).scatter(1, posterior.conditional.cells.T, cells.T)
    else:
        full = cells.T
    return torch.addcmul(batch.values, 1 - batch.known, full)
