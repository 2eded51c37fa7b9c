"""The kernel of `PanelSmoother`, which averages a row's own fills with estimates from its group's rows."""

import math

import numpy as np

from conveyor.kernels.coding import inverse_log_transform, log_transform
from conveyor.kernels.compiling import kernel

N_ATTRIBUTES = 3
DISTANCE, IS_ONE_SIDED, N_OTHERS = range(-N_ATTRIBUTES, 0)
"""The last of the panel features. All those before them are estimates of a cell."""


@kernel
def smooth(
    weights: np.ndarray,
    column_weights: np.ndarray,
    log_knots: np.ndarray,
    n_two_sided: int,
    log_parameters: np.ndarray,
    known: np.ndarray,
    features: np.ndarray,
    fills: np.ndarray,
) -> None:
    """Smooth the standardised `fills` (rows, n) of the gaps in place, on the transformed scale.

    Args:
        weights, column_weights: those of the module.
        log_knots: the logarithms of the `n_two_sided` knots for two-sided cells, and then of the others.
        log_parameters: (3, n), by column.
        known: (rows, n).
        features: (rows, features, n).
    """
    n_knots = len(log_knots)
    for i in range(len(fills)):
        known_weight = 0.0
        for j in range(fills.shape[1]):
            known_weight += known[i, j] * column_weights[j]
        missing_share = min(max(1 - known_weight, 0.0), 1.0)
        all_missing = missing_share * missing_share * missing_share * missing_share

        for j in range(fills.shape[1]):
            if known[i, j] > 0 or features[i, N_OTHERS, j] <= 0.5 or column_weights[j] <= 0:
                continue
            # Only the hat functions of the knots on either side of the distance are not zero.
            is_one_sided = features[i, IS_ONE_SIDED, j] > 0.5
            left = n_two_sided if is_one_sided else 0
            last = (n_knots if is_one_sided else n_two_sided) - 1
            log_distance = math.log(max(features[i, DISTANCE, j], 1e-3))
            while left + 1 < last and log_distance > log_knots[left + 1]:
                left += 1
            ramp = (log_distance - log_knots[left]) / (log_knots[left + 1] - log_knots[left])
            ramp = min(max(ramp, 0.0), 1.0)

            row_fill = log_transform(fills[i, j], log_parameters, j)
            smoothed = 0.0
            for knot in range(left, left + 2):
                hat = 1 - ramp if knot == left else ramp
                for k in range(weights.shape[1]):
                    weight = (1 - all_missing) * weights[knot, k, j]
                    weight += all_missing * weights[n_knots + knot, k, j]
                    smoothed += hat * weight * (row_fill if k == 0 else features[i, k - 1, j])
            fills[i, j] = inverse_log_transform(smoothed, log_parameters, j)
