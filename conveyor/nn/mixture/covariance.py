"""The interface of a mixture's covariances, and of the rows' conditional distributions under them.

A mixture has C groups of m components, and the components of a group share one covariance S. Given the
known cells o of a residual r, its gaps g are expected at S_go S_oo⁻¹ r_o.
"""

from dataclasses import dataclass

from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.module import SerializableModule


@dataclass
class Conditional:
    """Each component's distribution of the gaps of some rows, given their known cells.

    Attributes:
        batch: the rows, in terms of z.
        columns: (rows, G), the columns that the distribution is of. They cover the gaps; ignore the others.
        means: (rows, C, m, G), the conditional means in those columns.
        distances: (rows, C, m), the squared Mahalanobis distances rᵀ S_oo⁻¹ r of the known cells.
        log_dets: (rows, C), log det S_oo.
    """

    batch: Batch
    columns: Tensor
    means: Tensor
    distances: Tensor
    log_dets: Tensor

    def variances(self) -> Tensor:
        """The conditional variances in `columns`, (rows, C, G)."""
        raise NotImplementedError

    def leave_one_out_terms(self) -> tuple[Tensor, Tensor]:
        """S_oo⁻¹ r as (rows, C, m, n), and the diagonal of S_oo⁻¹ as (rows, C, n)."""
        raise NotImplementedError

    def sufficient_statistics(self, responsibilities: Tensor, robust_weights: Tensor) -> list[Tensor]:
        """The sums over the rows that the M step of EM needs.

        Args:
            responsibilities: w, (rows, C, m), which weigh the conditional covariances.
            robust_weights: u, (rows, C, m): w times Student's t's weight, which weigh the conditional
                means.
        """
        raise NotImplementedError


class Covariance(SerializableModule):
    """The covariances S of a mixture's groups. `forward(batch, means)` gives a `Conditional`."""

    groups_by_gaps = False
    """Whether a row's cost grows with its number of gaps."""

    @property
    def n_groups(self) -> int:
        raise NotImplementedError

    @property
    def in_features(self) -> int:
        raise NotImplementedError

    def memory_per_row(self, gaps: int, n_components: int) -> int:
        raise NotImplementedError

    def operations_per_row(self, gaps: int, n_components: int) -> int:
        raise NotImplementedError

    def variances(self) -> Tensor:
        """The diagonals of S, (C, n)."""
        raise NotImplementedError

    def axes(self) -> Tensor:
        """R of shape (C, rank, n), with Rᵀ R = S but for any diagonal noise."""
        raise NotImplementedError

    def repeated(self, times: int) -> "Covariance":
        """The covariances after each group is split into `times` groups."""
        raise NotImplementedError

    def precision_roots(self) -> Tensor | None:
        """The Cholesky factors of S⁻¹, (C, n, n), if they are stored. The kernels need them."""
        return None
