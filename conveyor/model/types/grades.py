"""Choosing among a few ordered values. Rounding would favour rare grades between common ones."""

import functools
from typing import NamedTuple

import numpy as np

from conveyor.model.types.grids import Steps, midpoints

# A median grade with less than this share of the mode's probability gives way to the mode.
_MIN_MEDIAN_TO_MODE = 0.2


class Frequencies(NamedTuple):
    """How often a column had each of its grades, if it has three or more.

    Attributes:
        median: whether a fill is the median of the grades' distribution. Format 1 took the mode.
    """

    counts: tuple[int, ...] = ()
    median: bool = True

    def grid(self, grades: np.ndarray, error: float | None) -> Steps:
        """The grade to fill in for each expected value with this error, or else the nearest one."""
        if error is None or not self.counts:
            return Steps.among(grades)
        return _grade_steps(tuple(grades.tolist()), self.counts, error, self.median)


@functools.lru_cache(maxsize=1024)
def _grade_steps(
    levels: tuple[float, ...], level_counts: tuple[int, ...], error: float, median: bool
) -> Steps:
    """The median or the mode of the grades' distribution, as a step function of the expected value.

    That distribution is the column's own, exponentially tilted to the expected value:

        P(g) ∝ count_g · exp(a g - (1 / error² - 1 / variance) g² / 2)

    Its median and its mode rise with the tilt a, and so change at fixed expected values.
    """
    grades = np.array(levels)
    counts = np.array(level_counts) + 0.5
    centred = grades - np.average(grades, weights=counts)
    variance = np.average(centred**2, weights=counts)
    extra_precision = 1 / np.clip(error**2, 1e-4 * variance, variance) - 1 / variance
    logits = np.log(counts) - extra_precision * centred**2 / 2

    # Two grades are equally likely at one tilt. At some of those tilts, the mode changes.
    ties = (logits[:, None] - logits) / (centred - centred[:, None] + np.eye(len(grades)))
    mode_changes = [ties[:k, k:].min(1).max() for k in range(1, len(grades))]
    if not median:
        return Steps(_softmax(logits + np.outer(mode_changes, centred)) @ grades, grades)

    # The probabilities change only near those tilts, so a grid around them is enough.
    tilts = np.sort(np.add.outer(mode_changes, np.linspace(-8, 8, 801) / np.diff(grades).min()), None)
    probabilities = _softmax(logits + np.outer(tilts, centred))
    medians = (probabilities.cumsum(1) < 0.5).sum(1)
    is_likely = probabilities[np.arange(len(tilts)), medians] >= _MIN_MEDIAN_TO_MODE * probabilities.max(1)
    chosen = grades[np.where(is_likely, medians, probabilities.argmax(1))]
    expected = np.maximum.accumulate(probabilities @ grades)
    changes = np.flatnonzero(np.diff(chosen))
    return Steps(midpoints(expected)[changes], chosen[np.r_[changes, -1]])


def _softmax(logits: np.ndarray) -> np.ndarray:
    weights = np.exp(logits - logits.max(1, keepdims=True))
    return weights / weights.sum(1, keepdims=True)
