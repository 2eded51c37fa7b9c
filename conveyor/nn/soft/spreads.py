"""How rows scatter around the nodes of a soft curve, and what that implies for their gaps.

Conditioning on a row's known cells o is the joint linear neuron: the gaps g of a residual r are
expected at S_go S_oo⁻¹ r_o. The m nodes of each of C stretches of the curve share one S.

Shapes end in (rows, C, m), but in memory m comes before the rows. What a stretch's nodes share then
broadcasts along long runs, which is several times faster.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from conveyor.nn.batch import Batch
from conveyor.nn.linalg import dot, invert, multiply
from conveyor.nn.part import Part, trainable


@dataclass
class Conditional:
    """A batch seen from every node.

    Attributes:
        batch: the rows.
        cells: (G, rows), the columns spoken of. They cover the gaps; ignore the others.
        means: (G, rows, C, m), those cells' expected values at each node.
        distances: (rows, C, m), rᵀ S_oo⁻¹ r for the known cells' residual r.
        log_dets: (rows, C), log det S_oo.
    """

    batch: Batch
    cells: Tensor
    means: Tensor
    distances: Tensor
    log_dets: Tensor

    def variances(self) -> Tensor:
        """The cells' variances about `means`, (G, rows, C)."""
        raise NotImplementedError

    def innovations(self) -> tuple[Tensor, Tensor]:
        """S_oo⁻¹ r as (n, rows, C, m) and the diagonal of S_oo⁻¹ as (n, rows, C)."""
        raise NotImplementedError

    def noise(self, stretch: Tensor, normal: Tensor) -> Tensor:
        """Normal deviates (draws, rows, 2n), given the gaps' covariance in a stretch (draws, rows).

        Returns (draws, rows, G).
        """
        raise NotImplementedError


@dataclass
class FullConditional(Conditional):
    covariances: Tensor  # (G, G, rows, C): P_gg⁻¹, padded with the identity where a cell is no gap
    is_gap: Tensor  # (G, rows)
    precision: Tensor  # (C, n, n): P = S⁻¹
    pulls: Tensor  # (n, rows, C): P x, with zero for x's gaps
    node_pulls: Tensor  # (n, C, m): P y

    def variances(self) -> Tensor:
        return self.covariances.flatten(0, 1)[:: len(self.cells) + 1]

    def innovations(self) -> tuple[Tensor, Tensor]:
        coupling = self.precision[:, self.cells.T].transpose(0, 1)  # (rows, C, G, n)
        coupling = coupling * self.is_gap.T[:, None, :, None]
        from_gaps = (coupling.mT @ self.means.permute(1, 2, 0, 3)).permute(2, 0, 1, 3)
        lost = (coupling * (self.covariances.permute(2, 3, 0, 1) @ coupling)).sum(2)
        diagonal = (self.precision.diagonal(0, 1, 2) - lost).permute(2, 0, 1)
        return self.pulls[..., None] - self.node_pulls[:, None] + from_gaps, diagonal

    def noise(self, stretch: Tensor, normal: Tensor) -> Tensor:
        rows = torch.arange(self.batch.rows, device=stretch.device)
        covariance = self.covariances.permute(2, 3, 0, 1)[rows, stretch]
        root = torch.linalg.cholesky_ex(covariance).L
        return (root @ normal[..., : len(self.cells), None])[..., 0]


class FullSpread(Part):
    """Any covariances, kept as `roots` L of shape (C, n, n), with S⁻¹ = P = L Lᵀ.

    A row costs a solve the size of its gap count: the gaps' residual is -P_gg⁻¹ P_go r_o.
    """

    def __init__(self, roots: Tensor) -> None:
        super().__init__()
        self.roots = trainable(roots)

    def footprint(self, gaps: int) -> int:
        return len(self.roots) * (2 * gaps * gaps + self.roots.shape[1])

    def variances(self) -> Tensor:
        """The diagonals of S, (C, n)."""
        return torch.cholesky_inverse(self.roots.tril()).diagonal(0, 1, 2)

    def forward(self, batch: Batch, nodes: Tensor) -> FullConditional:
        x, (stretches, per_stretch, n) = batch.values, nodes.shape
        columns = torch.arange(n, device=x.device)
        roots = self.roots.tril()
        precision = roots @ roots.mT
        table = precision.permute(1, 2, 0).contiguous()
        node_pulls = (nodes @ precision).permute(1, 2, 0)  # (m, n, C)
        pulls = (x @ table.flatten(1)).unflatten(1, (n, stretches))

        cells = columns[:, None].expand(n, x.shape[0]) if batch.slots is None else batch.slots.T
        is_gap = batch.known.T.gather(0, cells) == 0
        # A known cell among the slots looks up a row of the identity, and drives nothing.
        padding = n * n + (cells[:, None] == cells).long()
        pairs = torch.where(is_gap[:, None] & is_gap, cells[:, None] * n + cells, padding)
        zeros = table.new_zeros(1, stretches)
        covariances, log_dets = invert(_rows(torch.cat([table.flatten(0, 1), zeros, zeros + 1]), pairs))

        rows = torch.arange(x.shape[0], device=x.device)
        starts = (n + 1) * torch.arange(per_stretch, device=x.device)[:, None]
        padded = torch.cat([node_pulls, node_pulls[:, :1] * 0], 1)
        drive = _rows(padded.flatten(0, 1), torch.where(is_gap, cells, n)[:, None] + starts)
        drive -= (_rows(pulls.flatten(0, 1), rows * n + cells) * is_gap[..., None])[:, None]
        means = multiply(covariances, drive)
        heights = (node_pulls * nodes.permute(1, 2, 0)).sum(1, True)
        distances = torch.baddbmm(heights, x.expand(per_stretch, -1, -1), padded[:, :n], alpha=-2)
        distances = (distances - dot(means, drive)).add_((x[..., None] * pulls).sum(1))
        log_dets = log_dets - roots[:, columns, columns].square().log().sum(1)
        return FullConditional(
            batch, cells, means.movedim(1, -1), distances.relu().movedim(0, -1), log_dets,
            covariances, is_gap, precision, pulls.transpose(0, 1), node_pulls.movedim(0, -1),
        )  # fmt: skip


def _rows(table: Tensor, index: Tensor) -> Tensor:
    """table[index], by whole rows, which is several times faster than general indexing."""
    return table.index_select(0, index.flatten()).reshape(*index.shape, *table.shape[1:])


@dataclass
class LowRankConditional(Conditional):
    factors: Tensor  # (rows, r, m): the expected z at each node
    factor_covariances: Tensor  # (rows, r, r)
    loadings: Tensor
    noise_variances: Tensor

    def _explained(self) -> Tensor:
        return ((self.factor_covariances @ self.loadings) * self.loadings).sum(1).T[..., None]

    def variances(self) -> Tensor:
        return self._explained() + self.noise_variances[:, None, None]

    def innovations(self) -> tuple[Tensor, Tensor]:
        weights = (self.batch.known / self.noise_variances).T[..., None]
        residuals = self.batch.values.T[..., None, None] - self.means
        return weights[..., None] * residuals, weights - weights.square() * self._explained()

    def noise(self, stretch: Tensor, normal: Tensor) -> Tensor:
        rank, n = self.loadings.shape
        root = torch.linalg.cholesky_ex(self.factor_covariances).L
        shared = torch.einsum("iab,dib->dia", root, normal[..., :rank]) @ self.loadings
        return shared + normal[..., n:] * self.noise_variances.sqrt()


class LowRankSpread(Part):
    """One covariance S = Wᵀ W + Ψ for wide tables. A row costs an r × r solve, by Woodbury's identity.

    Args:
        loadings: W, (r, n).
        log_noise: the logarithm of Ψ's diagonal, (n,).
    """

    def __init__(self, loadings: Tensor, log_noise: Tensor) -> None:
        super().__init__()
        self.loadings = trainable(loadings)
        self.log_noise = trainable(log_noise)

    def footprint(self, gaps: int) -> int:
        return self.loadings.numel() // 8

    def variances(self) -> Tensor:
        return (self.loadings.square().sum(0) + self.log_noise.exp())[None]

    def forward(self, batch: Batch, nodes: Tensor) -> LowRankConditional:
        x, w, y, noise = batch.values, self.loadings, nodes[0].T, self.log_noise.exp()
        weights = batch.known / noise
        weighted = weights[:, None] * w
        identity = torch.eye(len(w), dtype=x.dtype, device=x.device)
        covariances, log_dets = invert((weighted @ w.T + identity).permute(1, 2, 0))
        covariances = covariances.permute(2, 0, 1)
        drive = ((x / noise) @ w.T)[..., None] - weighted @ y
        factors = covariances @ drive
        distances = (x.square() / noise).sum(1, True) - 2 * (x / noise) @ y + weights @ y.square()
        distances = (distances - (factors * drive).sum(1)).clamp_min(0)
        means = (factors.mT @ w + y.T).permute(2, 0, 1)[:, :, None]
        cells = torch.arange(len(y), device=x.device)[:, None].expand(len(y), x.shape[0])
        log_dets = log_dets + batch.known @ self.log_noise
        return LowRankConditional(
            batch, cells, means, distances[:, None], log_dets[:, None],
            factors, covariances, w, noise,
        )  # fmt: skip
