"""The predictor of censored gaps, which are known to lie in an interval, as below a detection limit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import NO_CONTEXT, Batch, Context
from conveyor.core.distributions import TruncatedNormal
from conveyor.core.units import Standardised, Transformed
from conveyor.kernels.censoring import truncated_means
from conveyor.model.predictors.base import MIN_STD, Prediction, Predictor, PrepackedPredictor, Wrapper
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.preprocessing.columns import MAX_STANDARDISED
from conveyor.runtime.dispatch import ArrayContext
from conveyor.runtime.prepack_cache import to_array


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

        means = truncation.mean(location)
        others = self.inner.predict_mean(batch.reveal(censored, means), context)
        mean = torch.where(censored, means, others)
        return CensoredPrediction(mean, uncensored.std, location, truncation)

    def prepack(self, box: Standardised[Tensor] | None) -> "PrepackedCensored | None":
        inner = self.inner.prepack(box)
        return None if inner is None else PrepackedCensored(inner, self.std_scale)


class PrepackedCensored:
    """`Censored` on arrays. It asks the inner predictor again only for the rows that this can change."""

    def __init__(self, inner: PrepackedPredictor, std_scale: Tensor) -> None:
        self.inner = inner
        self.coding = inner.coding
        self.cost = inner.cost
        self.std_scale = to_array(std_scale.to(inner.coding.dtype))

    def predict_mean(self, values: np.ndarray, known: np.ndarray, context: ArrayContext) -> np.ndarray:
        if context.censoring is None:
            return self.inner.predict_mean(values, known, context)
        censored = (known == 0) & np.isfinite(context.censoring).any(1)
        rows = np.flatnonzero(censored.any(1))
        if len(rows) > 0:
            means = self._truncated_means(values[rows], known[rows], context.take(rows), censored[rows])
            values = values.copy()
            values[rows] = np.where(censored[rows], means, values[rows])
        return np.where(censored, values, self.inner.predict_mean(values, known + censored, context))

    def predict(
        self, values: np.ndarray, known: np.ndarray, context: ArrayContext
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, std = self.inner.predict(values, known, context)
        if context.censoring is None:
            return mean, std
        return self.predict_mean(values, known, context), std

    def _truncated_means(
        self, values: np.ndarray, known: np.ndarray, context: ArrayContext, censored: np.ndarray
    ) -> np.ndarray:
        """The means (rows, n) of the censored gaps, after they have informed each other."""
        assert context.censoring is not None
        intervals = np.ascontiguousarray(context.censoring.clip(-MAX_STANDARDISED, MAX_STANDARDISED))
        location, std = self.inner.predict(values, known, context)
        std = np.ascontiguousarray(
            np.maximum(std * self.std_scale / self.coding.derivative(location), MIN_STD)
        )
        means = np.zeros_like(values)

        counts = censored.cumsum(1)
        several = np.flatnonzero(counts[:, -1] > 1)
        first_half = censored & (counts % 2 > 0)
        for given in (first_half, censored & ~first_half) if len(several) > 0 else ():
            truncated_means(self.coding.by_column, given, intervals, location, std, means)
            revealed = np.where(given, means, values)[several]
            refilled = self.inner.predict_mean(revealed, (known + given)[several], context.take(several))
            location[several] = np.where(given[several], location[several], refilled)

        truncated_means(self.coding.by_column, censored, intervals, location, std, means)
        return means
