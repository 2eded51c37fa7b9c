"""Fitting each column's marginal statistics for repair: its zero inflation and its tails."""

import math

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.linalg import lower_median
from conveyor.core.units import Standardised
from conveyor.model.preprocessing.columns import Columns, ColumnStats
from conveyor.model.statistics.tails import ParetoTails, comparison_scale
from conveyor.model.statistics.zero_inflation import ZeroInflation

_MAX_FREQUENT_VALUES = 10
_MIN_FREQUENT_SHARE = 0.004
# Where a few values make up this share of those above the base, the column holds codes or counts.
_CODED_SHARE = 0.7
# In a zero-inflated amount, this share of the cells above the base, the largest, lie above its `ceiling`.
_UNUSUAL_SHARE = 0.03
_MAX_DISCRETE_VALUES = 5

# A tail passes through these two quantiles. Their ratio is about 2.513 · 2.2^ξ.
_NEAR_QUANTILE = 0.6
_FAR_QUANTILE = 0.9
_RATIO_IF_EXPONENTIAL = 2.513
_RATIO_GROWTH = 2.2
_MIN_SHAPE = 0.02
_MAX_SHAPE = 1.2
# A few cells cannot show that a tail is light, so ξ is raised by this over their number.
_SHAPE_PRIOR_CELLS = 6


def fit_zero_inflation(
    x: Standardised[Tensor], stats: Standardised[ColumnStats], is_binary: Tensor
) -> ZeroInflation:
    """The zero inflation of sample rows (rows, n) with NaN for a gap.

    Args:
        is_binary: (n,), true for the columns that have two values in the whole table.
    """
    base = (
        torch.where(is_binary, stats.minimum, lower_median(x, 0).nan_to_num()) if len(x) else stats.minimum
    )
    frequent_values = base.repeat(_MAX_FREQUENT_VALUES, 1)
    frequent_values[1] = torch.where(is_binary, stats.maximum, base)
    ceiling = base.clone()
    mean_excess = stats.maximum - stats.minimum
    share = torch.where(is_binary, (stats.mean - stats.minimum) / mean_excess, 0)

    n_known = (x == x).sum(0)
    is_mostly_base = (2 * (x == base).sum(0) > n_known) & ((x < base).sum(0) < 0.05 * n_known)
    for j in (is_mostly_base & (x > base).any(0) & ~is_binary).nonzero()[:, 0].tolist():
        above = x[x[:, j] > base[j], j].sort(descending=True).values
        share[j] = len(above) / int(n_known[j])
        mean_excess[j] = above.mean() - base[j]
        codes = _recurring_values(above, min_count=max(3, _MIN_FREQUENT_SHARE * int(n_known[j])))
        if codes is not None:
            frequent_values[1 : 1 + len(codes), j] = codes
        elif len(above) > 2:
            ceiling[j] = above[max(2, int(_UNUSUAL_SHARE * len(above)))]
    return ZeroInflation(frequent_values, ceiling, share, mean_excess)


def _recurring_values(cells: Tensor, min_count: float) -> Tensor | None:
    """The commonest few values, or None unless they make up most of the cells."""
    values, counts = cells.unique(return_counts=True)
    commonest = counts.argsort(descending=True, stable=True)[: _MAX_FREQUENT_VALUES - 1]
    commonest = commonest[counts[commonest] >= min_count]
    return values[commonest] if counts[commonest].sum() >= _CODED_SHARE * len(cells) else None


def fit_pareto_tails(
    filtered: Standardised[Batch], unfiltered: Standardised[Batch], columns: Columns, logarithmic: Tensor
) -> ParetoTails:
    """The tails of a sample's columns, by quantile matching, which a few wrong cells hardly disturb.

    Args:
        filtered, unfiltered: the rows without their suspect cells, and with them. True extremes are suspect
            too, so the tails include the suspects, except those that recur as a code for a gap does.
        logarithmic: (n,), the columns that span orders of magnitude. Their centre is zero.
    """
    x = filtered.with_nan()
    suspects = unfiltered.values.masked_fill(unfiltered.known <= filtered.known, torch.nan).sort(0).values
    recurs = (suspects == suspects.roll(1, 0)) | (suspects == suspects.roll(-1, 0))
    cells = torch.cat([x, suspects.masked_fill(recurs, torch.nan)])
    n_cells = (cells == cells).sum(0).clamp_min(1).to(x)
    median = lower_median(x, 0).nan_to_num()

    zero = columns.select_active(-columns.centre / columns.scale)
    is_ever_negative = columns.stats.minimum < zero - 1e-9
    asinh_scale = x.where(x > 0, torch.nan).nanquantile(0.05, 0).nan_to_num() * logarithmic
    comparable = comparison_scale(x, asinh_scale)
    std = (comparable - comparable.nanmean(0)).square().nanmean(0).sqrt()

    suspect_rate = (unfiltered.known - filtered.known).sum(0) / unfiltered.known.sum(0).clamp_min(1)
    usual_rate = suspect_rate[columns.variable.unique()].median()
    n_distinct = 1 + (x.sort(0).values.diff(dim=0) > 0).sum(0)
    return ParetoTails(
        median=median,
        sides=torch.stack([_fit_side(median - cells, n_cells), _fit_side(cells - median, n_cells)]),
        floor=torch.where(is_ever_negative, -1e30, zero - 1e-5 * zero.abs() - 1e-30),
        asinh_scale=asinh_scale,
        std=torch.where(std > 0, std, 1),
        excess_outlier_rate=(suspect_rate - 1.5 * usual_rate - 2 / n_cells).relu(),
        is_discrete=(n_distinct <= _MAX_DISCRETE_VALUES).to(x),
    )


def _fit_side(distances: Tensor, n_cells: Tensor) -> Tensor:
    """The share, σ and ξ (3, n) of the positive ones among distances (rows, n) from the median."""
    # In a small table, the two farthest cells would set a quantile.
    third_farthest = distances.nan_to_num().topk(min(3, len(distances)), 0).values[-1]
    distances = torch.where(third_farthest > 0, distances.minimum(third_farthest), distances)
    probabilities = distances.new_tensor([_NEAR_QUANTILE, _FAR_QUANTILE])
    near, far = distances.where(distances > 0, torch.nan).nanquantile(probabilities, 0).nan_to_num(1)
    shape = ((far / near / _RATIO_IF_EXPONENTIAL).log() / math.log(_RATIO_GROWTH)).clamp(
        _MIN_SHAPE, _MAX_SHAPE
    )
    shape = shape + _SHAPE_PRIOR_CELLS / n_cells.clamp_min(_SHAPE_PRIOR_CELLS)
    scale = far * shape / ((1 - _FAR_QUANTILE) ** -shape - 1)
    share = (distances > 0).sum(0).to(distances) / n_cells
    return torch.stack([share, scale.clamp_min(1e-12), shape])
