"""The twins of `nn.paper.bases`. Each writes its functions' values at t."""

import numpy as np

from conveyor.kernels.compiling import step
from conveyor.kernels.elementary import clamp, expm1
from conveyor.kernels.simd import Lanes, absolute, floor, if_less, maximum, splat

NO_BASIS, CARLEMAN, POLYNOMIAL, SPLINE, HATS = range(5)


@step
def _carleman(t: Lanes, numbers: np.ndarray, values: Lanes) -> None:
    """`numbers` holds λ / 2, the nodes and the norms."""
    size, product = len(values), splat(values, 1)
    for k in range(size):
        # On a node the formula is 0/0. This nudge is below the rounding of any other u.
        u = (t - numbers[1 + k]) * numbers[0] + 1e-25
        growth = expm1(clamp(u + u, -40, 40))
        share = 1 / ((growth + 2) * u)
        product *= growth * share * u
        values[k] = share * (growth + 2) * numbers[1 + size + k]
    for k in range(size):
        values[k] *= product


@step
def _polynomial(t: Lanes, values: Lanes) -> None:
    inside, power = clamp(t, -1, 1), splat(values, 1)
    values[0] = power
    for degree in range(1, len(values)):
        values[degree] = power * (inside + (t - inside) * degree)
        power *= inside


@step
def _spline(t: Lanes, values: Lanes) -> None:
    inside, rate = clamp(t, -1, 1), (len(values) - 3) / 2
    for k in range(len(values)):
        offset = (inside + 1) * rate - (k - 1)
        outer, inner = maximum(2 - absolute(offset), 0), maximum(1 - absolute(offset), 0)
        slope = (2 * inner * inner - outer * outer * 0.5) * if_less(offset, 0, -rate, rate)
        values[k] = (outer * outer * outer - 4 * inner * inner * inner) * (1 / 6) + slope * (t - inside)


@step
def _hats(t: Lanes, values: Lanes) -> None:
    place = (t + 1) * ((len(values) - 1) / 2)
    left = clamp(floor(place), 0, len(values) - 2)
    for k in range(len(values)):
        rising = if_less(absolute(left + (1 - k)), 0.5, place - left, 0)
        values[k] = if_less(absolute(left - k), 0.5, left + 1 - place, rising)


@step
def evaluate(kind: int, t: Lanes, numbers: np.ndarray, values: Lanes) -> None:
    if kind == CARLEMAN:
        _carleman(t, numbers, values)
    elif kind == POLYNOMIAL:
        _polynomial(t, values)
    elif kind == SPLINE:
        _spline(t, values)
    else:
        _hats(t, values)
