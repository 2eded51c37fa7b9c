"""What the student learns from: rows that the teacher draws, with fresh gaps that the teacher fills."""

from collections.abc import Iterator
from typing import NamedTuple

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from conveyor.model.calculator import Calculator
from conveyor.nn.base.batch import Batch
from conveyor.nn.preprocessing.coding import IdentityCoding
from conveyor.tuning.data import Batches
from conveyor.uncertainty.sampling import SequentialSampler

_BLOCK_CELLS = 2**18
_MOST_CELLS, _MOST_LESSONS = 2**23, 300_000
_LESSONS_A_ROW = 6
# A drawn row has this share of its variables drawn anew, in each of up to so many generations.
_REDRAWN, _GENERATIONS = 0.2, 2
# The shares of the lessons whose gaps are those of a real row, and of which most cells are gaps.
_LIKE_REAL, _SPARSE = 0.4, 0.06


class Teacher(NamedTuple):
    """
    Attributes:
        rows: the table's, standardised, with their gaps drawn.
        gaps: where those lay.
    """

    model: Calculator
    rows: Tensor
    gaps: Tensor

    def luck(self, generator: torch.Generator, *shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, device="cpu").to(self.rows.device)

    def picks(self, among: int, count: int, generator: torch.Generator) -> Tensor:
        return torch.randint(among, (count,), generator=generator, device="cpu").to(self.rows.device)

    def redrawn(self, rows: Batch, generator: torch.Generator) -> Tensor:
        return SequentialSampler(
            self.model.forecaster(False), self.model.columns, None, generator, rounds=2
        )(rows, 1)[0]

    def drawn(self, count: int, generator: torch.Generator) -> Iterator[Tensor]:
        """Blocks of whole rows, which stray from the real ones a little further with each generation."""
        size, variable = (
            min(count, max(64, _BLOCK_CELLS // self.rows.shape[1] // 4)),
            self.model.columns.variable,
        )
        for block in range(-(-count // size)):
            if block % _GENERATIONS == 0:
                rows = self.rows[self.picks(len(self.rows), size, generator)]
            hidden = (self.luck(generator, *rows.shape) < _REDRAWN)[:, variable]
            yield (rows := self.redrawn(Batch(rows, torch.ones_like(rows)).hide(hidden), generator))

    def asked(self, rows: Tensor, generator: torch.Generator) -> Batch:
        """Whole rows with gaps: a real row's and a few more, or at random, from few to nearly all."""
        kind, density = self.luck(generator, 2, len(rows), 1)
        real = self.gaps[self.picks(len(self.gaps), len(rows), generator)] & (kind < _LIKE_REAL)
        density = torch.where(
            kind < _LIKE_REAL,
            0.1 * density,
            torch.where(kind > 1 - _SPARSE, density**0.5, 0.05 + 0.45 * density),
        )
        hidden = (self.luck(generator, *rows.shape) < density)[:, self.model.columns.variable]
        return Batch(rows, torch.ones_like(rows)).hide(real | hidden)


class DistillationData(lightning.LightningDataModule):
    """Yields the values, the mask and the targets, in the student's coordinates.

    Each process has the teacher prepare a share of the lessons.
    """

    def __init__(
        self, teacher: Teacher, coding: IdentityCoding, steps: int, batch_size: int, seed: int
    ) -> None:
        super().__init__()
        self.teacher, self.coding, self.steps, self.batch_size, self.seed = (
            teacher,
            coding,
            steps,
            batch_size,
            seed,
        )

    @torch.no_grad()
    def setup(self, stage: str) -> None:
        rank, size = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        self.generator, teacher = torch.Generator().manual_seed(self.seed * size + rank + 1), self.teacher
        count = min(_MOST_LESSONS, _MOST_CELLS // teacher.rows.shape[1], self.steps * self.batch_size)
        self.batch_size, blocks = -(-self.batch_size // size), []
        for rows in teacher.drawn(-(-count // size // _LESSONS_A_ROW), self.generator):
            asked = teacher.asked(rows.repeat(_LESSONS_A_ROW, 1), self.generator)
            filled = torch.where(asked.known > 0, asked.values, teacher.model.stages.fills(asked))
            inside, answers = map(self.coding.encode, (asked, Batch(filled, torch.ones_like(filled))))
            blocks.append(torch.stack([answers.values, inside.known], 1).float())
        self.lessons = torch.cat(blocks)

    def _batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        for _ in range(self.steps):
            answers, known = self.lessons[
                self.teacher.picks(len(self.lessons), self.batch_size, self.generator)
            ].unbind(1)
            yield answers, known

    def train_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        return Batches(self._batches, self.steps).loader()
