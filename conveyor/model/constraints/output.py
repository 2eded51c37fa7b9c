"""The last step of a fill: back to the user's units, within the limits and the exact relations."""

from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import RawRows
from conveyor.core.units import Raw, Standardised
from conveyor.model.constraints.relations import Relations
from conveyor.model.panel.smoother import PanelSmoother
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.preprocessing.columns import Columns


class OutputConstraints(NamedTuple):
    """Clipping, and then the projection on the relations.

    An exact relation may take a fill beyond the observed range, but never beyond a bound that was given.

    Attributes:
        hard_bounds: (2, N), the user's bounds that do not censor, if there are any.
    """

    columns: Columns
    coding: IdentityCoding
    smoother: PanelSmoother | None
    relations: Relations | None
    hard_bounds: Raw[Tensor] | None

    def fill(self, rows: RawRows, points: Standardised[Tensor], *, round_off: bool = False) -> Raw[Tensor]:
        """The rows (rows, N) with their gaps taken from `points`.

        Args:
            round_off: drop the digits that standardising disturbed, for points that are observed values.
        """
        x = rows.x
        gaps = x.isnan()
        limits = self._limits(rows)
        fills = self.columns.restore(points, x.dtype)
        if round_off:
            fills = self.columns.round_off_noise(fills)
        filled = torch.where(gaps, _clip(fills, limits), x)
        if self.relations is None:
            return filled
        projected = self.relations(filled, gaps, limits)
        for bounds in (self.hard_bounds, rows.censoring):
            if bounds is not None:
                projected = _clip(projected, bounds)
        return torch.where(gaps, projected, x)

    def interval(
        self,
        rows: RawRows,
        points: Standardised[Tensor],
        offsets: Standardised[Tensor],
        growth: Standardised[Tensor] | None,
    ) -> Raw[Tensor]:
        """The ends (rows, 2, N) of intervals about the fills.

        Args:
            offsets: (rows, 2, n), how far they reach below and above.
            growth: (rows, 2, n), how much further, and by as much past the fit's range. None is zero.
        """
        gaps = rows.x.isnan()
        filled = self.fill(rows, points)
        limits = self._limits(rows)
        # A relation may have moved a fill, and beyond the fit clipping may have moved it far.
        if self.relations is not None:
            points = self.columns.standardise_values(filled).to(points.dtype)
        elif growth is not None:
            clipped = self.columns.standardise_values(filled).to(points.dtype)
            points = torch.where((growth != 0).any(1), clipped, points)
        if growth is not None:
            offsets = offsets + growth
            limits = self._grown(limits, growth, rows)
        ends = self.columns.restore(points[:, None] + offsets, filled.dtype)
        low, high = (_clip(end, limits) for end in ends.unbind(1))
        if self.relations is not None:
            # A gap that a relation determines is uncertain only by the rounding of the others.
            zeros = torch.zeros_like(self.columns.centre)
            tolerance = zeros.scatter(0, self.relations.members, self.relations.tolerance).to(filled.dtype)
            is_undetermined = self.relations.is_undetermined(gaps)
            low = low.where(is_undetermined, filled - tolerance)
            high = high.where(is_undetermined, filled + tolerance)
        low = low.minimum(filled).where(gaps, filled)
        high = high.maximum(filled).where(gaps, filled)
        return torch.stack([low, high], 1)

    def _limits(self, rows: RawRows) -> Raw[Tensor]:
        """What these rows' fills are clipped to, (2, N) or (rows, 2, N)."""
        limits = self.columns.clip_range
        if self.smoother is not None and rows.panel_features is not None:
            limits = self._widened_to_group(limits, self.smoother, rows.panel_features)
        censoring = rows.censoring
        if censoring is None:
            return limits
        return censoring.where(censoring.isfinite(), limits.clamp(censoring[:, :1], censoring[:, 1:]))

    def _grown(self, limits: Tensor, growth: Standardised[Tensor], rows: RawRows) -> Raw[Tensor]:
        """Limits (rows, 2, N) moved outwards, though past neither zero nor a bound that was given."""
        grown = limits + self.columns.scatter_active(growth) * self.columns.scale
        grown = torch.where(limits[..., :1, :] >= 0, grown.clamp_min(0), grown)
        for bounds in (self.hard_bounds, rows.censoring):
            if bounds is not None:
                grown = grown.clamp(bounds[..., :1, :], bounds[..., 1:, :])
        return torch.where(self.columns.scatter_active(growth) == 0, limits, grown)

    def _widened_to_group(self, limits: Tensor, smoother: PanelSmoother, panel_features: Tensor) -> Tensor:
        """Limits (rows, 2, N) that take in each row's group, which may lie outside all that the fit saw."""
        ends = smoother.local_range(panel_features, self.coding.transform(self.columns.stats.mean))
        low, high = (self.columns.restore(self.coding.inverse_transform(end), limits.dtype) for end in ends)
        limits = torch.stack([low.minimum(limits[0]), high.maximum(limits[1])], 1)
        return limits if self.hard_bounds is None else limits.clamp(*self.hard_bounds)


def _clip(x: Tensor, limits: Tensor) -> Tensor:
    """Rows (rows, N) clipped to limits (..., 2, N)."""
    low, high = limits.to(x.dtype).unbind(-2)
    return x.clamp(low, high)
