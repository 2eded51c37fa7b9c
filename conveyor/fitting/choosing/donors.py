"""Keeping some hidden cells for draws to take their values from."""

import torch
from torch import Tensor

from conveyor.nn.columns import Columns
from conveyor.nn.donors import Donors

_MOST_EACH, _MOST_IN_ALL = 1000, 60_000
_FEWEST = 10
_RIDGE = 0.03
# The fit regularises, so its parameters' doubt cannot be more than this share of a fill's variance.
_MOST_DOUBT = 0.15
_CAUTION = 1.0


def find_donors(cells: Tensor, places: Tensor, rows: Tensor, columns: Columns) -> Donors:
    """
    Args:
        cells: (3, cells): the fills of hidden cells, their log deviations and their true values.
        places: (cells,), their columns.
        rows: (rows, n), filled, with the coding's logarithms taken.
    """
    counts = places.bincount(minlength=rows.shape[1])
    giving = (~columns.is_level & (counts >= _FEWEST)).nonzero()[:, 0]
    counts = counts[giving].clamp_max(min(_MOST_EACH, max(100, _MOST_IN_ALL // max(1, len(giving)))))
    table = cells.new_zeros(3, len(giving), max([1, *counts.tolist()]))
    for k, (column, count) in enumerate(zip(giving.tolist(), counts.tolist(), strict=True)):
        own = cells[:, places == column]
        own = own[:, torch.linspace(0, own.shape[1] - 1, count, device=own.device).round().long()]
        table[:, k, :count] = own[:, own[0].argsort(stable=True)]

    linked = columns.linked()
    centred = rows[:, linked] - (mean := rows[:, linked].mean(0))
    covariance = centred.T @ centred / len(rows)
    covariance += (_RIDGE * covariance.diagonal() + 1e-6).diag()
    whitening = torch.linalg.cholesky(covariance).inverse().T
    doubt = (_CAUTION / columns.pick(columns.counts).to(rows).clamp_min(1)).clamp_max(
        _MOST_DOUBT / (1 + len(linked))
    )
    return Donors(
        giving, counts, table, linked, torch.cat([-mean[None] @ whitening, whitening]), doubt.sqrt()
    )
