"""The predictor of rows that lie beyond those of the fit."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import NO_CONTEXT, Batch, Context
from conveyor.core.units import Standardised
from conveyor.model.predictors.base import Prediction, Predictor, PrepackedPredictor, Wrapper
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.trend import Trend, excess_of
from conveyor.runtime.dispatch import ArrayContext
from conveyor.runtime.prepack_cache import to_array

# In deviations beyond the range. From here on a fill is the linear model's, since few rows shaped the edge.
_HANDOVER_DISTANCE = 0.25


class _Terms(NamedTuple):
    """The parts of an extrapolated fill that need no inner predictor. Each is (rows, n).

    Attributes:
        nearest: the rows' values, clipped to the fit's range.
        weights: those of the linear model.
        linear: its weighted fills.
    """

    nearest: Standardised[Tensor]
    weights: Tensor
    linear: Standardised[Tensor]


class Extrapolated(Wrapper):
    """A predictor that hands over to a linear regression where the fit's rows end.

        fills = inner(x′) + w · (linear(x) - inner(x′ without its categories))

    x′ is the nearest row within the range, and w rises from 0 to 1 with the distance. Out there, mixtures
    level off and trees are flat. The regression reads only numbers, so categories keep their own effects.
    """

    def __init__(self, inner: Predictor, trend: Trend, columns: Columns) -> None:
        super().__init__(inner)
        self.trend = trend
        self.columns = columns
        self.has_categories = len(trend.members) < len(columns.active)
        self.is_number = torch.zeros_like(columns.profile[0]).index_fill(0, trend.members, 1)

    def terms(self, batch: Standardised[Batch]) -> _Terms:
        columns = self.columns
        dtype = batch.values.dtype
        mean, std = columns.profile[2:].to(dtype)
        excess = excess_of(batch, columns.profile[:2].to(dtype))
        distance = (excess / std).abs().amax(1, True)
        is_unlimited = columns.select_active(columns.clip_range.isinf().any(0))
        weights = (distance / _HANDOVER_DISTANCE).clamp_max(1) * (is_unlimited * self.is_number).to(dtype)
        linear = mean + self.trend((batch.values - mean) * batch.known, batch.known)
        return _Terms(batch.values - excess, weights, weights * linear)

    def predict_mean(
        self, batch: Standardised[Batch], context: Context = NO_CONTEXT
    ) -> Standardised[Tensor]:
        terms = self.terms(batch)
        nearest = batch._replace(values=terms.nearest)
        return self._handed_over(self.inner.predict_mean(nearest, context), nearest, terms, context)

    def predict(self, batch: Standardised[Batch], context: Context = NO_CONTEXT) -> Prediction:
        terms = self.terms(batch)
        nearest = batch._replace(values=terms.nearest)
        prediction = self.inner.predict(nearest, context)
        return Prediction(self._handed_over(prediction.mean, nearest, terms, context), prediction.std)

    def _handed_over(self, mean: Tensor, nearest: Batch, terms: _Terms, context: Context) -> Tensor:
        by_numbers = mean
        if self.has_categories:
            by_numbers = self.inner.predict_mean(
                nearest.hide((self.is_number == 0).expand_as(mean)), context
            )
        return mean + terms.linear - terms.weights * by_numbers

    def prepack(self, box: Standardised[Tensor] | None) -> "PrepackedExtrapolated | None":
        inner = self.inner.prepack(box)
        return None if inner is None else PrepackedExtrapolated(inner, self)


class PrepackedExtrapolated:
    """`Extrapolated` on arrays. It fills again the few rows that lie beyond the range."""

    def __init__(self, inner: PrepackedPredictor, extrapolated: Extrapolated) -> None:
        self.inner = inner
        self.coding = inner.coding
        self.cost = inner.cost
        self._extrapolated = extrapolated
        self._low, self._high = to_array(extrapolated.columns.profile[:2])
        self._is_number = to_array(extrapolated.is_number) > 0

    def predict_mean(self, values: np.ndarray, known: np.ndarray, context: ArrayContext) -> np.ndarray:
        mean = self.inner.predict_mean(values, known, context)
        rows = self._rows_beyond(values, known)
        if len(rows) > 0:
            mean[rows], _ = self._extrapolate(values[rows], known[rows], context.take(rows))
        return mean

    def predict(
        self, values: np.ndarray, known: np.ndarray, context: ArrayContext
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, std = self.inner.predict(values, known, context)
        rows = self._rows_beyond(values, known)
        if len(rows) > 0:
            mean[rows], std[rows] = self._extrapolate(values[rows], known[rows], context.take(rows))
        return mean, std

    def _rows_beyond(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        return np.flatnonzero((((values < self._low) | (values > self._high)) & (known > 0)).any(1))

    def _extrapolate(
        self, values: np.ndarray, known: np.ndarray, context: ArrayContext
    ) -> tuple[np.ndarray, np.ndarray]:
        with torch.no_grad():
            terms = self._extrapolated.terms(Batch(torch.from_numpy(values), torch.from_numpy(known)))
        nearest, weights, linear = map(to_array, terms)
        mean, std = self.inner.predict(nearest, known, context)
        by_numbers = self.inner.predict_mean(nearest * self._is_number, known * self._is_number, context)
        return mean + linear - weights * by_numbers, std
