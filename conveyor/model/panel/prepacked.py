"""The panel smoother on arrays, for the whole model's kernel. Each method matches one in `smoother.py`."""

import numpy as np
import torch

from conveyor.core.module import check_consistent
from conveyor.kernels import panel
from conveyor.kernels.panel import N_ATTRIBUTES
from conveyor.model.panel.smoother import (
    HALF_WAY_DISTANCES,
    LOCAL_AVERAGES,
    ONE_SIDED_KNOTS,
    TWO_SIDED_KNOTS,
    PanelSmoother,
)
from conveyor.runtime.prepack_cache import to_array

_LOG_KNOTS = np.log([*TWO_SIDED_KNOTS, *ONE_SIDED_KNOTS])


class PrepackedSmoother:
    """A `PanelSmoother` for arrays of this dtype."""

    def __init__(self, smoother: PanelSmoother, dtype: torch.dtype) -> None:
        self.weights = to_array(smoother.weights.to(dtype))
        self.std_weights = to_array(smoother.std_weights.to(dtype))
        self.column_weights = to_array(smoother.column_weights.to(dtype))

    def has_neighbour(self, features: np.ndarray) -> np.ndarray:
        return np.asarray((features[:, panel.N_OTHERS] > 0.5) & (self.column_weights > 0))

    def mask_keys(
        self, values: np.ndarray, known: np.ndarray, features: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        is_kept = ~self.has_neighbour(features).any(1, keepdims=True) | (self.column_weights != 0)
        return values * is_kept, known * is_kept

    def smooth(
        self, known: np.ndarray, features: np.ndarray, fills: np.ndarray, log_parameters: np.ndarray
    ) -> None:
        """Smooth standardised fills in place, on the scale that `log_parameters` (3, n) give."""
        _, n_weights, n = self.weights.shape
        check_consistent(features.shape == (len(fills), n_weights - 1 + N_ATTRIBUTES, n))
        n_two_sided = len(TWO_SIDED_KNOTS)
        panel.smooth(
            self.weights,
            self.column_weights,
            _LOG_KNOTS,
            n_two_sided,
            log_parameters,
            known,
            features,
            fills,
        )

    def std(self, features: np.ndarray, row_std: np.ndarray) -> np.ndarray:
        distance = features[:, panel.DISTANCE]
        saturating = [np.sqrt(distance / (distance + half_way)) for half_way in HALF_WAY_DISTANCES]
        terms = [1, *saturating, 1 / np.sqrt(1 + features[:, panel.N_OTHERS]), row_std]
        smoothed = sum(term * weights for term, weights in zip(terms, self.std_weights[:-1], strict=True))
        std = np.where(self.has_neighbour(features), smoothed, row_std * self.std_weights[-1])
        return np.asarray(np.maximum(std, 1e-6))

    def local_range(self, features: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """The least and the greatest of the local averages, (rows, 2, n)."""
        averages = np.where(self.has_neighbour(features)[:, None], features[:, LOCAL_AVERAGES], otherwise)
        return np.stack([averages.min(1), averages.max(1)], 1)
