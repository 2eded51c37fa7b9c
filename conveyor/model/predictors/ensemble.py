"""The innermost predictor: the blend of conveyors, on encoded features."""

import numpy as np
from torch import Tensor

from conveyor.core.batch import NO_CONTEXT, Batch, Context
from conveyor.core.units import Encoded
from conveyor.model.blend import Blend, PrepackedBlend
from conveyor.model.predictors.base import LeaveOneOut, Prediction, Predictor
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.preprocessing.prepacked import PrepackedIdentityCoding
from conveyor.runtime import registry
from conveyor.runtime.dispatch import ArrayContext


class Ensemble(Predictor):
    """A `Blend` as a predictor. Its columns are the d features, which need no further coding."""

    def __init__(self, blend: Blend) -> None:
        self.blend = blend
        self.coding = IdentityCoding()

    def predict_mean(self, batch: Encoded[Batch], context: Context = NO_CONTEXT) -> Encoded[Tensor]:
        return self.blend(batch)

    def predict(self, batch: Encoded[Batch], context: Context = NO_CONTEXT) -> Prediction:
        return Prediction(self.predict_mean(batch), self.blend.std(batch))

    def leave_one_out(self, batch: Encoded[Batch], cells: Tensor) -> LeaveOneOut:
        return LeaveOneOut(*self.blend.leave_one_out(batch.without_box(), cells).unbind(1))

    @property
    def fills_by_mixtures(self) -> bool:
        return self.blend.variance_model is None

    def prepack(self, box: Encoded[Tensor] | None) -> "PrepackedEnsemble | None":
        blend = registry.prepack(self.blend, box)
        return None if blend is None else PrepackedEnsemble(blend)


class PrepackedEnsemble:
    """`Ensemble` on arrays."""

    def __init__(self, blend: PrepackedBlend) -> None:
        self.blend = blend
        self.cost = blend.cost
        self.coding = PrepackedIdentityCoding(blend.in_features, blend.dtype)

    def predict_mean(self, values: np.ndarray, known: np.ndarray, context: ArrayContext) -> np.ndarray:
        return self.blend.points(values, known)

    def predict(
        self, values: np.ndarray, known: np.ndarray, context: ArrayContext
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.blend.points(values, known), self.blend.std(values, known)
