"""The panel features: some numbers for each cell, which sum up its group's other rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from conveyor.kernels.panel import DISTANCE, N_ATTRIBUTES
from conveyor.model.panel.index import SortedPanel
from conveyor.model.panel.interpolation import LINEAR, LOCAL_MEAN, Interpolator
from conveyor.model.panel.seasons import N_SEASONAL_ESTIMATES, Season, seasonal_estimates

# The first four features are `Interpolator.estimates`. Two of these follow again, adjusted by a regression
# on the row's other columns and on the season. Then come the `seasonal_estimates`, if there are cycles,
# and last three attributes of the `Interpolator`.
ADJUSTED_LINEAR, ADJUSTED_LOCAL_MEAN = 4, 5

ADJUSTED_FROM = {ADJUSTED_LINEAR: LINEAR, ADJUSTED_LOCAL_MEAN: LOCAL_MEAN}


def n_estimates(n_cycles: int) -> int:
    return ADJUSTED_LOCAL_MEAN + 1 + n_cycles * N_SEASONAL_ESTIMATES


class PanelInterpolators(NamedTuple):
    """An `Interpolator` for each variable of a table, and that variable's columns."""

    columns: Sequence[np.ndarray]
    interpolators: Sequence[Interpolator]

    @classmethod
    def for_table(cls, panel: SortedPanel, known: np.ndarray, variable: np.ndarray) -> "PanelInterpolators":
        """The interpolators for a mask of known cells (rows, n) and the columns' variables (n,)."""
        columns = [np.flatnonzero(variable == first) for first in np.unique(variable)]
        return cls(columns, [Interpolator(panel, known[:, indices[0]]) for indices in columns])

    def _by_variable(self) -> Iterator[tuple[np.ndarray, Interpolator]]:
        return zip(self.columns, self.interpolators, strict=True)

    def features(self, cells: np.ndarray, seasons: Sequence[Season] = ()) -> np.ndarray:
        """The features (rows, features, n) of cells that are zero in their gaps, not yet adjusted."""
        features = np.empty((n_estimates(len(seasons)) + N_ATTRIBUTES, *cells.shape))
        for columns, interpolator in self._by_variable():
            features[:ADJUSTED_LINEAR, :, columns] = interpolator.estimates(cells[:, columns])
            if seasons:
                seasonal = seasonal_estimates(seasons, interpolator, cells[:, columns])
                features[n_estimates(0) : DISTANCE, :, columns] = seasonal
            attributes = np.stack([interpolator.distance, interpolator.is_one_sided, interpolator.n_others])
            features[DISTANCE:, :, columns] = attributes[..., None]
        for adjusted, source in ADJUSTED_FROM.items():
            features[adjusted] = features[source]
        return features.swapaxes(0, 1)

    def adjust(self, features: np.ndarray, regressors: np.ndarray, predicted: np.ndarray) -> None:
        """Set the adjusted estimates in place. Each moves as `predicted` does from its interpolation.

        Args:
            regressors: (m,), the columns that the regression predicts.
            predicted: (rows, m), the regression's values.
        """
        for columns, interpolator in self._by_variable():
            if columns[0] in regressors:
                values = predicted[:, regressors.searchsorted(columns)]
                estimates = interpolator.estimates(values * interpolator.known[:, None])
                for adjusted, source in ADJUSTED_FROM.items():
                    features[:, adjusted, columns] = (
                        features[:, source, columns] + values - estimates[source]
                    )
