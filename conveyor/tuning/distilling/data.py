"""The student's training data: rows that the teacher draws, with new gaps that the teacher fills."""

from collections.abc import Iterator

import lightning
import numpy as np
import torch
from torch.utils.data import DataLoader

from conveyor.core.batch import Batch
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.tuning.data import Batches, Pair
from conveyor.tuning.distilling.teacher import Teacher

_MAX_CELLS = 2**23
_MAX_EXAMPLES = 300_000
# Drawing a row costs more than filling it, so each is used with several patterns of gaps.
_EXAMPLES_PER_ROW = 6
# An epoch is only the time between a run's checkpoints and between the lines of its log.
_STEPS_PER_EPOCH = 100


class DistillationData(lightning.LightningDataModule):
    """Yields filled rows and their masks of known cells, each (rows, d) in the student's coding.

    Each process has the teacher prepare a share of the examples.
    """

    def __init__(
        self, teacher: Teacher, coding: IdentityCoding, steps: int, batch_size: int, seed: int
    ) -> None:
        super().__init__()
        self.teacher = teacher
        self.coding = coding
        self.steps = steps
        self.batch_size = batch_size
        self.seed = seed

    @property
    def epochs(self) -> int:
        return -(-self.steps // _STEPS_PER_EPOCH)

    @property
    def _n_processes(self) -> int:
        return self.trainer.world_size if self.trainer else 1

    @torch.no_grad()
    def setup(self, stage: str) -> None:
        teacher = self.teacher
        rank = self.trainer.global_rank if self.trainer else 0
        self._process_seed = self.seed * self._n_processes + rank + 1
        generator = torch.Generator().manual_seed(self._process_seed)
        n_examples = min(_MAX_EXAMPLES, _MAX_CELLS // teacher.rows.shape[1], self.steps * self.batch_size)
        n_rows = -(-n_examples // self._n_processes // _EXAMPLES_PER_ROW)
        blocks = []
        for rows in teacher.new_rows(n_rows, generator):
            inputs = teacher.with_gaps(rows.repeat(_EXAMPLES_PER_ROW, 1), generator)
            targets = self.coding.encode(Batch.complete(teacher.fill(inputs))).values
            blocks.append(torch.stack([targets, self.coding.encode(inputs).known], 1).float())
        self.examples = torch.cat(blocks)

    def train_dataloader(self) -> DataLoader[Pair]:
        return Batches(self._batches, _STEPS_PER_EPOCH).loader()

    def _batches(self) -> Iterator[Pair]:
        size = -(-self.batch_size // self._n_processes)
        # Seeded by the epoch, so that a resumed run sees what an unbroken one would.
        epoch = self.trainer.current_epoch if self.trainer else 0
        rng = np.random.default_rng([self._process_seed, epoch])
        n_steps = min(_STEPS_PER_EPOCH, max(0, self.steps - epoch * _STEPS_PER_EPOCH))
        for picks in torch.from_numpy(rng.integers(len(self.examples), size=(n_steps, size))):
            targets, known = self.examples[picks].unbind(1)
            yield targets, known
