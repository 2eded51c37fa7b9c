"""The data for training: rows in which some cells are hidden, and what those should be filled with."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from conveyor.core.batch import Batch, RawRows
from conveyor.core.units import Raw
from conveyor.exceptions import DataError, OptionError
from conveyor.fitting.base.holdout import hold_out_cells, missing_together
from conveyor.fitting.default_teacher import categories_of, fit_default
from conveyor.fitting.layers.teacher import Teacher
from conveyor.model.bare import as_calculator
from conveyor.model.calculator import Calculator
from conveyor.model.operations import rows_with_known_cells
from conveyor.model.schema import TableSchema
from conveyor.model.steps import steps_of
from conveyor.nn.conveyor import Conveyor
from conveyor.validation import check_at_least, check_choice

Pattern = Literal["random", "gaps"]
Pair = tuple[Tensor, Tensor]

_MAX_VALIDATION_ROWS = 2000
_MAX_SYNTHETIC_CELLS = 2**23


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
        model: a `Calculator`, which tells which columns are one category and so are hidden together, or a
            `conveyor.nn.Conveyor`.
        x: (rows, N), with NaN for a gap.
        batch_size: the rows of a step, over all processes.
        steps_per_epoch: the steps between validations.
        hide: the probability that a known cell is hidden, for the pattern "random".
        pattern: "gaps" hides in each row the cells that another row lacks.
        validation: the share of the rows that is kept from training.
        synthetic: how many examples join the training rows. Each is one of those rows, partly redrawn, with
            gaps of its own whose targets are a teacher's fills.
        teacher: a model to imitate, whose fills are then the only targets, in validation too. Without one,
            the default model of `x` teaches.

    Attributes:
        rows: all of `x` that have a known cell.
        validation_rows: those that are kept from training.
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
        model: Calculator | Conveyor[Any],
        x: Any,
        batch_size: int = 512,
        steps_per_epoch: int = 50,
        hide: float = 0.12,
        pattern: Pattern = "random",
        validation: float = 0.1,
        synthetic: int = 0,
        seed: int = 0,
        *,
        teacher: Calculator | None = None,
    ) -> None:
        super().__init__()
        check_data_options(batch_size, steps_per_epoch, hide, pattern, validation, synthetic)
        if teacher is not None:
            check_at_least("With a teacher, synthetic", synthetic, 1)
        model = as_calculator(model, x)
        self.batch_size = batch_size
        self.steps_per_epoch = steps_per_epoch
        self.hide = hide
        self.seed = seed
        self.variable = _variable_of_columns(model)

        generator = torch.Generator().manual_seed(seed)
        rows = rows_with_known_cells(model, x, "Training").cpu().to(model.columns.centre.dtype)
        self.rows = rows[torch.randperm(len(rows), generator=generator, device="cpu")]
        self.gap_patterns = _gap_patterns(self.rows) if pattern == "gaps" else None
        n_validation = min(max(1, round(validation * len(rows))), len(rows) - 1, _MAX_VALIDATION_ROWS)
        self.validation_rows, self.train_rows = self.rows[:n_validation], self.rows[n_validation:]

        real = self.train_rows if teacher is None else self.train_rows[:0]
        self.n_real = len(real)
        self.train_inputs = self.train_targets = real
        if synthetic:
            source = (
                fit_default(self.rows, seed, categories_of(model.columns)) if teacher is None else teacher
            )
            inputs, targets = _synthetic_pair(source, self.train_rows, synthetic, self.variable, generator)
            self.train_inputs = torch.cat([real, inputs])
            self.train_targets = torch.cat([real, targets])

        holdout = hold_out_cells(
            Batch.from_nan(self.validation_rows), self.variable, 4 * _MAX_VALIDATION_ROWS, generator
        )
        if teacher is not None:
            holdout = holdout._replace(targets=_fills(teacher, holdout.inputs.with_nan())[holdout.mask])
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
            hidden = hidden & torch.from_numpy(picks < self.n_real)[:, None]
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
    """For each of the N columns, the first of those that go missing together with it."""
    variable = torch.arange(len(model.columns.centre), device="cpu")
    active = model.columns.active.cpu()
    variable[active] = active[
        missing_together(model.columns, TableSchema.of(model).compound_columns()).cpu()
    ]
    return variable


@torch.no_grad()
def _synthetic_pair(
    model: Calculator, rows: Raw[Tensor], count: int, variable: Tensor, generator: torch.Generator
) -> Pair:
    """Examples near some rows, with their gaps and with the model's fills of those, each (count, N)."""
    count = min(count, max(1, _MAX_SYNTHETIC_CELLS // rows.shape[1]))
    teacher = Teacher.of_model(model, rows, together=variable)
    examples = teacher.examples_in_units(count, generator, grouped=False)
    return examples.inputs.with_nan().to(rows), examples.filled.flatten(0, 1).to(rows)


@torch.no_grad()
def _fills(model: Calculator, rows: Raw[Tensor]) -> Raw[Tensor]:
    """The model's fills without any censoring, since a hidden cell was measured."""
    return steps_of(model).fill(RawRows(rows.to(model.device))).to(rows)


def _gap_patterns(rows: Tensor) -> Tensor:
    """The masks of the rows that have gaps."""
    gaps = rows.isnan()
    if not gaps.any():
        raise DataError('The table has no gaps to take patterns from. Use pattern="random".')
    return gaps[gaps.any(1)]
