"""Prediction intervals, from quantiles of the held-out residuals."""

import torch
from torch import Tensor

from conveyor.core.batch import Batch, Context
from conveyor.core.units import Standardised
from conveyor.kernels.panel import N_OTHERS
from conveyor.model.predictors.base import Prediction
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.calibration import Calibration, interpolate_quantile
from conveyor.model.statistics.trend import Trend, excess_of
from conveyor.runtime.dispatch import is_intercepted, is_traced

# Beyond the fit's range, the truth is taken to differ from the linear trend by up to _DOUBT_OF_TREND · |the
# trend's shift| + _DOUBT_PER_DEVIATION · asinh(distance outside) · the gap's std.
_DOUBT_OF_TREND = 1.0
_DOUBT_PER_DEVIATION = 0.5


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


def rows_beyond_the_fit(batch: Standardised[Batch], columns: Columns) -> Tensor:
    """The indices of the rows whose intervals may have to grow. Without values to tell by, it is all."""
    if is_traced(batch.values) or is_intercepted():
        return torch.arange(batch.rows, device=batch.values.device)
    return excess_of(batch, columns.profile[:2]).abs().amax(1).nonzero()[:, 0]


def growth_beyond_the_fit(
    batch: Standardised[Batch], context: Context, columns: Columns, trend: Trend
) -> Standardised[Tensor]:
    """What to add to the intervals' offsets (rows, 2, n) in rows with known cells beyond the fit's range.

    No held-out cell tells the error there. An interval grows with the row's distance from the range, and
    reaches past where the linear trend leads. It is zero for a row within the range.
    """
    std = columns.stats.std
    excess = excess_of(batch, columns.profile[:2])
    distance = (excess / std).abs().amax(1, True)
    shifts = trend(excess, batch.known)
    doubt = _DOUBT_OF_TREND * shifts.abs() + _DOUBT_PER_DEVIATION * distance.asinh() * std
    centre = 0 * shifts if trend.moves_fills else shifts
    growth = torch.stack([(centre - doubt).clamp_max(0), (centre + doubt).clamp_min(0)], 1)
    is_exempt = columns.is_binary.expand_as(excess)
    if context.panel_features is not None:
        # A group's own rows tell where it lies.
        is_exempt = is_exempt | (context.panel_features[:, N_OTHERS] > 0.5)
    return growth.masked_fill(is_exempt[:, None], 0)
