"""Categories as the curves see them: a few coordinates each, however many levels there are."""

import torch
from torch import Tensor

from conveyor.nn.base.module import SerializableModule, check_consistent
from conveyor.nn.runtime.precision import full_precision

TAILS = 4
LEAST_CHANCE = 0.01


class OneHotEncoding(SerializableModule):
    """The L levels of C categories, each with a coordinate of its own, in which a fill is its logit.

    Args:
        owners: (L,), each level's category.
        count: C.
    """

    level_category: Tensor

    def __init__(self, level_category: Tensor, count: int) -> None:
        super().__init__()
        self.register_buffers(level_category=level_category)
        self.count = count

    @property
    def coordinates(self) -> Tensor:
        """(E,), each coordinate's category."""
        return self.level_category

    def check(self) -> None:
        check_consistent(
            self.level_category.ndim == 1 and self.level_category.unique().tolist() == [*range(self.count)]
        )

    def total(self, cells: Tensor, level_category: Tensor | None = None) -> Tensor:
        """Sums (rows, C) over each category's levels (rows, L), or over what has other `level_category`."""
        categories = torch.arange(self.count, device=cells.device)
        with full_precision(cells.device):
            return cells @ (
                (self.level_category if level_category is None else level_category)[:, None] == categories
            ).to(cells.dtype)

    def codes(self, hot: Tensor) -> Tensor:
        """Each category's level (rows, C), counted from 1, with 0 for a gap."""
        place = (self.level_category[:, None] == torch.arange(self.count, device=hot.device)).cumsum(0)
        ranks = place.gather(1, self.level_category[:, None])[:, 0]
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
        return weights / self.total(weights)[:, self.level_category]


class TargetEncoding(OneHotEncoding):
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

    feature_category: Tensor
    embedding: Tensor
    whitening: Tensor
    readout: Tensor
    offsets: Tensor
    priors: Tensor
    exponents: Tensor

    def __init__(
        self,
        level_category: Tensor,
        feature_category: Tensor,
        embedding: Tensor,
        whitening: Tensor,
        readout: Tensor,
        offsets: Tensor,
        priors: Tensor,
        exponents: Tensor,
        count: int,
    ) -> None:
        super().__init__(level_category, count)
        self.register_buffers(feature_category=feature_category, embedding=embedding, whitening=whitening)
        self.register_buffers(readout=readout, offsets=offsets, priors=priors, exponents=exponents)

    @property
    def coordinates(self) -> Tensor:
        return self.feature_category

    def check(self) -> None:
        (levels,), (coordinates,) = self.level_category.shape, self.feature_category.shape
        check_consistent(self.embedding.shape == self.readout.mT.shape == (levels, coordinates))
        check_consistent(self.whitening.shape == (coordinates, coordinates))
        check_consistent(self.offsets.shape == self.priors.shape == self.exponents.shape == (levels,))
        check_consistent(
            self.level_category.unique().tolist()
            == self.feature_category.unique().tolist()
            == [*range(self.count)]
        )

    def embed(self, hot: Tensor) -> Tensor:
        return hot @ self.embedding

    def logits(self, coordinates: Tensor, own: slice = slice(None)) -> Tensor:
        linear, priors = coordinates @ self.readout[:, own] + self.offsets[own], self.priors[own]
        # A smooth max(p, 0) that leaves a rare level less than a common one.
        floor = LEAST_CHANCE * priors.sqrt()
        chances = (linear.abs() + linear) / 2 + 2 * floor**2 / (
            (linear.square() + 4 * floor**2).sqrt() + linear.abs()
        )
        squares = self.total((coordinates @ self.whitening).square(), self.feature_category)[
            :, self.level_category[own]
        ]
        nearness = priors.log() - self.exponents[own] * ((squares + linear).relu() / TAILS + 1).log()
        return torch.where(self.exponents[own] > 0, nearness, chances.log())
