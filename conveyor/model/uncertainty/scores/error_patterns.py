"""The usual ways in which a number goes wrong: a shifted point, another unit, a sentinel."""

import torch
from torch import Tensor

from conveyor.core.units import Raw

DECIMAL_SHIFTS = (10.0, 100.0, 1000.0)

UNIT_FACTORS = (2.54, 2.2046, 3.2808, 1.6093, 12.0, 60.0)
"""Between inches, pounds, feet, miles and their metric counterparts, and between units of time."""

UNIT_ERRORS = (
    *((factor, 0.0) for ratio in (*DECIMAL_SHIFTS, *UNIT_FACTORS) for factor in (ratio, 1 / ratio)),
    (1.8, 32.0),
    (1 / 1.8, -32 / 1.8),
)
"""The factors and offsets that undo those errors. The last two are between Celsius and Fahrenheit."""


def is_sentinel(x: Raw[Tensor]) -> Tensor:
    """A mask of the values that look like a code for a gap: -1, -9, 99, -9.99 or 9999.9."""
    magnitude = x.abs().clamp_min(1e-9)
    below_power_of_ten = (10 ** magnitude.log10().ceil() - magnitude)[..., None]
    rounding = (1e-3 + 1e-6 * magnitude)[..., None]
    last_digits = x.new_tensor([1, 0.1, 0.01])
    matches = (below_power_of_ten - last_digits).abs() < rounding.minimum(last_digits / 5)
    # A round million is no sentinel, however float32 rounds it.
    is_resolved = (last_digits == 1) | (last_digits > 5 * rounding)
    is_all_nines = (matches & is_resolved).any(-1)
    return (is_all_nines & ((x > 9.5) | (x < -8))) | ((x + 1).abs() < 1e-4)


def find_sentinels(x: Raw[Tensor]) -> Tensor:
    """A mask of the cells (rows, N) such as -1 or 999 that lie apart from many other values."""
    looks_like_one = is_sentinel(x)
    others = x.masked_fill(looks_like_one, torch.nan)
    low, high = others.nanquantile(x.new_tensor([0.002, 0.998]), 0)
    margin = (high - low) / 4
    lies_apart = (x > high + margin) | (x < low - margin) | ((x < 0) & (low > 0))
    sentinels = looks_like_one & lies_apart
    has_many_values = (others.sort(0).values.diff(dim=0) > 0).sum(0) >= 4
    are_a_minority = sentinels.sum(0) < 0.3 * (x == x).sum(0)
    return sentinels & has_many_values & are_a_minority


def find_gross_outliers(x: Raw[Tensor], logarithmic: Tensor) -> Tensor:
    """A mask of the sentinels, and of the cells so far out that they would set their column's scale.

    Args:
        logarithmic: (N,), the columns to compare by their logarithms.
    """
    sentinels = find_sentinels(x)
    x = x.masked_fill(sentinels, torch.nan)
    x = torch.where(logarithmic & (x > 0), x.log(), x.masked_fill(logarithmic, torch.nan))
    low = x.nanquantile(0.04, 0, interpolation="higher")
    high = x.nanquantile(0.96, 0, interpolation="lower")
    margin = 5 * (high - low)
    return sentinels | ((margin > 0) & ((x < low - margin) | (x > high + margin)))
