"""Choosing each column's warp."""

import torch

from conveyor.nn.base.batch import Batch
from conveyor.nn.soft.converters import WarpConverters

_WIDTHS = (100, 3, 1.5, 0.75, 0.4, 0.2, 0.1)
_ROWS_ENOUGH = 2000


def choose_warp(sample: Batch, profile: torch.Tensor, curved: bool) -> WarpConverters:
    """The converters under which each column of `sample` is likeliest to be normal.

    The pivot is tried at the column's ends and quartiles, and the width at a few multiples of its
    standard deviation, the first of which leaves it as good as straight.

    Args:
        profile: (4, n), the columns' least and greatest value, mean and standard deviation.
    """
    least, most, mean, deviation = profile
    zeros, ones = torch.zeros_like(mean), torch.ones_like(mean)
    if not curved or sample.rows == 0:
        return WarpConverters(mean, deviation, zeros, ones, profile[:2], False)
    x, known, *_ = sample.take(slice(None, None, -(-sample.rows // _ROWS_ENOUGH)))
    shares = known / known.sum(0).clamp_min(1)
    levels = mean.new_tensor([0, 0.25, 0.5, 0.75, 1])
    pivots = x.masked_fill(known == 0, torch.nan).nanquantile(levels, 0).nan_to_num()
    # Two values are as normal under one warp as under any other.
    worth_bending = (((x > least) & (x < most)) * known).sum(0) > 0
    best, chosen = torch.full_like(mean, -torch.inf), torch.stack([mean, deviation, zeros, ones])
    for multiple in _WIDTHS:
        straight = multiple == _WIDTHS[0]
        for pivot in [mean] if straight else pivots:
            width = multiple * deviation
            ratio = (x - pivot) / width
            shift = (ratio.asinh() * shares).sum(0)
            gain = ((ratio.asinh() - shift).square() * shares).sum(0).sqrt()
            gain = torch.where(gain > 1e-6, gain, 1 / multiple)
            fit = -(gain * width).log() - (ratio.square().log1p() * shares).sum(0) / 2
            better = (fit > best + 1e-9) & (worth_bending | straight)
            best = torch.where(better, fit + 0.02 * straight, best)
            chosen = torch.where(better, torch.stack([pivot, width, shift, gain]), chosen)
    pivot, width, shift, gain = chosen
    return WarpConverters(pivot, width, shift, gain, profile[:2], True)
