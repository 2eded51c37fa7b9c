"""Categories as the curves see them: a few coordinates each, however many levels there are."""

import torch
from torch import Tensor

from conveyor.nn.base.module import SerializableModule, check_consistent
from conveyor.nn.runtime.precision import full_precision

TAILS = 4
LEAST_CHANCE = 0.01


class OneHotEncoding(SerializableModule, saved_as="Indicators"):
    """The L levels of C categories, each with a coordinate of its own, in which a fill is its logit.

    Args:
        owners: (L,), each level's category.
        count: C.
    """

    owners: Tensor

    def __init__(self, owners: Tensor, count: int) -> None:
        super().__init__()
        self.register_buffers(owners=owners)
        self.count = count

    @property
    def coordinates(self) -> Tensor:
        """(E,), each coordinate's category."""
        return self.owners

    def check(self) -> None:
        check_consistent(self.owners.ndim == 1 and self.owners.unique().tolist() == [*range(self.count)])

    def total(self, cells: Tensor, owners: Tensor | None = None) -> Tensor:
        """Sums (rows, C) over each category's levels (rows, L), or over what has other `owners`."""
        categories = torch.arange(self.count, device=cells.device)
        with full_precision(cells.device):
            return cells @ ((self.owners if owners is None else owners)[:, None] == categories).to(
                cells.dtype
            )

    def codes(self, hot: Tensor) -> Tensor:
        """Each category's level (rows, C), counted from 1, with 0 for a gap."""
        place = (self.owners[:, None] == torch.arange(self.count, device=hot.device)).cumsum(0)
        ranks = place.gather(1, self.owners[:, None])[:, 0]
        return self.total((hot > 0.5).to(hot.dtype) * ranks)

    def embed(self, hot: Tensor) -> Tensor:
        """The coordinates (rows, E) of indicators (rows, L)."""
        return hot

    def logits(self, coordinates: Tensor, own: slice = slice(None)) -> Tensor:
        """Of all levels or of these, (rows, L), for filled coordinates (rows, E)."""
        return coordinates[:, own]

    def chances(self, logits: Tensor) -> Tensor:
        """The softmax within each category, (rows, L)."""
        # Against the row's greatest logit, and limited, so that no category's sum can vanish.
        weights = (logits - logits.detach().amax(1, True)).clamp_min(-70).exp()
        return weights / self.total(weights)[:, self.owners]


class TargetEncoding(OneHotEncoding, saved_as="Levels"):
    """Categories that take only E coordinates in all.

    A category of a few levels keeps its indicators, so a fill of its coordinates is a chance p. One of
    many levels has each at a point e_l, near the levels whose rows are alike. A fill e then gives

        logit_l = log share_l - (ν + k) / 2 · log(1 + |e W - μ_l|² / ν)

    which is linear discriminant analysis under Student's t, in the category's k coordinates.

    Args:
        holders: (E,), each coordinate's category.
        points: (L, E), the coordinates of each level.
        whitening: W, (E, E).
        readout, offsets: (E, L) and (L,), which give p, or -2 e W μ_l + |μ_l|².
        shares: (L,), of a category's rows.
        falloff: (L,), (ν + k) / 2, or zero for an indicator.
    """

    holders: Tensor
    points: Tensor
    whitening: Tensor
    readout: Tensor
    offsets: Tensor
    shares: Tensor
    falloff: Tensor

    def __init__(
        self,
        owners: Tensor,
        holders: Tensor,
        points: Tensor,
        whitening: Tensor,
        readout: Tensor,
        offsets: Tensor,
        shares: Tensor,
        falloff: Tensor,
        count: int,
    ) -> None:
        super().__init__(owners, count)
        self.register_buffers(holders=holders, points=points, whitening=whitening)
        self.register_buffers(readout=readout, offsets=offsets, shares=shares, falloff=falloff)

    @property
    def coordinates(self) -> Tensor:
        return self.holders

    def check(self) -> None:
        (levels,), (coordinates,) = self.owners.shape, self.holders.shape
        check_consistent(self.points.shape == self.readout.mT.shape == (levels, coordinates))
        check_consistent(self.whitening.shape == (coordinates, coordinates))
        check_consistent(self.offsets.shape == self.shares.shape == self.falloff.shape == (levels,))
        check_consistent(
            self.owners.unique().tolist() == self.holders.unique().tolist() == [*range(self.count)]
        )

    def embed(self, hot: Tensor) -> Tensor:
        return hot @ self.points

    def logits(self, coordinates: Tensor, own: slice = slice(None)) -> Tensor:
        linear, shares = coordinates @ self.readout[:, own] + self.offsets[own], self.shares[own]
        # A smooth max(p, 0) that leaves a rare level less than a common one.
        floor = LEAST_CHANCE * shares.sqrt()
        chances = (linear.abs() + linear) / 2 + 2 * floor**2 / (
            (linear.square() + 4 * floor**2).sqrt() + linear.abs()
        )
        squares = self.total((coordinates @ self.whitening).square(), self.holders)[:, self.owners[own]]
        nearness = shares.log() - self.falloff[own] * ((squares + linear).relu() / TAILS + 1).log()
        return torch.where(self.falloff[own] > 0, nearness, chances.log())
