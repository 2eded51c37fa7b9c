"""exp and log on lanes, as polynomials. Their error is a few units in the last place."""

import math

import numpy as np

from conveyor.kernels.compiling import step
from conveyor.kernels.simd import (
    Lanes,
    by_precision,
    exponent,
    mantissa,
    maximum,
    minimum,
    power_of_two,
    rint,
)

_LOG_2 = math.log(2)
_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(14)])


@step
def _reduced(x: Lanes) -> tuple[Lanes, Lanes]:
    """2ᵏ and eʳ - 1, for x = k log 2 + r with the least r."""
    k = rint(x * (1 / _LOG_2))
    r, degree = x - k * _LOG_2, by_precision(x, 6, 13)
    series = r * _INVERSE_FACTORIALS[degree]
    for power in range(degree - 1, 0, -1):
        series = (series + _INVERSE_FACTORIALS[power]) * r
    return power_of_two(k), series


@step
def exp(x: Lanes) -> Lanes:
    """For x between -80 and 80."""
    scale, series = _reduced(x)
    return scale * series + scale


@step
def expm1(x: Lanes) -> Lanes:
    scale, series = _reduced(x)
    return scale * series + (scale - 1)


@step
def log(x: Lanes) -> Lanes:
    """For positive x, by log m = 2 artanh((m - 1) / (m + 1))."""
    m = mantissa(x)
    s, terms = (m - 1) / (m + 1), by_precision(x, 4, 10)
    square = s * s
    series = square * (2 / (2 * terms - 1))
    for k in range(terms - 2, 0, -1):
        series = (series + 2 / (2 * k + 1)) * square
    return exponent(x) * _LOG_2 + s * (series + 2)


@step
def clamp(x: Lanes, least: Lanes, most: Lanes) -> Lanes:
    return minimum(maximum(x, least), most)
