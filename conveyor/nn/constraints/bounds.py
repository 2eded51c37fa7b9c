"""Gaps that are known to lie between two values, such as those below a detection limit."""

from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.nn.base.module import SerializableModule, check_consistent

_STRIPS = 32
_DEVIATIONS = 4.0


class Bounds(SerializableModule):
    """The user's `bounds`, for a soft or auto model. Each is (2, N), and infinite where there is none.

    Args:
        cuts: those that cut into what the known cells show. A gap's distribution is truncated there.
        fences: the others, which only keep a fill from straying.
        cutting: whether there is any cut.
    """

    censoring: Tensor
    hard_bounds: Tensor

    def __init__(self, censoring: Tensor, hard_bounds: Tensor, is_censored: bool) -> None:
        super().__init__()
        self.register_buffers(censoring=censoring, hard_bounds=hard_bounds)
        self.is_censored = is_censored

    def check(self) -> None:
        check_consistent(self.censoring.shape == self.hard_bounds.shape and len(self.censoring) == 2)


class TruncatedNormal(NamedTuple):
    """Normal distributions between two ends, as even strips with a weight each.

    Attributes:
        start, width: (...), of the strips.
        weights: (..., strips), which add up to one.
    """

    start: Tensor
    width: Tensor
    weights: Tensor

    @classmethod
    def of(cls, means: Tensor, deviations: Tensor, low: Tensor, high: Tensor) -> "TruncatedNormal":
        nearest = means.maximum(low).minimum(high)
        # Where the mean lies outside, the density falls the faster from the nearer end.
        reach = _DEVIATIONS * deviations / (1 + (nearest - means).abs() / deviations / 2)
        start = (nearest - reach).maximum(low)
        strips = cls(start, ((nearest + reach).minimum(high) - start) / _STRIPS, start)
        squares = ((strips.middles() - means[..., None]) / deviations[..., None]).square()
        return strips._replace(weights=(-squares / 2).softmax(-1))

    def middles(self) -> Tensor:
        steps = torch.arange(_STRIPS, dtype=self.start.dtype, device=self.start.device) + 0.5
        return self.start[..., None] + self.width[..., None] * steps

    def quantile(self, chances: Tensor) -> Tensor:
        before = self.weights.cumsum(-1) - self.weights
        passed = ((chances[..., None] - before) / self.weights.clamp_min(1e-30)).clamp(0, 1)
        return self.start + self.width * passed.sum(-1)
