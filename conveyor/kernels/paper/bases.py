"""The kernels of the bases in `nn.paper.bases`.

Each writes the values of all its basis functions at the position t to `values`, which is (size,) vectors.
The data lie between t = -1 and t = 1.
"""

import numpy as np

from conveyor.kernels.compiling import step
from conveyor.kernels.elementary import clamp, expm1
from conveyor.kernels.simd import Lanes, absolute, floor, if_less, maximum, splat

# The kinds of basis.
NO_BASIS = 0
CARLEMAN = 1
POLYNOMIAL = 2
SPLINE = 3
HATS = 4

# On a node, Carleman's formula is 0/0. This offset avoids that, and is below the rounding of any other u.
_NODE_OFFSET = 1e-25
_MAX_EXPONENT = 40  # Beyond it, tanh is ±1 to within rounding.


@step
def _carleman(t: Lanes, parameters: np.ndarray, values: Lanes) -> None:
    """Evaluate Carleman's cardinal functions.

        E_k(t) = c_k ∏_j tanh u_j / u_k,    u_k = λ (t - t_k) / 2,    tanh u = expm1(2u) / (expm1(2u) + 2)

    Args:
        parameters: λ / 2, then the nodes t_k, and then the norms c_k.
    """
    size = len(values)
    tanh_product = splat(values, 1)
    for k in range(size):
        u = (t - parameters[1 + k]) * parameters[0] + _NODE_OFFSET
        numerator = expm1(clamp(u + u, -_MAX_EXPONENT, _MAX_EXPONENT))
        denominator = numerator + 2
        reciprocal = 1 / (denominator * u)  # One division serves both tanh u and 1 / u.
        tanh_product *= numerator * reciprocal * u
        values[k] = reciprocal * denominator * parameters[1 + size + k]
    for k in range(size):
        values[k] *= tanh_product


@step
def _polynomial(t: Lanes, values: Lanes) -> None:
    """Evaluate the powers 1, t, t², ..., continued by their tangents outside [-1, 1]."""
    clamped = clamp(t, -1, 1)
    power = splat(values, 1)
    values[0] = power
    for degree in range(1, len(values)):
        values[degree] = power * (clamped + (t - clamped) * degree)
        power *= clamped


@step
def _spline(t: Lanes, values: Lanes) -> None:
    """Evaluate uniform cubic B-splines, continued by their tangents outside [-1, 1]."""
    clamped = clamp(t, -1, 1)
    knots_per_unit = (len(values) - 3) / 2
    for k in range(len(values)):
        offset = (clamped + 1) * knots_per_unit - (k - 1)
        outer = maximum(2 - absolute(offset), 0)
        inner = maximum(1 - absolute(offset), 0)
        distance_slope = if_less(offset, 0, -knots_per_unit, knots_per_unit)  # d|offset| / dt
        slope = (2 * inner * inner - outer * outer * 0.5) * distance_slope
        value = (outer * outer * outer - 4 * inner * inner * inner) * (1 / 6)
        values[k] = value + slope * (t - clamped)


@step
def _hats(t: Lanes, values: Lanes) -> None:
    """Evaluate the hat functions of linear interpolation between even nodes, extrapolating at the ends."""
    position = (t + 1) * ((len(values) - 1) / 2)
    left = clamp(floor(position), 0, len(values) - 2)
    for k in range(len(values)):
        # For whole numbers, a difference below 0.5 means equality: first k = left + 1, and then k = left.
        rising = if_less(absolute(left + (1 - k)), 0.5, position - left, 0)
        values[k] = if_less(absolute(left - k), 0.5, left + 1 - position, rising)


@step
def evaluate(kind: int, t: Lanes, parameters: np.ndarray, values: Lanes) -> None:
    """Evaluate the basis of this kind. Only Carleman's has `parameters`."""
    if kind == CARLEMAN:
        _carleman(t, parameters, values)
    elif kind == POLYNOMIAL:
        _polynomial(t, values)
    elif kind == SPLINE:
        _spline(t, values)
    else:
        _hats(t, values)
