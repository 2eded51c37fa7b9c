"""What hidden cells showed of a model's errors, and the look-ups made from it."""

import math
from typing import Any

import torch
from torch import Tensor

from conveyor.nn.donors import Donors
from conveyor.nn.part import Part, expect

# The probabilities at which quantiles are kept are even in logit, from 0.0001 to 0.9999.
_WIDEST_LOGIT = 9.2
QUANTILE_COUNT = 93


def probabilities(like: Tensor) -> Tensor:
    return torch.linspace(
        -_WIDEST_LOGIT, _WIDEST_LOGIT, QUANTILE_COUNT, dtype=like.dtype, device=like.device
    ).sigmoid()


def quantile(table: Tensor, probability: float) -> Tensor:
    """Interpolate in quantiles (QUANTILE_COUNT, ...) that were taken at `probabilities`."""
    logit = math.log(probability) - math.log1p(-probability)
    place = min(max(logit / _WIDEST_LOGIT / 2 + 0.5, 0), 1) * (QUANTILE_COUNT - 1)
    below = min(int(place), QUANTILE_COUNT - 2)
    return table[below].lerp(table[below + 1], place - below)


class Calibration(Part):
    """Errors on hidden cells, in standardised units.

    Args:
        errors: (n,), each column's root mean square error.
        widening: (n,), how much wider than the model's own deviation its errors are.
        misses: (QUANTILE_COUNT, n), quantiles of (truth - fill) / the model's own deviation.
        scores: (QUANTILE_COUNT,), quantiles of the repair scores of sound cells.
        donors: None in format 1.
    """

    errors: Tensor
    widening: Tensor
    misses: Tensor
    scores: Tensor
    donors: Donors | None

    def __init__(
        self, errors: Tensor, widening: Tensor, misses: Tensor, scores: Tensor, donors: Donors | None = None
    ) -> None:
        super().__init__()
        self.register_module("donors", donors)
        self.hold(errors=errors, widening=widening, misses=misses, scores=scores)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_modules": {"donors": None} | state["_modules"]})

    def check(self) -> None:
        expect(self.donors is None or self.donors.doubt.shape == self.errors.shape)
        expect(self.errors.shape == self.widening.shape == self.misses.shape[1:])
        expect(self.scores.shape == self.misses.shape[:1] == (QUANTILE_COUNT,))

    def miss(self, chances: Tensor) -> Tensor:
        """Each column's quantile of `misses` at these probabilities (rows, n)."""
        place = (chances.logit() / _WIDEST_LOGIT / 2 + 0.5).clamp(0, 1) * (QUANTILE_COUNT - 1)
        below = place.long().clamp_max(QUANTILE_COUNT - 2)
        return self.misses.gather(0, below).lerp(self.misses.gather(0, below + 1), place - below)

    @classmethod
    def neutral(cls, like: Tensor) -> "Calibration":
        """What stands for columns `like` (n,) before any cell was hidden: logistic misses."""
        logits = probabilities(like).logit()
        misses = (logits * math.sqrt(3) / math.pi)[:, None].expand(-1, len(like))
        ones = torch.ones_like(like)
        return cls(ones, ones, misses, torch.nn.functional.softplus(logits))
