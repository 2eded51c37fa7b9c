"""The last stage: fills in the user's units, within their limits and their exact relations."""

from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.nn.base.inputs import RawRows
from conveyor.nn.constraints.relations import Relations
from conveyor.nn.predictors.boosted import Stages
from conveyor.nn.preprocessing.columns import Columns


class Constraints(NamedTuple):
    """
    Attributes:
        fences: (2, N), the user's bounds that nothing may cross, if there are any.
    """

    columns: Columns
    stages: Stages
    relations: Relations | None
    fences: Tensor | None

    def limits(self, rows: RawRows) -> Tensor:
        """What these rows' fills are kept within, (2, N) or (rows, 2, N)."""
        columns, coding, limits, cuts = self.columns, self.stages.coding, self.columns.clip_range, rows.cuts
        if self.stages.smoother and rows.panel_features is not None:
            # A unit that the fit has not seen may lie outside all that it has.
            reach = self.stages.smoother.reach(rows.panel_features, coding.transform(columns.profile[2]))
            least, most = (
                columns.restore(coding.inverse_transform(own), limits.dtype, None) for own in reach
            )
            limits = torch.stack([least.minimum(limits[0]), most.maximum(limits[1])], 1)
            limits = limits if self.fences is None else limits.clamp(*self.fences)
        return (
            limits if cuts is None else cuts.where(cuts.isfinite(), limits.clamp(cuts[:, :1], cuts[:, 1:]))
        )

    def merge(self, rows: RawRows, points: Tensor, tidy: bool = False) -> Tensor:
        """The rows with their gaps taken from standardised `points`."""
        x, gaps, limits = rows.x, rows.x.isnan(), self.limits(rows)
        filled = self.columns.restore(points, x.dtype, None)
        filled = (self.columns.round_off_noise(filled) if tidy else filled).clamp(
            *limits.to(x.dtype).unbind(-2)
        )
        filled = torch.where(gaps, filled, x)
        if self.relations is None:
            return filled
        kept = self.relations(filled, gaps, limits)
        for box in (self.fences, rows.cuts):
            kept = kept if box is None else kept.clamp(*box.to(x.dtype).unbind(-2))
        return torch.where(gaps, kept, x)

    def interval(self, rows: RawRows, points: Tensor, below: Tensor, above: Tensor) -> Tensor:
        """The ends (rows, 2, N) that reach so far from `points`, or as far as a relation leaves open."""
        fills, gaps, columns = self.merge(rows, points), rows.x.isnan(), self.columns
        points = (
            points
            if self.relations is None
            else columns.select_active((fills - columns.centre) / columns.scale)
        )
        low, high = (
            columns.restore(points + own, fills.dtype, self.limits(rows)) for own in (below, above)
        )
        if self.relations is not None:
            blur = torch.zeros_like(columns.centre).scatter(
                0, self.relations.members, self.relations.tolerance
            )
            free, blur = self.relations.freedom(gaps), blur.to(fills.dtype)
            low, high = low.where(free, fills - blur), high.where(free, fills + blur)
        return torch.stack(
            [low.minimum(fills).where(gaps, fills), high.maximum(fills).where(gaps, fills)], 1
        )
