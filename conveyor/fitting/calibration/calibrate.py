"""Measuring a model's errors, misses and repair scores on rows that it was not fitted on."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.fitting.calibration.donors import HeldOutPredictions, fit_donors
from conveyor.fitting.robust.prefilter import error_posterior, wrong_share
from conveyor.fitting.selection.candidates import Holdout
from conveyor.nn.base.batch import Batch
from conveyor.nn.predictors.boosted import Stages
from conveyor.nn.preprocessing.columns import Columns
from conveyor.nn.statistics.calibration import MIN_CONTAMINATION, Calibration, probabilities
from conveyor.uncertainty.scores.scorer import CellScorer

# An estimate from few cells is drawn towards its prior as if by this many more.
_PRIOR_CELLS, _PLENTY = 20, 100
_SCORED_CELLS = 12000


class FoldModel(NamedTuple):
    """A model, with a quiz and rows that are new to it."""

    stages: Stages
    holdout: Holdout
    rows: Batch


def calibrate(exams: Sequence[FoldModel], columns: Columns, contaminated: bool) -> Calibration:
    """
    Args:
        exams: of models of one kind.
        contaminated: whether those rows hold wrong cells, which must not count as false alarms.
    """
    neutral = Calibration.neutral(columns.profile[0])
    places = torch.cat([columns.variable[:0], *(exam.holdout.columns for exam in exams)])
    least = neutral.score_quantiles.new_tensor(MIN_CONTAMINATION) if columns.tails else None
    if len(places) == 0:
        return Calibration(
            columns.profile[3],
            neutral.std_scale,
            neutral.residual_quantiles,
            neutral.score_quantiles,
            None,
            least,
        )
    answered = [(holdout, *stages.fills_and_deviations(holdout.batch)) for stages, holdout, _ in exams]
    errors = torch.cat([holdout.errors(fills) for holdout, fills, _ in answered])
    deviations = torch.cat([own[holdout.cells] for holdout, _, own in answered])
    misses = -errors / deviations

    def totals(cells: Tensor) -> Tensor:
        return torch.zeros_like(neutral.rmse).index_add(0, places, cells)

    counts = totals(torch.ones_like(errors))
    answers = torch.cat([holdout.answers for _, holdout, _ in exams])
    of_mean = totals((answers - columns.profile[2][places]).square())
    expected = _expected(totals(errors.square()), of_mean, counts, columns)

    # Absolute errors, which one wild cell cannot upset. For normal errors their mean is 0.8 σ.
    firsts = columns.variable == torch.arange(len(counts), device=counts.device)
    inside = torch.cat([_inside(exam, *own) for exam, (_, *own) in zip(exams, answered, strict=True)], 1)
    sizes, spreads = map(totals, inside)
    ratios = sizes / (0.8 * spreads).clamp_min(1e-12)
    widening = _towards(
        ratios[(counts > 0) & (firsts | ~(counts * firsts).any())].median(), ratios, counts
    ).clamp_min(1e-6)
    misses = misses / widening[places]
    # A category's many levels would drown the numbers.
    is_number = ~columns.is_level
    usual = misses[is_number[places]] if is_number[places].any() else misses
    pooled = _towards(neutral.residual_quantiles[:, 0], _quantiles(usual), len(usual))
    by_column = misses[places.argsort(stable=True)].split(counts.long().tolist())
    table = [_towards(pooled, _quantiles(own), len(own) / 3) if len(own) else pooled for own in by_column]

    most = max(8, _SCORED_CELLS // len(columns.variable.unique()) // len(exams))
    scored = [(stages, rows.take(slice(most))) for stages, _, rows in exams]
    scores = torch.cat([CellScorer(stages, columns, widening, expected)(rows) for stages, rows in scored])
    known = torch.cat([rows.known > 0 for _, rows in scored])
    share, scores = wrong_share(scores, known, columns) if columns.tails else None, scores[known & firsts]
    weights = 1 - error_posterior(scores) if contaminated else None
    sound = _quantiles(scores, weights)
    sound = sound if len(scores) > _PLENTY else _towards(neutral.score_quantiles, sound, len(scores))
    filled = torch.cat(
        [torch.where(holdout.batch.known > 0, holdout.batch.values, own) for holdout, own, _ in answered]
    )
    rows = torch.cat([holdout.cells for _, holdout, _ in exams]).nonzero()[:, 0]
    cells = HeldOutPredictions(
        answers + errors, deviations, answers, inside[1] * widening[places], rows, places
    )
    donors = fit_donors(cells, filled, exams[0].stages.coding, columns)
    return Calibration(expected, widening, torch.stack(table, 1) * widening, sound, donors, share)


def _expected(of_fills: Tensor, of_mean: Tensor, counts: Tensor, columns: Columns) -> Tensor:
    """Each column's error (n,), from the sums of the squared errors in so many hidden cells.

    As a ratio to the mean's error on the same cells, it hardly depends on which rare values they hold.
    """
    deviation, variable = columns.profile[3], columns.variable
    sums = torch.stack([of_fills, of_mean, (counts + 1) * deviation.square() / 4])

    def ratio(sums: Tensor, prior: Tensor | float) -> Tensor:
        fills, mean, least = sums
        unseen = (least - mean).clamp_min(0)
        return (fills + prior * unseen) / (mean + unseen)

    # Where the cells show next to none of a column's variance, nothing speaks for the model,
    # but a level that was hardly asked for is told about as well as its category's others.
    of_category = ratio(torch.zeros_like(sums).index_add(1, variable, sums)[:, variable], 1)
    return deviation * ratio(sums, of_category.where(columns.is_level, 1)).sqrt()


def _inside(exam: FoldModel, fills: Tensor, deviations: Tensor) -> Tensor:
    """The hidden cells' absolute errors and deviations (2, cells), of the logarithm where that is taken."""
    coding, holdout = exam.stages.coding, exam.holdout
    errors = coding.transform(fills) - coding.transform(
        fills.masked_scatter(holdout.cells, holdout.answers)
    )
    return torch.stack([errors.abs(), deviations / coding.derivative(fills)])[:, holdout.cells]


def _towards(prior: Tensor, estimate: Tensor, count: Tensor | float) -> Tensor:
    return (count * estimate + _PRIOR_CELLS * prior) / (count + _PRIOR_CELLS)


def _quantiles(values: Tensor, weights: Tensor | None = None) -> Tensor:
    """At `probabilities`, with ranks taken out of count + 1, which is what covers a new value."""
    values, order = values.sort()
    ranks = (torch.ones_like(values) if weights is None else weights[order]).cumsum(0)
    wanted = probabilities(values) * (ranks[-1] + 1)
    above = torch.searchsorted(ranks, wanted).clamp_max(len(values) - 1)
    below = (above - 1).clamp_min(0)
    between = (wanted - ranks[below]) / (ranks[above] - ranks[below]).clamp_min(1e-12)
    return values[below].lerp(values[above], between.clamp(0, 1))
