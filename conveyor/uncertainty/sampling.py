"""Drawing a row's gaps one variable after another, each given those already drawn."""

from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.predictors.censored import Forecaster
from conveyor.nn.preprocessing.columns import Columns


class SequentialSampler(NamedTuple):
    """A number takes a like cell's value, or misses its fill as such cells did. A level has its chance.

    Args:
        worlds: those of the donors, one for each draw, or None to draw from the model as it is.
        rounds: a row with more gaps has several drawn at a time.
    """

    forecaster: Forecaster
    columns: Columns
    worlds: Tensor | None
    generator: torch.Generator | None
    rounds: int = 16

    def __call__(self, batch: Batch, draws: int) -> Tensor:
        """Standardised rows (draws, rows, n) with their gaps drawn."""
        device, variable, count = batch.values.device, self.columns.variable, batch.rows
        batch = batch.take(torch.arange(count, device=device).repeat(draws))
        gaps, first = batch.known == 0, variable == torch.arange(len(variable), device=device)
        waiting = torch.zeros_like(batch.values).index_add(1, variable, gaps.to(batch.values.dtype)) > 0
        # What a cut says of a gap reaches the row's others only once that gap is drawn.
        order = torch.where(waiting & first, self._dice(batch.values) - 1.0 * batch.cut_gaps(), 2)
        turns = (order.argsort(1).argsort(1) % self.rounds)[:, variable].masked_fill(~gaps, -1)
        for turn in range(self.rounds):
            rows = (turns == turn).any(1).nonzero()[:, 0]
            if len(rows) == 0:
                break
            now = turns[rows] == turn
            batch.values[rows] += now * self._drawn(batch.take(rows), now, rows // count)
            batch.known[rows] += now
        return batch.values.view(draws, count, len(variable))

    def _dice(self, like: Tensor) -> Tensor:
        device = like.device if self.generator is None else self.generator.device
        return torch.rand(like.shape, generator=self.generator, dtype=like.dtype, device=device).to(
            like.device
        )

    def _drawn(self, batch: Batch, now: Tensor, world: Tensor) -> Tensor:
        """Values (rows, n), of which those wanted `now` count. `world` (rows,) is in rising order."""
        (stages, calibration), columns, dice = self.forecaster, self.columns, self._dice(batch.values)
        (fills, deviations), donors = stages.fills_and_deviations(batch), calibration.donors
        spreads = self.forecaster.spreads(fills, deviations)
        if batch.cuts is not None:
            fills = self.forecaster.centres(batch, batch.cuts, fills, spreads)
        scales = torch.ones_like(fills)
        if donors and self.worlds is not None:
            filled = stages.coding.transform(torch.where(batch.known > 0, batch.values, fills))
            each = map(donors.varied, filled.split(world.bincount().tolist()), self.worlds)
            moves, scales = torch.cat([*each], 1)
            fills = stages.coding.inverse_transform(stages.coding.transform(fills) + spreads * moves)
        drawn = fills + deviations * scales * calibration.miss(dice)
        if donors:
            row, which = now[:, donors.columns].nonzero().unbind(1)
            cells = row, donors.columns[which]
            drawn[cells] = donors(fills[cells], deviations[cells], scales[cells], which, dice[cells])
        drawn = _with_levels(drawn, fills, dice, columns)
        if batch.panel_features is None:
            drawn = drawn.clamp(
                *columns.select_active((columns.clip_range - columns.centre) / columns.scale)
            )
        if batch.cuts is None:
            return drawn
        within = self.forecaster.within(batch.cuts, fills, spreads)
        return torch.where(batch.cut_gaps(), stages.coding.inverse_transform(within.quantile(dice)), drawn)


def _with_levels(numbers: Tensor, fills: Tensor, dice: Tensor, columns: Columns) -> Tensor:
    """`numbers`, with levels drawn by the chances that `fills` give, unless a donor has given one."""
    (least, most), variable = columns.profile[:2], columns.variable
    chances = ((fills - least) / (most - least).clamp_min(1e-30)).clamp(0, 1)
    # The level whose exponential clock rings first.
    times = -dice.clamp_min(1e-30).log() / chances.clamp_min(1e-12)
    soonest = torch.full_like(times, torch.inf).scatter_reduce(1, variable.expand_as(times), times, "amin")
    raised = torch.where(columns.is_level, times == soonest[:, variable], dice < chances)
    is_drawn = ~columns.is_binary | (~columns.is_level & ((numbers == least) | (numbers == most)))
    return torch.where(is_drawn, numbers, torch.where(raised, most, least))
