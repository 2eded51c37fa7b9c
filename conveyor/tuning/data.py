"""Rows with some known cells hidden, to train and to validate on."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from conveyor.fitting.base.options import check_at_least, check_choice
from conveyor.fitting.selection.candidates import Holdout
from conveyor.model.calculator import Calculator
from conveyor.nn.base.batch import Batch
from conveyor.tuning.synthetic import synthetic_rows

Pattern = Literal["random", "gaps"]
Pair = tuple[Tensor, Tensor]

_MOST_VALIDATION_ROWS = 2000
_FEWEST_ROWS = 5


class Batches(IterableDataset[Pair]):
    """Lightning gives an iterable no DistributedSampler, whose padding would count rows twice."""

    def __init__(
        self, batches: Callable[[], Iterator[Pair]], count: int, owner: "GapsDataModule | None" = None
    ) -> None:
        self.batches, self.count, self.owner = batches, count, owner

    def __iter__(self) -> Iterator[Pair]:
        return self.batches()

    def __len__(self) -> int:
        return self.count

    def loader(self) -> DataLoader[Pair]:
        # Without a generator of its own, a DataLoader draws from the global one.
        return DataLoader(self, batch_size=None, generator=torch.Generator())


class GapsDataModule(lightning.LightningDataModule):
    """Yields pairs (questions, answers): the same rows, with more gaps in the questions.

    Under DDP every process is given the whole table, and takes its share of each batch.

    Args:
        model: tells which columns are one category, and so are hidden together.
        x: (rows, n), with NaN for a gap.
        batch_size: the rows of a step, over all processes.
        steps_per_epoch: the steps between validations.
        hide: the chance that a known cell is hidden, for the pattern "random".
        pattern: "gaps" hides in each row the cells that another row lacks.
        validation: the share of the rows that is kept from training.
        synthetic: how many partly redrawn copies of the training rows join them.
    """

    def __init__(
        self,
        model: Calculator,
        x: Any,
        batch_size: int = 512,
        steps_per_epoch: int = 50,
        hide: float = 0.12,
        pattern: Pattern = "random",
        validation: float = 0.1,
        synthetic: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_choice("pattern", pattern, Pattern)
        check_at_least("batch_size", batch_size, 1)
        check_at_least("steps_per_epoch", steps_per_epoch, 1)
        check_at_least("synthetic", synthetic, 0)
        if not (0 < hide < 1 and 0 < validation < 1):
            raise ValueError(f"hide and validation must lie between 0 and 1, not {hide} and {validation}.")
        rows = model.checked(x).detach().cpu().reshape(-1, len(model.deviation))
        rows = rows[~rows.isnan().all(1)].to(model.deviation.dtype)
        if len(rows) < _FEWEST_ROWS:
            raise ValueError(
                f"Fine-tuning needs at least {_FEWEST_ROWS} rows with known cells, not {len(rows)}."
            )
        self.batch_size, self.steps_per_epoch = batch_size, steps_per_epoch
        self.hide, self.seed = hide, seed
        self.variable, active = torch.arange(rows.shape[1]), model.columns.active.cpu()
        self.variable[active] = active[model.columns.variable.cpu()]

        generator = torch.Generator().manual_seed(seed)
        rows = rows[torch.randperm(len(rows), generator=generator)]
        held = min(max(1, round(validation * len(rows))), len(rows) - 1, _MOST_VALIDATION_ROWS)
        self.held_out, self.train_rows = rows[:held], rows[held:]
        self.train_answers = self.train_rows
        if synthetic:
            more = synthetic_rows(rows, self.train_rows, synthetic, model.columns, generator)
            self.train_rows, self.train_answers = (torch.cat([self.train_rows, own]) for own in more)
        gaps = rows.isnan()
        self.patterns = gaps[gaps.any(1)] if pattern == "gaps" else None
        if self.patterns is not None and len(self.patterns) == 0:
            raise ValueError('The table has no gaps to take patterns from. Use pattern="random".')
        holdout = Holdout.on(Batch.of(self.held_out), self.variable, 4 * _MOST_VALIDATION_ROWS, generator)
        self.questions = holdout.batch.values.masked_fill(holdout.batch.known == 0, torch.nan)
        self.answers = self.questions.masked_scatter(holdout.cells, holdout.answers)

    def _share(self) -> slice:
        return (
            slice(self.trainer.global_rank, None, self.trainer.world_size) if self.trainer else slice(None)
        )

    def _training(self) -> Iterator[Pair]:
        # Seeded by the epoch, so that a resumed run sees what an unbroken one would.
        luck = np.random.default_rng([self.seed, self.trainer.current_epoch if self.trainer else 0])
        for _ in range(self.steps_per_epoch):
            picks = luck.integers(len(self.train_rows), size=self.batch_size)
            rows, answers = self.train_rows[picks], self.train_answers[picks]
            if self.patterns is None:
                hidden = torch.from_numpy(luck.random(rows.shape) < self.hide)[:, self.variable]
            else:
                hidden = self.patterns[luck.integers(len(self.patterns), size=self.batch_size)]
            yield rows.masked_fill(hidden, torch.nan)[self._share()], answers[self._share()]

    def _validation(self) -> Iterator[Pair]:
        yield self.questions[self._share()], self.answers[self._share()]

    def train_dataloader(self) -> DataLoader[Pair]:
        return Batches(self._training, self.steps_per_epoch, self).loader()

    def val_dataloader(self) -> DataLoader[Pair]:
        return Batches(self._validation, 1, self).loader()


def data_of(trainer: Any) -> GapsDataModule | None:
    """What a trainer's batches come from, also where it was given the loaders alone."""
    batches = getattr(trainer.train_dataloader, "dataset", None)
    if not isinstance(batches, Batches) or batches.owner is None:
        return None
    batches.owner.trainer = trainer
    return batches.owner
