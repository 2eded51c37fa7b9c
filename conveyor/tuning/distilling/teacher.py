"""The teacher as a source of training rows, which it draws and gives gaps like real ones."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import NO_CONTEXT, Batch
from conveyor.core.units import Standardised
from conveyor.model.calculator import Calculator
from conveyor.model.steps import steps_of
from conveyor.model.uncertainty.sampling import SequentialSampler

_BLOCK_CELLS = 2**16
# A new row is a real one with this share of its variables drawn anew, up to so many times over.
_REDRAWN_SHARE = 0.2
_GENERATIONS = 2
# The shares of the examples whose gaps are those of a real row, and of those that are mostly gaps.
_REAL_PATTERN_SHARE = 0.4
_MOSTLY_GAPS_SHARE = 0.06


class Teacher(NamedTuple):
    """The model that is distilled, with the rows of its table.

    Attributes:
        rows: (rows, n), with their gaps drawn.
        gaps: a mask of where those were.
    """

    model: Calculator
    rows: Standardised[Tensor]
    gaps: Tensor

    def fill(self, batch: Standardised[Batch]) -> Standardised[Tensor]:
        """The rows with their gaps filled."""
        return batch.fill(steps_of(self.model).predictor.predict_mean(batch))

    def draw_gaps(self, batch: Standardised[Batch], generator: torch.Generator) -> Standardised[Tensor]:
        """The rows with their gaps drawn, in two rounds, which is enough for training data."""
        columns, predictor, _, calibration = steps_of(self.model)
        sampler = SequentialSampler(predictor, calibration, columns, None, generator, rounds=2)
        return sampler(batch, NO_CONTEXT, 1)[0]

    def new_rows(self, count: int, generator: torch.Generator) -> Iterator[Standardised[Tensor]]:
        """Blocks of complete rows, which stray from the real ones a little further with each generation."""
        block_size = min(count, max(64, _BLOCK_CELLS // self.rows.shape[1]))
        for block in range(-(-count // block_size)):
            if block % _GENERATIONS == 0:
                rows = self.rows[self.random_indices(len(self.rows), block_size, generator)]
            hidden = self._random_mask(rows, _REDRAWN_SHARE, generator)
            rows = self.draw_gaps(Batch.complete(rows).hide(hidden), generator)
            yield rows

    def with_gaps(self, rows: Standardised[Tensor], generator: torch.Generator) -> Standardised[Batch]:
        """Complete rows with gaps: a real row's and a few more, or at random, from few to nearly all."""
        kind, uniform = self._uniform((2, len(rows), 1), generator)
        has_real_pattern = kind < _REAL_PATTERN_SHARE
        real_gaps = self.gaps[self.random_indices(len(self.gaps), len(rows), generator)] & has_real_pattern
        gap_rate = torch.where(kind > 1 - _MOSTLY_GAPS_SHARE, uniform**0.5, 0.05 + 0.45 * uniform)
        gap_rate = torch.where(has_real_pattern, 0.1 * uniform, gap_rate)
        return Batch.complete(rows).hide(real_gaps | self._random_mask(rows, gap_rate, generator))

    def random_indices(self, high: int, count: int, generator: torch.Generator) -> Tensor:
        return torch.randint(high, (count,), generator=generator, device="cpu").to(self.rows.device)

    def _random_mask(self, rows: Tensor, rate: Tensor | float, generator: torch.Generator) -> Tensor:
        """A mask like `rows`, in which each variable is set with this probability."""
        return (self._uniform(rows.shape, generator) < rate)[:, self.model.columns.variable]

    def _uniform(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return torch.rand(shape, generator=generator, device="cpu").to(self.rows.device)
