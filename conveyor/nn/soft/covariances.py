"""How rows scatter around the nodes of a soft curve, and what that implies for their gaps.

Conditioning on a row's known cells o is the joint linear neuron: the gaps g of a residual r are
expected at S_go S_oo⁻¹ r_o. The m nodes of each of C stretches of the curve share one S.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.base.linalg import invert
from conveyor.nn.base.module import SerializableModule, as_parameter, check_consistent
from conveyor.nn.soft.prepacked import PrepackedSoftNeuron

if TYPE_CHECKING:
    from conveyor.nn.soft.neuron import SoftNeuron


@dataclass
class Conditional:
    """A batch seen from every node.

    Attributes:
        batch: the rows.
        cells: (rows, G), the columns spoken of. They cover the gaps; ignore the others.
        means: (rows, C, m, G), those cells' expected values at each node.
        distances: (rows, C, m), rᵀ S_oo⁻¹ r for the known cells' residual r.
        log_dets: (rows, C), log det S_oo.
    """

    batch: Batch
    cells: Tensor
    means: Tensor
    distances: Tensor
    log_dets: Tensor

    def variances(self) -> Tensor:
        """The cells' variances about `means`, (rows, C, G)."""
        raise NotImplementedError

    def innovations(self) -> tuple[Tensor, Tensor]:
        """S_oo⁻¹ r as (rows, C, m, n) and the diagonal of S_oo⁻¹ as (rows, C, n)."""
        raise NotImplementedError

    def sums(self, weights: Tensor, scaled_weights: Tensor) -> list[Tensor]:
        """What EM needs of the rows, which count as w for their noise and u for their place.

        Args:
            weights, heeded: w and u, (rows, C, m).
        """
        raise NotImplementedError


class Covariance(SerializableModule):
    """The covariances S of a curve's stretches."""

    by_gaps = False
    """Whether the cost of a row grows with its gap count."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of stretches, the rank, and the number of columns."""
        raise NotImplementedError

    def memory_per_row(self, gaps: int, nodes: int) -> int:
        raise NotImplementedError

    def variances(self) -> Tensor:
        """The diagonals of S, (C, n)."""
        raise NotImplementedError

    def axes(self) -> Tensor:
        """R of shape (C, rank, n), with Rᵀ R = S but for noise."""
        raise NotImplementedError

    def repeated(self, times: int) -> "Covariance":
        """The spread with each stretch cut into so many."""
        raise NotImplementedError

    def prepack(self, neuron: "SoftNeuron") -> PrepackedSoftNeuron | None:
        """The neuron with this spread as the kernels take it, if they do."""
        return None


@dataclass
class FullConditional(Conditional):
    covariances: Tensor  # (rows, C, G, G): P_gg⁻¹, padded with the identity where a cell is no gap
    picks: Tensor  # (rows, G, n): the gaps' rows of the identity, and zero where a cell is no gap
    precision: Tensor  # (C, n, n): P = S⁻¹
    pulls: Tensor  # (rows, C, n): P x, with zero for x's gaps
    node_pulls: Tensor  # (C, m, n): P y

    def variances(self) -> Tensor:
        return self.covariances.flatten(2)[..., :: self.cells.shape[1] + 1]

    def innovations(self) -> tuple[Tensor, Tensor]:
        coupling = torch.einsum("igj,cjk->icgk", self.picks, self.precision)
        lost = (coupling * (self.covariances @ coupling)).sum(2)
        innovations = self.pulls[:, :, None] - self.node_pulls + self.means @ coupling
        return innovations, self.precision.diagonal(0, 1, 2) - lost

    def sums(self, weights: Tensor, scaled_weights: Tensor) -> list[Tensor]:
        """Σ u (C, m), Σ u E[z] (C, m, n) and Σ (u E[z] E[z]ᵀ + w cov z) (C, n, n)."""
        z, picks = self.batch.values, self.picks
        weighted = self.means * scaled_weights[..., None]
        firsts = torch.einsum("icm,ij->cmj", scaled_weights, z) + torch.einsum(
            "icmg,igj->cmj", weighted, picks
        )
        among_known = torch.einsum("ic,ij,ik->cjk", scaled_weights.sum(2), z, z)
        across = torch.einsum("icg,igj,ik->cjk", weighted.sum(2), picks, z)
        block = weighted.mT @ self.means + self.covariances * weights.sum(2)[..., None, None]
        among_gaps = torch.einsum("icgh,igj,ihk->cjk", block, picks, picks)
        return [scaled_weights.sum(0), firsts, among_known + across + across.mT + among_gaps]


class FullCovariance(Covariance):
    """Any covariances, kept as `roots` L of shape (C, n, n), with S⁻¹ = P = L Lᵀ.

    A row x, with zero in its gaps, costs a solve the size of its gap count. At the node y:

        h = (P y - P x)_g,    means = P_gg⁻¹ h,    distance = (x - y)ᵀ P (x - y) - hᵀ means
    """

    by_gaps = True

    def __init__(self, roots: Tensor) -> None:
        super().__init__()
        self.roots = as_parameter(roots)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.roots), self.roots.shape[1], self.roots.shape[2]

    def memory_per_row(self, gaps: int, nodes: int) -> int:
        return len(self.roots) * (2 * gaps * gaps + self.roots.shape[1]) + nodes * (2 * gaps + 2)

    def check(self) -> None:
        check_consistent(self.roots.ndim == 3 and self.roots.shape[1] == self.roots.shape[2])

    def repeated(self, times: int) -> "FullCovariance":
        return FullCovariance(self.roots.repeat_interleave(times, 0))

    def prepack(self, neuron: "SoftNeuron") -> PrepackedSoftNeuron:
        return PrepackedSoftNeuron(neuron, self.roots.tril())

    def variances(self) -> Tensor:
        return self.axes().square().sum(1)

    def axes(self) -> Tensor:
        identity = torch.eye(self.roots.shape[1], dtype=self.roots.dtype, device=self.roots.device)
        return torch.linalg.solve_triangular(self.roots, identity.expand_as(self.roots), upper=False)

    def forward(self, batch: Batch, nodes: Tensor) -> FullConditional:
        x, n = batch.values, nodes.shape[2]
        columns, roots = torch.arange(n, device=x.device), self.roots.tril()
        cells = columns.expand(x.shape[0], n) if batch.slots is None else batch.slots
        picks = (cells[..., None] == columns) * (1 - batch.known[:, None])
        is_gap, precision = picks.sum(2), roots @ roots.mT

        block = precision.flatten(1).T[cells[..., None] * n + cells[:, None]].movedim(3, 1)
        identity = (cells[..., None] == cells[:, None]).to(x.dtype)
        both = is_gap[..., None] * is_gap[:, None] > 0
        covariances, log_dets = invert(torch.where(both[:, None], block, identity[:, None]))

        pulls, node_pulls = torch.einsum("ij,cjk->ick", x, precision), nodes @ precision
        drive = torch.einsum("igj,cmj->icmg", picks, node_pulls) - (pulls @ picks.mT)[:, :, None]
        means = drive @ covariances
        whole = pulls @ x[..., None] - 2 * torch.einsum("ij,cmj->icm", x, node_pulls)
        distances = (whole + (node_pulls * nodes).sum(2) - (means * drive).sum(3)).relu()
        log_dets = log_dets - roots[:, columns, columns].square().log().sum(1)
        return FullConditional(
            batch, cells, means, distances, log_dets, covariances, picks, precision, pulls, node_pulls
        )


@dataclass
class LowRankConditional(Conditional):
    factors: Tensor  # (rows, r, m): the expected z at each node
    factor_covariances: Tensor  # (rows, r, r)
    pairs: Tensor  # (n, r, r): each column's loadings times themselves
    noise_variances: Tensor

    def _explained(self) -> Tensor:
        return (self.factor_covariances.flatten(1) @ self.pairs.flatten(1).T)[:, None]

    def variances(self) -> Tensor:
        return self._explained() + self.noise_variances

    def innovations(self) -> tuple[Tensor, Tensor]:
        weights = (self.batch.known / self.noise_variances)[:, None]
        residuals = self.batch.values[:, None, None] - self.means
        return weights[:, None] * residuals, weights - weights.square() * self._explained()

    def sums(self, weights: Tensor, scaled_weights: Tensor) -> list[Tensor]:
        """The sums of §1.5 for the features φ = (the factors, one indicator per node), in expectation."""
        z, known, scaled_weights = self.batch.values, self.batch.known, scaled_weights[:, 0]
        weighted = self.factors * scaled_weights[:, None]
        inner = weighted @ self.factors.mT + self.factor_covariances
        products = torch.cat(
            [torch.cat([inner, weighted], 2), torch.cat([weighted.mT, scaled_weights.diag_embed()], 2)], 1
        )
        grams = (known.T @ products.flatten(1)).unflatten(1, products.shape[1:])
        moments = z.T @ torch.cat([weighted.sum(2), scaled_weights], 1)
        return [grams, moments, z.square().T @ scaled_weights.sum(1), known.sum(0), inner.sum(0)]


class LowRankCovariance(Covariance):
    """One covariance S = Wᵀ W + Ψ for wide tables. A row costs an r × r solve, by Woodbury's identity.

    Args:
        loadings: W, (r, n).
        log_noise: the logarithm of Ψ's diagonal, (n,).
    """

    def __init__(self, loadings: Tensor, log_noise: Tensor) -> None:
        super().__init__()
        self.loadings = as_parameter(loadings)
        self.log_noise = as_parameter(log_noise)

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, len(self.loadings), len(self.log_noise)

    def memory_per_row(self, gaps: int, nodes: int) -> int:
        return len(self.loadings) ** 2 + nodes * (2 * len(self.log_noise) + 2)

    def check(self) -> None:
        check_consistent(self.loadings.shape[1:] == self.log_noise.shape)

    def variances(self) -> Tensor:
        return (self.loadings.square().sum(0) + self.log_noise.exp())[None]

    def axes(self) -> Tensor:
        return self.loadings[None]

    def repeated(self, times: int) -> "LowRankCovariance":
        check_consistent(times == 1)
        return self

    def forward(self, batch: Batch, nodes: Tensor) -> LowRankConditional:
        x, w, y, noise = batch.values, self.loadings, nodes[0].T, self.log_noise.exp()
        weights = batch.known / noise
        pairs, at_nodes = w.T[..., None] * w.T[:, None], w.T[..., None] * y[:, None]
        identity = torch.eye(len(w), dtype=x.dtype, device=x.device)
        covariances, log_dets = invert(torch.tensordot(weights, pairs, 1) + identity)
        drive = ((x / noise) @ w.T)[..., None] - torch.tensordot(weights, at_nodes, 1)
        factors = covariances @ drive
        distances = (x.square() / noise).sum(1, True) - 2 * (x / noise) @ y + weights @ y.square()
        distances = (distances - (factors * drive).sum(1)).clamp_min(0)
        cells = torch.arange(len(y), device=x.device).expand(x.shape[0], len(y))
        log_dets = log_dets + batch.known @ self.log_noise
        return LowRankConditional(
            batch, cells, (factors.mT @ w + y.T)[:, None], distances[:, None], log_dets[:, None],
            factors, covariances, pairs, noise,
        )  # fmt: skip
