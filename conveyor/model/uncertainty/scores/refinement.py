"""The final score of a known cell, which allows for true outliers and for typical kinds of errors."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from conveyor.core.batch import Batch
from conveyor.core.units import Standardised
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.tails import ParetoTails, comparison_scale
from conveyor.model.uncertainty.scores.error_patterns import is_sentinel
from conveyor.model.uncertainty.scores.likelihood_ratio import CellScores, heavy_tailed_log_density
from conveyor.model.uncertainty.scores.parameters import RepairParameters


class Refinement(NamedTuple):
    """Turns the basic scores into log(1 + Λ), for a richer mixture on each side of the ratio.

              p(value | wrong) + Σ_unit errors share · p(the value with that error undone | row)
        Λ  =  ──────────────────────────────────────────────────────────────────────────────────
              p(value | row) + outlier rate · p(value | the column's tails)

    Attributes:
        rmse: (n,), as in a `Calibration`.
    """

    columns: Columns
    tails: ParetoTails
    rmse: Tensor
    parameters: RepairParameters

    def __call__(self, batch: Standardised[Batch], basic: CellScores) -> Tensor:
        """The scores, (rows, n)."""
        parameters = self.parameters
        values = batch.values
        basic_log_ratio = _inverse_softplus(basic.scores)
        is_level = self.columns.zero_inflation.is_usual(values)

        log_sound = self._log_density_if_sound(batch, basic, basic_log_ratio)
        log_wrong = self._log_density_if_wrong(values, basic, is_suspect=(basic_log_ratio > 0) & ~is_level)
        is_small = (5 * (parameters.small_error - self._residuals(values, basic).abs())).sigmoid()
        log_ratio = log_wrong - log_sound + parameters.large_error_bonus
        log_ratio = log_ratio - parameters.small_error_penalty * is_small
        of_sentinels = log_ratio.clamp_min(parameters.sentinel_log_ratio)
        log_ratio = torch.where(self._are_sentinels(values), of_sentinels, log_ratio)

        # A level has no tails, and is a true outlier only as often as its column surprised the fit.
        of_levels = -torch.logaddexp(-basic_log_ratio, self._surprise_rate.log())
        of_levels = of_levels - parameters.amount_penalty * (~self.columns.is_binary).to(values.dtype)
        return softplus(torch.where(is_level, of_levels, log_ratio))

    @property
    def _relative_error(self) -> Tensor:
        """Each column's error over its standard deviation, at most one, (n,)."""
        return (self.rmse / self.columns.stats.std).clamp_max(1)

    @property
    def _noisiness(self) -> Tensor:
        """One for most columns, and near zero for those so exact that any surprise is an error."""
        return (self._relative_error / self.parameters.exact_relative_error).square().clamp_max(1)

    @property
    def _surprise_rate(self) -> Tensor:
        """The share of each column's cells that the fit found suspect and takes for true outliers, (n,)."""
        return self.tails.excess_outlier_rate * self._noisiness

    def _comparable(self, values: Tensor) -> Tensor:
        return comparison_scale(values, self.tails.asinh_scale)

    def _residuals(self, values: Tensor, basic: CellScores) -> Tensor:
        """How far each cell lies from its expected value, in standard deviations of its column."""
        return (self._comparable(values) - self._comparable(basic.mean)) / self.tails.std

    def _log_density_if_sound(self, batch: Batch, basic: CellScores, basic_log_ratio: Tensor) -> Tensor:
        """The logarithm of Λ's denominator."""
        values = batch.values
        stats = self.columns.stats
        # Smooth tails know nothing of grades and other values that recur, but the marginal density does.
        is_outside = (values < stats.minimum) | (values > stats.maximum)
        log_marginal = basic.log_error_density.masked_fill(is_outside, -torch.inf)
        log_outlier = self._log_outlier_rate(batch, basic) + self.tails.log_density(values).maximum(
            log_marginal
        )
        log_density = torch.logaddexp(basic.log_error_density - basic_log_ratio, log_outlier)
        # In a column that is both unpredictable and surprising, a true value may be anything that a wrong
        # one is.
        log_anything = (self._surprise_rate * self._relative_error**4).log() + basic.log_error_density
        return torch.logaddexp(log_density, log_anything)

    def _log_outlier_rate(self, batch: Batch, basic: CellScores) -> Tensor:
        """The log probability (rows, n) that a true value ignores its row."""
        parameters = self.parameters
        relative_error = self._relative_error
        n_seen = self.columns.select_active(self.columns.counts).clamp_min(1)
        rate = (
            parameters.min_outlier_rate + parameters.outlier_rate_per_unseen_cell * self._noisiness / n_seen
        )
        rate = rate + self._surprise_rate
        if_noisy = (
            parameters.outlier_rate_if_noisy + parameters.outlier_rate_if_discrete * self.tails.is_discrete
        )
        rate = rate + if_noisy * relative_error**2
        rate = rate + parameters.outlier_rate_if_unpredictable * relative_error**8

        expected_offset = self._comparable(basic.mean) - self._comparable(self.tails.median)
        leaning = expected_offset * self._residuals(batch.values, basic).sign() / self.tails.std
        log_rate = rate.log() + parameters.leaning_weight * leaning.clamp(0, 4)
        log_rate = log_rate + parameters.odd_row_weight * self._excess_odd_variables(batch, basic.scores)
        return log_rate.clamp_max(0)

    def _excess_odd_variables(self, batch: Batch, scores: Tensor) -> Tensor:
        """For each cell, the number of other odd variables in its row, beyond those that are expected."""
        sizes = self.columns.variable_sizes.to(scores.dtype)
        odd = (scores > self.parameters.odd_score) / sizes
        expected = self.parameters.odd_share * (batch.known / sizes).sum(1, True)
        return (odd.sum(1, True) - odd - expected).relu()

    def _log_density_if_wrong(self, values: Tensor, basic: CellScores, is_suspect: Tensor) -> Tensor:
        """The logarithm of Λ's numerator. Unit errors are tried only on the suspect cells."""
        distance = (values - self.tails.median).abs() + 3 * self.columns.stats.std
        log_gross = (self.parameters.gross_error_share / distance).log()
        log_typical = torch.logaddexp(
            self._log_density_of_unit_errors(values, basic, is_suspect), log_gross
        )
        return torch.logaddexp(basic.log_error_density, log_typical)

    def _log_density_of_unit_errors(self, values: Tensor, basic: CellScores, cells: Tensor) -> Tensor:
        """The logarithm of the sum over the unit errors for a mask of cells, and -∞ elsewhere."""
        at = cells.nonzero(as_tuple=True)
        column = at[1]
        centre = self.columns.select_active(self.columns.centre)[column]
        scale = self.columns.select_active(self.columns.scale)[column]
        asinh_scale = self.tails.asinh_scale[column]
        mean = basic.mean[at]

        # These are (errors, cells).
        factors, offsets = values.new_tensor(self.parameters.unit_errors).T[..., None]
        undone = values[at] * factors + (centre * (factors - 1) + offsets) / scale
        std = (basic.std[at] / _derivative(values[at], asinh_scale)).minimum(self.tails.std[column])
        log_densities = heavy_tailed_log_density(
            comparison_scale(undone, asinh_scale), comparison_scale(mean, asinh_scale), std
        )
        # Some unit error would explain any value that its row expects only roughly.
        magnitude = (mean + centre / scale).abs() / _derivative(mean, asinh_scale)
        roughness = std / magnitude.clamp_min(1e-12) / self.parameters.unit_error_precision
        log_densities = log_densities - roughness.square()

        log_weights = (self.parameters.unit_error_share * factors / _derivative(undone, asinh_scale)).log()
        return torch.full_like(values, -torch.inf).index_put(at, (log_densities + log_weights).logsumexp(0))

    def _are_sentinels(self, values: Tensor) -> Tensor:
        """A mask of the cells such as -999 that lie apart from their columns."""
        columns = self.columns
        stats = columns.stats
        margin = (stats.maximum - stats.minimum) * self.parameters.sentinel_margin
        is_outside = (values > stats.maximum + margin) | (values < stats.minimum - margin)
        lies_apart = is_outside | (values < self.tails.floor)
        x = values * columns.select_active(columns.scale) + columns.select_active(columns.centre)
        return lies_apart.masked_scatter(lies_apart, is_sentinel(x[lies_apart]))


def _inverse_softplus(scores: Tensor) -> Tensor:
    """log Λ from log(1 + Λ), in a form that cannot overflow."""
    return scores + (-(-scores.clamp_min(1e-30)).expm1()).log()


def _derivative(values: Tensor, asinh_scale: Tensor) -> Tensor:
    """How far a value moves for a step of one on the `comparison_scale`."""
    return torch.where(asinh_scale > 0, torch.hypot(values, asinh_scale), 1)
