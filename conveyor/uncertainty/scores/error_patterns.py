"""The usual ways in which a number goes wrong: a shifted decimal point, another unit, a code for a gap."""

import torch
from torch import Tensor

SHIFTS = (10.0, 100.0, 1000.0)
UNITS = (2.54, 2.2046, 3.2808, 1.6093, 12.0, 60.0)
"""Between inches, pounds, feet, miles and their metric kin, and between units of time."""
SLIPS = (
    *((factor, 0.0) for own in (*SHIFTS, *UNITS) for factor in (own, 1 / own)),
    (1.8, 32.0),
    (1 / 1.8, -32 / 1.8),
)
"""The factors and offsets that undo them. The last two are between Celsius and Fahrenheit."""


def is_sentinel(x: Tensor) -> Tensor:
    """Which values, in the user's units, look like -1, -9, 99, -9.99 or 9999.9."""
    size = x.abs().clamp_min(1e-9)
    below, rounding = (10 ** size.log10().ceil() - size)[..., None], (1e-3 + 1e-6 * size)[..., None]
    steps = x.new_tensor([1, 0.1, 0.01])
    # A round million is no code, however float32 rounds it.
    nines = ((below - steps).abs() < rounding.minimum(steps / 5)) & ((steps == 1) | (steps > 5 * rounding))
    nines = nines.any(-1)
    return (nines & ((x > 9.5) | (x < -8))) | ((x + 1).abs() < 1e-4)


def find_sentinels(x: Tensor) -> Tensor:
    """The cells of x (rows, N), such as -1 or 999, that lie apart from a column of many other values."""
    codes = is_sentinel(x)
    others = x.masked_fill(codes, torch.nan)
    low, high = others.nanquantile(x.new_tensor([0.002, 0.998]), 0)
    apart = (x > high + (high - low) / 4) | (x < low - (high - low) / 4) | ((x < 0) & (low > 0))
    varied = (others.sort(0).values.diff(dim=0) > 0).sum(0) >= 4
    return codes & apart & varied & ((codes & apart).sum(0) < 0.3 * (x == x).sum(0))


def find_gross_outliers(x: Tensor, wide: Tensor) -> Tensor:
    """Stray codes, and cells so far out, like a misplaced decimal point, that they would set the scale.

    Args:
        wide: (N,), the columns to compare by their logarithm.
    """
    x = x.masked_fill(codes := find_sentinels(x), torch.nan)
    x = torch.where(wide & (x > 0), x.log(), x.masked_fill(wide, torch.nan))
    low, high = (
        x.nanquantile(share, 0, interpolation=side) for share, side in ((0.04, "higher"), (0.96, "lower"))
    )
    reach = 5 * (high - low)
    return codes | ((reach > 0) & ((x < low - reach) | (x > high + reach)))
