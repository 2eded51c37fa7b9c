"""Full covariances, for tables of up to a few hundred columns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.linalg import invert
from conveyor.core.module import as_parameter, check_consistent
from conveyor.nn.mixture.covariance import Conditional, Covariance


@dataclass
class FullConditional(Conditional):
    """A `Conditional` under full covariances, with P = S⁻¹.

    Attributes:
        covariances: (rows, C, G, G), P_gg⁻¹, padded with the identity where a column is no gap.
        selection: (rows, G, n), the gaps' rows of the identity, and zero where a column is no gap.
        precision: (C, n, n), P.
        precision_rows: (rows, C, n), P z, with zero for the gaps of z.
        precision_means: (C, m, n), P μ.
    """

    covariances: Tensor
    selection: Tensor
    precision: Tensor
    precision_rows: Tensor
    precision_means: Tensor

    def variances(self) -> Tensor:
        # A stride takes the diagonal in a form that ONNX can export.
        return self.covariances.flatten(2)[..., :: self.columns.shape[1] + 1]

    def leave_one_out_terms(self) -> tuple[Tensor, Tensor]:
        """By the Schur complement S_oo⁻¹ = P_oo - P_og P_gg⁻¹ P_go."""
        gap_rows = torch.einsum("igj,cjk->icgk", self.selection, self.precision)
        through_gaps = (gap_rows * (self.covariances @ gap_rows)).sum(2)
        weighted_residuals = self.precision_rows[:, :, None] - self.precision_means + self.means @ gap_rows
        return weighted_residuals, self.precision.diagonal(0, 1, 2) - through_gaps

    def sufficient_statistics(self, responsibilities: Tensor, robust_weights: Tensor) -> list[Tensor]:
        """Σ u (C, m), Σ u E[z] (C, m, n), and Σ (u E[z] E[z]ᵀ + w cov z) (C, n, n)."""
        z = self.batch.values
        selection = self.selection
        weighted_means = self.means * robust_weights[..., None]
        sums_of_known = torch.einsum("icm,ij->cmj", robust_weights, z)
        sums_of_gaps = torch.einsum("icmg,igj->cmj", weighted_means, selection)

        known_by_known = torch.einsum("ic,ij,ik->cjk", robust_weights.sum(2), z, z)
        gaps_by_known = torch.einsum("icg,igj,ik->cjk", weighted_means.sum(2), selection, z)
        block = weighted_means.mT @ self.means + self.covariances * responsibilities.sum(2)[..., None, None]
        gaps_by_gaps = torch.einsum("icgh,igj,ihk->cjk", block, selection, selection)
        second_moments = known_by_known + gaps_by_known + gaps_by_known.mT + gaps_by_gaps
        return [robust_weights.sum(0), sums_of_known + sums_of_gaps, second_moments]


class FullCovariance(Covariance):
    """Unrestricted covariances, stored as the Cholesky factors of their inverses P = S⁻¹ = L Lᵀ.

    A row z, with zero in its gaps g, then costs a solve the size of its gaps. For a component with mean μ:

        h = (P μ - P z)_g,    means = P_gg⁻¹ h,    distance = (z - μ)ᵀ P (z - μ) - hᵀ means

    Args:
        roots: L, (C, n, n). Only the lower triangles count.
    """

    groups_by_gaps = True

    def __init__(self, roots: Tensor) -> None:
        super().__init__()
        self.roots = as_parameter(roots)

    @property
    def n_groups(self) -> int:
        return self.roots.shape[0]

    @property
    def in_features(self) -> int:
        return self.roots.shape[2]

    def forward(self, batch: Batch, means: Tensor) -> FullConditional:
        z = batch.values
        n = means.shape[2]
        all_columns = torch.arange(n, device=z.device)
        columns = all_columns.expand(z.shape[0], n) if batch.slots is None else batch.slots
        selection = (columns[..., None] == all_columns) * (1 - batch.known[:, None])
        roots = self.precision_roots()
        precision = roots @ roots.mT
        covariances, gap_log_dets = invert(_gap_blocks(precision, columns, is_gap=selection.sum(2)))

        precision_rows = torch.einsum("ij,cjk->ick", z, precision)
        precision_means = means @ precision
        h = torch.einsum("igj,cmj->icmg", selection, precision_means)
        h = h - (precision_rows @ selection.mT)[:, :, None]
        gap_means = h @ covariances

        distances = precision_rows @ z[..., None] - 2 * torch.einsum("ij,cmj->icm", z, precision_means)
        distances = (distances + (precision_means * means).sum(2) - (gap_means * h).sum(3)).relu()
        # det S_oo = det P_gg / det P.
        log_dets = gap_log_dets - roots[:, all_columns, all_columns].square().log().sum(1)
        return FullConditional(
            batch=batch,
            columns=columns,
            means=gap_means,
            distances=distances,
            log_dets=log_dets,
            covariances=covariances,
            selection=selection,
            precision=precision,
            precision_rows=precision_rows,
            precision_means=precision_means,
        )

    def variances(self) -> Tensor:
        return self.axes().square().sum(1)

    def axes(self) -> Tensor:
        identity = torch.eye(self.in_features, dtype=self.roots.dtype, device=self.roots.device)
        return torch.linalg.solve_triangular(self.roots, identity.expand_as(self.roots), upper=False)

    def repeated(self, times: int) -> "FullCovariance":
        return FullCovariance(self.roots.repeat_interleave(times, 0))

    def precision_roots(self) -> Tensor:
        return self.roots.tril()

    def memory_per_row(self, gaps: int, n_components: int) -> int:
        return self.n_groups * (2 * gaps * gaps + self.in_features) + n_components * (2 * gaps + 2)

    def operations_per_row(self, gaps: int, n_components: int) -> int:
        # A component's logarithm and exponential cost as much as a few more gaps would.
        return self.n_groups * (self.in_features**2 + gaps**3 // 2) + 2 * n_components * (gaps + 4) ** 2

    def extra_repr(self) -> str:
        return f"groups={self.n_groups}"

    def _check(self) -> None:
        check_consistent(self.roots.ndim == 3 and self.roots.shape[1] == self.roots.shape[2])


def _gap_blocks(precision: Tensor, columns: Tensor, is_gap: Tensor) -> Tensor:
    """Each row's P_gg, (rows, C, G, G), padded with the identity where one of its `columns` is no gap."""
    n = precision.shape[2]
    blocks = precision.flatten(1).T[columns[..., None] * n + columns[:, None]].movedim(3, 1)
    identity = (columns[..., None] == columns[:, None]).to(is_gap.dtype)
    both_are_gaps = is_gap[..., None] * is_gap[:, None] > 0
    return torch.where(both_are_gaps[:, None], blocks, identity[:, None])
