"""Estimates of each cell from the rows at the same phase of other cycles, such as the same hour."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from conveyor.model.panel.index import PanelIndex, SortedPanel
from conveyor.model.panel.interpolation import GROUP_MEAN, LINEAR, LOCAL_MEAN, Interpolator
from conveyor.model.types import calendar

N_SEASONAL_ESTIMATES = 4
"""Those that `Season.estimates` gives for each cycle."""

# These are added to a phase's variance, of standardised cells, so that a quiet hour's departures are not
# blown up. The second fades as the phase gets more cells.
_MIN_VARIANCE = 0.0025
_PRIOR_VARIANCE = 0.5


class Season(NamedTuple):
    """A panel's rows by their phase in one cycle.

    Attributes:
        phases: the same rows as a panel whose groups are each group's phases.
        n_phases: the visits in one cycle.
    """

    phases: SortedPanel
    n_phases: int

    @classmethod
    def of(cls, panel: SortedPanel, cycle: float, zone: str) -> "Season":
        """The phases in a cycle of this length, by the clock of a zone."""
        n_phases = max(1, round(cycle / panel.step))
        times = panel.visit_time[panel.visit] * panel.step
        places = calendar.to_local(times, zone) / cycle * n_phases
        # Visits at half past would otherwise fall to either side of a phase's edge.
        offset = np.angle(np.exp(2j * np.pi * places[panel.has_time]).sum()) / (2 * np.pi)
        phase = (places - offset).round().astype(np.int64) % n_phases
        groups = np.where(panel.has_time, panel.group * n_phases + phase, -1)
        return cls(SortedPanel(PanelIndex(groups, times), cycle, panel.is_past_only), n_phases)

    def estimates(self, in_time: Interpolator, cells: np.ndarray) -> np.ndarray:
        """Four estimates (4, rows, k) of cells (rows, k), which are zero in their gaps.

        The first two are the phase's mean over all other cycles, and over the nearest ones. The others add
        the neighbours' departures from their own phases' means m, in units of those phases' deviations s:

            m + s · interpolation of (x - m) / s,    by a line and by a local mean

        Args:
            in_time: the cells' own interpolator, which stands in where a phase has no other cell.
        """
        plain = in_time.estimates(cells)
        known = in_time.known
        in_phase = Interpolator(self.phases, known)
        profile = _Profile.of(in_phase, cells, plain)
        # With gaps, each phase would be averaged over other cycles than the next, at other levels.
        has_estimate = known | (profile.exists[:, 0] & in_time.has_known_visit)
        departures = profile.departures(in_time.without_outages(), cells)
        completed = np.where(known[:, None], cells, profile.mean + profile.deviation * departures[LINEAR])
        completed *= has_estimate[:, None]

        profile = _Profile.of(Interpolator(self.phases, has_estimate), completed, plain)
        departures = profile.departures(in_time, cells)
        if in_time.ignored.any():
            in_outage = Interpolator(self.phases, has_estimate, in_time.ignored // self.n_phases)
            profile = _Profile.of(in_outage, completed, plain)
        adjusted = profile.mean + profile.deviation * departures[[LINEAR, LOCAL_MEAN]]
        estimates = np.stack([profile.overall_mean, profile.local_mean, *adjusted])
        return np.where(profile.exists, estimates, plain[[GROUP_MEAN, LOCAL_MEAN, LINEAR, LOCAL_MEAN]])


def seasonal_estimates(seasons: Sequence[Season], in_time: Interpolator, cells: np.ndarray) -> np.ndarray:
    """Those of all the seasons, (4 · seasons, rows, k). Each works on what the longer ones leave."""
    estimates = []
    profile = np.zeros_like(cells)
    for season in sorted(seasons, key=lambda season: -season.n_phases):
        own = profile + season.estimates(in_time, (cells - profile) * in_time.known[:, None])
        estimates.append(own)
        profile = own[:2].mean(0)
    return np.concatenate(estimates)


class _Profile(NamedTuple):
    """What the other cycles tell of each cell's phase. Each field is (rows, k), or (rows, 1)."""

    exists: np.ndarray
    overall_mean: np.ndarray
    local_mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, in_phase: Interpolator, cells: np.ndarray, plain: np.ndarray) -> "_Profile":
        n_others = in_phase.n_others[:, None]
        local, overall = in_phase.means(np.c_[cells, np.square(cells)])
        local_mean, _ = np.hsplit(local, 2)
        overall_mean, mean_square = np.hsplit(overall, 2)
        variance = (mean_square - np.square(overall_mean)).clip(0)
        return cls(
            exists=n_others > 0,
            overall_mean=np.where(n_others > 0, overall_mean, plain[GROUP_MEAN]),
            local_mean=np.where(n_others > 0, local_mean, plain[GROUP_MEAN]),
            deviation=np.sqrt(variance + _MIN_VARIANCE + _PRIOR_VARIANCE / (1 + n_others)),
        )

    def departures(self, in_time: Interpolator, cells: np.ndarray) -> np.ndarray:
        """The `Interpolator.estimates` of (x - m) / s."""
        return in_time.estimates((cells - self.mean) / self.deviation * in_time.known[:, None])

    @property
    def mean(self) -> np.ndarray:
        """The nearest cycles follow a changing shape, and all of them together have less noise."""
        return (self.overall_mean + self.local_mean) / 2
