"""The basic score of a known cell: how much likelier its value is as an error than given its row."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from conveyor.core.batch import Batch, Context
from conveyor.core.distributions import student_log_density
from conveyor.core.units import Standardised
from conveyor.model.predictors.base import LeaveOneOut, Predictor
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.uncertainty.scores.parameters import RepairParameters

_DF = 4


class CellScores(NamedTuple):
    """The basic scores of some cells, and what they were made from. Each field is (rows, n).

    Attributes:
        scores: log(1 + Λ).
        mean, std: of each cell, given the rest of its row.
        log_error_density: log p(value | wrong).
    """

    scores: Tensor
    mean: Standardised[Tensor]
    std: Standardised[Tensor]
    log_error_density: Tensor


def heavy_tailed_log_density(values: Tensor, mean: Tensor, std: Tensor) -> Tensor:
    """The log density of Student's t with 4 degrees of freedom and this mean and deviation."""
    return student_log_density(2 * ((values - mean) / std).square(), _DF) - (std / math.sqrt(2)).log()


class LikelihoodRatio(NamedTuple):
    """Scores each known cell by log(1 + Λ), taking the other cells of its row as true.

        Λ = p(value | wrong) / p(value | the row's other cells)

    A wrong value is as likely another row's as one from a broad distribution about its column's mean.

    Attributes:
        std_scale, rmse: (n,), as in a `Calibration`.
    """

    predictor: Predictor
    columns: Columns
    std_scale: Tensor
    rmse: Tensor
    parameters: RepairParameters

    def __call__(self, batch: Standardised[Batch], context: Context, cells: Tensor | bool = True) -> Tensor:
        """The `CellScores`, stacked as (rows, 4, n), of the known cells in a mask. The others are zero."""
        if batch.rows == 0:
            return torch.stack([batch.values] * len(CellScores._fields), 1)
        cells = (batch.known > 0) & cells
        values = batch.values
        mean, std, log_density, log_marginal = self._leave_one_out(batch, context, cells)

        stats = self.columns.stats
        width = self.parameters.error_width * stats.std
        log_broad = student_log_density(((values - stats.mean) / width).square(), _DF) - width.log()
        log_error_density = torch.logaddexp(log_marginal, log_broad) - math.log(2)
        log_ratio = log_error_density - log_density

        is_usual = self.columns.zero_inflation.is_usual(values)
        log_ratio = torch.where(is_usual, self._log_ratio_of_levels(values, mean), log_ratio)
        log_ratio = self._raised_where_extreme(log_ratio, values, mean, context)
        scores = CellScores(softplus(log_ratio), mean, std, log_error_density)
        return torch.stack(scores, 1).masked_fill(~cells[:, None], 0)

    def _leave_one_out(self, batch: Batch, context: Context, cells: Tensor) -> LeaveOneOut:
        """Each cell's calibrated distribution given the rest: in closed form where the model has one."""
        closed_form = self.predictor.leave_one_out(batch, cells)
        closed_form = closed_form._replace(std=self._calibrated(closed_form.std))
        variable = self.columns.variable
        if context.panel_features is not None:
            # A group may well be unusual as a whole. Only a cell's departure from its group counts.
            prediction = self.predictor.predict_each_hidden(batch, context, cells, variable, with_std=True)
            mean = prediction.mean
            std = self._calibrated(prediction.std)
        elif self.predictor.fills_by_mixtures:
            return self._with_trees_and_levels(closed_form, batch, context, cells)
        else:
            mean = self.predictor.predict_each_hidden(batch, context, cells, variable, with_std=False).mean
            std = closed_form.std
        return LeaveOneOut(
            mean, std, heavy_tailed_log_density(batch.values, mean, std), closed_form.log_marginal
        )

    def _calibrated(self, std: Tensor) -> Tensor:
        return std * self.std_scale + 1e-6

    def _with_trees_and_levels(
        self, closed_form: LeaveOneOut, batch: Batch, context: Context, cells: Tensor
    ) -> LeaveOneOut:
        """The closed form, corrected by brute force where it does not hold.

        Trees have no closed form, and a category's other indicators would give each one away.
        """
        variable = self.columns.variable
        error_ratio = self.predictor.tree_error_ratio(self.rmse)
        trees_help = error_ratio < self.parameters.max_tree_error_ratio
        refilled = cells & (self.columns.is_level | trees_help[variable])
        prediction = self.predictor.predict_each_hidden(batch, context, refilled, variable, with_std=False)
        mean = torch.where(refilled, prediction.mean, closed_form.mean)

        # The mixture's density is moved and narrowed by as much as a Student's t would be.
        std = closed_form.std / self.std_scale
        narrowed_std = std * error_ratio.clamp_min(self.parameters.min_tree_error_ratio)
        with_trees = heavy_tailed_log_density(batch.values, mean, narrowed_std)
        without_trees = heavy_tailed_log_density(batch.values, closed_form.mean, std)
        log_density = closed_form.log_density + trees_help * (with_trees - without_trees)
        return closed_form._replace(mean=mean, log_density=log_density)

    def _log_ratio_of_levels(self, values: Tensor, mean: Tensor) -> Tensor:
        """log Λ for indicators and other zero-inflated columns, whose means give probabilities."""
        parameters = self.parameters
        zero_inflation = self.columns.zero_inflation
        variable = self.columns.variable
        is_level = self.columns.is_level
        is_one = zero_inflation.above_base(values)

        def sum_by_variable(cells: Tensor) -> Tensor:
            return torch.zeros_like(cells).index_add(-1, variable, cells)[..., variable]

        def probability_of_observed(of_one: Tensor) -> Tensor:
            of_zero = ~is_level * (1 - is_one) * (1 - of_one)
            return sum_by_variable(is_one * of_one + of_zero).clamp(0, 1)

        prior = probability_of_observed(zero_inflation.share)
        probabilities = zero_inflation.probability_above_base(mean)
        predicted = probability_of_observed(probabilities)
        predicted = (predicted - is_level * parameters.level_floor * prior.sqrt()).clamp_min(0)
        # Where the fills are hardly better than the mean, their certainty is noise.
        unexplained = sum_by_variable(self.rmse.square()) / sum_by_variable(self.columns.stats.std.square())
        distrust = unexplained.clamp_max(1) ** 4 + parameters.min_level_distrust
        # Distrust also grows where a row leaves many levels open, by its Gini impurity over the prior's.
        impurity = 1 - sum_by_variable(probabilities.square())
        prior_impurity = 1 - sum_by_variable(zero_inflation.share.square())
        openness = is_level * (impurity / prior_impurity.clamp_min(1e-6)).clamp(0, 1)
        distrust = distrust + parameters.row_distrust * openness**8
        given_row = predicted.lerp(prior, distrust.clamp_max(1)) + parameters.min_level_probability
        return ((prior + parameters.min_wrong_level_probability) / given_row).log()

    def _raised_where_extreme(
        self, log_ratio: Tensor, values: Tensor, mean: Tensor, context: Context
    ) -> Tensor:
        """log Λ, raised for values far outside their column's range.

        Two such cells of a row would explain each other, and heavy tails would excuse both.
        """
        stats = self.columns.stats
        distance = (values - values.maximum(stats.minimum).minimum(stats.maximum)).abs()
        if context.panel_features is not None:
            distance = distance.minimum((values - mean).abs())
        spans = distance / (stats.maximum - stats.minimum).maximum(stats.std)
        raised = log_ratio.maximum(self.parameters.extreme_log_ratio + spans.log1p())
        return torch.where(spans > self.parameters.extreme_spans, raised, log_ratio)
