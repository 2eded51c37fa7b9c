"""Encodings of categories: from the L levels of C categories to E features, and back to logits."""

from typing import ClassVar

import torch
from torch import Tensor

from conveyor.core.module import SerializableModule, check_consistent
from conveyor.runtime.precision import full_precision

DECODER_DF = 4
"""The degrees of freedom of the Student's t in `TargetEncoding`'s discriminant analysis."""

PROBABILITY_FLOOR = 0.01
"""A level's probability is kept above about this times the square root of its prior."""


class OneHotEncoding(SerializableModule):
    """One feature for each level. A neuron's fill of that feature is read as the level's logit.

    Args:
        level_category: (L,), each level's category, in rising order.
        count: C.
    """

    level_category: Tensor

    _integer_tensors: ClassVar = {"level_category": torch.int64, "feature_category": torch.int64}

    def __init__(self, level_category: Tensor, count: int) -> None:
        super().__init__()
        self._register_buffers(level_category=level_category)
        self.count = count

    def feature_categories(self) -> Tensor:
        """Each feature's category, (E,)."""
        return self.level_category

    def embed(self, one_hot: Tensor) -> Tensor:
        """The features (rows, E) of indicators (rows, L)."""
        return one_hot

    def logits(self, features: Tensor, levels: slice = slice(None)) -> Tensor:
        """The logits of all levels (rows, L), or of a slice of them, for filled features (rows, E)."""
        return features[:, levels]

    def probabilities(self, logits: Tensor) -> Tensor:
        """The softmax within each category, (rows, L)."""
        # One maximum serves the whole row, so the floor keeps a category's sum from vanishing.
        weights = (logits - logits.detach().amax(1, True)).clamp_min(-70).exp()
        return weights / self.sum_by_category(weights)[:, self.level_category]

    def codes(self, one_hot: Tensor) -> Tensor:
        """Each category's level (rows, C), counted from 1, with 0 for a gap."""
        running_counts = self._membership(self.level_category).cumsum(0)
        level_numbers = running_counts.gather(1, self.level_category[:, None])[:, 0]
        return self.sum_by_category((one_hot > 0.5).to(one_hot.dtype) * level_numbers)

    def sum_by_category(self, cells: Tensor, categories: Tensor | None = None) -> Tensor:
        """Sums (rows, C) over each category's levels (rows, L), or over columns of these `categories`."""
        membership = self._membership(self.level_category if categories is None else categories)
        with full_precision(cells.device):
            return cells @ membership.to(cells.dtype)

    def _membership(self, categories: Tensor) -> Tensor:
        return categories[:, None] == torch.arange(self.count, device=categories.device)

    def extra_repr(self) -> str:
        return f"categories={self.count}, levels={len(self.level_category)}"

    def _check(self) -> None:
        self._check_categories(self.level_category)

    def _check_categories(self, categories: Tensor) -> None:
        present = categories.unique().tolist()
        check_consistent(
            categories.ndim == 1 and len(present) == self.count and (categories.diff() >= 0).all()
        )
        check_consistent(present == [*range(len(present))])


class TargetEncoding(OneHotEncoding):
    """Dummy coding for categories of few levels, and target encoding for those of many.

    A category of few levels keeps centred indicators, so a fill of its features is a probability p. In one
    of many levels, each level is embedded at a point near the levels whose rows are alike. A fill e of its
    k features is then decoded by linear discriminant analysis under Student's t:

        logit_l = log prior_l - (ν + k) / 2 · log(1 + |e W - μ_l|² / ν)

    Args:
        feature_category: (E,), each feature's category.
        embedding: (L, E), the features of each level.
        whitening: W, (E, E).
        readout, offsets: (E, L) and (L,), an affine map from the features to p, or to -2 e W μ_l + |μ_l|².
        priors: (L,), each level's share of its category's rows.
        exponents: (L,), (ν + k) / 2, or zero for a level that has an indicator.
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
        self._register_buffers(
            feature_category=feature_category,
            embedding=embedding,
            whitening=whitening,
            readout=readout,
            offsets=offsets,
            priors=priors,
            exponents=exponents,
        )

    def feature_categories(self) -> Tensor:
        return self.feature_category

    def embed(self, one_hot: Tensor) -> Tensor:
        return one_hot @ self.embedding

    def logits(self, features: Tensor, levels: slice = slice(None)) -> Tensor:
        affine = features @ self.readout[:, levels] + self.offsets[levels]
        priors = self.priors[levels]
        exponents = self.exponents[levels]
        of_indicators = _smooth_positive_part(affine, PROBABILITY_FLOOR * priors.sqrt()).log()

        squared_norms = self.sum_by_category((features @ self.whitening).square(), self.feature_category)
        distances = (squared_norms[:, self.level_category[levels]] + affine).relu()
        of_embedded = priors.log() - exponents * (distances / DECODER_DF + 1).log()
        return torch.where(exponents > 0, of_embedded, of_indicators)

    def _check(self) -> None:
        (n_levels,) = self.level_category.shape
        (n_features,) = self.feature_category.shape
        check_consistent(self.embedding.shape == self.readout.mT.shape == (n_levels, n_features))
        check_consistent(self.whitening.shape == (n_features, n_features))
        check_consistent(self.offsets.shape == self.priors.shape == self.exponents.shape == (n_levels,))
        self._check_categories(self.level_category)
        self._check_categories(self.feature_category)


def _smooth_positive_part(x: Tensor, floor: Tensor) -> Tensor:
    """(x + √(x² + 4 floor²)) / 2, which is `floor` at zero, in a form that does not cancel for x < 0."""
    return (x.abs() + x) / 2 + 2 * floor**2 / ((x.square() + 4 * floor**2).sqrt() + x.abs())
