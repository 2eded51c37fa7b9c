"""The weights of the `PanelSmoother`'s fills and standard deviations, by non-negative least squares."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from conveyor.core.units import Transformed
from conveyor.fitting.base.regression import simplex_weights
from conveyor.fitting.calibration.calibrate import MEAN_ABSOLUTE_NORMAL
from conveyor.fitting.calibration.residuals import FoldModel
from conveyor.kernels.panel import DISTANCE
from conveyor.model.panel.interpolation import GROUP_MEAN, LINEAR
from conveyor.model.panel.smoother import (
    N_BASIS_FUNCTIONS,
    N_STD_FEATURES,
    distance_basis,
    has_neighbour,
    mask_keys,
    std_features,
)

# A basis function's weights are shrunk towards those of its kind of row as if by this many more cells.
_PRIOR_CELLS = 15
_MIN_CELLS = 20
# The smoother helps if it leaves no more than this share of the error: on average, or in one variable.
_REQUIRED_MEAN_RATIO = 0.95
_REQUIRED_BEST_RATIO = 0.7


class HoldoutResiduals(NamedTuple):
    """The errors of everything that the smoother averages, on held-out cells.

    Attributes:
        estimate_errors: (cells, 1 + estimates), of the row's own fill and of the estimates from its
            group.
        basis, std_features: (cells, N_BASIS_FUNCTIONS) and (cells, N_STD_FEATURES).
        columns, has_neighbour: (cells,).
        unsmoothed_errors: (cells,), of the model of single rows, which does see the group and the time.
    """

    estimate_errors: Transformed[Tensor]
    basis: Tensor
    std_features: Tensor
    columns: Tensor
    has_neighbour: Tensor
    unsmoothed_errors: Transformed[Tensor]

    @classmethod
    def measure(cls, model: FoldModel, column_weights: Tensor) -> "HoldoutResiduals":
        """Those of a model of single rows, whose holdout has panel features."""
        predictor = model.predictor
        coding = predictor.coding
        holdout = model.holdout
        features = holdout.context.panel_features
        assert features is not None
        prediction = predictor.predict(mask_keys(holdout.inputs, features, column_weights))
        truth = coding.transform(holdout.with_targets(prediction.mean))
        estimates = torch.cat([coding.transform(prediction.mean)[:, None], features[:, :DISTANCE]], 1)
        row_std = prediction.std / coding.derivative(prediction.mean)
        unsmoothed = coding.transform(predictor.predict_mean(holdout.inputs))
        return cls(
            estimate_errors=(estimates - truth[:, None]).mT[holdout.mask],
            basis=distance_basis(holdout.inputs, features, column_weights).mT[holdout.mask],
            std_features=std_features(features, row_std).mT[holdout.mask],
            columns=holdout.columns,
            has_neighbour=has_neighbour(features, column_weights)[holdout.mask],
            unsmoothed_errors=(unsmoothed - truth)[holdout.mask],
        )

    @classmethod
    def join(cls, parts: Sequence["HoldoutResiduals"]) -> "HoldoutResiduals":
        return cls._make(torch.cat(field) for field in zip(*parts, strict=True))

    def errors(self, weights: Tensor) -> Transformed[Tensor]:
        """The errors (cells,) of a smoother with these weights."""
        cell_weights = torch.zeros_like(self.estimate_errors)
        for basis_function, its_weights in zip(self.basis.T, weights, strict=True):
            cell_weights += basis_function[:, None] * its_weights.T[self.columns]
        smoothed = (cell_weights * self.estimate_errors).sum(1)
        return torch.where(self.has_neighbour, smoothed, self.estimate_errors[:, 0])

    def by_variable(self, variable: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each variable, a mask of its columns and one of its cells."""
        return ((variable == first, variable[self.columns] == first) for first in variable.unique())

    def shows_gain(self, errors: Tensor, variable: Tensor) -> bool:
        """Whether a smoother with these errors is clearly better than the model of single rows."""
        ratios = []
        for _, cells in self.by_variable(variable):
            cells = cells & self.has_neighbour
            if cells.sum() >= _MIN_CELLS:
                ratios.append(float(errors[cells].norm() / (self.unsmoothed_errors[cells].norm() + 1e-9)))
        if not ratios:
            return False
        return sum(ratios) / len(ratios) < _REQUIRED_MEAN_RATIO or min(ratios) < _REQUIRED_BEST_RATIO


def fit_weights(
    residuals: HoldoutResiduals, variable: Tensor, robust: bool, has_several_groups: bool
) -> Tensor:
    """The smoother's convex weights, (N_BASIS_FUNCTIONS, 1 + estimates, n).

    A category's levels share theirs.
    """
    size = residuals.estimate_errors.shape[1]
    weights = residuals.estimate_errors.new_zeros(N_BASIS_FUNCTIONS, size, len(variable))
    for columns, cells in residuals.by_variable(variable):
        cells = cells & residuals.has_neighbour
        errors = residuals.estimate_errors[cells].cpu().numpy()
        if len(errors) == 0:
            solved = _all_weight_on(0, size)
        elif np.abs(errors[:, 1 + GROUP_MEAN]).max() <= 1e-9:
            # The column is constant within each group. With one group, that may be chance.
            solved = _all_weight_on(1 + (GROUP_MEAN if has_several_groups else LINEAR), size)
        else:
            basis = residuals.basis[cells].cpu().numpy()
            prior_cells = _PRIOR_CELLS * int(columns.sum())
            solved = _stacking_weights(errors, basis, prior_cells, winsorise_at=0.95 if robust else 0.995)
        weights[..., columns] = torch.from_numpy(solved).to(weights)[..., None]
    return weights


def _all_weight_on(estimate: int, size: int) -> np.ndarray:
    return np.eye(size)[[estimate] * N_BASIS_FUNCTIONS]


def _stacking_weights(
    errors: np.ndarray, basis: np.ndarray, prior_cells: float, winsorise_at: float
) -> np.ndarray:
    """For each basis function, the convex weights with the least squared error on its cells."""
    norms = np.linalg.norm(errors, axis=1, keepdims=True) + 1e-12
    errors = errors * np.minimum(1, np.quantile(norms, winsorise_at) / norms)
    size = errors.shape[1]
    # The first axis tells rows with known cells from empty ones.
    grams = np.stack([(errors.T * function) @ errors for function in basis.T]).reshape(2, -1, size, size)
    counts = basis.sum(0).reshape(2, -1).sum(1)
    priors = (grams.sum(1) + errors.T @ errors / len(errors)) / (counts[:, None, None] + 1)
    shrunk = grams + prior_cells * priors[:, None]
    return np.stack([simplex_weights(gram) for gram in shrunk.reshape(-1, size, size)])


def fit_std_weights(residuals: HoldoutResiduals, errors: Tensor, variable: Tensor) -> Tensor:
    """The smoother's `std_weights`, (N_STD_FEATURES + 1, n), by a regression of its absolute errors."""
    std_weights = errors.new_zeros(N_STD_FEATURES + 1, len(variable))
    for columns, cells in residuals.by_variable(variable):
        # With too few cells for a regression, the row's own standard deviation is rescaled.
        total_error = residuals.estimate_errors[cells, 0].abs().sum() / MEAN_ABSOLUTE_NORMAL
        std_weights[-2:, columns] = (total_error + 1e-3) / (residuals.std_features[cells, -1].sum() + 1e-3)
        cells = cells & residuals.has_neighbour
        if cells.sum() >= _MIN_CELLS:
            targets = errors[cells].abs().cpu().numpy() / MEAN_ABSOLUTE_NORMAL
            solved = _reweighted_nnls(residuals.std_features[cells].cpu().numpy(), targets)
            std_weights[:-1, columns] = torch.from_numpy(solved).to(std_weights)[:, None]
    return std_weights


def _reweighted_nnls(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Non-negative least squares in two rounds, for targets whose noise grows with their size."""
    first, _ = scipy.optimize.nnls(design, targets)
    noise = design @ first + 0.3 * targets.mean() + 1e-12
    return np.asarray(scipy.optimize.nnls(design / noise[:, None], targets / noise)[0])
