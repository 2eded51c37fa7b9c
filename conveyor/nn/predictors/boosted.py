"""What a calculator does to standardised rows. Each stage takes what the one before it left over.

row ─ coding ─ curves ─ tree neurons ─ decoding ─ neighbours ─ fills
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.blend import Blend
from conveyor.nn.panel.smoother import PanelSmoother, mask_keys
from conveyor.nn.preprocessing.coding import IdentityCoding
from conveyor.nn.trees.boosted import BoostedTrees


class Stages(NamedTuple):
    """Every method takes rows (rows, n) of the table's standardised columns."""

    coding: IdentityCoding
    blend: Blend
    trees: Sequence[BoostedTrees] = ()
    smoother: PanelSmoother | None = None

    def to(self, device: torch.device) -> "Stages":
        trees, neighbours = (
            [own.to(device) for own in self.trees],
            self.smoother and self.smoother.to(device),
        )
        return Stages(self.coding.to(device), self.blend.to(device), trees, neighbours)

    def fills(self, batch: Batch) -> Tensor:
        """(rows, n). The known cells' entries mean nothing."""
        inside = self.coding.encode(batch := self.mask_keys(batch))
        return self._beside_neighbours(batch, self.finish(batch, inside, self.blend(inside)))

    def finish(self, batch: Batch, inside: Batch, points: Tensor) -> Tensor:
        """The fills of single rows, from the curves' points (rows, d)."""
        scores = self.coding.scores(points)
        if self.trees:
            rows, codes = Batch(inside.values, inside.known), self.coding.codes(batch)
            for neurons in self.trees:
                scores = scores + neurons(rows, points, codes)
        return self.coding.decode(scores)

    def fills_and_deviations(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The fills and their standard deviations, before any calibration."""
        inside = self.coding.encode(batch := self.mask_keys(batch))
        fills = self.finish(batch, inside, self.blend(inside))
        deviations = self.coding.deviations(fills, self.blend.deviations(inside))
        return self.with_neighbours(batch, fills, deviations)

    def with_neighbours(
        self, batch: Batch, fills: Tensor, deviations: Tensor, excluded_weight: Tensor | float = 0
    ) -> tuple[Tensor, Tensor]:
        """The rows' own fills and deviations, with their neighbours. See `distance_basis` for `excluded_weight`."""
        if self.smoother is None or batch.panel_features is None:
            return fills, deviations
        together = self.smoother.deviations(
            batch.panel_features, deviations / self.coding.derivative(fills)
        )
        fills = self._beside_neighbours(batch, fills, excluded_weight)
        return fills, together * self.coding.derivative(fills)

    def mask_keys(self, batch: Batch) -> Batch:
        if self.smoother is None or batch.panel_features is None:
            return batch
        return mask_keys(batch, batch.panel_features, self.smoother.column_weights)

    def _beside_neighbours(
        self, batch: Batch, fills: Tensor, excluded_weight: Tensor | float = 0
    ) -> Tensor:
        if self.smoother is None or batch.panel_features is None:
            return fills
        return self.coding.inverse_transform(
            self.smoother(batch, batch.panel_features, self.coding.transform(fills), excluded_weight)
        )

    def reconstruct(self, batch: Batch, factors: int) -> Tensor:
        """Every cell from the curves' first factors."""
        points = self.blend.reconstruct(self.coding.encode(batch), factors)
        return self.coding.decode(self.coding.scores(points))

    def encode(self, batch: Batch) -> Tensor:
        inside = self.coding.encode(batch)
        return torch.cat([conveyor.encode(inside) for conveyor in self.blend.conveyors], 1)

    def leave_one_out(self, batch: Batch, wanted: Tensor) -> Tensor:
        """The curves' `SoftNeuron.leave_one_out` on the wanted numbers, (rows, 4, n)."""
        inside = self.coding.encode(batch._replace(box=None))
        return self.coding.leave_one_out(
            batch, self.blend.leave_one_out(inside, self.coding.wanted(wanted))
        )

    def error_left_by_trees(self, like: Tensor) -> Tensor:
        """The share of the curves' error that remains in each of the columns `like` (n,)."""
        shares = torch.ones_like(like)
        for neurons in self.trees:
            shares = shares * neurons.error_ratio
        return self.coding.unpermute(shares)
