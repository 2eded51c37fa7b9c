"""Histogram binning: the trees' features as small whole numbers."""

import numpy as np

from conveyor.fitting.trees.out_of_fold import OutOfFold

_MAX_SORTED_VALUES = 20_000


class Bins:
    """The binned features of all the copies of rows. Bin 0 of a feature is for its gaps.

    The F features come in three runs: the d features with the conveyors' fills in their gaps, the p numbers
    with their gaps as gaps, and the C categories.

    Args:
        n_numbers: p.
        level_codes: (rows, C), as `Coding.level_codes` gives them.
        n_levels: of each category.

    Attributes:
        thresholds: between the bins of each feature of the first two runs.
        sizes: (F,), each feature's number of bins.
        binned: (copies, F).
    """

    def __init__(
        self, data: OutOfFold, n_numbers: int, level_codes: np.ndarray, n_levels: list[int], max_bins: int
    ) -> None:
        filled = data.filled
        known = data.known
        d = filled.shape[1]
        self.n_filled = d
        self.first_categorical = d + n_numbers
        self.thresholds = [_thresholds(filled[:, j], max_bins) for j in range(d)]
        self.thresholds += [_thresholds(filled[known[:, j], j], max_bins) for j in range(n_numbers)]
        self.sizes = np.array(
            [len(thresholds) + 2 for thresholds in self.thresholds] + [n + 1 for n in n_levels]
        )

        self.binned = np.empty((len(filled), len(self.sizes)), np.uint16)
        for j in range(d):
            self.binned[:, j] = 1 + self.thresholds[j].searchsorted(filled[:, j])
        for j in range(n_numbers):
            self.binned[:, d + j] = (1 + self.thresholds[d + j].searchsorted(filled[:, j])) * known[:, j]
        first_features = [cells.span.start for cells in data.by_variable if cells.span.start >= n_numbers]
        self.binned[:, self.first_categorical :] = (
            level_codes.astype(np.uint16)[data.source_rows] * known[:, first_features]
        )

    @property
    def n_categories(self) -> int:
        return len(self.sizes) - self.first_categorical


def _thresholds(values: np.ndarray, max_bins: int) -> np.ndarray:
    """Thresholds between the distinct values if they are few, and otherwise near their quantiles."""
    values = np.sort(values[:: 1 + len(values) // _MAX_SORTED_VALUES]).astype(float)
    # A threshold between values that only rounding tells apart would make a row's leaf depend on it.
    steps = np.flatnonzero(np.diff(values) > 1e-5 * np.abs(values[1:]) + 1e-7)
    if len(steps) >= max_bins:
        quantile_ranks = np.linspace(0, len(values), max_bins + 1)[1:-1]
        steps = steps[np.unique(steps.searchsorted(quantile_ranks).clip(max=len(steps) - 1))]
    return (values[steps] + values[steps + 1]) / 2
