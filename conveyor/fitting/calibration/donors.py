"""Keeping some hidden cells for draws to take their values from."""

from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.nn.preprocessing.coding import IdentityCoding
from conveyor.nn.preprocessing.columns import Columns
from conveyor.nn.statistics.donors import Donors, terms, whitened

_MOST_EACH, _MOST_IN_ALL = 1000, 60_000
_FEWEST, _CELLS_A_TERM, _MOST_TERMS = 10, 30, 100
_RIDGE = 0.01
# The fit regularises, so its parameters' doubt cannot be more than this share of a fill's variance.
_MOST_DOUBT = 0.15


class HeldOutPredictions(NamedTuple):
    """Hidden cells. Each field is (cells,).

    Attributes:
        fills, deviations, answers: standardised.
        spreads: the calibrated deviations, as `Forecaster.spreads` gives them.
        rows, places: where they lie among some filled rows.
    """

    fills: Tensor
    deviations: Tensor
    answers: Tensor
    spreads: Tensor
    rows: Tensor
    places: Tensor


def fit_donors(
    cells: HeldOutPredictions, filled: Tensor, coding: IdentityCoding, columns: Columns
) -> Donors:
    """
    Args:
        filled: (rows, n), standardised.
    """
    linked, where, inside = columns.linked(), (cells.rows, cells.places), coding.transform(filled)
    whitening = _whitening(terms(inside[:, linked]))
    white = whitened(inside[:, linked], whitening)
    misses = (coding.transform(filled.index_put(where, cells.answers)) - inside)[where] / cells.spreads
    counts, slopes = (
        cells.places.bincount(minlength=filled.shape[1]),
        white.new_zeros(len(whitening), filled.shape[1]),
    )
    giving = (~columns.is_level & (counts >= _FEWEST)).nonzero()[:, 0]
    counts = counts[giving].clamp_max(min(_MOST_EACH, max(100, _MOST_IN_ALL // max(1, len(giving)))))
    for column in giving.tolist():
        own = cells.places == column
        slopes[:, column] = _slopes(white[cells.rows[own]], misses[own])
    fills = coding.inverse_transform(
        inside.index_put(where, (white @ slopes)[where] * cells.spreads, True)
    )[where]

    everything = torch.stack([fills, cells.deviations.log(), cells.answers])
    table = everything.new_zeros(3, len(giving), max([1, *counts.tolist()]))
    for k, (column, count) in enumerate(zip(giving.tolist(), counts.tolist(), strict=True)):
        own = everything[:, cells.places == column]
        own = own[:, torch.linspace(0, own.shape[1] - 1, count, device=own.device).round().long()]
        table[:, k, :count] = own[:, own[0].argsort(stable=True)]
    doubt = (1 / columns.select_active(columns.counts).to(filled).clamp_min(1)).clamp_max(
        _MOST_DOUBT / len(slopes)
    )
    return Donors(giving, counts, table, linked, whitening, slopes, doubt.sqrt())


def _whitening(x: Tensor) -> Tensor:
    centred = x - (mean := x.mean(0))
    covariance = centred.T @ centred / len(x)
    root = torch.linalg.cholesky(covariance + (_RIDGE * covariance.diagonal() + 1e-6).diag())
    return torch.cat([-mean[None] @ root.inverse().T, root.inverse().T])


def _slopes(white: Tensor, misses: Tensor) -> Tensor:
    """Ridge regression at the strength that leaving one out favours.

    Curves and trees flatten out in the tails, which hardly shows in their error, but biases a regression.
    """
    best, slopes, misses = (
        0.995 * misses.clamp(-4, 4).square().sum(),
        white.new_zeros(white.shape[1]),
        misses.clamp(-4, 4),
    )
    if len(white) < 5 * white.shape[1] or white.shape[1] > _MOST_TERMS:
        return slopes
    # With cells to spare, all the terms stay: one that is left out would bias an analysis that has it.
    best = best if len(white) < _CELLS_A_TERM * white.shape[1] else torch.full_like(best, torch.inf)
    left, strengths, right = torch.linalg.svd(white, full_matrices=False)
    for ridge in (0.003,) if best.isinf() else (0.003, 0.03, 0.3):
        kept = strengths**2 / (strengths**2 + ridge * len(white))
        fitted = kept * (misses @ left)
        if (loss := ((misses - left @ fitted) / (1 - left.square() @ kept)).square().sum()) < best:
            best, slopes = loss, fitted / strengths.clamp_min(1e-12) @ right
    return slopes
