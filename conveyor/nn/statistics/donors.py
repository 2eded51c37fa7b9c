"""Real values to draw from, and how unsure the model is of its own parameters."""

import torch
from torch import Tensor

from conveyor.nn.base.module import SerializableModule, check_consistent

_MOST_MULTIPLIED, _MOST_SQUARED, _FARTHEST = 5, 12, 8
_WINDOW = 24
# A donor's fill may differ by about so many deviations, and its deviation by about this logarithm.
_LIKE_FILL, _LIKE_DEVIATION = 0.3, 0.25
_TOO_UNLIKE = 3.0
_RECURRING = 3
# In deviations, how far a draw may move to become a real value.
_REACH = 0.3


def terms(x: Tensor) -> Tensor:
    """Columns (rows, m), and if they are few their squares, and if very few all their products."""
    m = x.shape[1]
    if m > _MOST_MULTIPLIED:
        return torch.cat([x, x * x], 1) if m <= _MOST_SQUARED else x
    first, second = torch.triu_indices(m, m, device=x.device)
    return torch.cat([x, x[:, first] * x[:, second]], 1)


def whitened(x: Tensor, whitening: Tensor) -> Tensor:
    """A one and the uncorrelated terms, (rows, 1 + t)."""
    white = (terms(x) @ whitening[1:] + whitening[0]).clamp(-_FARTHEST, _FARTHEST)
    return torch.nn.functional.pad(white, (1, 0), value=1)


class Donors(SerializableModule):
    """For each of k columns, up to M hidden cells' values, with their fills and deviations. No whole rows.

    Args:
        columns, counts: (k,).
        cells: (3, k, M): the fills, in rising order, their log deviations and the true values.
        linked: (m,), the columns whose `terms` a fill's own error is taken to be linear in.
        whitening: (1 + t, t), from a one and the t terms to uncorrelated numbers.
        slopes: (1 + t, n), of the hidden cells' misses, in deviations, along a one and those numbers.
        doubt: (n,), the standard error of such a slope, in a column's deviations.
    """

    columns: Tensor
    counts: Tensor
    pool: Tensor
    regressors: Tensor
    whitening: Tensor
    slopes: Tensor
    std_error: Tensor

    def __init__(
        self,
        columns: Tensor,
        counts: Tensor,
        pool: Tensor,
        regressors: Tensor,
        whitening: Tensor,
        slopes: Tensor,
        std_error: Tensor,
    ) -> None:
        super().__init__()
        self.register_buffers(columns=columns, counts=counts, pool=pool)
        self.register_buffers(
            regressors=regressors, whitening=whitening, slopes=slopes, std_error=std_error
        )

    def check(self) -> None:
        (k,), (n,), (_, t) = self.columns.shape, self.std_error.shape, terms(self.regressors[None]).shape
        check_consistent(self.counts.shape == (k,) and self.pool.shape[:2] == (3, k))
        check_consistent(self.whitening.shape == (1 + t, t) and self.slopes.shape == (1 + t, n))
        check_consistent({*self.columns.tolist(), *self.regressors.tolist()} <= set(range(n)))
        check_consistent(all(0 < count <= self.pool.shape[2] for count in self.counts.tolist()))

    def worlds(self, count: int, generator: torch.Generator | None) -> Tensor:
        """For each draw, standard normals (2 + t, n) that say how its model differs from the fitted one."""
        device = self.pool.device if generator is None else generator.device
        worlds = self.pool.new_empty(count, 1 + len(self.slopes), len(self.std_error), device=device)
        # One after another, so that a world does not depend on how many are drawn at once.
        for world in worlds:
            world.normal_(generator=generator)
        return worlds.to(self.pool.device)

    def varied(self, rows: Tensor, world: Tensor) -> Tensor:
        """(2, rows, n) for filled rows: how far their fills move in one world, and their misses' scale.

        These are the posteriors of a linear regression's slopes and noise. Hidden cells' misses include the
        slopes' error, which is taken out so as not to count twice.
        """
        moves = whitened(rows[:, self.regressors], self.whitening) @ (
            self.slopes + world[1:] * self.std_error
        )
        scale = (world[0] * self.std_error / 2**0.5).exp() * (
            1 + len(self.whitening) * self.std_error**2
        ).rsqrt()
        return torch.stack([moves, scale.expand_as(rows)])

    def forward(
        self, fills: Tensor, deviations: Tensor, scales: Tensor, which: Tensor, dice: Tensor
    ) -> Tensor:
        """Draws for some cells. Each misses its fill as a like donor did, and moves to a real value nearby.

        A value that recurs among like donors, such as a zero or a grade, is taken as it is.

        Args:
            scales, which, dice: (cells,): of their misses, their places in `columns`, and uniform numbers.
        """
        count, steps = self.counts[which, None], torch.arange(_WINDOW, device=which.device)
        at = self._search(self.pool[0], which, fills)[:, None]
        window = (at - _WINDOW // 2).minimum(count - _WINDOW).clamp_min(0) + steps
        real, (theirs, logs, values) = (
            window < count,
            self.pool[:, which[:, None], window.minimum(count - 1)],
        )
        unlike = ((theirs - fills[:, None]) / deviations[:, None] / _LIKE_FILL).square()
        unlike = unlike + ((logs - deviations[:, None].log()) / _LIKE_DEVIATION).square()
        # Heavy tails, so that a cell far from every donor still has many to choose from.
        chances = (real / (1 + unlike / 8) ** 4).cumsum(1)
        chosen = (chances < dice[:, None] * chances[:, -1:]).sum(1, True).clamp_max(_WINDOW - 1)
        value, misses = values.gather(1, chosen), (values - theirs) / logs.exp()
        recurs = (((values == value) & real).sum(1) >= _RECURRING) & (unlike.amin(1) < _TOO_UNLIKE**2)

        moved = fills + misses.gather(1, chosen)[:, 0] * deviations * scales
        unused = torch.arange(self.pool.shape[2], device=which.device) >= self.counts[:, None]
        ranked = self.pool[2].masked_fill(unused, torch.inf).sort(1).values
        at = self._search(ranked, which, moved)
        below, above = ranked[which, (at - 1).clamp_min(0)], ranked[which, at.minimum(count[:, 0] - 1)]
        nearest = torch.where(moved - below < above - moved, below, above)
        drawn = torch.where((nearest - moved).abs() < _REACH * deviations, nearest, moved)
        return torch.where(recurs, value[:, 0], drawn)

    def _search(self, table: Tensor, which: Tensor, pool: Tensor) -> Tensor:
        """How many of its column's rising entries in `table` (k, M) lie below each cell."""
        at, count = torch.zeros_like(which), self.counts[which]
        for power in reversed(range(table.shape[1].bit_length())):
            further = (at + 2**power).minimum(count)
            at = torch.where(table[which, further - 1] < pool, further, at)
        return at
