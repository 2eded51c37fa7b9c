"""What multiple imputation draws from: donors for mean matching, and parameter uncertainty."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from conveyor.core.module import SerializableModule, check_consistent

_MAX_COLUMNS_FOR_PRODUCTS = 5
_MAX_COLUMNS_FOR_SQUARES = 12
_MAX_WHITENED = 8


def polynomial_terms(x: Tensor) -> Tensor:
    """Columns (rows, m), with their squares if they are few, and their products if very few."""
    m = x.shape[1]
    if m > _MAX_COLUMNS_FOR_SQUARES:
        return x
    if m > _MAX_COLUMNS_FOR_PRODUCTS:
        return torch.cat([x, x * x], 1)
    first, second = torch.triu_indices(m, m, device=x.device)
    return torch.cat([x, x[:, first] * x[:, second]], 1)


def design_matrix(x: Tensor, whitening: Tensor) -> Tensor:
    """An intercept and the t whitened `polynomial_terms` of columns (rows, m), as (rows, 1 + t)."""
    whitened = polynomial_terms(x) @ whitening[1:] + whitening[0]
    return pad(whitened.clamp(-_MAX_WHITENED, _MAX_WHITENED), (1, 0), value=1)


class Donors(SerializableModule):
    """Held-out cells of k columns, and a Bayesian linear regression of all columns' residuals.

    A column's pool holds up to M single cells, and never whole rows. The regression stands for the model's
    own uncertainty: each imputation draws its slopes anew. `model.uncertainty.matching` uses both.

    Args:
        columns, counts: (k,), the columns that have a pool, and the size of each pool.
        pool: (3, k, M): the held-out cells' fills in rising order, their log standard deviations, and their
            true values, all standardised.
        regressors: (m,), the columns whose `polynomial_terms` the residuals are regressed on.
        whitening: (1 + t, t), an affine map from the t terms to uncorrelated ones.
        slopes: (1 + t, n), of the standardised residuals on the `design_matrix`.
        std_error: (n,), of each of a column's slopes.
    """

    columns: Tensor
    counts: Tensor
    pool: Tensor
    regressors: Tensor
    whitening: Tensor
    slopes: Tensor
    std_error: Tensor

    _integer_tensors: ClassVar = dict.fromkeys(("columns", "counts", "regressors"), torch.int64)

    def __init__(
        self,
        columns: Tensor,
        counts: Tensor,
        pool: Tensor,
        regressors: Tensor,
        whitening: Tensor,
        slopes: Tensor,
        std_error: Tensor,
    ) -> None:
        super().__init__()
        self._register_buffers(
            columns=columns,
            counts=counts,
            pool=pool,
            regressors=regressors,
            whitening=whitening,
            slopes=slopes,
            std_error=std_error,
        )

    def _check(self) -> None:
        (k,) = self.columns.shape
        (n,) = self.std_error.shape
        _, t = polynomial_terms(self.regressors[None]).shape
        check_consistent(self.counts.shape == (k,) and self.pool.shape[:2] == (3, k))
        check_consistent(self.whitening.shape == (1 + t, t) and self.slopes.shape == (1 + t, n))
        check_consistent({*self.columns.tolist(), *self.regressors.tolist()} <= set(range(n)))
        check_consistent(all(0 < count <= self.pool.shape[2] for count in self.counts.tolist()))
