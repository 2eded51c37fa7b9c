"""The stage that weighs a row's own fills against what its unit's other rows say."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.base.module import SerializableModule, check_consistent
from conveyor.nn.panel.interpolation import WAVES, Interpolator, SortedPanel
from conveyor.nn.statistics.calibration import Calibration

# What `Batch.panel_features` holds for each cell: the guesses of `Interpolator`, two of them shifted, and its attributes.
LINE, BENT, NEAREST, MEAN, SHIFTED_LINE, SHIFTED_NEAREST, DISTANCE, ONE_SIDED, OTHERS = range(9)
GUESSES = 6

_KNOTS = ((0.5, 1.5, 6.0, 30.0), (1.0, 6.0, 30.0))
"""The distances at which weights are kept: between two neighbours, and beyond the last."""
SITUATIONS, SIGNS = 2 * sum(map(len, _KNOTS)), 6


class PanelInterpolators(NamedTuple):
    """`Interpolator` for each variable of a table, and that variable's columns."""

    columns: Sequence[np.ndarray]
    arounds: Sequence[Interpolator]

    @classmethod
    def of(cls, timeline: SortedPanel, known: np.ndarray, variable: np.ndarray) -> "PanelInterpolators":
        columns = [np.flatnonzero(variable == own) for own in np.unique(variable)]
        return cls(columns, [Interpolator(timeline, known[:, own[0]]) for own in columns])

    def each(self) -> Iterator[tuple[np.ndarray, Interpolator]]:
        return zip(self.columns, self.arounds, strict=True)

    def panel_features(self, cells: np.ndarray) -> np.ndarray:
        """`Batch.panel_features` (rows, 9, n) for cells that are zero in their gaps, with nothing shifted yet."""
        panel_features = np.empty((9, *cells.shape))
        for own, around in self.each():
            panel_features[:4, :, own] = around.guesses(cells[:, own])
            panel_features[DISTANCE:, :, own] = np.stack(
                [around.distance, around.one_sided, around.others]
            )[..., None]
        panel_features[[SHIFTED_LINE, SHIFTED_NEAREST]] = panel_features[[LINE, NEAREST]]
        return panel_features.swapaxes(0, 1)

    def shift(self, panel_features: np.ndarray, regressors: np.ndarray, expected: np.ndarray) -> None:
        """Move two guesses by as much as `expected` (rows, linked) differs from its own neighbours'."""
        for own, around in self.each():
            if own[0] in regressors:
                cells = expected[:, regressors.searchsorted(own)]
                guesses = around.guesses(cells * around.known[:, None])
                for shifted, plain in ((SHIFTED_LINE, LINE), (SHIFTED_NEAREST, NEAREST)):
                    panel_features[:, shifted, own] = panel_features[:, plain, own] + cells - guesses[plain]


class PanelSmoother(SerializableModule):
    """A weighted mean of the row's own fill and of six guesses from its unit's other rows.

        fill = Σ_s situation_s · Σ_k weights[s, k] · guess_k,    deviation = Σ_f spreads[f] · sign_f

    The situations add up to one. They tell how far away the known neighbours are, whether they lie on both
    sides, and whether the row itself says anything. The part keeps no unit's history.

    Args:
        weights: (SITUATIONS, 1 + GUESSES, n).
        spreads: (SIGNS + 1, n). The last scales the row's own deviation, where there is no other row.
        linked, slopes: (m,) and (m + WAVES, m): how these columns move with each other and with the cycle.
        voices: (n,), each column's share in what a row says. It is zero for the unit and the time.
        step, period: the usual time between two visits, and the length of a cycle such as a day, or zero.
        calibration: on hidden cells with their neighbours.
    """

    weights: Tensor
    std_weights: Tensor
    regressors: Tensor
    slopes: Tensor
    column_weights: Tensor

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
    ) -> None:
        super().__init__()
        self.register_buffers(
            weights=weights,
            std_weights=std_weights,
            regressors=regressors,
            slopes=slopes,
            column_weights=column_weights,
        )
        self.step, self.period, self.calibration = step, period, calibration

    def check(self) -> None:
        (n,), regressors = self.column_weights.shape, self.regressors.tolist()
        check_consistent(
            self.weights.shape == (SITUATIONS, 1 + GUESSES, n) and self.std_weights.shape == (SIGNS + 1, n)
        )
        check_consistent(regressors == sorted(set(regressors) & set(range(n))))
        check_consistent(
            self.slopes.shape == (len(regressors) + WAVES, len(regressors)) and self.period >= 0
        )
        check_consistent(self.step > 0 and self.calibration.rmse.shape == (n,))

    @property
    def steady(self) -> Tensor:
        """The columns (n,) that were constant within each unit."""
        return (self.weights[:, 1 + MEAN] == 1).all(0)

    def features_of(self, rows: Batch, timeline: SortedPanel, variable: Tensor) -> Tensor:
        """`Batch.panel_features` for all the rows of some units, with their logarithms taken."""
        cells, known, regressors, slopes = (
            own.detach().cpu().numpy()
            for own in (rows.values, rows.known > 0, self.regressors, self.slopes)
        )
        surroundings = PanelInterpolators.of(timeline, known, variable.cpu().numpy())
        panel_features = surroundings.panel_features(cells)
        whole = np.c_[
            np.where(known, cells, panel_features[:, LINE])[:, regressors], timeline.waves(self.period)
        ]
        surroundings.shift(panel_features, regressors, whole @ slopes)
        return torch.from_numpy(panel_features).to(rows.values)

    def reach(self, panel_features: Tensor, otherwise: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest (rows, n) of the guesses that are means of known cells."""
        means = torch.where(
            has_neighbour(panel_features, self.column_weights)[:, None],
            panel_features[:, [LINE, NEAREST, MEAN]],
            otherwise,
        )
        return means.amin(1), means.amax(1)

    def forward(
        self, batch: Batch, panel_features: Tensor, fills: Tensor, excluded_weight: Tensor | float = 0
    ) -> Tensor:
        """The row's own fills (rows, n), moved towards the neighbours'."""
        guesses = torch.cat([fills[:, None], panel_features[:, :GUESSES]], 1)
        weights = torch.einsum(
            "isn,skn->ikn",
            distance_basis(batch, panel_features, self.column_weights, excluded_weight),
            self.weights,
        )
        return torch.where(
            has_neighbour(panel_features, self.column_weights), (weights * guesses).sum(1), fills
        )

    def deviations(self, panel_features: Tensor, own: Tensor) -> Tensor:
        """(rows, n), for rows whose own fills have these deviations."""
        together = (signs(panel_features, own) * self.std_weights[:-1]).sum(1)
        return torch.where(
            has_neighbour(panel_features, self.column_weights), together, own * self.std_weights[-1]
        ).clamp_min(1e-6)


def has_neighbour(panel_features: Tensor, column_weights: Tensor) -> Tensor:
    """The cells (rows, n) that have another row to go by."""
    return (panel_features[:, OTHERS] > 0.5) & (column_weights > 0)


def mask_keys(batch: Batch, panel_features: Tensor, column_weights: Tensor) -> Batch:
    """Rows without their unit and time, if they have neighbours.

    By those, curves and trees recall the fit's adjacent rows, which a hidden cell has and an outage lacks.
    """
    return batch.hide(has_neighbour(panel_features, column_weights).any(1, True) & (column_weights == 0))


def distance_basis(
    batch: Batch, panel_features: Tensor, column_weights: Tensor, excluded_weight: Tensor | float = 0
) -> Tensor:
    """(rows, SITUATIONS, n): hat functions of the distance's logarithm, for telling and for silent rows.

    Args:
        unheard: (n,), the known voices that each column's fill was made without.
    """
    distance, one_sided, hats = (
        panel_features[:, DISTANCE, None].clamp_min(1e-3).log(),
        panel_features[:, ONE_SIDED, None],
        [],
    )
    for knots, holds in zip(_KNOTS, (1 - one_sided, one_sided), strict=True):
        logs = distance.new_tensor(knots).log()[:, None]
        passed = ((distance - logs[:-1]) / logs.diff(dim=0)).clamp(0, 1)
        hats.append(-torch.cat([torch.ones_like(distance), passed, 0 * distance], 1).diff(dim=1) * holds)
    silent = (1 - (batch.known @ column_weights)[:, None, None] + excluded_weight).clamp(0, 1) ** 4
    return torch.cat([share * own for share in (1 - silent, silent) for own in hats], 1)


def signs(panel_features: Tensor, own: Tensor) -> Tensor:
    """(rows, SIGNS, n): what a fill's error grows with. None of them falls with the distance."""
    distance = panel_features[:, DISTANCE]
    growing = [(distance / (distance + reach)).sqrt() for reach in (1, 8, 64)]
    return torch.stack([torch.ones_like(own), *growing, (1 + panel_features[:, OTHERS]).rsqrt(), own], 1)
