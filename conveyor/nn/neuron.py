"""The paper's neuron (§3): a summator that places a row, and converters that give a point for the place."""

import torch
from torch import Tensor, nn

from conveyor.core.batch import Batch
from conveyor.core.inputs import with_gaps
from conveyor.exceptions import ModelError
from conveyor.kernels.paper.stack import PINNING_ROUNDS
from conveyor.runtime import dispatch


class Neuron(dispatch.RowModule):
    """One factor of a conveyor: it maps a row with gaps to the nearest point of a line, curve or surface.

        neuron(x) = converters(summator(x))

    `x` is (..., n), standardised, with NaN for a gap, or with a mask `known`.
    The result is (..., n), and has no NaN.

    For a neuron of your own, pass two modules, or subclass this and write `forward`.

    Args:
        summator: maps `x`, with its NaN, to positions t of shape (..., dimensions).
        converters: maps t to points of shape (..., n).

    Example:
        >>> from conveyor.nn import LinearSummator
        >>> converters = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 3))
        >>> neuron = Neuron(LinearSummator(3), converters)
        >>> neuron(torch.tensor([0.5, torch.nan, -1.0])).shape
        torch.Size([3])
    """

    summator: nn.Module
    converters: nn.Module

    def __init__(self, summator: nn.Module | None = None, converters: nn.Module | None = None) -> None:
        super().__init__()
        if summator is not None:
            self.summator = summator
        if converters is not None:
            self.converters = converters

    def forward(self, x: Tensor, *, known: Tensor | None = None) -> Tensor:
        return self.converters(self.summator(with_gaps(x, known)))

    # The methods below take a `Batch`. The functions of this module call them, and subclasses adapt them.

    def _points(self, residual: Batch, total: Tensor | None) -> Tensor:
        return self._points_without_box(pin(self, residual))

    @dispatch.with_kernel("points")
    def _points_without_box(self, batch: Batch) -> Tensor:
        points = self(batch.with_nan())
        if points.shape[1:] != batch.values.shape[1:]:
            raise ModelError(
                f"A {type(self).__name__} gave the shape {tuple(points.shape)} for rows of the shape "
                f"{tuple(batch.values.shape)}. Make its output as wide as its input."
            )
        return points

    def _positions(self, residual: Batch, total: Tensor | None) -> Tensor:
        return self._positions_without_box(pin(self, residual))

    def _positions_without_box(self, batch: Batch) -> Tensor:
        if not hasattr(self, "summator"):
            return batch.values[:, :0]
        return self.summator(batch.with_nan())

    def _reconstruction(self, residual: Batch, total: Tensor | None) -> Tensor:
        return self._points(residual, total)


def points_of(neuron: Neuron, residual: Batch, total: Tensor | None = None) -> Tensor:
    """What a neuron adds to the conveyor's sum, (rows, n): its nearest point to each row.

    Args:
        residual: what the neurons before it left of the known cells.
        total: (rows, n), the sum of their points. None stands for zeros.
    """
    return neuron._points(residual, total)


def points_anywhere(neuron: Neuron, residual: Batch, total: Tensor) -> Tensor:
    """Like `points_of`, in the dtype and on the device of `total`, whatever the neuron's own."""
    like = next(neuron.parameters(), total)
    return points_of(neuron, residual.cast(like.dtype).to(like.device), total.to(like)).to(total)


def positions_of(neuron: Neuron, residual: Batch, total: Tensor | None = None) -> Tensor:
    """The coordinates t (rows, dimensions) of those points. A neuron without a summator has none."""
    return neuron._positions(residual, total)


def reconstruction_of(neuron: Neuron, residual: Batch, total: Tensor | None = None) -> Tensor:
    """A neuron's estimate (rows, n) of every cell, the known ones too."""
    return neuron._reconstruction(residual, total)


def pin(neuron: Neuron, batch: Batch) -> Batch:
    """The batch without its box: gaps whose points leave it are clamped, and then count as known.

    This lets the a priori limits of §1 enter the projection: the nearest point of the box then has
    that cell on the limit. For a line, each round is a Newton step on the distance to the box.
    """
    if batch.box is None:
        return batch
    low, high = batch.box.unbind(1)
    gaps = batch.known == 0
    pinned = batch.without_box()
    for _ in range(PINNING_ROUNDS):
        point = neuron._points_without_box(pinned).detach()
        below = gaps & (point <= low)
        above = gaps & (point >= high)
        values = torch.where(below, low, torch.where(above, high, batch.values))
        pinned = Batch(values, batch.known + (below | above))
    return pinned


def in_features_of(neuron: Neuron) -> int | None:
    """How many features a neuron takes, if it or its summator tells."""
    summator = getattr(neuron, "summator", None)
    return getattr(summator, "in_features", None) or getattr(neuron, "in_features", None)
