"""Elementary functions of SIMD vectors.

`exp`, `expm1` and `log` use range reduction and a truncated series. Their error is a few units in the last
place.
"""

import math

import numpy as np

from conveyor.kernels.compiling import step
from conveyor.kernels.float_bits import exponent, mantissa, power_of_two
from conveyor.kernels.simd import Lanes, by_precision, maximum, minimum, rint

_LOG_2 = math.log(2)

_EXP_DEGREE_FLOAT32 = 6
_EXP_DEGREE_FLOAT64 = 13
_LOG_TERMS_FLOAT32 = 4
_LOG_TERMS_FLOAT64 = 10

_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(_EXP_DEGREE_FLOAT64 + 1)])


@step
def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return 2ᵏ and eʳ - 1, where x = k log 2 + r and k is the integer that makes |r| smallest."""
    k = rint(x * (1 / _LOG_2))
    r = x - k * _LOG_2
    degree = by_precision(x, _EXP_DEGREE_FLOAT32, _EXP_DEGREE_FLOAT64)
    series = r * _INVERSE_FACTORIALS[degree]
    for power in range(degree - 1, 0, -1):
        series = (series + _INVERSE_FACTORIALS[power]) * r
    return power_of_two(k), series


@step
def exp(x: Lanes) -> Lanes:
    """Return eˣ, for x between -80 and 80."""
    scale, series = _exp_parts(x)
    return scale * series + scale


@step
def expm1(x: Lanes) -> Lanes:
    """Return eˣ - 1 without cancellation near zero, for x between -80 and 80."""
    scale, series = _exp_parts(x)
    return scale * series + (scale - 1)


@step
def log(x: Lanes) -> Lanes:
    """Return the natural logarithm of a positive x.

    With x = m 2ᵏ and s = (m - 1) / (m + 1):

        log x = k log 2 + 2 artanh s = k log 2 + 2 (s + s³/3 + s⁵/5 + ...)
    """
    m = mantissa(x)
    s = (m - 1) / (m + 1)
    n_terms = by_precision(x, _LOG_TERMS_FLOAT32, _LOG_TERMS_FLOAT64)
    square = s * s
    series = square * (2 / (2 * n_terms - 1))
    for term in range(n_terms - 2, 0, -1):
        series = (series + 2 / (2 * term + 1)) * square
    return exponent(x) * _LOG_2 + s * (series + 2)


@step
def clamp(x: Lanes, lower: Lanes, upper: Lanes) -> Lanes:
    return minimum(maximum(x, lower), upper)
