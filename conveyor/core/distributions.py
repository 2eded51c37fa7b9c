"""The univariate distributions that the model uses: Student's t and the truncated normal."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.kernels.censoring import N_BINS, REACH_IN_STD


def student_log_density(squares: Tensor, df: float) -> Tensor:
    """The log density of the standard Student's t, at arguments whose squares are given."""
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2)
    constant -= math.log(df * math.pi) / 2
    return constant - (df + 1) / 2 * (squares / df).log1p()


class TruncatedNormal(NamedTuple):
    """Truncated normal distributions, each approximated by a histogram of equal bins.

    The closed form loses its digits far out in a tail, and has no gradient there.

    Attributes:
        start: (...), the lower edge of the first bin.
        bin_width: (...).
        probabilities: (..., bins), which add up to one.
    """

    start: Tensor
    bin_width: Tensor
    probabilities: Tensor

    @classmethod
    def between(cls, mean: Tensor, std: Tensor, low: Tensor, high: Tensor) -> "TruncatedNormal":
        """N(mean, std²) restricted to the interval from `low` to `high`."""
        mode = mean.maximum(low).minimum(high)
        # Where the mean lies outside the interval, the density falls faster from the nearer end.
        reach = REACH_IN_STD * std / (1 + (mode - mean).abs() / std / 2)
        start = (mode - reach).maximum(low)
        bin_width = ((mode + reach).minimum(high) - start) / N_BINS
        z = (_bin_centres(start, bin_width) - mean[..., None]) / std[..., None]
        return cls(start, bin_width, (-z.square() / 2).softmax(-1))

    def bin_centres(self) -> Tensor:
        """The middles of the bins, (..., bins)."""
        return _bin_centres(self.start, self.bin_width)

    def quantile(self, probability: Tensor) -> Tensor:
        """The inverse of the distribution function, at probabilities (...)."""
        mass_below = self.probabilities.cumsum(-1) - self.probabilities
        share_of_bin = (probability[..., None] - mass_below) / self.probabilities.clamp_min(1e-30)
        return self.start + self.bin_width * share_of_bin.clamp(0, 1).sum(-1)


def _bin_centres(start: Tensor, bin_width: Tensor) -> Tensor:
    steps = torch.arange(N_BINS, dtype=start.dtype, device=start.device) + 0.5
    return start[..., None] + bin_width[..., None] * steps
