"""Real values to draw from, and how unsure the model is of its own parameters."""

from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.nn.part import Part, expect

_WINDOW = 20
# A donor's fill may differ by about so many deviations, and its deviation by about this logarithm.
_LIKE_FILL, _LIKE_DEVIATION = 0.3, 0.35
_TOO_UNLIKE = 2.0


class Worlds(NamedTuple):
    """What is the same for all the rows of a draw, for each of W draws.

    Attributes:
        tilts: (W, 1 + m, n), standard normal: how each column's fills lean on the linked columns.
        weights: (W, k, M), exponential: Rubin's Bayesian bootstrap of the donors.
    """

    tilts: Tensor
    weights: Tensor


class Donors(Part):
    """For each of k columns, up to M hidden cells' values, with their fills and deviations. No whole rows.

    Args:
        columns, counts: (k,).
        cells: (3, k, M): the fills, in rising order, their log deviations and the true values.
        linked: (m,), the columns along which a fill's own error is taken to be linear.
        whitening: (1 + m, m), from a one and those columns to uncorrelated numbers.
        doubt: (n,), the standard error of such a slope, in a column's deviations.
    """

    columns: Tensor
    counts: Tensor
    cells: Tensor
    linked: Tensor
    whitening: Tensor
    doubt: Tensor

    def __init__(
        self,
        columns: Tensor,
        counts: Tensor,
        cells: Tensor,
        linked: Tensor,
        whitening: Tensor,
        doubt: Tensor,
    ) -> None:
        super().__init__()
        self.hold(
            columns=columns, counts=counts, cells=cells, linked=linked, whitening=whitening, doubt=doubt
        )

    def check(self) -> None:
        (k,), (m,), (n,) = self.columns.shape, self.linked.shape, self.doubt.shape
        expect(
            self.counts.shape == (k,)
            and self.cells.shape[:2] == (3, k)
            and self.whitening.shape == (1 + m, m)
        )
        expect({*self.columns.tolist(), *self.linked.tolist()} <= set(range(n)))
        expect(all(0 < count <= self.cells.shape[2] for count in self.counts.tolist()))

    def worlds(self, count: int, generator: torch.Generator | None) -> Worlds:
        device = self.cells.device if generator is None else generator.device
        tilts = self.cells.new_empty(count, 1 + len(self.linked), len(self.doubt), device=device)
        weights = self.cells.new_empty(count, *self.cells.shape[1:], device=device)
        # One after another, so that a world does not depend on how many are drawn at once.
        for tilt, weight in zip(tilts, weights, strict=True):
            tilt.normal_(generator=generator)
            weight.exponential_(generator=generator)
        return Worlds(tilts.to(self.cells.device), weights.to(self.cells.device))

    def leaning(self, rows: Tensor, tilts: Tensor) -> Tensor:
        """How far the fills (rows, n) of these filled rows move in one world, in their deviations."""
        white = (rows[:, self.linked] @ self.whitening[1:] + self.whitening[0]).clamp(-5, 5)
        return (tilts[0] + white @ tilts[1:]) * self.doubt

    def forward(
        self, fills: Tensor, deviations: Tensor, which: Tensor, weights: Tensor, world: Tensor, dice: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A donor's value for some cells; and the same, or where none is alike, the fill plus its miss.

        Args:
            which, world, dice: (cells,): their places in `columns`, their draws, and uniform numbers.
            weights: those of the `Worlds`.
        """
        at, count = torch.zeros_like(which), self.counts[which]
        for step in (2**k for k in reversed(range(self.cells.shape[2].bit_length()))):
            further = (at + step).minimum(count)
            at = torch.where(self.cells[0, which, further - 1] < fills, further, at)
        first = (at - _WINDOW // 2).minimum(count - _WINDOW).clamp_min(0)
        window = first[:, None] + torch.arange(_WINDOW, device=at.device)
        real, window = window < count[:, None], window.minimum(count[:, None] - 1)
        theirs, their_logs, values = self.cells[:, which[:, None], window]
        fills, deviations = fills[:, None], deviations[:, None]
        apart = ((theirs - fills) / deviations / _LIKE_FILL).square()
        unlike = apart + ((their_logs - deviations.log()) / _LIKE_DEVIATION).square()
        # Heavy tails, so that a cell far from every donor still has many to choose from.
        chances = (weights[world[:, None], which[:, None], window] * real / (1 + unlike / 4) ** 2).cumsum(1)
        chosen = (chances < dice[:, None] * chances[:, -1:]).sum(1, True).clamp_max(_WINDOW - 1)
        moved = fills + (values - theirs) * deviations / their_logs.exp()
        is_alike = unlike.amin(1, True) < _TOO_UNLIKE**2
        return values.gather(1, chosen)[:, 0], torch.where(is_alike, values, moved).gather(1, chosen)[:, 0]
