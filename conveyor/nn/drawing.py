"""Drawing a row's gaps one variable after another, each given those already drawn."""

from collections.abc import Callable

import torch
from torch import Tensor

from conveyor.nn.batch import Batch
from conveyor.nn.calibration import Calibration
from conveyor.nn.columns import Columns

_MOST_ROUNDS = 24
"""A row with more gaps than this has several drawn at a time."""

Predict = Callable[[Batch], tuple[Tensor, Tensor]]


def draw(
    predict: Predict,
    batch: Batch,
    columns: Columns,
    calibration: Calibration,
    generator: torch.Generator | None,
) -> Tensor:
    """Standardised rows (rows, n) with their gaps drawn.

    A number misses its fill as those of hidden cells did. A level is drawn by its chance.

    Args:
        predict: gives rows' fills and their deviations.
    """
    variable, device = columns.variable, batch.values.device

    def luck(rows: int) -> Tensor:
        own = device if generator is None else generator.device
        return torch.rand(
            rows, len(variable), generator=generator, dtype=batch.values.dtype, device=own
        ).to(device)

    gaps = batch.known == 0
    first = variable == torch.arange(len(variable), device=device)
    waiting = torch.zeros_like(batch.values).index_add(1, variable, gaps.to(batch.values.dtype)) > 0
    ranks = torch.where(waiting & first, luck(batch.rows), 2).argsort(1).argsort(1)
    turns = (ranks % _MOST_ROUNDS)[:, variable].masked_fill(~gaps, -1)
    values, known = batch.values.clone(), batch.known.clone()
    for turn in range(_MOST_ROUNDS):
        rows = (turns == turn).any(1).nonzero()[:, 0]
        if len(rows) == 0:
            break
        fills, deviations = predict(Batch(values, known, batch.box).take(rows))
        dice = luck(len(rows))
        least, most = columns.pick((columns.limits - columns.centre) / columns.scale)
        numbers = (fills + deviations * calibration.miss(dice)).clamp(least, most)
        now = turns[rows] == turn
        values[rows] = torch.where(now, _with_levels(numbers, fills, dice, columns), values[rows])
        known[rows] += now
    return values


def _with_levels(numbers: Tensor, fills: Tensor, dice: Tensor, columns: Columns) -> Tensor:
    """`numbers`, with the columns of two values drawn by the chances that `fills` give."""
    (least, most), variable = columns.profile[:2], columns.variable
    chances = ((fills - least) / (most - least).clamp_min(1e-30)).clamp(0, 1)
    # The level whose exponential clock rings first.
    times = -dice.clamp_min(1e-30).log() / chances.clamp_min(1e-12)
    soonest = torch.full_like(times, torch.inf).scatter_reduce(1, variable.expand_as(times), times, "amin")
    raised = torch.where(variable.bincount()[variable] > 1, times == soonest[:, variable], dice < chances)
    return torch.where(columns.two_valued, torch.where(raised, most, least), numbers)
