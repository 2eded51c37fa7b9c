"""Parsing and formatting the numbers of a column, with exactly the results of Python's `float` and `repr`.

These kernels handle the common cases, and mark the others for the caller to handle in Python. Four
arguments describe a column's format:

    decimal_mark: the byte of the decimal mark.
    thousands_mark: the byte between groups of three digits, or -1 if there is none.
    prefix, suffix: the bytes before and after the digits, such as a currency sign or a unit.
"""

from fractions import Fraction

import numpy as np

from conveyor.kernels.compiling import step, text_kernel
from conveyor.kernels.text.records import starts_with

_ZERO = ord("0")
_NINE = ord("9")
_MINUS = ord("-")
_PLUS = ord("+")
_SPACE = ord(" ")
_LOWER_E = ord("e")
_LOWER_CASE_BIT = 32

_MAX_POWER = 60
_MAX_EXACT_POWER = 22  # 10²² is the largest power of ten that a float64 holds exactly.
_EXACT_INTEGER_LIMIT = 2**53
_MAX_SIGNIFICANT_DIGITS = 18  # More could overflow an int64.
_MAX_EXPONENT_BYTES = 5  # Including the "e" and the sign.
_DEKKER_SPLITTER = 2.0**27 + 1
_RELATIVE_ERROR_BOUND = 1e-29  # Of a product in double-double arithmetic.

_MIN_FORMATTED_MAGNITUDE = 1e-9
_FORMATTED_DIGITS_LIMIT = 1e15  # Decimals of up to 15 digits survive a round trip through float64.


def _double_double(exact: Fraction) -> tuple[float, float]:
    """Return the nearest float to a number, and the nearest float to what remains."""
    high = float(exact)
    return high, float(exact - Fraction(high))


_POWERS_OF_TEN = np.array([_double_double(Fraction(10) ** k) for k in range(-_MAX_POWER, _MAX_POWER + 1)])
"""Row `_MAX_POWER + k` holds 10ᵏ as the sum of two floats."""


@step
def _dekker_split(x: float) -> tuple[float, float]:
    """Split x into two floats with half as many significant bits, so that their products are exact."""
    scaled = x * _DEKKER_SPLITTER
    high = scaled - (scaled - x)
    return high, x - high


@step
def _decimal_to_float(digits: int, power: int) -> float:
    """Return digits · 10^power correctly rounded, or NaN if double-double arithmetic cannot ensure that."""
    if abs(power) > _MAX_POWER:
        return np.nan
    a = float(digits)
    if digits < _EXACT_INTEGER_LIMIT and abs(power) <= _MAX_EXACT_POWER:
        # Both operands are exact, so the one operation rounds correctly (Clinger's fast path).
        if power >= 0:
            return a * _POWERS_OF_TEN[_MAX_POWER + power, 0]
        return a / _POWERS_OF_TEN[_MAX_POWER - power, 0]

    a_remainder = float(digits - int(a))
    b = _POWERS_OF_TEN[_MAX_POWER + power, 0]
    b_remainder = _POWERS_OF_TEN[_MAX_POWER + power, 1]
    a_high, a_low = _dekker_split(a)
    b_high, b_low = _dekker_split(b)
    product = a * b
    rounding_error = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
    correction = rounding_error + (a * b_remainder + a_remainder * b)

    error_bound = product * _RELATIVE_ERROR_BOUND
    if product + (correction - error_bound) == product + (correction + error_bound):
        return product + correction
    return np.nan


@step
def _parse_significand(
    data: np.ndarray, position: int, stop: int, decimal_mark: int, thousands_mark: int
) -> tuple[bool, int, int, int]:
    """Parse digits with their decimal and thousands marks, as the number digits · 10^power.

    Returns:
        Whether they are valid, `digits`, `power`, and the position of the first byte after them.
    """
    digits = 0
    power = 0
    n_digits = 0
    n_significant = 0
    group_length = 0  # The digits before the decimal mark since the last thousands mark.
    has_groups = False
    in_fraction = False
    while position < stop:
        byte = int(np.int64(data[position]))
        if _ZERO <= byte <= _NINE:
            digits = 10 * digits + byte - _ZERO
            n_digits += 1
            group_length += not in_fraction
            power -= in_fraction
            n_significant += n_significant > 0 or byte > _ZERO
        elif byte == decimal_mark and not in_fraction:
            in_fraction = True
        elif byte == thousands_mark and not in_fraction:
            starts_with_nonzero = 0 < n_significant == n_digits
            is_valid_group = group_length == 3 or (group_length < 3 and not has_groups)
            if not (starts_with_nonzero and is_valid_group):
                break
            has_groups = True
            group_length = 0
        else:
            break
        position += 1
    ends_in_bad_group = has_groups and group_length != 3
    is_valid = n_digits > 0 and n_significant <= _MAX_SIGNIFICANT_DIGITS and not ends_in_bad_group
    return is_valid, digits, power, position


@step
def _parse_exponent(data: np.ndarray, position: int, stop: int) -> tuple[int, int]:
    """Parse an exponent whose "e" is at `position`. Return its value and the position after it."""
    position += 1
    is_negative = data[position] == _MINUS
    if position + 1 < stop and (is_negative or data[position] == _PLUS):
        position += 1
    exponent = 0
    while position < stop and _ZERO <= data[position] <= _NINE:
        exponent = 10 * exponent + int(np.int64(data[position])) - _ZERO
        position += 1
    if is_negative:
        exponent = -exponent
    return exponent, position


@step
def _parse_number(
    data: np.ndarray, position: int, stop: int, decimal_mark: int, thousands_mark: int, prefix: np.ndarray
) -> float:
    """Parse `data[position:stop]` as [sign] [prefix] significand [exponent], or return NaN."""
    sign = -1.0 if position < stop and data[position] == _MINUS else 1.0
    position += position < stop and (data[position] == _MINUS or data[position] == _PLUS)
    if starts_with(data, position, stop, prefix):
        position += len(prefix)

    is_valid, digits, power, position = _parse_significand(
        data, position, stop, decimal_mark, thousands_mark
    )
    if not is_valid:
        return np.nan
    if 1 < stop - position <= _MAX_EXPONENT_BYTES and (data[position] | _LOWER_CASE_BIT) == _LOWER_E:
        exponent, position = _parse_exponent(data, position, stop)
        power += exponent
    if position != stop:
        return np.nan
    return sign * _decimal_to_float(digits, power)


@text_kernel
def read(
    data: np.ndarray,
    offsets: np.ndarray,
    picks: np.ndarray,
    decimal_mark: int,
    thousands_mark: int,
    prefix: np.ndarray,
    suffix: np.ndarray,
    values: np.ndarray,
) -> None:
    """Parse each row's cell into `values` (rows,). A cell that this kernel cannot parse gets NaN."""
    for row in range(len(picks)):
        start = offsets[picks[row]]
        stop = offsets[picks[row] + 1]
        while start < stop and data[stop - 1] == _SPACE:
            stop -= 1
        if stop - start > len(suffix) and starts_with(data, stop - len(suffix), stop, suffix):
            stop -= len(suffix)
        values[row] = _parse_number(data, start, stop, decimal_mark, thousands_mark, prefix)


@step
def _shortest_decimal(magnitude: float) -> tuple[int, int]:
    """Find the fewest decimals for which digits / 10^decimals gives back `magnitude` exactly.

    Returns:
        `digits` and `decimals`. `digits` is -1 if the magnitude is tiny, or needs more than 15 digits.
    """
    if magnitude > _MIN_FORMATTED_MAGNITUDE or magnitude == 0:
        for decimals in range(_MAX_EXACT_POWER + 1):
            scale = _POWERS_OF_TEN[_MAX_POWER + decimals, 0]
            digits = np.rint(magnitude * scale)
            if not digits < _FORMATTED_DIGITS_LIMIT:
                break
            if digits / scale == magnitude:
                return int(digits), decimals
    return -1, 0


@step
def _append_bytes(text: np.ndarray, data: np.ndarray, written: int) -> int:
    """Copy `text` to `data[written:]`, and return the new number of bytes written."""
    for byte in text:
        data[written] = byte
        written += 1
    return written


@step
def _append_digits(
    digits: int,
    decimals: int,
    min_decimals: int,
    decimal_mark: int,
    thousands_mark: int,
    data: np.ndarray,
    written: int,
) -> int:
    """Write digits / 10^decimals to `data[written:]`, and return the new number of bytes written."""
    # The text is written from its last digit to its first, and then reversed.
    start = written
    for _ in range(min_decimals - decimals):
        data[written] = _ZERO
        written += 1
    n_digits = 0
    while digits != 0 or n_digits <= decimals:
        if n_digits == decimals and max(min_decimals, decimals) > 0:
            data[written] = decimal_mark
            written += 1
        elif thousands_mark >= 0 and n_digits > decimals and (n_digits - decimals) % 3 == 0:
            data[written] = thousands_mark
            written += 1
        data[written] = _ZERO + digits % 10
        written += 1
        digits //= 10
        n_digits += 1
    for k in range((written - start) // 2):
        data[start + k], data[written - 1 - k] = data[written - 1 - k], data[start + k]
    return written


@text_kernel
def write(
    values: np.ndarray,
    min_decimals: int,
    decimal_mark: int,
    thousands_mark: int,
    prefix: np.ndarray,
    suffix: np.ndarray,
    data: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Format each value with the fewest decimals that read back exactly, but at least `min_decimals`.

    The cell of a value that is tiny, is not finite, or needs more than 15 digits is left empty.

    Args:
        data: receives the cells' bytes.
        offsets: (rows + 1,), begins with 0 and receives the end of each cell.
    """
    written = 0
    for row in range(len(values)):
        digits, decimals = _shortest_decimal(abs(values[row]))
        if digits >= 0:
            # To avoid a branch, the minus is always written, and is overwritten if it is not needed.
            data[written] = _MINUS
            written += values[row] < 0
            written = _append_bytes(prefix, data, written)
            written = _append_digits(
                digits, decimals, min_decimals, decimal_mark, thousands_mark, data, written
            )
            written = _append_bytes(suffix, data, written)
        offsets[row + 1] = written
