"""The last step of a fill on arrays, for the whole model's kernel."""

import numpy as np
import torch

from conveyor.kernels import scaling
from conveyor.model.constraints.output import OutputConstraints
from conveyor.model.constraints.relations import PrepackedRelations
from conveyor.model.panel.prepacked import PrepackedSmoother
from conveyor.model.preprocessing.prepacked import PrepackedIdentityCoding
from conveyor.runtime.dispatch import ArrayContext
from conveyor.runtime.prepack_cache import to_array


class PrepackedConstraints:
    """`OutputConstraints.fill` on arrays. Its limits are (rows, 2, N), or (1, 2, N) for all the rows."""

    def __init__(self, constraints: OutputConstraints, coding: PrepackedIdentityCoding) -> None:
        columns = constraints.columns
        self.scaling = to_array(torch.stack([columns.centre, columns.scale]))
        self.active = to_array(columns.active).astype(np.uint32)
        self.clip_range = to_array(columns.clip_range)[None]
        self.coding = coding
        self.transformed_means = to_array(constraints.coding.transform(columns.stats.mean))

        _, _, smoother, relations, hard_bounds = constraints
        self.smoother = None if smoother is None else PrepackedSmoother(smoother, coding.dtype)
        self.relations = None if relations is None else PrepackedRelations(relations)
        self.hard_bounds = None if hard_bounds is None else to_array(hard_bounds)[None]

    def fill(self, x: np.ndarray, context: ArrayContext, points: np.ndarray, filled: np.ndarray) -> None:
        """Write the rows to `filled`, with their gaps from `points`. The censoring is in raw units."""
        limits = self._limits(context)
        scaling.restore(x, self.scaling, self.active, limits, points, filled)
        if self.relations is None:
            return
        gaps = np.isnan(x)
        self.relations.project(filled, gaps, limits)
        for bounds in (self.hard_bounds, context.censoring):
            if bounds is not None:
                scaling.clip_gaps(gaps, np.ascontiguousarray(bounds, limits.dtype), filled)

    def _limits(self, context: ArrayContext) -> np.ndarray:
        limits = self.clip_range
        if self.smoother is not None and context.panel_features is not None:
            limits = self._widened_to_group(self.smoother, context.panel_features)
        censoring = context.censoring
        if censoring is not None:
            within = limits.clip(censoring[:, :1], censoring[:, 1:])
            limits = np.where(np.isfinite(censoring), censoring, within)
        return np.ascontiguousarray(limits, self.clip_range.dtype)

    def _widened_to_group(self, smoother: PrepackedSmoother, panel_features: np.ndarray) -> np.ndarray:
        centre, scale = self.scaling
        ends = np.zeros((len(panel_features), 2, len(centre)), centre.dtype)
        local_range = smoother.local_range(panel_features, self.transformed_means)
        ends[..., self.active] = self.coding.inverse_transform(local_range)
        ends = centre + ends * scale
        low, high = self.clip_range[0]
        limits = np.stack([np.minimum(ends[:, 0], low), np.maximum(ends[:, 1], high)], 1)
        return limits if self.hard_bounds is None else limits.clip(*self.hard_bounds[0])
