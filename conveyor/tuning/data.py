"""The data for fine-tuning: rows in which some known cells are hidden."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from conveyor.core.batch import Batch
from conveyor.core.units import Raw
from conveyor.exceptions import DataError, OptionError
from conveyor.fitting.base.holdout import hold_out_cells
from conveyor.model.calculator import Calculator
from conveyor.model.operations import as_rows
from conveyor.tuning.synthetic import synthetic_rows
from conveyor.validation import check_at_least, check_choice

Pattern = Literal["random", "gaps"]
Pair = tuple[Tensor, Tensor]

_MAX_VALIDATION_ROWS = 2000
_MIN_ROWS = 5


class Batches(IterableDataset[Pair]):
    """Ready-made batches as a data set.

    Lightning gives an iterable no `DistributedSampler`, whose padding would count some rows twice.

    Args:
        batches: called for each epoch.
        count: the number of batches in an epoch.
        owner: the data module that they come from.
    """

    def __init__(
        self, batches: Callable[[], Iterator[Pair]], count: int, owner: "GapsDataModule | None" = None
    ) -> None:
        self.batches = batches
        self.count = count
        self.owner = owner

    def __iter__(self) -> Iterator[Pair]:
        return self.batches()

    def __len__(self) -> int:
        return self.count

    def loader(self) -> DataLoader[Pair]:
        # Without a generator of its own, a DataLoader draws from the global one.
        return DataLoader(self, batch_size=None, generator=torch.Generator())


def rows_with_known_cells(model: Calculator, x: Any, task: str) -> Raw[Tensor]:
    """The rows (rows, N) of `x` that are not all gaps, or an error if they are too few for the task."""
    rows = as_rows(model, x).detach()
    rows = rows[~rows.isnan().all(1)]
    if len(rows) < _MIN_ROWS:
        raise DataError(f"{task} needs at least {_MIN_ROWS} rows with known cells, not {len(rows)}.")
    return rows


def check_data_options(
    batch_size: int | None,
    steps_per_epoch: int,
    hide: float,
    pattern: Pattern,
    validation: float,
    synthetic: int | None,
) -> None:
    """Raise unless a `GapsDataModule` can take these."""
    check_choice("pattern", pattern, Pattern)
    check_at_least("batch_size", batch_size, 1)
    check_at_least("steps_per_epoch", steps_per_epoch, 1)
    check_at_least("synthetic", synthetic, 0)
    if not (0 < hide < 1 and 0 < validation < 1):
        raise OptionError(f"hide and validation must lie between 0 and 1, not {hide} and {validation}.")


class GapsDataModule(lightning.LightningDataModule):
    """A denoising data set: pairs (inputs, targets) of the same rows, with more gaps in the inputs.

    Under DDP every process is given the whole table, and takes its share of each batch.

    Args:
        model: tells which columns are one category, and so are hidden together.
        x: (rows, N), with NaN for a gap.
        batch_size: the rows of a step, over all processes.
        steps_per_epoch: the steps between validations.
        hide: the probability that a known cell is hidden, for the pattern "random".
        pattern: "gaps" hides in each row the cells that another row lacks.
        validation: the share of the rows that is kept from training.
        synthetic: how many partly redrawn copies of the training rows join them.

    Attributes:
        validation_rows: the rows that are kept from training.
        validation_inputs, validation_targets: copies of them, in which each known cell is hidden once.

    Example:
        >>> data = conveyor.tuning.GapsDataModule(model, x, batch_size=32, synthetic=0)
        >>> data.setup("fit")
        >>> inputs, targets = next(iter(data.train_dataloader()))
        >>> bool(inputs.isnan().sum() > targets.isnan().sum())
        True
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
        check_data_options(batch_size, steps_per_epoch, hide, pattern, validation, synthetic)
        self.batch_size = batch_size
        self.steps_per_epoch = steps_per_epoch
        self.hide = hide
        self.seed = seed
        self.variable = _variable_of_columns(model)

        generator = torch.Generator().manual_seed(seed)
        rows = rows_with_known_cells(model, x, "Fine-tuning").cpu().to(model.columns.centre.dtype)
        rows = rows[torch.randperm(len(rows), generator=generator, device="cpu")]
        self.gap_patterns = _gap_patterns(rows) if pattern == "gaps" else None
        n_validation = min(max(1, round(validation * len(rows))), len(rows) - 1, _MAX_VALIDATION_ROWS)
        self.validation_rows = rows[:n_validation]

        self.train_inputs = rows[n_validation:]
        self.train_targets = self.train_inputs
        if synthetic:
            inputs, targets = synthetic_rows(rows, self.train_inputs, synthetic, model.columns, generator)
            self.train_inputs = torch.cat([self.train_inputs, inputs])
            self.train_targets = torch.cat([self.train_targets, targets])

        holdout = hold_out_cells(
            Batch.from_nan(self.validation_rows), self.variable, 4 * _MAX_VALIDATION_ROWS, generator
        )
        self.validation_inputs = holdout.inputs.with_nan()
        self.validation_targets = holdout.with_targets(self.validation_inputs)

    def train_dataloader(self) -> DataLoader[Pair]:
        return Batches(self._training_batches, self.steps_per_epoch, self).loader()

    def val_dataloader(self) -> DataLoader[Pair]:
        return Batches(self._validation_batches, 1, self).loader()

    def _training_batches(self) -> Iterator[Pair]:
        # Seeded by the epoch, so that a resumed run sees what an unbroken one would.
        rng = np.random.default_rng([self.seed, self.trainer.current_epoch if self.trainer else 0])
        share = self._share_of_process()
        for _ in range(self.steps_per_epoch):
            picks = rng.integers(len(self.train_inputs), size=self.batch_size)
            rows = self.train_inputs[picks]
            if self.gap_patterns is None:
                hidden = torch.from_numpy(rng.random(rows.shape) < self.hide)[:, self.variable]
            else:
                hidden = self.gap_patterns[rng.integers(len(self.gap_patterns), size=self.batch_size)]
            yield rows.masked_fill(hidden, torch.nan)[share], self.train_targets[picks][share]

    def _validation_batches(self) -> Iterator[Pair]:
        share = self._share_of_process()
        yield self.validation_inputs[share], self.validation_targets[share]

    def _share_of_process(self) -> slice:
        if self.trainer is None:
            return slice(None)
        return slice(self.trainer.global_rank, None, self.trainer.world_size)


def data_module_of(trainer: Any) -> GapsDataModule | None:
    """The data module that a trainer's batches come from, also where it was given the loaders alone."""
    batches = getattr(trainer.train_dataloader, "dataset", None)
    if not isinstance(batches, Batches) or batches.owner is None:
        return None
    batches.owner.trainer = trainer
    return batches.owner


def _variable_of_columns(model: Calculator) -> Tensor:
    """For each of the N columns, the first column of its variable."""
    variable = torch.arange(len(model.columns.centre), device="cpu")
    active = model.columns.active.cpu()
    variable[active] = active[model.columns.variable.cpu()]
    return variable


def _gap_patterns(rows: Tensor) -> Tensor:
    """The masks of the rows that have gaps."""
    gaps = rows.isnan()
    if not gaps.any():
        raise DataError('The table has no gaps to take patterns from. Use pattern="random".')
    return gaps[gaps.any(1)]
