"""What a model says of the gaps of standardised rows: their fills, and how far the truth may lie."""

from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.nn.batch import Batch
from conveyor.nn.bounds import Truncated
from conveyor.nn.calibration import Calibration, quantile
from conveyor.nn.columns import FARTHEST
from conveyor.nn.stages import Stages


class Forecaster(NamedTuple):
    """Stages with the calibration that suits them. Every result is (rows, n)."""

    stages: Stages
    calibration: Calibration

    def within(self, cuts: Tensor, fills: Tensor, deviations: Tensor) -> Truncated:
        """The cells' distributions between their cuts, on their logarithm where the coding takes that."""
        coding = self.stages.coding
        low, high = coding.inward(cuts.clamp(-FARTHEST, FARTHEST)).unbind(1)
        spread = deviations * self.calibration.widening / coding.slope(fills)
        return Truncated.of(coding.inward(fills), spread.clamp_min(1e-6), low, high)

    def _told(self, batch: Batch, within: Truncated) -> Tensor:
        """A cut gap gets the mean of what lies between its cuts, and then tells the row's other gaps."""
        means = (self.stages.coding.outward(within.middles().mT) * within.weights.mT).sum(1)
        cut = batch.cut_gaps()
        told = batch._replace(values=torch.where(cut, means, batch.values), known=batch.known + cut)
        return torch.where(cut, means, self.stages.fills(told))

    def fills(self, batch: Batch) -> Tensor:
        if batch.cuts is None:
            return self.stages.fills(batch)
        return self._told(batch, self.within(batch.cuts, *self.stages.fills_and_deviations(batch)))

    def interval(self, batch: Batch, level: float) -> tuple[Tensor, Tensor, Tensor]:
        """The fills, and how far below and above them the interval reaches."""
        fills, deviations = self.stages.fills_and_deviations(batch)
        chances = ((1 - level) / 2, (1 + level) / 2)
        below, above = (quantile(self.calibration.misses, chance) * deviations for chance in chances)
        if batch.cuts is not None:
            within = self.within(batch.cuts, fills, deviations)
            fills, outward = self._told(batch, within), self.stages.coding.outward
            below, above = (
                torch.where(
                    batch.cut_gaps(), outward(within.quantile(torch.full_like(fills, chance))) - fills, own
                )
                for chance, own in zip(chances, (below, above), strict=True)
            )
        return fills, below.clamp_max(0), above.clamp_min(0)
