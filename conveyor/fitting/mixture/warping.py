"""Choosing each column's asinh transform, by maximum likelihood on a grid."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.model.preprocessing.columns import ColumnStats
from conveyor.nn.mixture.converters import WarpConverters

# Widths, in standard deviations. At the first, the asinh is as good as linear.
_LINEAR_WIDTH = 100
_CURVED_WIDTHS = (3, 1.5, 0.75, 0.4, 0.2, 0.1)
_PIVOT_QUANTILES = (0, 0.25, 0.5, 0.75, 1)
# A curved transform must raise the mean log likelihood by this much.
_MIN_GAIN = 0.02
_MAX_ROWS = 2000


class _Transforms(NamedTuple):
    """Each column's pivot, width, shift and gain as (4, n), and their log likelihood (n,)."""

    parameters: Tensor
    log_likelihood: Tensor


def choose_warp(sample: Batch, stats: ColumnStats, *, curved: bool) -> WarpConverters:
    """The converters under which each column of `sample` is likeliest to be normal.

    Args:
        stats: its minima and maxima become the converters' limits.
    """
    limits = torch.stack([stats.minimum, stats.maximum])
    if not curved or sample.rows == 0:
        return WarpConverters(
            stats.mean, stats.std, torch.zeros_like(stats.mean), torch.ones_like(stats.mean), limits, False
        )

    sample = sample.take(slice(None, None, math.ceil(sample.rows / _MAX_ROWS)))
    x = sample.values
    weights = sample.known / sample.known.sum(0).clamp_min(1)
    pivots = sample.with_nan().nanquantile(x.new_tensor(_PIVOT_QUANTILES), 0).nan_to_num()
    # Two values are as normal under one transform as under any other.
    least, *_, greatest = pivots
    has_inner_values = (((x > least) & (x < greatest)) * sample.known).sum(0) > 0

    parameters, best = _try_transform(x, weights, stats.mean, stats.std, _LINEAR_WIDTH)
    best = best + _MIN_GAIN
    for relative_width in _CURVED_WIDTHS:
        for pivot in pivots:
            tried = _try_transform(x, weights, pivot, stats.std, relative_width)
            is_better = (tried.log_likelihood > best + 1e-9) & has_inner_values
            best = torch.where(is_better, tried.log_likelihood, best)
            parameters = torch.where(is_better, tried.parameters, parameters)
    pivot, width, shift, gain = parameters
    return WarpConverters(pivot, width, shift, gain, limits, True)


def _try_transform(
    x: Tensor, weights: Tensor, pivot: Tensor, std: Tensor, relative_width: float
) -> _Transforms:
    """The transforms of this pivot and width, for cells (rows, n) whose weights add up to one by column."""
    width = relative_width * std
    argument = (x - pivot) / width
    z = argument.asinh()
    shift = (z * weights).sum(0)
    gain = ((z - shift).square() * weights).sum(0).sqrt()
    gain = torch.where(gain > 1e-6, gain, 1 / relative_width)
    # z is standardised, so only the Jacobian tells the likelihoods apart.
    log_likelihood = -(gain * width).log() - (argument.square().log1p() * weights).sum(0) / 2
    return _Transforms(torch.stack([pivot, width, shift, gain]), log_likelihood)
