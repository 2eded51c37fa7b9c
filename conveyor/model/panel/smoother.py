"""The panel smoother, which weighs a row's own fills against estimates from its group's other rows."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.module import SerializableModule, check_consistent
from conveyor.core.units import Transformed
from conveyor.kernels.panel import DISTANCE, IS_ONE_SIDED, N_OTHERS
from conveyor.model.panel.features import PanelInterpolators, n_estimates
from conveyor.model.panel.index import N_SEASONAL_TERMS, SortedPanel
from conveyor.model.panel.interpolation import GROUP_MEAN, LINEAR, LOCAL_MEAN
from conveyor.model.panel.seasons import Season
from conveyor.model.statistics.calibration import Calibration

# The distances, in steps, at which weights are stored: between two known visits, and beyond the last.
TWO_SIDED_KNOTS = (0.5, 1.5, 6.0, 30.0)
ONE_SIDED_KNOTS = (1.0, 6.0, 30.0)
N_BASIS_FUNCTIONS = 2 * (len(TWO_SIDED_KNOTS) + len(ONE_SIDED_KNOTS))
N_STD_FEATURES = 6
HALF_WAY_DISTANCES = (1, 8, 64)
"""The distances, in steps, at which three of the `std_features` have half their greatest square."""
CALENDAR_WEIGHT = 1e-9
"""The `column_weights` of the time's cycles. They are not masked, but even an empty row has them."""
LOCAL_AVERAGES = [LINEAR, LOCAL_MEAN, GROUP_MEAN]


class PanelSmoother(SerializableModule):
    """A varying-coefficient average of a row's own fill and of estimates from its group's other rows.

        fill = Σ_s B_s Σ_k weights[s, k] · estimate_k,        std = Σ_f std_weights[f] · F_f

    B is the `distance_basis` and F the `std_features`. The module stores no group's history: the estimates
    come from the table that is being filled.

    Args:
        weights: (N_BASIS_FUNCTIONS, 1 + estimates, n).
        std_weights: (N_STD_FEATURES + 1, n). The last scales the row's own std, where it has no neighbour.
        regressors: (m,), the columns of the regression that adjusts two of the estimates.
        slopes: (m + N_SEASONAL_TERMS, m), of that regression: on the other columns, and on the season.
        column_weights: (n,), each column's share in what a row tells. It is zero for the group and the
            time.
        step: the usual time between two visits.
        period: the length of a cycle, such as a day or a year, or zero for none.
        calibration: that of the smoothed fills.
        cycles: the lengths of those whose same phases give further estimates, such as a day and a week.
        zone: that of the clock which they follow.
    """

    weights: Tensor
    std_weights: Tensor
    regressors: Tensor
    slopes: Tensor
    column_weights: Tensor

    # A pickle of format 3 has neither.
    cycles: Sequence[float] = ()
    zone: str = ""

    _integer_tensors: ClassVar = {"regressors": torch.int64}

    def __init__(
        self,
        weights: Tensor,
        std_weights: Tensor,
        regressors: Tensor,
        slopes: Tensor,
        column_weights: Tensor,
        step: float,
        period: float,
        calibration: Calibration,
        cycles: Sequence[float] = (),
        zone: str = "",
    ) -> None:
        super().__init__()
        self._register_buffers(
            weights=weights,
            std_weights=std_weights,
            regressors=regressors,
            slopes=slopes,
            column_weights=column_weights,
        )
        self.step = step
        self.period = period
        self.calibration = calibration
        self.cycles = list(cycles)
        self.zone = zone

    @property
    def is_constant_in_group(self) -> Tensor:
        """A mask (n,) of the columns that were constant within each group."""
        return (self.weights[:, 1 + GROUP_MEAN] == 1).all(0)

    def features_of(
        self, rows: Transformed[Batch], panel: SortedPanel, variable: Tensor
    ) -> Transformed[Tensor]:
        """The panel features (rows, features, n) of all the rows of some groups."""
        cells = rows.values.numpy(force=True)
        known = (rows.known > 0).numpy(force=True)
        regressors = self.regressors.numpy(force=True)
        interpolators = PanelInterpolators.for_table(panel, known, variable.numpy(force=True))
        features = interpolators.features(
            cells, [Season.of(panel, cycle, self.zone) for cycle in self.cycles]
        )
        completed = np.where(known, cells, features[:, LINEAR])
        design = np.c_[completed[:, regressors], panel.seasonal_terms(self.period)]
        interpolators.adjust(features, regressors, design @ self.slopes.numpy(force=True))
        return torch.from_numpy(features).to(rows.values)

    def forward(
        self, batch: Batch, features: Tensor, fills: Transformed[Tensor], hidden_weight: Tensor | float = 0
    ) -> Transformed[Tensor]:
        """The rows' own fills (rows, n), smoothed. See `distance_basis` for `hidden_weight`."""
        estimates = torch.cat([fills[:, None], features[:, :DISTANCE]], 1)
        basis = distance_basis(batch, features, self.column_weights, hidden_weight)
        weights = torch.einsum("isn,skn->ikn", basis, self.weights)
        return torch.where(
            has_neighbour(features, self.column_weights), (weights * estimates).sum(1), fills
        )

    def std(self, features: Tensor, row_std: Transformed[Tensor]) -> Transformed[Tensor]:
        """The standard deviations (rows, n) of the smoothed fills, given those of the rows' own fills."""
        smoothed = (std_features(features, row_std) * self.std_weights[:-1]).sum(1)
        alone = row_std * self.std_weights[-1]
        return torch.where(has_neighbour(features, self.column_weights), smoothed, alone).clamp_min(1e-6)

    def local_range(self, features: Tensor, otherwise: Transformed[Tensor]) -> tuple[Tensor, Tensor]:
        """The least and the greatest (rows, n) of the estimates that are averages of known cells."""
        averages = torch.stack([features[:, k] for k in LOCAL_AVERAGES], 1)
        averages = torch.where(has_neighbour(features, self.column_weights)[:, None], averages, otherwise)
        return averages.amin(1), averages.amax(1)

    def extra_repr(self) -> str:
        return f"step={self.step:g}, period={self.period:g}, cycles={self.cycles}"

    def _check(self) -> None:
        (n,) = self.column_weights.shape
        regressors = self.regressors.tolist()
        check_consistent(self.weights.shape == (N_BASIS_FUNCTIONS, 1 + n_estimates(len(self.cycles)), n))
        check_consistent(all(cycle > 0 for cycle in self.cycles))
        check_consistent(self.std_weights.shape == (N_STD_FEATURES + 1, n))
        check_consistent(regressors == sorted(set(regressors) & set(range(n))))
        check_consistent(self.slopes.shape == (len(regressors) + N_SEASONAL_TERMS, len(regressors)))
        check_consistent(self.step > 0 and self.period >= 0 and self.calibration.rmse.shape == (n,))


def has_neighbour(features: Tensor, column_weights: Tensor) -> Tensor:
    """A mask of the cells (rows, n) that are known in another row of their group, and are no key."""
    return (features[:, N_OTHERS] > 0.5) & (column_weights > 0)


def mask_keys(batch: Batch, features: Tensor, column_weights: Tensor) -> Batch:
    """The rows without their group and time, if they have neighbours.

    By those keys, neurons and trees would recall the fit's adjacent rows. A held-out cell has such rows and
    an outage lacks them, so the fit would overrate a row's own fill.
    """
    return batch.hide(has_neighbour(features, column_weights).any(1, True) & (column_weights == 0))


def distance_basis(
    batch: Batch, features: Tensor, column_weights: Tensor, hidden_weight: Tensor | float = 0
) -> Tensor:
    """Basis functions (rows, N_BASIS_FUNCTIONS, n) that add up to one for each cell.

    They are hat functions of the log distance to the known visits. There is a set for two-sided cells and
    one for one-sided cells, once for rows with known cells and once for rows that are all missing.

    Args:
        hidden_weight: (n,), the column weight of the known cells that each column's fill was made without.
    """
    log_distance = features[:, DISTANCE, None].clamp_min(1e-3).log()
    is_one_sided = features[:, IS_ONE_SIDED, None]
    two_sided = _hat_functions(log_distance, TWO_SIDED_KNOTS) * (1 - is_one_sided)
    one_sided = _hat_functions(log_distance, ONE_SIDED_KNOTS) * is_one_sided
    hats = torch.cat([two_sided, one_sided], 1)
    missing_share = (1 - (batch.known @ column_weights)[:, None, None] + hidden_weight).clamp(0, 1)
    all_missing = missing_share**4
    return torch.cat([(1 - all_missing) * hats, all_missing * hats], 1)


def _hat_functions(log_distance: Tensor, knots: tuple[float, ...]) -> Tensor:
    """The linear B-splines (rows, knots, n) at log distances (rows, 1, n).

    They are flat beyond the ends.
    """
    # A tensor of the knots would have to be copied to the device, which makes the host wait.
    ramps = [
        ((log_distance - math.log(left)) / math.log(right / left)).clamp(0, 1)
        for left, right in pairwise(knots)
    ]
    return -torch.cat([torch.ones_like(log_distance), *ramps, 0 * log_distance], 1).diff(dim=1)


def std_features(features: Tensor, row_std: Tensor) -> Tensor:
    """The regressors (rows, N_STD_FEATURES, n) of a fill's error. None of them falls with the distance."""
    distance = features[:, DISTANCE]
    saturating = [(distance / (distance + half_way)).sqrt() for half_way in HALF_WAY_DISTANCES]
    return torch.stack(
        [torch.ones_like(row_std), *saturating, (1 + features[:, N_OTHERS]).rsqrt(), row_std], 1
    )
