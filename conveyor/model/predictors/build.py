"""The one place that states the order of a model's parts.

    Censored                 truncates the gaps that have a detection limit      only with censoring
    └─ Smoothed              averages with the group's other rows                only with panel features
       └─ Extrapolated       goes on linearly beyond the fit's range             only with infinite bounds
          └─ Boosted         encodes, adds the trees' corrections, decodes
             └─ Ensemble     blends the conveyors

Before the predictor, `Columns` standardises the rows. After it, `OutputConstraints` restores the user's
units, clips the fills and keeps the exact relations.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from conveyor.model.blend import Blend
from conveyor.model.panel.smoother import PanelSmoother
from conveyor.model.predictors.base import Predictor
from conveyor.model.predictors.boosted import Boosted
from conveyor.model.predictors.censored import Censored
from conveyor.model.predictors.ensemble import Ensemble
from conveyor.model.predictors.extrapolated import Extrapolated
from conveyor.model.predictors.smoothed import Smoothed
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.trend import Trend
from conveyor.model.trees.boosted import BoostedTrees


class RowParts(NamedTuple):
    """The parts that predict a row from its own cells."""

    blend: Blend
    coding: IdentityCoding
    trees: Sequence[BoostedTrees] = ()


def build_predictor(
    parts: RowParts,
    *,
    extrapolation: tuple[Trend, Columns] | None = None,
    smoother: PanelSmoother | None = None,
    censored_std_scale: Tensor | None = None,
    ensemble: Ensemble | None = None,
) -> Predictor:
    """Nest the predictors of a model's parts.

    Args:
        extrapolation: a trend for the fills to follow beyond the range of these columns.
        smoother: give it for rows that have panel features.
        censored_std_scale: give the calibration's `std_scale` for rows that have censoring.
        ensemble: stands in for that of the blend, as when other devices have run the conveyors.
    """
    predictor: Predictor = Boosted(ensemble or Ensemble(parts.blend), parts.coding, parts.trees)
    if extrapolation is not None:
        predictor = Extrapolated(predictor, *extrapolation)
    if smoother is not None:
        predictor = Smoothed(predictor, smoother)
    if censored_std_scale is not None:
        predictor = Censored(predictor, censored_std_scale)
    return predictor
