"""Fitting `Donors`: pools of held-out cells, and a regression of their residuals on their rows."""

import torch
from torch import Tensor

from conveyor.fitting.calibration.residuals import HeldOutPredictions
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.donors import Donors, design_matrix, polynomial_terms

_MIN_POOL = 10
_MAX_POOL = 1000
_MAX_DONORS = 60_000
_MAX_TERMS = 100
_AMPLE_CELLS_PER_TERM = 30
_WHITENING_RIDGE = 0.01
_RIDGES = (0.003, 0.03, 0.3)
_MAX_RESIDUAL = 4
# The fit is regularised, so its parameters' uncertainty cannot be more than this share of a fill's
# variance.
_MAX_PARAMETER_VARIANCE = 0.15


def fit_donors(
    cells: HeldOutPredictions, std_scale: Tensor, coding: IdentityCoding, columns: Columns
) -> Donors:
    """The donors for all the columns of numbers that have enough held-out cells."""
    n = len(columns.variable)
    at = (cells.rows, cells.columns)
    counts = cells.columns.bincount(minlength=n)
    donor_columns = (~columns.is_level & (counts >= _MIN_POOL)).nonzero()[:, 0]

    cells_by_column = cells.columns.argsort(stable=True).split(counts.tolist())

    regressors = columns.regressors()
    filled = coding.transform(cells.filled_rows)
    whitening = _whitening(polynomial_terms(filled[:, regressors]))
    design = design_matrix(filled[:, regressors], whitening)
    std = cells.transformed_std * std_scale[cells.columns]
    residuals = (coding.transform(cells.filled_rows.index_put(at, cells.targets)) - filled)[at] / std
    slopes = design.new_zeros(len(whitening), n)
    for column in donor_columns.tolist():
        in_column = cells_by_column[column]
        slopes[:, column] = _ridge_slopes(design[cells.rows[in_column]], residuals[in_column])
    corrected = filled.index_put(at, (design @ slopes)[at] * std, accumulate=True)

    donors = torch.stack([coding.inverse_transform(corrected)[at], cells.std.log(), cells.targets])
    max_pool = min(_MAX_POOL, max(100, _MAX_DONORS // max(1, len(donor_columns))))
    pool_sizes = counts[donor_columns].clamp_max(max_pool)
    pool = _pools(donors, [cells_by_column[column] for column in donor_columns.tolist()], pool_sizes)

    n_known = columns.select_active(columns.counts).to(filled).clamp_min(1)
    variances = (1 / n_known).clamp_max(_MAX_PARAMETER_VARIANCE / len(slopes))
    return Donors(donor_columns, pool_sizes, pool, regressors, whitening, slopes, variances.sqrt())


def _pools(donors: Tensor, cells_by_column: list[Tensor], sizes: Tensor) -> Tensor:
    """An even selection of each column's donors (3, cells), sorted by fill and padded to (3, k, M)."""
    pools = donors.new_zeros(3, len(sizes), max([1, *sizes.tolist()]))
    for k, (in_column, size) in enumerate(zip(cells_by_column, sizes.tolist(), strict=True)):
        pool = donors[:, in_column]
        pool = pool[:, torch.linspace(0, pool.shape[1] - 1, size, device=pool.device).round().long()]
        pools[:, k, :size] = pool[:, pool[0].argsort(stable=True)]
    return pools


def _whitening(x: Tensor) -> Tensor:
    """Cholesky whitening of columns (rows, t) as an affine map (1 + t, t), with the intercept first."""
    mean = x.mean(0)
    centred = x - mean
    covariance = centred.T @ centred / len(x)
    root = torch.linalg.cholesky(covariance + (_WHITENING_RIDGE * covariance.diagonal() + 1e-6).diag())
    matrix = root.inverse().T
    return torch.cat([-mean[None] @ matrix, matrix])


def _ridge_slopes(design: Tensor, residuals: Tensor) -> Tensor:
    """Ridge regression of the residuals, at the penalty that leave-one-out validation favours, or zeros.

    Curves and trees flatten out in the tails. That hardly shows in their error, but would bias a regression
    on the imputed data.
    """
    n_cells, n_terms = design.shape
    best_slopes = design.new_zeros(n_terms)
    if n_cells < 5 * n_terms or n_terms > _MAX_TERMS:
        return best_slopes
    residuals = residuals.clamp(-_MAX_RESIDUAL, _MAX_RESIDUAL)
    # With cells to spare, the regression is always kept: a term left out would bias an analysis that has
    # it.
    has_ample_cells = n_cells >= _AMPLE_CELLS_PER_TERM * n_terms
    best_loss = torch.inf if has_ample_cells else float(0.995 * residuals.square().sum())

    u, singular_values, v = torch.linalg.svd(design, full_matrices=False)
    for ridge in _RIDGES[:1] if has_ample_cells else _RIDGES:
        shrinkage = singular_values**2 / (singular_values**2 + ridge * n_cells)
        coordinates = shrinkage * (residuals @ u)
        leverages = u.square() @ shrinkage
        loss = float(((residuals - u @ coordinates) / (1 - leverages)).square().sum())
        if loss < best_loss:
            best_loss = loss
            best_slopes = coordinates / singular_values.clamp_min(1e-12) @ v
    return best_slopes
