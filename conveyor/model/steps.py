"""The three steps that every use of a fitted model takes: standardise, predict, constrain."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.kernels import scaling
from conveyor.model.parts import ModelParts
from conveyor.nn.base.batch import RawRows
from conveyor.nn.base.units import Raw
from conveyor.nn.constraints.output import OutputConstraints
from conveyor.nn.predictors.base import Predictor
from conveyor.nn.predictors.build import RowParts, build_predictor
from conveyor.nn.predictors.ensemble import Ensemble
from conveyor.nn.preprocessing.coding import IdentityCoding
from conveyor.nn.preprocessing.columns import MAX_STANDARDISED, Columns
from conveyor.nn.runtime.dispatch import PointKernel
from conveyor.nn.runtime.prepack_cache import to_array
from conveyor.nn.statistics.calibration import Calibration


class Steps(NamedTuple):
    """A model's parts, arranged for one kind of rows.

    Attributes:
        calibration: that of this predictor. A panel's fills have one of their own.
    """

    columns: Columns
    predictor: Predictor
    constraints: OutputConstraints
    calibration: Calibration

    def fill(self, rows: RawRows) -> Raw[Tensor]:
        """The rows (rows, N) with their gaps filled."""
        batch = self.columns.to_batch(rows.x)
        points = self.predictor.predict_mean(batch, self.columns.to_context(rows))
        return self.constraints.fill(rows, points)


def steps_of(
    model: ModelParts, *, panel: bool = False, censored: bool = False, ensemble: Ensemble | None = None
) -> Steps:
    """Arrange a model's parts.

    Args:
        panel, censored: whether the rows will have panel features, and censoring.
        ensemble: as for `build_predictor`.
    """
    coding = model.coding or IdentityCoding()
    smoother = model.smoother if panel else None
    calibration = model.calibration if smoother is None else smoother.calibration
    predictor = build_predictor(
        RowParts(model.blend, coding, model.trees),
        smoother=smoother,
        censored_std_scale=calibration.std_scale if censored else None,
        ensemble=ensemble,
    )
    hard_bounds = model.columns.box if model.bounds is None else model.bounds.hard_bounds
    constraints = OutputConstraints(model.columns, coding, smoother, model.relations, hard_bounds)
    return Steps(model.columns, predictor, constraints, calibration)


def default_censoring(model: ModelParts) -> Raw[Tensor] | None:
    """The intervals (2, N) that the model's own bounds give every gap, if they censor any."""
    if model.bounds is None or not model.bounds.is_censored:
        return None
    return model.bounds.censoring


def is_censored(model: ModelParts) -> bool:
    """Whether the model's own bounds censor any column."""
    return default_censoring(model) is not None


def prepack_steps(model: ModelParts) -> "PrepackedSteps | None":
    """The kernel of `Steps.fill`, if clipping is the model's only constraint and its predictor has one."""
    if model.columns.box is not None or model.relations is not None or is_censored(model):
        return None
    predictor = steps_of(model).predictor.prepack()
    return None if predictor is None else PrepackedSteps(model.columns, predictor)


class PrepackedSteps:
    """The kernel of `Steps.fill`."""

    def __init__(self, columns: Columns, predictor: PointKernel) -> None:
        self.scaling = to_array(torch.stack([columns.centre, columns.scale, *columns.clip_range]))
        self.active = to_array(columns.active).astype(np.uint32)
        self.predictor = predictor
        self.cost = predictor.cost + 4 * len(columns.centre)

    def fill(self, x: np.ndarray, filled: np.ndarray) -> bool:
        values, known = np.empty((2, len(x), len(self.active)), self.scaling.dtype)
        is_finite = scaling.standardise(x, self.scaling, self.active, MAX_STANDARDISED, values, known)
        if is_finite:
            scaling.restore(x, self.scaling, self.active, self.predictor.points(values, known), filled)
        return is_finite
