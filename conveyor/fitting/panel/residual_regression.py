"""A regression of each detrended column of a panel on the others and on the season."""

from typing import NamedTuple

import numpy as np

from conveyor.kernels.panel import DISTANCE, N_OTHERS
from conveyor.model.panel.features import PanelInterpolators
from conveyor.model.panel.index import N_SEASONAL_TERMS, SortedPanel
from conveyor.model.panel.interpolation import LINEAR, Interpolator

# The calendar's cycles, in whatever unit the time has. The first five are also tried as numbers of steps.
_PERIODS = (4, 7, 12, 24, 52, 1, 365.25)
# A cycle must explain this many times what noise would, which is an F statistic.
_MIN_F_STATISTIC = 3
_MIN_NONZERO_RESIDUALS = 10


class ResidualRegression(NamedTuple):
    """The data of a ridge regression of each of m columns' residuals on the others' and on the season's.

    A residual is a cell less the linear interpolation between its neighbours.

    Attributes:
        design: (rows, m + N_SEASONAL_TERMS), the columns with their gaps interpolated, and the seasonal
            terms.
        residuals: those of `design`, and zero where one is not known.
        is_usable: (rows, m), where one is known.
        variable: (m + N_SEASONAL_TERMS,), with -1 for the seasonal terms.
        period: of the season, or zero for none.
    """

    design: np.ndarray
    residuals: np.ndarray
    is_usable: np.ndarray
    variable: np.ndarray
    period: float

    @classmethod
    def prepare(
        cls,
        panel: SortedPanel,
        interpolators: PanelInterpolators,
        cells: np.ndarray,
        known: np.ndarray,
        regressors: np.ndarray,
        variable: np.ndarray,
        is_seasonal: bool = True,
    ) -> "ResidualRegression":
        """Detrend the `regressors` among the columns of cells (rows, n), and find their period."""
        features = interpolators.features(cells)[..., regressors]
        cells = cells[:, regressors]
        known = known[:, regressors]
        is_usable = known & (features[:, N_OTHERS] > 0)
        residuals = (cells - features[:, LINEAR]) * is_usable
        # One jump would otherwise decide a slope.
        limit = 4 * np.sqrt(np.square(residuals).sum(0) / is_usable.sum(0).clip(1))
        residuals = residuals.clip(-limit, limit)

        season = _Season(panel)
        # A cell's residual is comparable with a seasonal term's only if both adjacent visits are known.
        is_comparable = season.is_two_sided & (
            features[:, DISTANCE] == season.interpolator.distance[:, None]
        )
        period = season.best_period(residuals * is_comparable) if is_seasonal else 0
        return cls(
            design=np.c_[np.where(known, cells, features[:, LINEAR]), panel.seasonal_terms(period)],
            residuals=np.c_[residuals, season.residuals(period)],
            is_usable=is_usable,
            variable=np.r_[variable[regressors], [-1] * N_SEASONAL_TERMS],
            period=period,
        )

    def slopes(self, rows: np.ndarray) -> np.ndarray:
        """The slopes (m + N_SEASONAL_TERMS, m) of each variable on all the others, over a mask of rows."""
        m = self.is_usable.shape[1]
        residuals = self.residuals[rows]
        scales = np.sqrt(np.square(self.residuals).mean(0))
        varies = (np.abs(self.residuals) > 1e-6).sum(0) >= _MIN_NONZERO_RESIDUALS
        slopes = np.zeros((m + N_SEASONAL_TERMS, m))
        for target_variable in np.unique(self.variable[:m]):
            targets = np.flatnonzero(self.variable == target_variable)
            inputs = (self.variable != target_variable) & varies
            usable = residuals[self.is_usable[rows, targets[0]]]
            x = usable[:, inputs] / scales[inputs]
            ridge = (2 + x.shape[1]) * np.eye(x.shape[1])
            solved = np.linalg.solve(x.T @ x + ridge, x.T @ usable[:, targets])
            slopes[np.ix_(inputs, targets)] = solved / scales[inputs, None]
        return slopes


class _Season:
    """The search for a panel's cycle, among the residuals of seasonal terms."""

    def __init__(self, panel: SortedPanel) -> None:
        self.panel = panel
        self.interpolator = Interpolator(panel, panel.has_time)
        self.is_two_sided = (self.interpolator.has_known_visit & ~self.interpolator.is_one_sided)[:, None]

    def residuals(self, period: float) -> np.ndarray:
        terms = self.panel.seasonal_terms(period)
        return (terms - self.interpolator.estimates(terms)[LINEAR]) * self.is_two_sided

    def best_period(self, residuals: np.ndarray) -> float:
        """The longest period that clearly explains the columns' residuals, or zero."""
        residuals = residuals[:, residuals.std(0) > 1e-6]
        step = self.panel.step
        span = np.ptp(self.panel.visit_time) * step
        periods = [*_PERIODS, *(n_steps * step for n_steps in _PERIODS[:5])]
        statistics = {p: self._f_statistic(p, residuals) for p in periods if 3 * step < p < span / 2}
        # Residuals show a cycle's harmonics more clearly than the cycle, so half the best is enough.
        required = max([_MIN_F_STATISTIC, *(0.5 * statistic for statistic in statistics.values())])
        return max((period for period, statistic in statistics.items() if statistic >= required), default=0)

    def _f_statistic(self, period: float, residuals: np.ndarray) -> float:
        """The variance that a seasonal term explains over that of a residual, on average."""
        terms = self.residuals(period)
        explained = np.square(terms @ np.linalg.lstsq(terms, residuals, 1e-6)[0]).sum(0)
        statistics = explained / np.square(residuals).mean(0) / N_SEASONAL_TERMS
        return float(statistics.sum()) / max(1, residuals.shape[1])
