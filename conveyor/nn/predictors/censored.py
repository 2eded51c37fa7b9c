"""What a model says of the gaps of standardised rows: their fills, and how far the truth may lie."""

from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.constraints.bounds import TruncatedNormal
from conveyor.nn.predictors.boosted import Stages
from conveyor.nn.preprocessing.columns import FARTHEST
from conveyor.nn.statistics.calibration import Calibration, quantile


class Forecaster(NamedTuple):
    """Stages with the calibration that suits them. Every result is (rows, n)."""

    stages: Stages
    calibration: Calibration

    def spreads(self, fills: Tensor, deviations: Tensor) -> Tensor:
        """The calibrated deviations, of the logarithm where the coding takes that."""
        return (deviations * self.calibration.std_scale / self.stages.coding.derivative(fills)).clamp_min(
            1e-6
        )

    def within(self, cuts: Tensor, fills: Tensor, spreads: Tensor) -> TruncatedNormal:
        """The cells' distributions between their cuts, in the terms of `spreads`."""
        coding = self.stages.coding
        low, high = coding.transform(cuts.clamp(-FARTHEST, FARTHEST)).unbind(1)
        return TruncatedNormal.of(coding.transform(fills), spreads, low, high)

    def _mean(self, within: TruncatedNormal) -> Tensor:
        return (self.stages.coding.inverse_transform(within.middles().mT) * within.weights.mT).sum(1)

    def centres(self, batch: Batch, cuts: Tensor, fills: Tensor, spreads: Tensor) -> Tensor:
        """`fills`, with each cut gap's moved by what the row's other cuts tell.

        Half of those gaps are filled again with the others at their means, and then the others are.
        """
        cut = batch.cut_gaps()
        odd = cut & (cut.cumsum(1) % 2 > 0)
        for told in (odd, cut & ~odd):
            given = batch.given(told, self._mean(self.within(cuts, fills, spreads)))
            fills = torch.where(cut & ~told, self.stages.fills(given), fills)
        return fills

    def _cut(
        self, batch: Batch, cuts: Tensor, fills: Tensor, deviations: Tensor
    ) -> tuple[Tensor, TruncatedNormal]:
        """The fills, and the cut gaps' distributions. Those get their means, which then tell the others."""
        cut, spreads = batch.cut_gaps(), self.spreads(fills, deviations)
        within = self.within(cuts, self.centres(batch, cuts, fills, spreads), spreads)
        means = self._mean(within)
        return torch.where(cut, means, self.stages.fills(batch.given(cut, means))), within

    def fills(self, batch: Batch) -> Tensor:
        if batch.cuts is None:
            return self.stages.fills(batch)
        return self._cut(batch, batch.cuts, *self.stages.fills_and_deviations(batch))[0]

    def interval(self, batch: Batch, level: float) -> tuple[Tensor, Tensor, Tensor]:
        """The fills, and how far below and above them the interval reaches."""
        fills, deviations = self.stages.fills_and_deviations(batch)
        chances = ((1 - level) / 2, (1 + level) / 2)
        reaches = [quantile(self.calibration.residual_quantiles, chance) * deviations for chance in chances]
        if batch.cuts is not None:
            fills, within = self._cut(batch, batch.cuts, fills, deviations)
            for k, chance in enumerate(chances):
                end = self.stages.coding.inverse_transform(within.quantile(torch.full_like(fills, chance)))
                reaches[k] = torch.where(batch.cut_gaps(), end - fills, reaches[k])
        return fills, reaches[0].clamp_max(0), reaches[1].clamp_min(0)
