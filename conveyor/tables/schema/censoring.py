"""Censored cells such as <0.5: the interval that a marker implies, and rounding a fill within it."""

import math

import numpy as np

from conveyor.model.types.grids import Decimals, Grid, Multiples
from conveyor.tables.cells.base import CellFormat
from conveyor.tables.schema.formats.gaps import CensoringMarker
from conveyor.tables.schema.formats.numbers import read_number

# The open end of an interval. It is finite because at an infinite end a model keeps to the observed range.
_OPEN_END = 1e30
# A strict limit moves inward by this share, so that the interval of <5 excludes 5.
_STRICT_MARGIN = 1e-7
# A number gets another decimal if its interval holds fewer rounded values than this.
_MIN_GRID_POINTS = 10
# This keeps a bound that lies on the grid from being lost to floating-point error.
_GRID_TOLERANCE = 1e-9


def censoring_interval(
    marker: CensoringMarker, cell_format: CellFormat, *, non_negative: bool
) -> tuple[float, float] | None:
    """The lower and upper bound that a marker implies in one column, or None if its limit is unreadable.

    Args:
        non_negative: whether the column has no negative values, so that <5 starts at zero.
    """
    limit = cell_format.read([marker.limit])[0]
    if math.isnan(limit):
        limit = read_number(marker.limit, ".")
    if math.isnan(limit):
        return None

    shift = 0.0
    if marker.is_strict:
        margin = abs(limit) * _STRICT_MARGIN
        if margin == 0:
            margin = _STRICT_MARGIN
        shift = -margin if marker.is_below else margin
    limit += shift

    if not marker.is_below:
        return limit, _OPEN_END
    if non_negative and limit > 0:
        return 0, limit
    return -_OPEN_END, limit


def round_within_interval(
    numbers: np.ndarray, low: np.ndarray, high: np.ndarray, grid: Grid, *, may_add_decimal: bool
) -> np.ndarray:
    """Round numbers to a column's decimals, without leaving [low, high]. All arrays are (cells,).

    Args:
        may_add_decimal: whether a cell gets one more decimal if its interval holds too few rounded values.
    """

    def ends_on(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        return grid.inwards(low, 1, _GRID_TOLERANCE), grid.inwards(high, -1, _GRID_TOLERANCE)

    lowest, highest = ends_on(grid)
    values = grid.nearest(numbers.astype(float)).clip(lowest, highest)
    if not may_add_decimal:
        return values
    # Where the interval starts at zero, zero itself is not counted.
    n_points = ((highest - lowest) / grid.spacing).round() + (low != 0)
    min_points = 1 if isinstance(grid, Multiples) else _MIN_GRID_POINTS
    finer = Decimals(1 - round(math.log10(grid.spacing)))
    return np.where(
        n_points < min_points, finer.nearest(numbers.astype(float)).clip(*ends_on(finer)), values
    )
