"""The predictor of censored gaps, which are known to lie in an interval, as below a detection limit."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.nn.base.batch import NO_CONTEXT, Batch, Context
from conveyor.nn.base.distributions import TruncatedNormal
from conveyor.nn.base.units import Standardised, Transformed
from conveyor.nn.predictors.base import Prediction, Predictor, Wrapper
from conveyor.nn.preprocessing.coding import IdentityCoding
from conveyor.nn.preprocessing.columns import MAX_STANDARDISED


class Truncation(NamedTuple):
    """Truncated normal distributions for some rows' cells, but for their locations.

    They are normal on the log scale in the columns that have one.

    Attributes:
        censored: (rows, n), a mask of the censored gaps.
        low, high, std: (rows, n).
    """

    coding: IdentityCoding
    censored: Tensor
    low: Transformed[Tensor]
    high: Transformed[Tensor]
    std: Transformed[Tensor]

    def _distribution(self, location: Standardised[Tensor]) -> TruncatedNormal:
        return TruncatedNormal.between(self.coding.transform(location), self.std, self.low, self.high)

    def mean(self, location: Standardised[Tensor]) -> Standardised[Tensor]:
        distribution = self._distribution(location)
        values = self.coding.inverse_transform(distribution.bin_centres().mT)
        return (values * distribution.probabilities.mT).sum(1)

    def quantile(self, location: Standardised[Tensor], probability: Tensor) -> Standardised[Tensor]:
        return self.coding.inverse_transform(self._distribution(location).quantile(probability))


@dataclass
class CensoredPrediction(Prediction):
    """A prediction in which some gaps have a truncated distribution."""

    untruncated_mean: Standardised[Tensor]
    truncation: Truncation

    @property
    def location(self) -> Standardised[Tensor]:
        return self.untruncated_mean

    def transformed_std(self, coding: IdentityCoding, std_scale: Tensor) -> Transformed[Tensor]:
        return self.truncation.std

    def where_censored(
        self, location: Tensor, probability: Tensor, otherwise: Tensor
    ) -> Standardised[Tensor]:
        return torch.where(
            self.truncation.censored, self.truncation.quantile(location, probability), otherwise
        )


class Censored(Wrapper):
    """A predictor whose censored gaps get the means of truncated normals, as in a Tobit model.

    That a gap lies in its interval also tells something of the row's other gaps. So the inner predictor is
    asked again, with censored gaps taken as known at their means: a mean-field approximation. The context
    must have censoring.

    Args:
        std_scale: (n,), that of the inner predictor's `Calibration`.
    """

    def __init__(self, inner: Predictor, std_scale: Tensor) -> None:
        super().__init__(inner)
        self.std_scale = std_scale

    def predict_mean(
        self, batch: Standardised[Batch], context: Context = NO_CONTEXT
    ) -> Standardised[Tensor]:
        return self.predict(batch, context).mean

    def predict(self, batch: Standardised[Batch], context: Context = NO_CONTEXT) -> CensoredPrediction:
        assert context.censoring is not None
        uncensored = self.inner.predict(batch, context)
        censored = context.censored_gaps(batch)
        low, high = self.coding.transform(
            context.censoring.clamp(-MAX_STANDARDISED, MAX_STANDARDISED)
        ).unbind(1)
        std = uncensored.transformed_std(self.coding, self.std_scale)
        truncation = Truncation(self.coding, censored, low, high, std)

        # Every other censored gap of a row informs the rest of them, and then the other way round.
        location = uncensored.mean
        first_half = censored & (censored.cumsum(1) % 2 > 0)
        for given in (first_half, censored & ~first_half):
            refilled = self.inner.predict_mean(batch.reveal(given, truncation.mean(location)), context)
            location = torch.where(censored & ~given, refilled, location)

        truncated_means = truncation.mean(location)
        others = self.inner.predict_mean(batch.reveal(censored, truncated_means), context)
        mean = torch.where(censored, truncated_means, others)
        return CensoredPrediction(mean, uncensored.std, location, truncation)
