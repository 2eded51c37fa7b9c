"""The plain numbers of a column, read and written exactly as Python would. The others are left to it."""

from fractions import Fraction

import numpy as np

from conveyor.kernels.compiling import kernel, step
from conveyor.kernels.text.records import has

_ZERO, _MINUS, _PLUS, _SPACE = b"0-+ "
_WIDEST_POWER, _EXACT_POWER = 60, 22
_MOST_DIGITS = 18
_POWERS = np.array(
    [
        (float(own), float(own - Fraction(float(own))))
        for own in (Fraction(10) ** k for k in range(-_WIDEST_POWER, _WIDEST_POWER + 1))
    ]
)
"""Each power of ten as the sum of two floats."""


@step
def _halves(x: float) -> tuple[float, float]:
    """Dekker's, whose products are exact."""
    high = x * 134217729.0 - (x * 134217729.0 - x)
    return high, x - high


@step
def _scaled(digits: int, power: int) -> float:
    """digits · 10^power, correctly rounded, or NaN where 100 bits cannot tell."""
    if abs(power) > _WIDEST_POWER:
        return np.nan
    a = float(digits)
    if digits < 2**53 and abs(power) <= _EXACT_POWER:
        return (
            a * _POWERS[_WIDEST_POWER + power, 0] if power >= 0 else a / _POWERS[_WIDEST_POWER - power, 0]
        )
    b, b_rest = _POWERS[_WIDEST_POWER + power, 0], _POWERS[_WIDEST_POWER + power, 1]
    (a1, a2), (b1, b2), product = _halves(a), _halves(b), a * b
    rest = (a1 * b1 - product + a1 * b2 + a2 * b1 + a2 * b2) + (a * b_rest + float(digits - int(a)) * b)
    doubt = product * 1e-29
    return product + rest if product + (rest - doubt) == product + (rest + doubt) else np.nan


@step
def _number(data: np.ndarray, at: int, stop: int, decimal: int, group: int, prefix: np.ndarray) -> float:
    sign = -1.0 if at < stop and data[at] == _MINUS else 1.0
    at += at < stop and (data[at] == _MINUS or data[at] == _PLUS)
    at += len(prefix) * has(data, at, stop, prefix)
    digits, count, significant, power, run, grouped, pointed = 0, 0, 0, 0, 0, False, False
    while at < stop:
        byte = data[at] + 0
        if _ZERO <= byte <= _ZERO + 9:
            digits, count, run, power = (
                10 * digits + byte - _ZERO,
                count + 1,
                run + (not pointed),
                power - pointed,
            )
            significant += significant > 0 or byte > _ZERO
        elif byte == decimal and not pointed:
            pointed = True
        elif (
            byte == group
            and not pointed
            and 0 < significant == count
            and (run == 3 or (run < 3 and not grouped))
        ):
            grouped, run = True, 0
        else:
            break
        at += 1
    if count == 0 or significant > _MOST_DIGITS or (grouped and run != 3):
        return np.nan
    if at + 1 < stop and data[at] | 32 == ord("e") and stop - at < 6:
        exponent, negative = 0, data[at + 1] == _MINUS
        at += 1 + (at + 2 < stop and (negative or data[at + 1] == _PLUS))
        while at < stop and _ZERO <= data[at] <= _ZERO + 9:
            exponent, at = 10 * exponent + data[at] + 0 - _ZERO, at + 1
        power += -exponent if negative else exponent
    return sign * _scaled(digits, power) if at == stop else np.nan


@kernel
def read(
    data: np.ndarray,
    offsets: np.ndarray,
    picks: np.ndarray,
    decimal: int,
    group: int,
    prefix: np.ndarray,
    suffix: np.ndarray,
    values: np.ndarray,
) -> None:
    """`group` is -1 for none. A cell that is not plain gets NaN."""
    for row in range(len(picks)):
        start, stop = offsets[picks[row]], offsets[picks[row] + 1]
        while start < stop and data[stop - 1] == _SPACE:
            stop -= 1
        stop -= len(suffix) * (stop - start > len(suffix) and has(data, stop - len(suffix), stop, suffix))
        values[row] = _number(data, start, stop, decimal, group, prefix)


@kernel
def write(
    values: np.ndarray,
    places: int,
    decimal: int,
    group: int,
    prefix: np.ndarray,
    suffix: np.ndarray,
    data: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """With the fewest decimals that give the value back, or `places`. One of over 15 digits stays empty."""
    at = 0
    for row in range(len(values)):
        size, decimals, digits = abs(values[row]), 0, -1
        while decimals <= _EXACT_POWER and (size > 1e-9 or size == 0):
            power = _POWERS[_WIDEST_POWER + decimals, 0]
            whole = np.rint(size * power)
            if not whole < 1e15:
                break
            if whole / power == size:
                digits = int(whole)
                break
            decimals += 1
        if digits >= 0:
            data[at], at = _MINUS, at + (values[row] < 0)
            for byte in prefix:
                data[at], at = byte, at + 1
            start, count = at, 0
            # Backwards, and then turned round.
            for _ in range(places - decimals):
                data[at], at = _ZERO, at + 1
            while digits or count <= decimals:
                if count == decimals and max(places, decimals) > 0:
                    data[at], at = decimal, at + 1
                elif group >= 0 and count > decimals and (count - decimals) % 3 == 0:
                    data[at], at = group, at + 1
                data[at], at, digits, count = _ZERO + digits % 10, at + 1, digits // 10, count + 1
            for k in range((at - start) // 2):
                data[start + k], data[at - 1 - k] = data[at - 1 - k], data[start + k]
            for byte in suffix:
                data[at], at = byte, at + 1
        offsets[row + 1] = at
