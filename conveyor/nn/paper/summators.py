"""The paper's summators: a row with gaps goes in, and its position t along a factor comes out."""

import math
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from conveyor.core.batch import Batch
from conveyor.core.inputs import check_width, with_gaps
from conveyor.core.linalg import invert, min_ridge
from conveyor.core.module import ModuleWithOptions, as_parameter, check_consistent
from conveyor.validation import check_at_least

DEFAULT_SHRINKAGE = 0.05


class Summator(ModuleWithOptions):
    """A projection of a row's known cells on a line or a curve, which ignores the row's gaps."""

    shrinkage: float
    _options: ClassVar[tuple[str, ...]] = ("shrinkage",)

    @property
    def in_features(self) -> int:
        raise NotImplementedError

    @property
    def dimensions(self) -> int:
        raise NotImplementedError

    @property
    def _memory_per_row(self) -> int:
        raise NotImplementedError

    def forward(self, x: Tensor, *, known: Tensor | None = None) -> Tensor:
        """The positions t (..., dimensions) of rows (..., n) with NaN for a gap, or with a mask `known`."""
        check_width(x, self.in_features)
        return self.project(Batch.from_nan(with_gaps(x, known).to(self._dtype)))

    def project(self, batch: Batch) -> Tensor:
        """The positions t of rows that are given as values and a mask."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, dimensions={self.dimensions}, shrinkage={self.shrinkage:g}"

    @property
    def _dtype(self) -> torch.dtype:
        raise NotImplementedError


def ridge_of(summator: Summator) -> float:
    """The shrinkage, or just enough to give a row without known cells a position."""
    return max(summator.shrinkage, min_ridge(summator._dtype))


class LinearSummator(Summator):
    """The masked, normalising summator (1.6): ridge regression of a row's known cells on the weights.

        t = Σ_known y_j (x_j - b_j) / (Σ_known y_j² + s)              in one dimension
        t = (Y M Yᵀ + s I)⁻¹ Y M (x - b),    M = diag(known)          in several (§1.5)

    `x` is (..., n) with NaN for a gap, and t is (..., dimensions).

    Args:
        in_features: n.
        dimensions: of t.
        shrinkage: s, which keeps t small where few cells are known. Zero gives the paper's formula.

    Attributes:
        weights: Y, (dimensions, n).
        thresholds: b, (n,).

    Example:
        >>> conveyor.nn.LinearSummator(3)(x).shape
        torch.Size([300, 1])
    """

    _feature_weights = ("weights", "thresholds")

    def __init__(
        self,
        in_features: int,
        dimensions: int = 1,
        *,
        shrinkage: float = DEFAULT_SHRINKAGE,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_at_least("in_features", in_features, 1)
        check_at_least("dimensions", dimensions, 1)
        check_at_least("shrinkage", shrinkage, 0.0)
        super().__init__()
        self.weights = nn.Parameter(torch.empty(dimensions, in_features, device=device, dtype=dtype))
        self.thresholds = nn.Parameter(torch.empty(in_features, device=device, dtype=dtype))
        self.shrinkage = float(shrinkage)
        self.reset_parameters()

    @classmethod
    def from_weights(cls, weights: Tensor, thresholds: Tensor, shrinkage: float) -> Self:
        """A summator with copies of these weights."""
        summator = cls._without_weights()
        summator.weights = as_parameter(weights)
        summator.thresholds = as_parameter(thresholds)
        summator.shrinkage = shrinkage
        return summator

    def reset_parameters(self) -> None:
        """Start again from random directions of about unit length."""
        nn.init.normal_(self.weights, std=1 / math.sqrt(self.in_features))
        nn.init.zeros_(self.thresholds)

    @property
    def in_features(self) -> int:
        return self.thresholds.shape[0]

    @property
    def dimensions(self) -> int:
        return self.weights.shape[0]

    @property
    def _memory_per_row(self) -> int:
        return 3 * self.dimensions**2

    @property
    def _dtype(self) -> torch.dtype:
        return self.weights.dtype

    def project(self, batch: Batch) -> Tensor:
        y = self.weights
        products = batch.values @ y.T - batch.known @ (y * self.thresholds).T
        if self.dimensions == 1:
            return products / (batch.known @ y.square().T + ridge_of(self))
        gram = torch.einsum("...j,abj->...ab", batch.known, y[:, None] * y)
        identity = torch.eye(self.dimensions, dtype=y.dtype, device=y.device)
        inverse, _ = invert(gram + ridge_of(self) * identity)
        return (inverse * products[..., None, :]).sum(-1)

    def _check(self) -> None:
        check_consistent(self.weights.ndim == 2 and self.weights.numel() > 0)
        check_consistent(self.weights.shape[1:] == self.thresholds.shape)


class BrokenLineSummator(Summator):
    """The continuous projection on a broken line (§4.5.2), in a row's known coordinates.

    Let y_k be the nearest vertex and r = x - y_k. Let u be the direction to the neighbouring vertex that r
    leans towards, s the distance to that vertex, and v the direction to the other neighbour. Then

        P' = β / (β + s/2 - r·u),    β = r·(u - v) / (1 - u·v),    t = -1 + (2k ± P') / segments

    P' is 0 on the bisector of the vertex's angle and 1 where the neighbour becomes the nearest vertex,
    so t is continuous across both. Past an open end, the end segment is prolonged.

    Args:
        nodes: the vertices y_k, (m, n).
        closed: whether the last vertex joins the first.
        shrinkage: the weight with which every cell is also taken to lie at zero, the centre of
            the table or of its residual. It is the ridge of (1.6) for a curve.
    """

    _feature_weights = ("nodes",)
    _options = ("shrinkage", "closed")

    def __init__(self, nodes: Tensor, closed: bool, shrinkage: float) -> None:
        super().__init__()
        self.nodes = as_parameter(nodes)
        self.closed = closed
        self.shrinkage = shrinkage

    @property
    def in_features(self) -> int:
        return self.nodes.shape[1]

    @property
    def dimensions(self) -> int:
        return 1

    @property
    def _memory_per_row(self) -> int:
        return 2 * len(self.nodes) + 8 * self.in_features

    @property
    def _dtype(self) -> torch.dtype:
        return self.nodes.dtype

    def cell_weights(self, batch: Batch) -> Tensor:
        """The weight of each cell in a distance, (..., n)."""
        return batch.known + ridge_of(self)

    def nearest(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each row's nearest vertex (4.1*), and its squared distance from there less |x|², each (...)."""
        squared_norms = self.cell_weights(batch) @ self.nodes.square().T
        distance, vertex = (squared_norms - 2 * batch.values @ self.nodes.T).min(-1)
        return vertex, distance

    def project(self, batch: Batch) -> Tensor:
        weights = self.cell_weights(batch)
        tiny = min_ridge(self._dtype) ** 2
        k, _ = self.nearest(batch)
        vertex = self.nodes[k]

        # Index 0 is the segment that leads back from the vertex, and index 1 the one that leads ahead.
        padded = self.padded_vertices()
        segments = torch.stack([padded[k] - vertex, padded[k + 2] - vertex])
        lengths = ((segments.square() * weights).sum(-1) + tiny).sqrt()
        projections = (segments * (batch.values - weights * vertex)).sum(-1) / lengths
        cosine = (segments[0] * segments[1] * weights).sum(-1) / (lengths[0] * lengths[1])
        beta = (projections[1] - projections[0]) / (1 - cosine).clamp_min(1e-4)
        leans_ahead = beta >= 0

        to_midpoints = lengths / 2 - projections
        to_midpoint = torch.where(leans_ahead, to_midpoints[1], to_midpoints[0])
        if self.closed:
            to_midpoint = to_midpoint.clamp_min(0)
        else:
            is_past_end = k == leans_ahead.long() * (len(self.nodes) - 1)
            to_midpoint = torch.where(is_past_end, to_midpoint, to_midpoint.clamp_min(0))
        step = beta / (torch.where(leans_ahead, beta, -beta) + to_midpoint).clamp_min(tiny)

        n_segments = len(self.nodes) if self.closed else len(self.nodes) - 1
        t = (2 * k + step) / n_segments
        # An end segment that the known cells hardly see would throw t without limit.
        t = torch.where(t < 0, t + 2, t) if self.closed else t.clamp(-1, 3)
        return (t - 1)[..., None]

    def padded_vertices(self) -> Tensor:
        """The vertices with a neighbour at each end, (m + 2, n)."""
        y = self.nodes
        if self.closed:
            return torch.cat([y[-1:], y, y[:1]])
        return torch.cat([2 * y[:1] - y[1:2], y, 2 * y[-1:] - y[-2:-1]])

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, nodes={len(self.nodes)}, closed={self.closed}"

    def _check(self) -> None:
        check_consistent(self.nodes.ndim == 2 and len(self.nodes) > 1 and self.nodes.numel() > 0)
