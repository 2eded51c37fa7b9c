"""The paper's summators: a row with gaps goes in, its position t along a factor comes out."""

import torch
from torch import Tensor

from conveyor.kernels.paper.summators import CLOSED_CURVE, LINE, OPEN_CURVE
from conveyor.nn.base.batch import Batch
from conveyor.nn.base.linalg import invert, min_ridge
from conveyor.nn.base.module import SerializableModule, as_parameter, check_consistent
from conveyor.nn.paper.prepacked import PrepackedSummator


class Summator(SerializableModule):
    shrinkage: float

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of dimensions and of columns."""
        raise NotImplementedError

    @property
    def memory_per_row(self) -> int:
        raise NotImplementedError

    def ridge(self, dtype: torch.dtype) -> float:
        return max(self.shrinkage, min_ridge(dtype))

    def packed(self) -> PrepackedSummator:
        raise NotImplementedError


class LinearSummator(Summator):
    """The masked, normalising projection (1.6), in d dimensions (§1.5).

        t = (Y M Yᵀ + s I)⁻¹ Y M (a - b),    M = diag(known)

    Args:
        weights: Y, (d, n).
        thresholds: b, (n,).
        shrinkage: s. Zero gives the printed formula.
    """

    def __init__(self, weights: Tensor, thresholds: Tensor, shrinkage: float) -> None:
        super().__init__()
        self.weights = as_parameter(weights)
        self.thresholds = as_parameter(thresholds)
        self.shrinkage = shrinkage

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.weights), len(self.thresholds)

    @property
    def memory_per_row(self) -> int:
        return 3 * len(self.weights) ** 2

    def check(self) -> None:
        check_consistent(self.weights.shape == self.shape and self.weights.numel() > 0)

    def packed(self) -> PrepackedSummator:
        rows = torch.cat([self.weights, self.thresholds[None]])
        return PrepackedSummator(LINE, rows, self.ridge(rows.dtype))

    def forward(self, batch: Batch) -> Tensor:
        """The positions t, (rows, d)."""
        y, known, ridge = self.weights, batch.known, self.ridge(self.weights.dtype)
        products = batch.values @ y.T - known @ (y * self.thresholds).T
        if len(y) == 1:
            return products / (known @ y.square().T + ridge)
        identity = torch.eye(len(y), dtype=y.dtype, device=y.device)
        inverse, _ = invert(torch.einsum("ij,abj->iab", known, y[:, None] * y) + ridge * identity)
        return (inverse * products[:, None]).sum(2)


class BrokenLineSummator(Summator):
    """The continuous projection on a broken line (§4.5.2), in a row's known coordinates.

    With y_k the nearest apex, r = a - y_k, u the direction to the neighbour that r leans towards,
    s the distance to it and v the direction to the other neighbour:

        P' = β / (β + s/2 - r·u),    β = r·(u - v) / (1 - u·v),    t = -1 + (2k ± P') / segments

    P' is 0 on the bisector of the apex's angle and 1 where the neighbour becomes the nearest apex,
    so t is continuous across both. Past an open end the end segment is prolonged.

    Args:
        nodes: the apexes y_k, (m, n).
        closed: whether the last apex joins the first.
        shrinkage: the weight with which every cell is also taken to lie at zero, the centre of
            the table or of its residual. It is the ridge of (1.6) for a curve.
    """

    def __init__(self, nodes: Tensor, closed: bool, shrinkage: float) -> None:
        super().__init__()
        self.nodes = as_parameter(nodes)
        self.closed = closed
        self.shrinkage = shrinkage

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.nodes.shape[1]

    @property
    def memory_per_row(self) -> int:
        return 2 * self.nodes.shape[0] + 8 * self.nodes.shape[1]

    def check(self) -> None:
        check_consistent(self.nodes.ndim == 2 and len(self.nodes) > 1 and self.nodes.numel() > 0)

    def packed(self) -> PrepackedSummator:
        kind = CLOSED_CURVE if self.closed else OPEN_CURVE
        return PrepackedSummator(kind, self._padded(), self.ridge(self.nodes.dtype))

    def _padded(self) -> Tensor:
        """The apexes with a neighbour at each end, (m + 2, n)."""
        y = self.nodes
        ends = (y[-1:], y[:1]) if self.closed else (2 * y[:1] - y[1:2], 2 * y[-1:] - y[-2:-1])
        return torch.cat([ends[0], y, ends[1]])

    def cell_weights(self, batch: Batch) -> Tensor:
        return batch.known + self.ridge(batch.known.dtype)

    def nearest(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each row's taxon (4.1*), and its squared distance there less |a|². Both are (rows,)."""
        squares = self.cell_weights(batch) @ self.nodes.square().T
        distance, taxon = (squares - 2 * batch.values @ self.nodes.T).min(1)
        return taxon, distance

    def forward(self, batch: Batch) -> Tensor:
        """The positions t, (rows, 1), from -1 to 1 along the line."""
        y, weights = self.nodes, self.cell_weights(batch)
        tiny = min_ridge(y.dtype) ** 2
        k, _ = self.nearest(batch)
        padded, apex = self._padded(), y[k]
        sides = torch.stack([padded[k] - apex, padded[k + 2] - apex])
        lengths = ((sides.square() * weights).sum(-1) + tiny).sqrt()
        along = (sides * (batch.values - weights * apex)).sum(-1) / lengths
        cosine = (sides[0] * sides[1] * weights).sum(-1) / (lengths[0] * lengths[1])
        lean = (along[1] - along[0]) / (1 - cosine).clamp_min(1e-4)
        ahead = lean >= 0
        room = lengths / 2 - along
        room = torch.where(ahead, room[1], room[0])
        if not self.closed:
            outside = k == ahead.long() * (len(y) - 1)
            room = torch.where(outside, room, room.clamp_min(0))
        else:
            room = room.clamp_min(0)
        step = lean / (torch.where(ahead, lean, -lean) + room).clamp_min(tiny)
        segments = len(y) if self.closed else len(y) - 1
        t = (2 * k + step) / segments
        # An end segment that the known cells hardly see would throw t without limit.
        t = torch.where(t < 0, t + 2, t) if self.closed else t.clamp(-1, 3)
        return (t - 1)[:, None]
