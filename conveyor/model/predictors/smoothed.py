"""The predictor of panel data, which also uses the other rows of a row's group."""

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import NO_CONTEXT, Batch, Context
from conveyor.core.units import Standardised
from conveyor.model.panel.prepacked import PrepackedSmoother
from conveyor.model.panel.smoother import PanelSmoother, mask_keys
from conveyor.model.predictors.base import Prediction, Predictor, PrepackedPredictor, Wrapper
from conveyor.runtime.dispatch import ArrayContext


class Smoothed(Wrapper):
    """A predictor of single rows whose fills a `PanelSmoother` averages with estimates from other rows.

    The average is taken on the log scale in the columns that have one. The context must have panel
    features.
    """

    def __init__(self, inner: Predictor, smoother: PanelSmoother) -> None:
        super().__init__(inner)
        self.smoother = smoother

    def predict_mean(
        self, batch: Standardised[Batch], context: Context = NO_CONTEXT
    ) -> Standardised[Tensor]:
        mean = self.inner.predict_mean(self._without_keys(batch, context))
        return self._smooth_mean(batch, context, mean)

    def predict(self, batch: Standardised[Batch], context: Context = NO_CONTEXT) -> Prediction:
        return self._smooth(batch, context, self.inner.predict(self._without_keys(batch, context)))

    def predict_each_hidden(
        self,
        batch: Standardised[Batch],
        context: Context,
        cells: Tensor,
        variable: Tensor,
        *,
        with_std: bool,
    ) -> Prediction:
        # No panel feature depends on its own cell, so one smoothing serves all of a row's copies.
        rows = self._without_keys(batch, context)
        prediction = self.inner.predict_each_hidden(rows, NO_CONTEXT, cells, variable, with_std=with_std)
        column_weights = self.smoother.column_weights
        variable_weights = torch.zeros_like(column_weights).index_add(0, variable, column_weights)
        return self._smooth(batch, context, prediction, hidden_weight=variable_weights[variable])

    def prepack(self, box: Standardised[Tensor] | None) -> "PrepackedSmoothed | None":
        inner = self.inner.prepack(box)
        if inner is None:
            return None
        return PrepackedSmoothed(inner, PrepackedSmoother(self.smoother, inner.coding.dtype))

    def _without_keys(self, batch: Batch, context: Context) -> Batch:
        return mask_keys(batch, _features(context), self.smoother.column_weights)

    def _smooth_mean(
        self, batch: Batch, context: Context, mean: Standardised[Tensor], hidden_weight: Tensor | float = 0
    ) -> Standardised[Tensor]:
        smoothed = self.smoother(batch, _features(context), self.coding.transform(mean), hidden_weight)
        return self.coding.inverse_transform(smoothed)

    def _smooth(
        self, batch: Batch, context: Context, prediction: Prediction, hidden_weight: Tensor | float = 0
    ) -> Prediction:
        mean = self._smooth_mean(batch, context, prediction.mean, hidden_weight)
        transformed_std = prediction.std / self.coding.derivative(prediction.mean)
        smoothed_std = self.smoother.std(_features(context), transformed_std)
        return Prediction(mean, smoothed_std * self.coding.derivative(mean))


class PrepackedSmoothed:
    """`Smoothed` on arrays."""

    def __init__(self, inner: PrepackedPredictor, smoother: PrepackedSmoother) -> None:
        self.inner = inner
        self.smoother = smoother
        self.coding = inner.coding
        self.cost = inner.cost

    def predict_mean(self, values: np.ndarray, known: np.ndarray, context: ArrayContext) -> np.ndarray:
        features = context.panel_features
        if features is None:
            return self.inner.predict_mean(values, known, context)
        mean = self.inner.predict_mean(*self.smoother.mask_keys(values, known, features), context)
        self.smoother.smooth(known, features, mean, self.coding.by_column)
        return mean

    def predict(
        self, values: np.ndarray, known: np.ndarray, context: ArrayContext
    ) -> tuple[np.ndarray, np.ndarray]:
        features = context.panel_features
        if features is None:
            return self.inner.predict(values, known, context)
        mean, std = self.inner.predict(*self.smoother.mask_keys(values, known, features), context)
        smoothed_std = self.smoother.std(features, std / self.coding.derivative(mean))
        self.smoother.smooth(known, features, mean, self.coding.by_column)
        return mean, smoothed_std * self.coding.derivative(mean)


def _features(context: Context) -> Tensor:
    assert context.panel_features is not None
    return context.panel_features
