"""Why a number or a date looks wrong, in words."""

from typing import NamedTuple

import numpy as np
import torch

from conveyor.model.types import Date, Quantity
from conveyor.model.uncertainty.scores.error_patterns import DECIMAL_SHIFTS, UNIT_FACTORS, is_sentinel
from conveyor.tables.review.digits import Expectation

# Some unit factor fits a wide interval by chance. So one is blamed only if the interval is narrower than
# this share of the expected value: the first as a rule, and the second for a value that is far out.
# A value just outside the range is often true, since a robust fit has left the tails out of that range.
_MAX_RELATIVE_WIDTH = 0.1
_MAX_RELATIVE_WIDTH_FAR_OUT = 0.35
# A value is far out if it passes the fitted range by this share of that range.
_FAR_OUT = 0.5


class Explanation(NamedTuple):
    """A reason, and whether it names a known kind of error or a gross one, and not just a surprise."""

    reason: str
    is_evident: bool = False


def explain(
    value: float, expectation: Expectation, observed_range: np.ndarray, column_type: Quantity
) -> Explanation:
    """Why a number or a date is suspect."""
    low, high = observed_range
    is_outside = not low <= value <= high
    is_date = isinstance(column_type, Date)
    if is_outside and not is_date and is_sentinel(torch.tensor(value)):
        return Explanation("It looks like a code for a missing value.", is_evident=True)
    if expectation.low <= value <= expectation.high:
        return Explanation("It is rare among rows like this one.")
    is_far_out = max(low - value, value - high) > _FAR_OUT * (high - low)
    if not is_date and len(column_type.values) == 0:
        unit_error = _explain_as_unit_error(value, expectation, is_far_out)
        if unit_error:
            return Explanation(unit_error, is_evident=True)

    above, below = column_type.comparatives
    side = above if value > expectation.high else below
    if not is_outside:
        return Explanation(f"It is {side} than the rest of its row suggests.")
    is_evident = is_far_out or value < 0 <= low or value == 0
    return Explanation(
        f"It is {side} than the column's other values, and its row does not explain that.", is_evident
    )


def _explain_as_unit_error(value: float, expectation: Expectation, is_far_out: bool) -> str:
    """The shifted decimal point or other unit that explains a value best, or "" if none does."""
    expected = expectation.value
    width = expectation.high - expectation.low
    if value * expected <= 0:
        return ""
    size, power = ("large", -1) if abs(value) > abs(expected) else ("small", 1)

    # Each reason has the value that undoing its error would give.
    undone = {}
    for factor in DECIMAL_SHIFTS:
        reason = f"It is about {factor:,.0f} times too {size} for its row, as if the point had slipped."
        undone[reason] = value * factor**power
    if width < (_MAX_RELATIVE_WIDTH_FAR_OUT if is_far_out else _MAX_RELATIVE_WIDTH) * abs(expected):
        for factor in UNIT_FACTORS:
            reason = (
                f"It is about {factor:.2g} times too {size} for its row, as if it were in another unit."
            )
            undone[reason] = value * factor**power
        undone["It would fit its row as degrees Celsius among Fahrenheit."] = value * 1.8 + 32
        undone["It would fit its row as degrees Fahrenheit among Celsius."] = (value - 32) / 1.8

    best = min(undone, key=lambda reason: abs(undone[reason] - expected))
    fits = abs(undone[best] - expected) <= min(0.75 * width, 0.4 * abs(expected))
    return best if fits else ""
