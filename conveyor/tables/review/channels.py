"""The ways in which a number goes wrong, as noisy channels.

A channel proposes a true value u for a cell that shows v, and gives the density of seeing v that way:

    p(v | channel, row) = p(u | row) · p(v | u)
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from conveyor.model.types import Number, Quantity
from conveyor.model.uncertainty.scores.error_patterns import DECIMAL_SHIFTS, UNIT_FACTORS, is_sentinel

# The 95% quantile of Student's t with four degrees of freedom.
_T_QUANTILE = 2.132
# The least scale of a cell's distribution given its row, as a share of its column's standard deviation.
_MIN_RELATIVE_SCALE = 1e-3
# A float with more digits has not been rounded, so its last digit tells nothing.
_MAX_ROUNDED_DIGITS = 7
_PRIOR_CELLS = 5
# The distance of a wild value from the expected one is log-uniform over this many factors of e, on each
# side.
_WILD_SPAN = 12
# Another unit is proposed only if the interval is narrower than this share of the expected value. Some unit
# would fit a wider one by chance.
_MAX_WIDTH_FOR_UNITS = 0.35
# Roughly the number of codes for a gap, such as -999, that are in common use.
_N_CODES = 10


class Expectation(NamedTuple):
    """Some cells' expected values and the ends of their 90% intervals, each (cells,) or a number."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Suspects:
    """The suspect cells of one column of quantities, with what its other cells and their rows say.

    Args:
        values: (cells,).
        others: the column's known cells that are no suspects.
        fitted_range, deviation: the column's in the fit.
    """

    type: Quantity
    values: np.ndarray
    expected: Expectation
    others: np.ndarray
    fitted_range: np.ndarray
    deviation: float

    def density(self, values: np.ndarray) -> np.ndarray:
        """p(value | row), by Student's t with a scale of its own on each side of the expected value."""
        centre, low, high = self.expected
        least = max(self.type.resolution / 2, _MIN_RELATIVE_SCALE * self.deviation, 1e-300)
        below, above = (np.maximum(side / _T_QUANTILE, least) for side in (centre - low, high - centre))
        z = np.abs(values - centre) / np.where(values < centre, below, above)
        return np.asarray(0.75 / (below + above) * (1 + np.minimum(z, 1e50) ** 2 / 4) ** -2.5)

    @cached_property
    def distances(self) -> np.ndarray:
        """Each cell's distance from its expected value, plus two standard deviations of the column.

        The added term keeps the densities of wild values and outliers nearly flat close to the expected
        value.
        """
        return np.asarray(np.abs(self.values - self.expected.value) + 2 * self.deviation + 1e-300)

    def mass_per_density(self, values: np.ndarray) -> np.ndarray | None:
        """The factor from a density to each value's probability, by the place of the value's last digit.

        It is None if the column's cells are not rounded.
        """
        known_places = _last_places(self.others)
        if (
            len(known_places) > 0
            and np.mean(self.others / 10.0**known_places >= 10**_MAX_ROUNDED_DIGITS) > 0.5
        ):
            return None
        places = _last_places(values)
        usual = round(math.log10(self.type.resolution or 1))
        # One value in ten ends in a zero by chance, and hardly any has a further decimal.
        prior = np.where(places >= usual, 0.9 * 0.1 ** (places - usual).clip(0), 0.01)
        counts = (places[:, None] == known_places).sum(1) + 0.1 * (places[:, None] == known_places + 1).sum(
            1
        )
        return np.asarray(
            10.0**places * (counts + _PRIOR_CELLS * prior) / (len(known_places) + _PRIOR_CELLS)
        )


def _last_places(values: np.ndarray) -> np.ndarray:
    """The power of ten of each value's last digit that is not zero, among its first twelve."""
    leading = np.floor(np.log10(np.abs(np.where(values == 0, 1, values))))
    digits = (np.abs(values) / 10.0 ** (leading - 11)).round()
    n_zeros = sum((digits % 10.0**k == 0).astype(int) for k in range(1, 12))
    return np.asarray(leading - 11 + n_zeros)


class Proposal(NamedTuple):
    """A channel's true values for some cells, and p(v | channel, row). Each is (cells,)."""

    values: np.ndarray
    densities: np.ndarray


class Channel(ABC):
    """A kind of mistake.

    Attributes:
        prior_share: that of all wrong cells which it explains, before a table has shown otherwise.
    """

    prior_share: float

    @abstractmethod
    def propose(self, cells: Suspects) -> Proposal: ...

    @abstractmethod
    def reason(self, cells: Suspects, k: int) -> str:
        """What it says of one of the cells, in a sentence."""


@dataclass(frozen=True)
class SlippedPoint(Channel):
    """The digits are right, and the value is `factor` times the true one."""

    factor: float
    prior_share: float = 0.03

    def propose(self, cells: Suspects) -> Proposal:
        values = np.array([float(f"{value:.15g}") for value in (cells.values / self.factor).tolist()])
        masses = cells.mass_per_density(np.r_[values, cells.values])
        ratios = 1 / self.factor if masses is None else np.divide(*np.split(masses, 2))
        is_valid = isinstance(cells.type, Number) & (values != 0)
        is_valid &= cells.type.lattice(rounded=False).nearest(values.copy()) == values
        return Proposal(values, cells.density(values) * ratios * is_valid)

    def reason(self, cells: Suspects, k: int) -> str:
        size = "large" if self.factor > 1 else "small"
        times = max(self.factor, 1 / self.factor)
        return f"It is {times:,.0f} times too {size} for its row, as if the point had slipped."


@dataclass(frozen=True)
class OtherUnit(Channel):
    """The true value is `factor` times the cell, plus `offset`."""

    factor: float
    offset: float = 0.0
    prior_share: float = 0.02

    def propose(self, cells: Suspects) -> Proposal:
        values = cells.type.lattice(rounded=True).nearest(self.factor * cells.values + self.offset)
        expected, low, high = cells.expected
        is_told_well = isinstance(cells.type, Number) & (
            high - low < _MAX_WIDTH_FOR_UNITS * np.abs(expected)
        )
        return Proposal(values, cells.density(values) * self.factor * is_told_well)

    def reason(self, cells: Suspects, k: int) -> str:
        if self.offset:
            scales = "Celsius among Fahrenheit" if self.factor > 1 else "Fahrenheit among Celsius"
            return f"It would fit its row as degrees {scales}."
        size = "small" if self.factor > 1 else "large"
        times = max(self.factor, 1 / self.factor)
        return f"It is about {times:.2g} times too {size} for its row, as if it were in another unit."


@dataclass(frozen=True)
class Code(Channel):
    """A number such as -999 stands for a gap."""

    prior_share: float = 0.1

    def propose(self, cells: Suspects) -> Proposal:
        low, high = cells.fitted_range
        is_code = is_sentinel(torch.from_numpy(cells.values)).numpy() & isinstance(cells.type, Number)
        is_code &= (cells.values < low) | (cells.values > high)
        return Proposal(cells.expected.value, is_code / _N_CODES / 10.0 ** _last_places(cells.values))

    def reason(self, cells: Suspects, k: int) -> str:
        return "It looks like a code for a missing value."


@dataclass(frozen=True)
class Wild(Channel):
    """The cell has nothing to do with the true value.

    Half of such cells follow `outlier_density`, and half lie at a log-uniform distance.
    """

    prior_share: float = 0.5

    def propose(self, cells: Suspects) -> Proposal:
        anything = 1 / (2 * _WILD_SPAN * cells.distances)
        return Proposal(cells.expected.value, (anything + outlier_density(cells)) / 2)

    def reason(self, cells: Suspects, k: int) -> str:
        value = cells.values[k]
        low, high = cells.fitted_range
        if cells.expected.low[k] <= value <= cells.expected.high[k]:
            return "It is rare among rows like this one."
        side = cells.type.comparatives[int(value < cells.expected.low[k])]
        if low <= value <= high:
            return f"It is {side} than the rest of its row suggests."
        return f"It is {side} than the column's other values, and its row does not explain that."


def outlier_density(cells: Suspects) -> np.ndarray:
    """The density of true values that ignore their rows. It falls with the square of the distance."""
    return np.asarray(cells.deviation / cells.distances / cells.distances)


def _channels() -> Iterator[Channel]:
    yield Wild()
    yield Code()
    for power in (1, -1):
        yield from (SlippedPoint(shift**power) for shift in DECIMAL_SHIFTS)
        yield from (OtherUnit(factor**power) for factor in UNIT_FACTORS)
    yield OtherUnit(1.8, 32)
    yield OtherUnit(1 / 1.8, -32 / 1.8)


CHANNELS = tuple(_channels())
WILD = 0
"""The index of the channel that also stands for a level which was taken for another."""
