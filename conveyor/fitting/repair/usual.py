"""Finding the columns that mostly have one value, and what else is usual in them."""

import torch
from torch import Tensor

from conveyor.nn.repair.usual import Sparse

_MOST_GRADES = 10
_RAREST_GRADE = 0.004
# Where a few values make up this share of those above the base, the column holds codes or counts.
_CODED_SHARE = 0.7
_UNUSUAL_SHARE = 0.03


def find_sparse(x: Tensor, profile: Tensor, two_valued: Tensor) -> Sparse:
    """
    Args:
        x: standardised sample rows (rows, n), with NaN for a gap.
        profile: that of `Columns`.
        two_valued: (n,), true for the columns that have two values in the whole table.
    """
    least, most, mean, _ = profile
    base = torch.where(two_valued, least, x.nanmedian(0).values.nan_to_num()) if len(x) else least
    grades, ceiling, lift = base.repeat(_MOST_GRADES, 1), base.clone(), most - least
    grades[1] = torch.where(two_valued, most, base)
    share = torch.where(two_valued, (mean - least) / lift, 0)
    counts = (x == x).sum(0)
    mostly_base = (2 * (x == base).sum(0) > counts) & ((x < base).sum(0) < 0.05 * counts)
    for j in (mostly_base & (x > base).any(0) & ~two_valued).nonzero()[:, 0].tolist():
        above = x[x[:, j] > base[j], j].sort(descending=True).values
        share[j], lift[j] = len(above) / int(counts[j]), above.mean() - base[j]
        values, times = above.unique(return_counts=True)
        times, commonest = (own[: _MOST_GRADES - 1] for own in times.sort(descending=True, stable=True))
        recurring = times >= max(3, _RAREST_GRADE * int(counts[j]))
        if times[recurring].sum() >= _CODED_SHARE * len(above):
            grades[1 : 1 + int(recurring.sum()), j] = values[commonest[recurring]]
        elif len(above) > 2:
            ceiling[j] = above[max(2, int(_UNUSUAL_SHARE * len(above)))]
    return Sparse(grades, ceiling, share, lift)
