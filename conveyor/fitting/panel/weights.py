"""The weights and spreads of `PanelSmoother`, by non-negative least squares."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from conveyor.fitting.calibration.calibrate import FoldModel
from conveyor.fitting.selection.weights import simplex_weights
from conveyor.nn.panel.smoother import (
    GUESSES,
    LINE,
    MEAN,
    SIGNS,
    SITUATIONS,
    distance_basis,
    has_neighbour,
    mask_keys,
    signs,
)

# A situation's weights are drawn towards those of its kind of row as if by this many more cells.
_PRIOR_CELLS = 15
_FEWEST_CELLS = 20
# Neighbours help if they leave so much of the error: on average, or in one variable.
_GAIN_OVERALL, _GAIN_IN_ONE = 0.95, 0.7


class HoldoutResiduals(NamedTuple):
    """Hidden cells, in the units that `PanelSmoother` works in.

    Attributes:
        misses: (cells, 1 + GUESSES), of the row's own fill and of the guesses.
        situations, signs: (cells, SITUATIONS) and (cells, SIGNS).
        columns, heeded: (cells,). The latter tells whether the cell has another row to go by.
        alone: (cells,), the misses of the model of independent rows, which does see the unit and the time.
    """

    misses: Tensor
    distance_basis: Tensor
    signs: Tensor
    columns: Tensor
    has_neighbour: Tensor
    alone: Tensor

    @classmethod
    def to(cls, exam: FoldModel, voices: Tensor) -> "HoldoutResiduals":
        holdout, coding, panel_features = (
            exam.holdout,
            exam.stages.coding,
            exam.holdout.batch.panel_features,
        )
        assert panel_features is not None
        fills, deviations = exam.stages.fills_and_deviations(
            mask_keys(holdout.batch, panel_features, voices)
        )
        truth = coding.transform(fills.masked_scatter(holdout.cells, holdout.answers))
        misses = (
            torch.cat([coding.transform(fills)[:, None], panel_features[:, :GUESSES]], 1) - truth[:, None]
        )
        each = (
            misses,
            distance_basis(holdout.batch, panel_features, voices),
            signs(panel_features, deviations / coding.derivative(fills)),
        )
        alone = coding.transform(exam.stages.fills(holdout.batch)) - truth
        first, second, third = (own.mT[holdout.cells] for own in each)
        return cls(
            first,
            second,
            third,
            holdout.columns,
            has_neighbour(panel_features, voices)[holdout.cells],
            alone[holdout.cells],
        )

    @classmethod
    def joined(cls, several: Sequence["HoldoutResiduals"]) -> "HoldoutResiduals":
        return cls._make(map(torch.cat, zip(*several, strict=True)))

    def errors(self, weights: Tensor) -> Tensor:
        mixed = torch.zeros_like(self.misses)
        for share, own in zip(self.distance_basis.T, weights, strict=True):
            mixed += share[:, None] * own.T[self.columns]
        return torch.where(self.has_neighbour, (mixed * self.misses).sum(1), self.misses[:, 0])

    def by_variable(self, variable: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Masks of each variable's columns, and of its cells."""
        return ((variable == own, variable[self.columns] == own) for own in variable.unique())

    def shows_gain(self, errors: Tensor, variable: Tensor) -> bool:
        cells = (own & self.has_neighbour for _, own in self.by_variable(variable))
        left = [
            errors[own].norm() / (self.alone[own].norm() + 1e-9)
            for own in cells
            if own.sum() >= _FEWEST_CELLS
        ]
        return bool(left and (sum(left) / len(left) < _GAIN_OVERALL or min(left) < _GAIN_IN_ONE))


def fit_weights(answers: HoldoutResiduals, variable: Tensor, robust: bool, several: bool) -> Tensor:
    """(SITUATIONS, 1 + GUESSES, n). A category's levels share theirs. `several`: more than one unit."""
    weights = answers.misses.new_zeros(SITUATIONS, 1 + GUESSES, len(variable))
    for columns, cells in answers.by_variable(variable):
        misses, shares = (own[cells & answers.has_neighbour].cpu().numpy() for own in answers[:2])
        solved = np.eye(1 + GUESSES)[
            [0 if not len(misses) else 1 + (MEAN if several else LINE)] * SITUATIONS
        ]
        # Otherwise there is no other row to go by, or the column is constant within each unit.
        if np.abs(misses[:, 1 + MEAN]).max(initial=0) > 1e-9:
            solved = _solved(misses, shares, _PRIOR_CELLS * int(columns.sum()), 0.95 if robust else 0.995)
        weights[..., columns] = torch.from_numpy(solved).to(weights)[..., None]
    return weights


def _solved(misses: np.ndarray, shares: np.ndarray, prior: float, trusted: float) -> np.ndarray:
    sizes = np.linalg.norm(misses, axis=1, keepdims=True) + 1e-12
    misses = misses * np.minimum(1, np.quantile(sizes, trusted) / sizes)
    grams = np.stack([(misses.T * own) @ misses for own in shares.T]).reshape(2, -1, *[1 + GUESSES] * 2)
    overall, counts = misses.T @ misses / len(misses), shares.sum(0).reshape(2, -1).sum(1)
    by_kind = (grams.sum(1) + overall) / (counts[:, None, None] + 1)
    return np.stack([simplex_weights(own) for kind in grams + prior * by_kind[:, None] for own in kind])


def fit_spreads(answers: HoldoutResiduals, errors: Tensor, variable: Tensor) -> Tensor:
    """(SIGNS + 1, n), from absolute errors, whose mean is 0.8 of a normal deviation."""
    spreads = errors.new_zeros(SIGNS + 1, len(variable))
    for columns, cells in answers.by_variable(variable):
        alone = (answers.misses[cells, 0].abs().sum() / 0.8 + 1e-3) / (
            answers.signs[cells, -1].sum() + 1e-3
        )
        spreads[-2:, columns] = alone
        if (cells := cells & answers.has_neighbour).sum() >= _FEWEST_CELLS:
            design, sizes = answers.signs[cells].cpu().numpy(), errors[cells].abs().cpu().numpy() / 0.8
            solved = scipy.optimize.nnls(design, sizes)[0]
            # The errors of errors grow with them, so a second round weighs the cells by the first.
            scale = design @ solved + 0.3 * sizes.mean() + 1e-12
            solved = scipy.optimize.nnls(design / scale[:, None], sizes / scale)[0]
            spreads[:-1, columns] = torch.from_numpy(solved).to(spreads)[:, None]
    return spreads
