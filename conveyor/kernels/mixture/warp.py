"""The kernels of `WarpConverters`, a monotone map between z and x in each column.

    x = pivot + width · sinh(shift + gain · z)

The sinh is left out unless `curved`. The array `warp` is (6, n and padding), with the rows named below.
"""

import math

import numpy as np

from conveyor.kernels.compiling import step
from conveyor.kernels.elementary import clamp, exp, log
from conveyor.kernels.mixture.workspace import Workspace
from conveyor.kernels.simd import Lanes, absolute, as_lanes, if_less, minimum, splat, sqrt

_PIVOT = 0
_WIDTH = 1
_SHIFT = 2
_GAIN = 3
_LOWER = 4
_UPPER = 5

_MAX_SINH_ARGUMENT = 30


@step
def warp_tile(
    warp: np.ndarray,
    curved: bool,
    work: Workspace,
    values: np.ndarray,
    known: np.ndarray,
    first_position: int,
    n_quads: int,
) -> None:
    """Map the rows from `work.order[first_position]` on from x to z, and write them to `work.z`.

    Here the lanes hold columns. An incomplete last quad repeats the last row.
    """
    z = work.z
    z_vectors = as_lanes(work.z)
    parameters = as_lanes(warp)
    n = values.shape[1]
    for slot in range(4 * n_quads):
        row = work.order[min(first_position + slot, len(work.order) - 1)]
        z_vectors[slot, z_vectors.shape[1] - 1] = splat(z_vectors, 0)  # Clears the padding.
        for j in range(n):
            z[slot, j] = values[row, j]
        for v in range(z_vectors.shape[1]):
            scaled = (z_vectors[slot, v] - parameters[_PIVOT, v]) / parameters[_WIDTH, v]
            if curved:
                abs_asinh = log(absolute(scaled) + sqrt(scaled * scaled + 1))
                scaled = if_less(scaled, 0, 0 - abs_asinh, abs_asinh)
            z_vectors[slot, v] = (scaled - parameters[_SHIFT, v]) / parameters[_GAIN, v]
        for j in range(n):
            z[slot, j] *= known[row, j]


@step
def expected_x(warp: np.ndarray, curved: bool, j: int, mean: Lanes, variance: Lanes) -> Lanes:
    """Return the expected x in column j when z is normal, by E sinh(N(μ, σ²)) = sinh(μ) exp(σ²/2)."""
    gain = warp[_GAIN, j]
    mu = mean * gain + warp[_SHIFT, j]
    if not curved:
        return mu * warp[_WIDTH, j] + warp[_PIVOT, j]
    exp_mu = exp(clamp(mu, -_MAX_SINH_ARGUMENT, _MAX_SINH_ARGUMENT))
    # Without the cap, one component with a large variance would dominate the mean.
    half_variance = minimum(variance * gain * gain * 0.5, 1)
    width = exp(half_variance) * warp[_WIDTH, j]
    x = (exp_mu - 1 / exp_mu) * width * 0.5 + warp[_PIVOT, j]
    return clamp(x, warp[_LOWER, j], warp[_UPPER, j])


@step
def warp_derivative(warp: np.ndarray, curved: bool, j: int, x: float) -> float:
    """Return dx/dz in column j, at the scalar x."""
    sinh = (x - warp[_PIVOT, j]) / warp[_WIDTH, j] * curved  # Zero if the warp is linear.
    return warp[_WIDTH, j] * warp[_GAIN, j] * math.sqrt(1.0 + sinh * sinh)
