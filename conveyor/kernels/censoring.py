"""The kernel of `Truncation.mean`: the means of truncated normal distributions, by the midpoint rule."""

import math

import numpy as np

from conveyor.kernels.coding import inverse_log_transform, log_transform
from conveyor.kernels.compiling import kernel

N_BINS = 32
REACH_IN_STD = 4.0
"""The bins reach this far from the mode. The mass beyond is under 0.01%."""


@kernel
def truncated_means(
    log_parameters: np.ndarray,
    censored: np.ndarray,
    intervals: np.ndarray,
    locations: np.ndarray,
    stds: np.ndarray,
    means: np.ndarray,
) -> None:
    """Write the standardised mean of each censored cell. The other cells of `means` stay as they are.

    Args:
        log_parameters: (3, n), by column. A distribution is normal after the log transform.
        censored: (rows, n), a mask.
        intervals: (rows, 2, n), standardised and finite.
        locations: (rows, n), the standardised centres before the truncation.
        stds: (rows, n), on the transformed scale.
    """
    for i in range(len(means)):
        for j in range(means.shape[1]):
            if not censored[i, j]:
                continue
            location = log_transform(locations[i, j], log_parameters, j)
            low = log_transform(intervals[i, 0, j], log_parameters, j)
            high = log_transform(intervals[i, 1, j], log_parameters, j)
            std = stds[i, j]
            mode = min(max(location, low), high)
            reach = REACH_IN_STD * std / (1 + abs(mode - location) / std / 2)
            start = max(mode - reach, low)
            bin_width = (min(mode + reach, high) - start) / N_BINS

            weight_sum = 0.0
            weighted_sum = 0.0
            for k in range(N_BINS):
                z = start + bin_width * (k + 0.5)
                # This is the density over that at the mode, which cannot vanish far out in a tail.
                weight = math.exp((mode - z) * (mode + z - 2 * location) / (2 * std * std))
                weight_sum += weight
                weighted_sum += weight * inverse_log_transform(z, log_parameters, j)
            means[i, j] = weighted_sum / weight_sum
