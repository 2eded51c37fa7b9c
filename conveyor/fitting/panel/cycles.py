"""Finding the cycles of a panel, such as a day and a week."""

import numpy as np

from conveyor.model.panel.index import SortedPanel
from conveyor.model.panel.interpolation import Interpolator
from conveyor.model.panel.seasons import Season

# The calendar's cycles, for a time in days or in years, and their usual lengths in steps, for any other.
_LENGTHS = (1, 7, 365.25)
_LENGTHS_IN_STEPS = (4, 7, 12, 24, 52, 168)
_MAX_CYCLES = 2
_MIN_PHASES = 3
_MIN_REPEATS = 3
_MIN_CELLS = 50
_MAX_TRIED_COLUMNS = 6
# A cycle takes time in every fill, so it must leave no more than this share of some column's error.
_MAX_ERROR_RATIO = 0.93


def find_cycles(panel: SortedPanel, cells: np.ndarray, known: np.ndarray, zone: str) -> list[float]:
    """The cycles by which an outage of half their length is filled clearly better than by its neighbours.

    Args:
        cells, known: (rows, m), of the columns to judge by.
    """
    lengths = [*_LENGTHS, *(n_steps * panel.step for n_steps in _LENGTHS_IN_STEPS)]
    by_phases = {round(length / panel.step): length for length in reversed(lengths)}
    span = np.ptp(panel.visit_time[panel.visit[panel.has_time]]) if panel.has_time.any() else 0
    tried = np.flatnonzero(known.sum(0) >= _MIN_CELLS)
    tried = tried[:: 1 + (len(tried) - 1) // _MAX_TRIED_COLUMNS] if len(tried) > 0 else tried

    ratios = {}
    for n_phases, length in by_phases.items():
        if _MIN_PHASES <= n_phases <= span / _MIN_REPEATS:
            season = Season.of(panel, length, zone)
            ratios[length] = min(
                (_error_ratio(panel, season, cells[:, [j]], known[:, j]) for j in tried), default=1
            )
    best = sorted(ratios, key=ratios.__getitem__)[:_MAX_CYCLES]
    return sorted(float(length) for length in best if ratios[length] < _MAX_ERROR_RATIO)


def _error_ratio(panel: SortedPanel, season: Season, cells: np.ndarray, known: np.ndarray) -> float:
    """The error of the best seasonal estimate of one column (rows, 1), over that of the best plain one."""
    in_time = Interpolator(panel, known, np.full((2, len(known)), season.n_phases // 4))
    plain = in_time.estimates(cells)
    seasonal = season.estimates(in_time, cells)
    plain_error, seasonal_error = (
        np.abs(each - cells)[:, known].mean(1).min() for each in (plain, seasonal)
    )
    return float(seasonal_error / plain_error) if plain_error > 1e-9 else 1.0
