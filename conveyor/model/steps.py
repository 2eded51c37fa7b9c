"""The three steps that every use of a fitted model takes: standardise, predict, constrain."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from conveyor.core.batch import RawRows
from conveyor.core.units import Raw
from conveyor.kernels import scaling
from conveyor.model.constraints.output import OutputConstraints
from conveyor.model.constraints.prepacked import PrepackedConstraints
from conveyor.model.parts import ModelParts
from conveyor.model.predictors.base import Predictor, PrepackedPredictor
from conveyor.model.predictors.build import RowParts, build_predictor
from conveyor.model.predictors.ensemble import Ensemble
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.preprocessing.columns import MAX_STANDARDISED, Columns
from conveyor.model.statistics.calibration import Calibration
from conveyor.runtime import registry
from conveyor.runtime.dispatch import ArrayContext
from conveyor.runtime.prepack_cache import to_array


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
    calibration = calibration_of(model, panel=panel)
    trend = model.trend
    predictor = build_predictor(
        RowParts(model.blend, coding, model.trees),
        extrapolation=(trend, model.columns) if trend is not None and trend.moves_fills else None,
        smoother=smoother,
        censored_std_scale=calibration.std_scale if censored else None,
        ensemble=ensemble,
    )
    hard_bounds = model.columns.box if model.bounds is None else model.bounds.hard_bounds
    constraints = OutputConstraints(model.columns, coding, smoother, model.relations, hard_bounds)
    return Steps(model.columns, predictor, constraints, calibration)


def calibration_of(model: ModelParts, *, panel: bool) -> Calibration:
    """The calibration for single rows, or for those of a panel."""
    return model.smoother.calibration if panel and model.smoother is not None else model.calibration


def default_censoring(model: ModelParts) -> Raw[Tensor] | None:
    """The intervals (2, N) that the model's own bounds give every gap, if they censor any."""
    if model.bounds is None or not model.bounds.is_censored:
        return None
    return model.bounds.censoring


def is_censored(model: ModelParts) -> bool:
    """Whether the model's own bounds censor any column."""
    return default_censoring(model) is not None


@registry.register(ModelParts)
def _prepack(model: ModelParts, _: None) -> "PrepackedModel | None":
    """The kernel of the model's fills, or None if its neurons or its coding have none."""
    columns = model.columns
    box = None if columns.box is None else columns.standardise_values(columns.box)
    kernels = []
    for panel in (False,) if model.smoother is None else (False, True):
        steps = steps_of(model, panel=panel, censored=True)
        predictor = steps.predictor.prepack(box)
        if predictor is None:
            return None
        kernels.append(PrepackedSteps(predictor, PrepackedConstraints(steps.constraints, predictor.coding)))
    censoring = default_censoring(model)
    return PrepackedModel(kernels[0], kernels[-1], None if censoring is None else to_array(censoring))


class PrepackedSteps:
    """The kernel of `Steps.fill`. Its standardised numbers have the neurons' dtype."""

    def __init__(self, predictor: PrepackedPredictor, constraints: PrepackedConstraints) -> None:
        self.predictor = predictor
        self.constraints = constraints
        self.dtype = predictor.coding.by_column.dtype

    def fill(self, x: np.ndarray, context: ArrayContext, filled: np.ndarray) -> bool:
        column_stats = self.constraints.scaling
        active = self.constraints.active
        values, known = np.empty((2, len(x), len(active)), self.dtype)
        if not scaling.standardise(x, column_stats, active, MAX_STANDARDISED, values, known):
            return False
        points = self.predictor.predict_mean(values, known, self._standardised(context, len(x)))
        self.constraints.fill(x, context, points, filled)
        return True

    def _standardised(self, context: ArrayContext, n_rows: int) -> ArrayContext:
        censoring, features = context
        if censoring is not None:
            centre, scale = self.constraints.scaling
            # Beyond the clip a limit would overflow float32, and seem to be absent.
            censoring = ((censoring - centre) / scale)[..., self.constraints.active]
            censoring = np.where(
                np.isinf(censoring), censoring, censoring.clip(-MAX_STANDARDISED, MAX_STANDARDISED)
            )
            censoring = np.broadcast_to(censoring.astype(self.dtype), (n_rows, *censoring.shape[1:]))
        if features is not None:
            features = np.ascontiguousarray(features, self.dtype)
        return ArrayContext(censoring, features)


class PrepackedModel:
    """The kernel of a model's fills, for rows with any context.

    Args:
        single, panel: the steps for rows without and with panel features.
        censoring: (2, N), the model's own intervals, if it has any.
    """

    def __init__(self, single: PrepackedSteps, panel: PrepackedSteps, censoring: np.ndarray | None) -> None:
        self.single = single
        self.panel = panel
        self.censoring = None if censoring is None else censoring[None]
        self.cost = panel.predictor.cost + 4 * panel.constraints.scaling.shape[1]
        self.dtype = single.predictor.coding.dtype
        self.in_features = len(single.constraints.active)

    def moments(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The means and the standard deviations (rows, 2, n) of standardised rows without a context."""
        return np.stack(self.single.predictor.predict(values, known, ArrayContext()), 1)

    def fill(self, x: np.ndarray, context: ArrayContext, filled: np.ndarray) -> bool:
        censoring = context.censoring
        if censoring is None:
            censoring = self.censoring
        else:
            default = [[-np.inf], [np.inf]] if self.censoring is None else self.censoring
            censoring = np.where(np.isnan(censoring), default, censoring)
        steps = self.single if context.panel_features is None else self.panel
        return steps.fill(x, ArrayContext(censoring, context.panel_features), filled)
