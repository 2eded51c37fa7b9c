"""A panel whose groups are windows of evenly spaced rows. Its features are computed in torch.

They are those of `interpolation` and `features`, for the case of one row at each time.
"""

from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from conveyor.core.batch import Batch
from conveyor.core.units import Transformed
from conveyor.model.panel.features import ADJUSTED_FROM
from conveyor.model.panel.interpolation import DISTANCE_WITHOUT_NEIGHBOUR, LINEAR, LOCAL_VISITS
from conveyor.model.panel.smoother import PanelSmoother
from conveyor.model.statistics.calibration import Calibration


class WindowSmoother(PanelSmoother):
    """A `PanelSmoother` for windows (batch, time, n). It has no season, since a window may start anywhere.

    Args:
        past_only: whether a row's neighbours are only the earlier rows of its window.
    """

    def __init__(
        self,
        weights: Tensor,
        std_weights: Tensor,
        regressors: Tensor,
        slopes: Tensor,
        column_weights: Tensor,
        calibration: Calibration,
        past_only: bool,
    ) -> None:
        super().__init__(weights, std_weights, regressors, slopes, column_weights, 1.0, 0.0, calibration)
        self.past_only = past_only

    @classmethod
    def of(cls, fitted: PanelSmoother, past_only: bool) -> Self:
        """One with the weights of a smoother that was fitted on windows."""
        weights = (fitted.weights, fitted.std_weights, fitted.regressors, fitted.slopes)
        return cls(*weights, fitted.column_weights, fitted.calibration, past_only)

    def window_features(self, windows: Transformed[Batch]) -> Transformed[Tensor]:
        """The panel features (batch · time, 9, n) of windows (batch, time, n)."""
        values, known = windows.values, windows.known
        interpolator = _WindowInterpolator(known, self.past_only)
        estimates = interpolator.estimates(values)

        completed = torch.where(known > 0, values, estimates[LINEAR])
        regressed = completed[..., self.regressors] @ self.slopes[: len(self.regressors)]
        predicted = torch.zeros_like(values).scatter(2, self.regressors.expand_as(regressed), regressed)
        of_predicted = interpolator.estimates(predicted * known)
        adjusted = [
            estimates[source] + predicted - of_predicted[source] for source in ADJUSTED_FROM.values()
        ]

        attributes = [
            interpolator.distance,
            interpolator.is_one_sided.to(values.dtype),
            interpolator.n_others,
        ]
        return torch.stack([*estimates, *adjusted, *attributes], 2).flatten(0, 1)

    def extra_repr(self) -> str:
        return f"past_only={self.past_only}"


class _WindowInterpolator:
    """`Interpolator` for a mask of known cells (batch, time, n). Its attributes have that shape too.

    Indices count only the known cells of a window's column. Those before a cell end at `_low`, and those
    after it run from `_high` to `_end`.
    """

    def __init__(self, known: Tensor, past_only: bool) -> None:
        is_known = (known > 0).long()
        n_so_far = is_known.cumsum(1)
        self._low = n_so_far - is_known
        self._end = n_so_far[:, -1:].expand_as(n_so_far)
        self._high = self._end if past_only else n_so_far
        now = torch.ones_like(known).cumsum(1)
        self._times = self._compacted(now * known)

        a = now - _at(self._times, self._low - 1)
        b = _at(self._times, self._high) - now
        has_before = self._low > 0
        has_after = self._high < self._end
        has_both = has_before & has_after
        self._weight_of_next = torch.where(
            has_both, a / torch.where(has_both, a + b, 1), has_after.to(a.dtype)
        )
        one_sided = torch.where(has_before, a, torch.where(has_after, b, DISTANCE_WITHOUT_NEIGHBOUR))
        self.distance = torch.where(has_both, self._weight_of_next * b, one_sided)
        self.is_one_sided = ~has_both
        self.n_others = (self._low + self._end - self._high).to(known.dtype)

    def _compacted(self, cells: Tensor) -> Tensor:
        """Cells that are zero in the gaps, with the known ones moved to the front: (batch, time + 1, n)."""
        return pad(torch.zeros_like(cells), (0, 0, 0, 1)).scatter_add(1, self._low, cells)

    def estimates(self, cells: Tensor) -> list[Tensor]:
        """Linear and cubic interpolation, the mean of the nearest cells, and the mean of all the others."""
        compact = self._compacted(cells)
        sums_before = pad(compact.cumsum(1), (0, 0, 1, 0))

        def mean_from(first: Tensor, last: Tensor) -> Tensor:
            before = _at(sums_before, self._low) - _at(sums_before, first)
            after = _at(sums_before, last) - _at(sums_before, self._high)
            return (before + after) / (self._low - first + last - self._high).clamp_min(1)

        local_mean = mean_from(
            (self._low - LOCAL_VISITS).clamp_min(0), self._end.minimum(self._high + LOCAL_VISITS)
        )
        window_mean = mean_from(torch.zeros_like(self._low), self._end)
        weight = self._weight_of_next
        linear = (1 - weight) * _at(compact, self._low - 1) + weight * _at(compact, self._high)
        has_neighbour = self.n_others > 0
        cubic = linear + self._curvature(compact)
        return [linear * has_neighbour, cubic * has_neighbour, local_mean, window_mean]

    def _curvature(self, compact: Tensor) -> Tensor:
        """What cubic Hermite interpolation adds to the linear one, or beyond the last cell its trend."""
        left = self._low - 1
        right = self._high
        slope_before, span_before = self._slope(compact, (left - 2).clamp_min(0), left)
        slope_after, span_after = self._slope(compact, right, (right + 2).minimum(self._end - 1))
        chord, width = self._slope(compact, left, right)

        bend_before = (slope_before - chord) * width.minimum(2 * span_before)
        bend_after = (slope_after - chord) * width.minimum(2 * span_after)
        u = self._weight_of_next
        hermite = u * (1 - u) * ((1 - u) * bend_before - u * bend_after)

        forwards = slope_before * self.distance.minimum(2 * span_before)
        backwards = -slope_after * self.distance.minimum(2 * span_after)
        return torch.where(self.is_one_sided, torch.where(u > 0, backwards, forwards), hermite)

    def _slope(self, compact: Tensor, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """The slope between two known cells and the time between them, or zeros unless `last` is later."""
        span = ((_at(self._times, last) - _at(self._times, first)) * (last > first)).clamp_min(0)
        return (_at(compact, last) - _at(compact, first)) * (span > 0) / span.clamp_min(1), span


def _at(compact: Tensor, index: Tensor) -> Tensor:
    """The entries at these indices along time. That at -1 means nothing."""
    return compact.gather(1, index.clamp_min(0))
