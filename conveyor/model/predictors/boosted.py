"""The predictor of single rows: encode, predict, correct by trees, decode."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import NO_CONTEXT, Batch, Context
from conveyor.core.units import Encoded, Standardised
from conveyor.model.predictors.base import LeaveOneOut, Prediction, Predictor, PrepackedPredictor, Wrapper
from conveyor.model.preprocessing import fused  # noqa: F401 (It registers the coding's GPU kernels.)
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.preprocessing.prepacked import EncodedArrays, PrepackedIdentityCoding, prepack_coding
from conveyor.model.trees.boosted import BoostedTrees
from conveyor.model.trees.prepacked import PrepackedTrees
from conveyor.runtime.dispatch import ArrayContext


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
        if not self.trees:
            return self.coding.decode(points)
        outputs = self.coding.to_outputs(points)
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

    def prepack(self, box: Standardised[Tensor] | None) -> "PrepackedBoosted | None":
        if box is not None:
            row = torch.zeros_like(box[:1])
            encoded_box = self.coding.encode(Batch(row, row, box[None])).box
            box = None if encoded_box is None else encoded_box[0]
        inner = self.inner.prepack(box)
        coding = None if inner is None else prepack_coding(self.coding, inner.coding)
        if inner is None or coding is None:
            return None
        return PrepackedBoosted(inner, coding, [PrepackedTrees(trees) for trees in self.trees])


class PrepackedBoosted:
    """`Boosted` on arrays."""

    def __init__(
        self, inner: PrepackedPredictor, coding: PrepackedIdentityCoding, trees: Sequence[PrepackedTrees]
    ) -> None:
        self.inner = inner
        self.coding = coding
        self.trees = trees
        self.cost = inner.cost + coding.cost + sum(kernel.cost for kernel in trees)

    def predict_mean(self, values: np.ndarray, known: np.ndarray, context: ArrayContext) -> np.ndarray:
        encoded = self.coding.encode(values, known)
        points = self.inner.predict_mean(encoded.values, encoded.known, context)
        return self._correct_and_decode(known, encoded, points)

    def predict(
        self, values: np.ndarray, known: np.ndarray, context: ArrayContext
    ) -> tuple[np.ndarray, np.ndarray]:
        encoded = self.coding.encode(values, known)
        points, std = self.inner.predict(encoded.values, encoded.known, context)
        mean = self._correct_and_decode(known, encoded, points)
        return mean, self.coding.decode_std(mean, std)

    def _correct_and_decode(
        self, known: np.ndarray, encoded: EncodedArrays, points: np.ndarray
    ) -> np.ndarray:
        if not self.trees:
            return self.coding.decode(points, known)
        outputs = self.coding.to_outputs(points, known)
        for trees in self.trees:
            trees.correct(encoded.values, encoded.known, points, encoded.codes, outputs)
        return self.coding.decode_outputs(outputs, known)
