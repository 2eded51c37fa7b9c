"""What speaks for and against a number that its row does not expect."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.preprocessing.columns import Columns
from conveyor.nn.soft.neuron import log_student
from conveyor.nn.statistics.tails import ParetoTails, compared
from conveyor.uncertainty.scores.error_patterns import SLIPS, is_sentinel

# The chance that a true value ignores its row. It is greater where the fit saw few cells, where rows tell
# a column loosely or not at all, and where every miss is a jump to another grade.
_LEAST_STRAY, _STRAY_UNSEEN = 1e-4, 0.5
_STRAY_IF_LOOSE, _STRAY_IF_UNTOLD, _STRAY_OF_GRADES = 0.01, 0.1, 0.3
# Its logarithm grows for each deviation that the row leans the same way, and each other odd cell in it.
_BORNE_OUT, _ODD_ROW = 0.5, 0.3
_ODD_SCORE, _ODD_SHARE = 4.0, 0.04
# A miss of less than about so many of the column's deviations loses log odds, and a greater one gains.
_SLIGHT, _SLIGHTNESS, _GROSSNESS = 0.7, 4.0, 0.7
_LOOSE = 0.4
_SHARE_OF_A_SLIP, _ROUGH = 0.01, 0.2
# Some wrong values are of any size: this share of them for each factor e.
_SHARE_OF_GROSS = 0.007
_LOG_ODDS_OF_A_CODE = 12.0


class CellScores(NamedTuple):
    """All (rows, n): the plain scores, where and how nearly rows expect cells, and log p(value | wrong)."""

    scores: Tensor
    means: Tensor
    deviations: Tensor
    log_wrong: Tensor


def log_near(values: Tensor, means: Tensor, deviations: Tensor) -> Tensor:
    """The log density of a Student's t with this mean and standard deviation."""
    return log_student(2 * ((values - means) / deviations).square(), 4) - (deviations / math.sqrt(2)).log()


def weigh(batch: Batch, said: CellScores, columns: Columns, tails: ParetoTails, errors: Tensor) -> Tensor:
    """The scores log(1 + odds), (rows, n), with

                 p(value | wrong) + Σ_slips share · p(the value with that slip undone | row)
        odds  =  ───────────────────────────────────────────────────────────────────────────
                 p(value | row) + stray · p(value | the column's tails)

    Args:
        errors: (n,), those of the `Calibration`.
    """
    values, (least, most, _, deviation) = batch.values, columns.profile
    plain = said.scores + (-(-said.scores.clamp_min(1e-30)).expm1()).log()
    away = (
        compared(values, tails.asinh_scale) - (expected := compared(said.means, tails.asinh_scale))
    ) / tails.std
    unexplained = (errors / deviation).clamp_max(1)
    # Where rows tell a column almost exactly, its surprises are errors, however many.
    looseness = (unexplained / _LOOSE).square().clamp_max(1)
    surprises = tails.excess_outlier_rate * looseness
    stray = (
        _LEAST_STRAY
        + _STRAY_UNSEEN * looseness / columns.select_active(columns.counts).clamp_min(1)
        + surprises
    )
    stray = stray + (_STRAY_IF_LOOSE + _STRAY_OF_GRADES * tails.is_discrete) * unexplained**2
    leaning = (expected - compared(tails.median, tails.asinh_scale)) * away.sign() / tails.std
    log_stray = (stray + _STRAY_IF_UNTOLD * unexplained**8).log() + _BORNE_OUT * leaning.clamp(0, 4)
    log_stray = (log_stray + _ODD_ROW * _odd_others(batch, said.scores, columns)).clamp_max(0)

    # Smooth tails know nothing of grades and other values that recur.
    log_usual = said.log_wrong.masked_fill((values < least) | (values > most), -torch.inf)
    log_sound = torch.logaddexp(said.log_wrong - plain, log_stray + tails(values).maximum(log_usual))
    log_sound = torch.logaddexp(log_sound, (surprises * unexplained**4).log() + said.log_wrong)

    log_gross = math.log(_SHARE_OF_GROSS) - ((values - tails.median).abs() + 3 * deviation).log()
    is_level = columns.zero_inflation(values)[0]
    log_slips = torch.logaddexp(
        _log_slips(values, said, (plain > 0) & ~is_level, columns, tails), log_gross
    )
    log_odds = torch.logaddexp(said.log_wrong, log_slips) - log_sound
    log_odds = log_odds + _GROSSNESS - _SLIGHTNESS * (5 * (_SLIGHT - away.abs())).sigmoid()
    log_odds = torch.where(
        _are_codes(values, columns, tails), log_odds.clamp_min(_LOG_ODDS_OF_A_CODE), log_odds
    )
    # Whether an amount is above its base says less than a level does.
    of_levels = -torch.logaddexp(-plain, surprises.log()) - (~columns.is_binary).to(plain.dtype)
    return torch.nn.functional.softplus(torch.where(is_level, of_levels, log_odds))


def _odd_others(batch: Batch, scores: Tensor, columns: Columns) -> Tensor:
    """By how many a row's other odd variables pass what its length leads one to expect."""
    sizes = columns.variable.bincount()[columns.variable].to(scores.dtype)
    odd = (scores > _ODD_SCORE) / sizes
    return (odd.sum(1, True) - odd - _ODD_SHARE * (batch.known / sizes).sum(1, True)).relu()


def _are_codes(values: Tensor, columns: Columns, tails: ParetoTails) -> Tensor:
    """The cells such as -999 that lie apart from their columns."""
    least, most = columns.profile[:2]
    apart = (
        (values > most + (most - least) / 4)
        | (values < least - (most - least) / 4)
        | (values < tails.floor)
    )
    x = values * columns.select_active(columns.scale) + columns.select_active(columns.centre)
    return apart.masked_scatter(apart, is_sentinel(x[apart]))


def _log_slips(
    values: Tensor, said: CellScores, wanted: Tensor, columns: Columns, tails: ParetoTails
) -> Tensor:
    """The logarithm of the sum over the slips, for the wanted cells."""
    cells = wanted.nonzero(as_tuple=True)
    centre, scale = (columns.select_active(own)[cells[1]] for own in (columns.centre, columns.scale))
    (factors, offsets), knee = values.new_tensor(SLIPS).T[..., None], tails.asinh_scale[cells[1]]
    undone = values[cells] * factors + (centre * (factors - 1) + offsets) / scale
    width = (said.deviations[cells] / _stretch(values[cells], knee)).minimum(tails.std[cells[1]])
    fits = log_near(compared(undone, knee), compared(said.means[cells], knee), width)
    # Some slip would explain any value that its row expects only roughly.
    size = (said.means[cells] + centre / scale).abs() / _stretch(said.means[cells], knee)
    fits = fits - (width / size.clamp_min(1e-12) / _ROUGH).square()
    total = (fits + (_SHARE_OF_A_SLIP * factors / _stretch(undone, knee)).log()).logsumexp(0)
    return torch.full_like(values, -torch.inf).index_put(cells, total)


def _stretch(values: Tensor, knee: Tensor) -> Tensor:
    """How far a value moves for a step of one in `compared`."""
    return torch.where(knee > 0, torch.hypot(values, knee), 1)
