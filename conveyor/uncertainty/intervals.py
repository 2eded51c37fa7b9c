"""Prediction intervals, from quantiles of the held-out residuals."""

import torch
from torch import Tensor

from conveyor.nn.base.units import Standardised
from conveyor.nn.predictors.base import Prediction
from conveyor.nn.statistics.calibration import Calibration, interpolate_quantile


def interval_offsets(
    prediction: Prediction, calibration: Calibration, level: float
) -> tuple[Standardised[Tensor], Standardised[Tensor]]:
    """How far a central interval reaches below and above the fills, each (rows, n).

        end = fill + std · Q((1 ± level) / 2)

    Q is the quantile function of a column's held-out (truth - fill) / std, as in normalised conformal
    prediction. A censored gap gets the quantiles of its truncated distribution instead.
    """

    def offset(probability: float) -> Tensor:
        end = (
            prediction.mean
            + interpolate_quantile(calibration.residual_quantiles, probability) * prediction.std
        )
        end = prediction.where_censored(
            prediction.location, torch.full_like(end, probability), otherwise=end
        )
        return end - prediction.mean

    return offset((1 - level) / 2).clamp_max(0), offset((1 + level) / 2).clamp_min(0)
