"""What is usual in a column: the few values of one that mostly has one, and the reach of its tails."""

import math

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.preprocessing.columns import Columns
from conveyor.nn.statistics.tails import ParetoTails, compared
from conveyor.nn.statistics.zero_inflation import ZeroInflation

_MOST_GRADES = 10
_RAREST_GRADE = 0.004
# Where a few values make up this share of those above the base, the column holds codes or counts.
_CODED_SHARE = 0.7
_UNUSUAL_SHARE = 0.03
_UNSEEN_TAIL = 6
_FEW_GRADES = 5
# The ratio of two quantiles in an exponential tail, and how it grows with ξ.
_NEAR, _FAR, _EXPONENTIAL, _GROWTH = 0.6, 0.9, 2.513, 2.2
_LIGHTEST, _HEAVIEST = 0.02, 1.2


def fit_zero_inflation(x: Tensor, profile: Tensor, is_binary: Tensor) -> ZeroInflation:
    """
    Args:
        x: standardised sample rows (rows, n), with NaN for a gap.
        profile: that of `Columns`.
        two_valued: (n,), true for the columns that have two values in the whole table.
    """
    least, most, mean, _ = profile
    base = torch.where(is_binary, least, x.nanmedian(0).values.nan_to_num()) if len(x) else least
    grades, ceiling, lift = base.repeat(_MOST_GRADES, 1), base.clone(), most - least
    grades[1] = torch.where(is_binary, most, base)
    share = torch.where(is_binary, (mean - least) / lift, 0)
    counts = (x == x).sum(0)
    mostly_base = (2 * (x == base).sum(0) > counts) & ((x < base).sum(0) < 0.05 * counts)
    for j in (mostly_base & (x > base).any(0) & ~is_binary).nonzero()[:, 0].tolist():
        above = x[x[:, j] > base[j], j].sort(descending=True).values
        share[j], lift[j] = len(above) / int(counts[j]), above.mean() - base[j]
        values, times = above.unique(return_counts=True)
        times, commonest = (own[: _MOST_GRADES - 1] for own in times.sort(descending=True, stable=True))
        recurring = times >= max(3, _RAREST_GRADE * int(counts[j]))
        if times[recurring].sum() >= _CODED_SHARE * len(above):
            grades[1 : 1 + int(recurring.sum()), j] = values[commonest[recurring]]
        elif len(above) > 2:
            ceiling[j] = above[max(2, int(_UNUSUAL_SHARE * len(above)))]
    return ZeroInflation(grades, ceiling, share, lift)


def fit_pareto_tails(sample: Batch, dirty: Batch, columns: Columns, wide: Tensor) -> ParetoTails:
    """Each side's Pareto distribution passes through two quantiles, which a few wrong cells hardly move.

    Args:
        sample, dirty: standardised rows without their suspect cells, and with them. True extremes are
            suspect too, so the tails are those of the latter, less what recurs as a code for a gap does.
        wide: (n,), the columns that span orders of magnitude. Their centre is zero.
    """
    x = sample.values.masked_fill(sample.known == 0, torch.nan)
    suspects = dirty.values.masked_fill(dirty.known <= sample.known, torch.nan).sort(0).values
    recurs = (suspects == suspects.roll(1, 0)) | (suspects == suspects.roll(-1, 0))
    cells, zero = (
        torch.cat([x, suspects.masked_fill(recurs, torch.nan)]),
        columns.select_active(-columns.centre / columns.scale),
    )
    median, counts, sides = x.nanmedian(0).values.nan_to_num(), (cells == cells).sum(0).clamp_min(1), []
    for away in (median - cells, cells - median):
        # In a small table, the two farthest would set a quantile.
        third = away.nan_to_num().topk(min(3, len(away)), 0).values[-1]
        away = torch.where(third > 0, away.minimum(third), away)
        near, far = (
            away.where(away > 0, torch.nan).nanquantile(x.new_tensor([_NEAR, _FAR]), 0).nan_to_num(1)
        )
        shape = ((far / near / _EXPONENTIAL).log() / math.log(_GROWTH)).clamp(_LIGHTEST, _HEAVIEST)
        # A few cells cannot show that a tail is light.
        shape = shape + _UNSEEN_TAIL / counts.to(x).clamp_min(_UNSEEN_TAIL)
        scale = far * shape / ((1 - _FAR) ** -shape - 1)
        sides.append(torch.stack([(away > 0).sum(0).to(x) / counts, scale.clamp_min(1e-12), shape]))
    floor = torch.where(columns.profile[0] < zero - 1e-9, -1e30, zero - 1e-5 * zero.abs() - 1e-30)
    knee = x.where(x > 0, torch.nan).nanquantile(0.05, 0).nan_to_num() * wide
    spread = ((own := compared(x, knee)) - own.nanmean(0)).square().nanmean(0).sqrt()
    doubted = (dirty.known - sample.known).sum(0) / dirty.known.sum(0).clamp_min(1)
    surprises = (doubted - 1.5 * doubted[columns.variable.unique()].median() - 2 / counts.to(x)).relu()
    graded = ((x.sort(0).values.diff(dim=0) > 0).sum(0) < _FEW_GRADES).to(x)
    return ParetoTails(
        median, torch.stack(sides), floor, knee, torch.where(spread > 0, spread, 1), surprises, graded
    )
