"""How a unit's columns depart from their straight lines together, and with a daily or a yearly cycle."""

from typing import NamedTuple

import numpy as np

from conveyor.nn.panel.interpolation import WAVES, Interpolator, SortedPanel
from conveyor.nn.panel.smoother import DISTANCE, LINE, OTHERS, PanelInterpolators

# The calendar's cycles in the usual units of time. The first five are also tried as numbers of steps.
_PERIODS = (4, 7, 12, 24, 52, 1, 365.25)
# A cycle must explain so many times what noise would.
_TELLING = 3
_FEWEST_MOVES = 10


class ResidualRegression(NamedTuple):
    """
    Attributes:
        whole: (rows, m + WAVES), the linked columns with lines in their gaps, and the cycle's waves.
        departures: the same, less the lines between their neighbours, and zero where that is not known.
        usable: (rows, m), where it is known.
        variable: (m + WAVES,).
    """

    whole: np.ndarray
    departures: np.ndarray
    usable: np.ndarray
    variable: np.ndarray
    period: float

    @classmethod
    def of(
        cls,
        timeline: SortedPanel,
        surroundings: PanelInterpolators,
        cells: np.ndarray,
        known: np.ndarray,
        linked: np.ndarray,
        variable: np.ndarray,
    ) -> "ResidualRegression":
        panel_features = surroundings.panel_features(cells)[..., linked]
        line, others = panel_features[:, LINE], panel_features[:, OTHERS]
        cells, known = cells[:, linked], known[:, linked]
        usable, around = known & (others > 0), Interpolator(timeline, timeline.timed)
        departures = (cells - line) * usable
        # One jump would otherwise decide a slope.
        reach = 4 * np.sqrt(np.square(departures).sum(0) / usable.sum(0).clip(1))
        departures = departures.clip(-reach, reach)

        # Only between its very neighbours does a cell depart from its line as a wave does.
        between = (around.anchored & ~around.one_sided)[:, None]
        varying = departures * between * (panel_features[:, DISTANCE] == around.distance[:, None])
        varying = varying[:, varying.std(0) > 1e-6]

        def swings(period: float) -> np.ndarray:
            waves = timeline.waves(period)
            return (waves - around.guesses(waves)[LINE]) * between

        def strength(period: float) -> float:
            waves = swings(period)
            explained = np.square(waves @ np.linalg.lstsq(waves, varying, 1e-6)[0]).sum(0)
            return float((explained / np.square(varying).mean(0) / WAVES).sum()) / max(1, varying.shape[1])

        span = np.ptp(timeline.visit_time) * timeline.step
        periods = [*_PERIODS, *(own * timeline.step for own in _PERIODS[:5])]
        strengths = {own: strength(own) for own in periods if 3 * timeline.step < own < span / 2}
        # A departure from the line shows a cycle's overtones more clearly than the cycle itself.
        enough = max([_TELLING, *(0.5 * own for own in strengths.values())])
        period = max((own for own in strengths if strengths[own] >= enough), default=0)
        whole = np.c_[np.where(known, cells, line), timeline.waves(period)]
        return cls(
            whole, np.c_[departures, swings(period)], usable, np.r_[variable[linked], [-1] * WAVES], period
        )

    def slopes(self, rows: np.ndarray) -> np.ndarray:
        """(m + WAVES, m), by ridge regression over these rows of each variable on the others."""
        departures, count = self.departures[rows], self.usable.shape[1]
        sizes, slopes = np.sqrt(np.square(self.departures).mean(0)), np.zeros((count + WAVES, count))
        moving = (np.abs(self.departures) > 1e-6).sum(0) >= _FEWEST_MOVES
        for own in np.unique(self.variable[:count]):
            targets, others = np.flatnonzero(self.variable == own), (self.variable != own) & moving
            some = departures[self.usable[rows, targets[0]]]
            x = some[:, others] / sizes[others]
            solved = np.linalg.solve(
                x.T @ x + (2 + x.shape[1]) * np.eye(x.shape[1]), x.T @ some[:, targets]
            )
            slopes[np.ix_(others, targets)] = solved / sizes[others, None]
        return slopes
