"""A model's errors on held-out cells, from which its intervals, draws and repair thresholds are made."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from conveyor.core.module import SerializableModule, check_consistent
from conveyor.model.statistics.donors import Donors

# Quantiles are stored at probabilities that are evenly spaced in logit, from 0.0001 to 0.9999.
N_QUANTILES = 93
_MAX_LOGIT = 9.2


def stored_probabilities(like: Tensor) -> Tensor:
    """The probabilities (N_QUANTILES,) at which quantiles are stored, in the dtype of `like`."""
    return torch.linspace(
        -_MAX_LOGIT, _MAX_LOGIT, N_QUANTILES, dtype=like.dtype, device=like.device
    ).sigmoid()


def interpolate_quantile(quantiles: Tensor, probability: float) -> Tensor:
    """The quantile (...) at any probability, from the stored ones (N_QUANTILES, ...)."""
    logit = math.log(probability) - math.log1p(-probability)
    position = min(max(logit / _MAX_LOGIT / 2 + 0.5, 0), 1) * (N_QUANTILES - 1)
    below = min(int(position), N_QUANTILES - 2)
    return quantiles[below].lerp(quantiles[below + 1], position - below)


class Calibration(SerializableModule):
    """Out-of-fold statistics of a model's standardised errors, as in normalised conformal prediction.

    Args:
        rmse: (n,), each column's root mean square error.
        std_scale: (n,), the factor by which the errors exceed the model's own standard deviations.
        residual_quantiles: (N_QUANTILES, n), of (truth - fill) / the model's own standard deviation.
        score_quantiles: (N_QUANTILES,), of the repair scores of sound cells.
        donors: held-out cells for draws. Models of format 1 have none.
        contamination: a scalar, the estimated share of wrong cells. Models of format 1 have none.
    """

    rmse: Tensor
    std_scale: Tensor
    residual_quantiles: Tensor
    score_quantiles: Tensor
    donors: Donors | None
    contamination: Tensor | None

    def __init__(
        self,
        rmse: Tensor,
        std_scale: Tensor,
        residual_quantiles: Tensor,
        score_quantiles: Tensor,
        donors: Donors | None = None,
        contamination: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.register_module("donors", donors)
        self._register_buffers(
            contamination=contamination,
            rmse=rmse,
            std_scale=std_scale,
            residual_quantiles=residual_quantiles,
            score_quantiles=score_quantiles,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A pickle of format 1 lacks these.
        self._modules.setdefault("donors", None)
        self._buffers.setdefault("contamination", None)

    @classmethod
    def prior(cls, like: Tensor) -> "Calibration":
        """What is assumed of columns `like` (n,) before any cell is held out: logistic residuals."""
        logits = stored_probabilities(like).logit()
        residual_quantiles = (logits * math.sqrt(3) / math.pi)[:, None].expand(-1, len(like))
        ones = torch.ones_like(like)
        return cls(ones, ones, residual_quantiles, softplus(logits))

    def residual_quantile(self, probabilities: Tensor) -> Tensor:
        """The columns' quantiles of the standardised residuals, at probabilities (rows, n)."""
        position = (probabilities.logit() / _MAX_LOGIT / 2 + 0.5).clamp(0, 1) * (N_QUANTILES - 1)
        below = position.long().clamp_max(N_QUANTILES - 2)
        lower = self.residual_quantiles.gather(0, below)
        upper = self.residual_quantiles.gather(0, below + 1)
        return lower.lerp(upper, position - below)

    def _check(self) -> None:
        check_consistent(self.donors is None or self.donors.std_error.shape == self.rmse.shape)
        check_consistent(self.contamination is None or self.contamination.ndim == 0)
        check_consistent(self.rmse.shape == self.std_scale.shape == self.residual_quantiles.shape[1:])
        check_consistent(self.score_quantiles.shape == self.residual_quantiles.shape[:1] == (N_QUANTILES,))
