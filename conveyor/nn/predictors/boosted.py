"""The predictor of single rows: encode, predict, correct by trees, decode."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from conveyor.nn.base.batch import NO_CONTEXT, Batch, Context
from conveyor.nn.base.units import Encoded, Standardised
from conveyor.nn.predictors.base import LeaveOneOut, Prediction, Predictor, Wrapper
from conveyor.nn.preprocessing.coding import IdentityCoding
from conveyor.nn.runtime.dispatch import PointKernel
from conveyor.nn.trees.boosted import BoostedTrees, PrepackedTrees


class Boosted(Wrapper):
    """A predictor of features, wrapped in a coding and corrected by any gradient-boosted trees.

        points = inner(encode(x)),    fills = decode(outputs(points) + Σ trees(encode(x), points))

    The trees read the inner predictor's points from before the decoding.
    """

    def __init__(self, inner: Predictor, coding: IdentityCoding, trees: Sequence[BoostedTrees]) -> None:
        super().__init__(inner)
        self.coding = coding
        self.trees = trees

    def predict_mean(
        self, batch: Standardised[Batch], context: Context = NO_CONTEXT
    ) -> Standardised[Tensor]:
        encoded = self.coding.encode(batch)
        return self._correct_and_decode(batch, encoded, self.inner.predict_mean(encoded))

    def predict(self, batch: Standardised[Batch], context: Context = NO_CONTEXT) -> Prediction:
        encoded = self.coding.encode(batch)
        prediction = self.inner.predict(encoded)
        mean = self._correct_and_decode(batch, encoded, prediction.mean)
        return Prediction(mean, self.coding.decode_std(mean, prediction.std))

    def _correct_and_decode(
        self, batch: Standardised[Batch], encoded: Encoded[Batch], points: Encoded[Tensor]
    ) -> Standardised[Tensor]:
        outputs = self.coding.to_outputs(points)
        if self.trees:
            codes = self.coding.level_codes(batch)
            for trees in self.trees:
                outputs = outputs + trees(encoded.without_box(), points, codes)
        return self.coding.decode_outputs(outputs)

    def leave_one_out(self, batch: Standardised[Batch], cells: Tensor) -> LeaveOneOut:
        encoded = self.coding.encode(batch.without_box())
        results = torch.stack(self.inner.leave_one_out(encoded, self.coding.encode_mask(cells)), 1)
        return LeaveOneOut(*self.coding.decode_leave_one_out(batch, results).unbind(1))

    def tree_error_ratio(self, like: Tensor) -> Tensor:
        ratio = torch.ones_like(like)
        for trees in self.trees:
            ratio = ratio * trees.error_ratio
        return self.coding.unpermute(ratio)

    def prepack(self) -> PointKernel | None:
        if self.coding.stored() is not None:
            return None
        kernel = self.inner.prepack()
        if kernel is None or not self.trees:
            return kernel
        return PrepackedBoosted(kernel, [trees.prepack() for trees in self.trees])


class PrepackedBoosted:
    """The kernel of `Boosted`, for a table that needs no coding."""

    def __init__(self, inner: PointKernel, trees: Sequence[PrepackedTrees]) -> None:
        self.inner = inner
        self.trees = trees
        self.dtype = inner.dtype
        self.in_features = inner.in_features
        self.cost = inner.cost + sum(kernel.cost for kernel in trees)

    def points(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        points = self.inner.points(values, known)
        no_codes = np.empty((len(values), 0), values.dtype)
        outputs = points
        for trees in self.trees:
            outputs = outputs + trees.corrections(values, known, points, no_codes)
        return outputs
