"""From scores to the probability that a cell is wrong, and to the score at which it is replaced."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.calibration import Calibration, interpolate_quantile
from conveyor.model.uncertainty.scores.parameters import RepairParameters

MIN_CONTAMINATION = 0.01
"""However clean the table of the fit was, this share of new rows' cells is expected to be wrong."""

# A model of format 1 has no estimate of the contamination. These stand in, and must not change.
_CONTAMINATION_OF_FORMAT_1 = 0.01
_FALSE_ALARMS_OF_FORMAT_1 = 0.01

# A few surprising columns do not make a dirty table, so none counts for more than this times the median.
_MAX_RATE_OVER_MEDIAN = 2.5
# A few odd cells do not show that a small table is dirty, so this many sound ones are added.
_PRIOR_SOUND_CELLS = 300


class DecisionRule(NamedTuple):
    """Bayes' rule for scores log(1 + Λ), with the table's contamination π as the prior.

    P(wrong) = σ(log Λ + logit π)
    """

    calibration: Calibration
    parameters: RepairParameters

    @property
    def _log_prior_odds(self) -> Tensor:
        contamination = self.calibration.contamination
        if contamination is None:
            contamination = self.calibration.rmse.new_tensor(_CONTAMINATION_OF_FORMAT_1)
        return contamination.logit()

    def error_probability(self, scores: Tensor) -> Tensor:
        """The probability that cells with these scores are wrong."""
        return (scores.clamp_max(60).expm1().log() + self._log_prior_odds.to(scores)).sigmoid()

    def score_at(self, probability: float) -> Tensor:
        """The inverse of `error_probability`."""
        return softplus(math.log(probability / (1 - probability)) - self._log_prior_odds)

    def threshold(self, false_alarms: float | None) -> Tensor:
        """The score that this share of sound cells exceed. For None, that of a cell very probably wrong."""
        if false_alarms is None:
            if self.calibration.contamination is not None:
                return self.score_at(self.parameters.replace_probability)
            false_alarms = _FALSE_ALARMS_OF_FORMAT_1
        return interpolate_quantile(self.calibration.score_quantiles, 1 - false_alarms)


def error_posterior(
    scores: Tensor, *, initial_rate: float = 0.02, max_rate: float = 0.25, n_iterations: int = 30
) -> Tensor:
    """The probability that each cell is wrong, by EM for the unknown contamination π.

        E step: p_i = σ(log Λ_i + logit π)        M step: π = mean(p)

    Args:
        scores: (cells,).
        max_rate: a cap on π, so that a model that fits badly cannot call most cells wrong.
    """
    log_ratio = scores.clamp(1e-12, 50).expm1().log()
    posterior = torch.full_like(scores, initial_rate)
    for _ in range(n_iterations):
        rate = posterior.mean().clamp(1e-6, max_rate)
        posterior = (log_ratio + rate.logit()).sigmoid()
    return posterior


def estimate_contamination(scores: Tensor, known: Tensor, columns: Columns) -> Tensor:
    """The share of wrong cells among the known ones, from their scores (rows, n): a winsorised mean."""
    known = known & columns.is_first
    # Where most cells seem more likely wrong than sound, it is the model that is wrong, as with postcodes.
    is_judged = 2 * (known & (scores > math.log(2))).sum(0) <= known.sum(0)
    known = known & is_judged if (known & is_judged).any() else known
    posterior = torch.zeros_like(scores).masked_scatter(known, error_posterior(scores[known]))
    rates = (posterior.sum(0) / known.sum(0))[known.any(0)]
    rate = rates.minimum(_MAX_RATE_OVER_MEDIAN * rates.median()).mean()
    rate = rate * known.sum() / (known.sum() + _PRIOR_SOUND_CELLS)
    return rate.fmax(scores.new_tensor(MIN_CONTAMINATION))
