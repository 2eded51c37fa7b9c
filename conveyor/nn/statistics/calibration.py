"""What hidden cells showed of a model's errors, and the look-ups made from it."""

import math
from typing import Any

import torch
from torch import Tensor

from conveyor.nn.base.module import SerializableModule, check_consistent
from conveyor.nn.statistics.donors import Donors

# The probabilities at which quantiles are kept are even in logit, from 0.0001 to 0.9999.
_WIDEST_LOGIT = 9.2
QUANTILE_COUNT = 93
MIN_CONTAMINATION = 0.01
"""However clean the table of the fit was, so many cells of new rows are expected to be wrong."""
_SURE = 0.9
_FALSE_ALARMS_OF_FORMAT_1 = 0.01


def probabilities(like: Tensor) -> Tensor:
    return torch.linspace(
        -_WIDEST_LOGIT, _WIDEST_LOGIT, QUANTILE_COUNT, dtype=like.dtype, device=like.device
    ).sigmoid()


def quantile(table: Tensor, probability: float) -> Tensor:
    """Interpolate in quantiles (QUANTILE_COUNT, ...) that were taken at `probabilities`."""
    logit = math.log(probability) - math.log1p(-probability)
    place = min(max(logit / _WIDEST_LOGIT / 2 + 0.5, 0), 1) * (QUANTILE_COUNT - 1)
    below = min(int(place), QUANTILE_COUNT - 2)
    return table[below].lerp(table[below + 1], place - below)


class Calibration(SerializableModule):
    """Errors on hidden cells, in standardised units.

    Args:
        errors: (n,), each column's root mean square error.
        widening: (n,), how much wider than the model's own deviation its errors are.
        misses: (QUANTILE_COUNT, n), quantiles of (truth - fill) / the model's own deviation.
        scores: (QUANTILE_COUNT,), quantiles of the repair scores of sound cells.
        donors: None in format 1.
        wrong_share: (), of the known cells, as the scores suggest. None in format 1.
    """

    rmse: Tensor
    std_scale: Tensor
    residual_quantiles: Tensor
    score_quantiles: Tensor
    donors: Donors | None
    contamination: Tensor | None

    def __init__(
        self,
        rmse: Tensor,
        std_scale: Tensor,
        residual_quantiles: Tensor,
        score_quantiles: Tensor,
        donors: Donors | None = None,
        contamination: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.register_module("donors", donors)
        self.register_buffer("contamination", contamination)
        self.register_buffers(
            rmse=rmse,
            std_scale=std_scale,
            residual_quantiles=residual_quantiles,
            score_quantiles=score_quantiles,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        later = {"_modules": {"donors": None}, "_buffers": {"wrong_share": None}}
        super().__setstate__(state | {name: own | state[name] for name, own in later.items()})

    def check(self) -> None:
        check_consistent(self.donors is None or self.donors.std_error.shape == self.rmse.shape)
        check_consistent(self.contamination is None or self.contamination.ndim == 0)
        check_consistent(self.rmse.shape == self.std_scale.shape == self.residual_quantiles.shape[1:])
        check_consistent(
            self.score_quantiles.shape == self.residual_quantiles.shape[:1] == (QUANTILE_COUNT,)
        )

    @property
    def _log_prior_odds(self) -> Tensor:
        share = self.score_quantiles.new_tensor(MIN_CONTAMINATION)
        return (share if self.contamination is None else self.contamination).logit()

    def error_probability(self, score_quantiles: Tensor) -> Tensor:
        """By Bayes' rule, as a score is log(1 + the likelihood ratio)."""
        return (
            score_quantiles.clamp_max(60).expm1().log() + self._log_prior_odds.to(score_quantiles)
        ).sigmoid()

    def score_at(self, chance: float) -> Tensor:
        """The inverse of `error_probability`."""
        return torch.nn.functional.softplus(math.log(chance / (1 - chance)) - self._log_prior_odds)

    def threshold(self, false_alarms: float | None) -> Tensor:
        """The score that this share of sound cells pass. For None, that of a cell very probably wrong."""
        if false_alarms is None and self.contamination is not None:
            return self.score_at(_SURE)
        return quantile(self.score_quantiles, 1 - (false_alarms or _FALSE_ALARMS_OF_FORMAT_1))

    def miss(self, chances: Tensor) -> Tensor:
        """Each column's quantile of `residual_quantiles` at these probabilities (rows, n)."""
        place = (chances.logit() / _WIDEST_LOGIT / 2 + 0.5).clamp(0, 1) * (QUANTILE_COUNT - 1)
        below = place.long().clamp_max(QUANTILE_COUNT - 2)
        return self.residual_quantiles.gather(0, below).lerp(
            self.residual_quantiles.gather(0, below + 1), place - below
        )

    @classmethod
    def neutral(cls, like: Tensor) -> "Calibration":
        """What stands for columns `like` (n,) before any cell was hidden: logistic misses."""
        logits = probabilities(like).logit()
        residual_quantiles = (logits * math.sqrt(3) / math.pi)[:, None].expand(-1, len(like))
        ones = torch.ones_like(like)
        return cls(ones, ones, residual_quantiles, torch.nn.functional.softplus(logits))
