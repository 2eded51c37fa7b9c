"""What `fit` was asked for, after its arguments were checked."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch

from conveyor.fitting.base.folds import FOLDS
from conveyor.fitting.base.options import NeuronOptions
from conveyor.model.uncertainty.scores.parameters import RepairParameters

Progress = Callable[[], Any]
"""Called after each piece of work, to advance a progress bar."""

# The presets' sizes are meant for tables of up to this many columns, and shrink for wider ones.
_USUAL_WIDTH = 60
# The share of the `validation_rows` on which every candidate is tried.
_RACING_SHARE = 0.2

# With more features than the first, a full covariance is too slow. With more than the second, it cannot be
# estimated from few rows.
_MAX_FULL_WIDTH = 256
_MAX_WIDTH_FOR_FEW_ROWS = 64
_MIN_FITS = 2
_MIN_HOLDOUT_ROWS = 200


def has_few_rows(rows: int, width: int) -> bool:
    """Whether a table has many features, and too few rows to learn more than linear factors of them."""
    return width > _MAX_WIDTH_FOR_FEW_ROWS and rows < 4 * width


def is_wide(rows: int, width: int) -> bool:
    """Whether a table's covariance is to be that of factor analysis."""
    return width > _MAX_FULL_WIDTH or has_few_rows(rows, width)


@dataclass(frozen=True)
class EffortPreset:
    """The sizes that an `effort` stands for.

    Args:
        selection_rows: the most rows that the model is selected on.
        validation_rows: folds are used until they hold this many rows out, or all five are.
        max_members: the most kinds of conveyor in a blend.
        max_fits: the most fits of each kind, which start from different folds.
        size_factor: scales the numbers of components and of trees.
        tree_rows: the most rows that trees learn from.
    """

    selection_rows: int
    validation_rows: int
    max_members: int
    max_fits: int
    size_factor: float
    tree_rows: int

    def selection_size(self, width: int) -> int:
        """The most rows that a decision is made on, for a table of this width."""
        rows = self.selection_rows
        return min(rows, max(rows // 4, rows * 50 // width))

    def racing_size(self, width: int) -> int:
        """The most rows that candidates are fitted on. Factor analysis needs fewer than a mixture does."""
        return self.selection_size(width) // (2 if width > _MAX_FULL_WIDTH else 1)

    def sample_size(self, width: int) -> int:
        """The most rows that are held in memory, for the trees and the calibration."""
        return min(self.tree_rows, 160 * self.tree_rows // width)

    def n_validation_folds(self, rows: int, width: int) -> int:
        """How many of the folds it takes to hold `validation_rows` out, or fewer rows of a wide table."""
        if rows < FOLDS:
            return 1
        if is_wide(rows, width):
            # Each row has many cells to hold out, and each fit is costly.
            return min(2, math.ceil(FOLDS * self.validation_rows / 10 / rows))
        wanted = self.validation_rows * min(max(_USUAL_WIDTH / width, 0.3), 1)
        # Even with rows to spare, the mean of several folds' fits is less erratic at outliers than one fit.
        return min(FOLDS, max(math.ceil(FOLDS * wanted / rows), min(self.max_fits, _MIN_FITS)))

    def n_racing_folds(self, rows: int, width: int) -> int:
        """How many of the validation folds every candidate is tried in."""
        wanted = math.ceil(FOLDS * _RACING_SHARE * self.validation_rows / max(rows, 1))
        return 1 if is_wide(rows, width) else min(wanted, self.n_validation_folds(rows, width))

    def n_bags(self, rows: int, width: int) -> int:
        """How many boosted stacks of trees are averaged. The smaller the table, the more that helps."""
        return max(1, min(FOLDS, round(5500 * self.size_factor / rows * min(_USUAL_WIDTH / width, 1))))

    def max_holdout_rows(self, width: int) -> int:
        """The most copies of rows, with held-out cells, that a model is validated on."""
        return min(10 * self.validation_rows, max(2**21 // width, _MIN_HOLDOUT_ROWS))


EFFORT_PRESETS = {
    "fast": EffortPreset(
        selection_rows=4000,
        validation_rows=100,
        max_members=1,
        max_fits=1,
        size_factor=0.25,
        tree_rows=20_000,
    ),
    "balanced": EffortPreset(
        selection_rows=10_000,
        validation_rows=1000,
        max_members=3,
        max_fits=5,
        size_factor=1,
        tree_rows=60_000,
    ),
    "thorough": EffortPreset(
        selection_rows=30_000,
        validation_rows=3000,
        max_members=5,
        max_fits=5,
        size_factor=2,
        tree_rows=200_000,
    ),
}


@dataclass(frozen=True)
class FitConfig:
    """The arguments of `fit` that concern the model. None leaves a choice to cross-validation.

    Attributes:
        mixture_dtype: the narrowest that the mixtures may compute in. float32 is about twice as fast.
        compounds: the columns that hold one cell together, as an angle's cosine and sine do.
    """

    method: str
    factors: int | None
    shrinkage: float | None
    options: NeuronOptions
    preset: EffortPreset
    seed: int
    robust: bool
    mixture_dtype: torch.dtype = torch.float64
    compounds: Sequence[range] = ()
    repair_parameters: RepairParameters = field(default_factory=RepairParameters)

    @property
    def is_soft(self) -> bool:
        """Whether the neurons are mixtures or learn from them, and are not the paper's."""
        return self.method in ("auto", "carleman", "soft")

    @property
    def is_unregularised(self) -> bool:
        """Whether the paper's formulas are to stand alone, with no clipping and no relations."""
        return self.shrinkage == 0 and not self.is_soft

    @property
    def has_trees(self) -> bool:
        return self.method in ("auto", "carleman")

    @property
    def has_layers(self) -> bool:
        """Whether the selected conveyors only teach Carleman layers, which then take their place."""
        return self.method == "carleman"

    def for_selection(self) -> "FitConfig":
        """The config of the selected conveyors. The sizes that were given for layers are not theirs."""
        return replace(self, factors=None, shrinkage=None) if self.has_layers else self


class ColumnSpec(NamedTuple):
    """The arguments of `fit` that concern the columns, and the dtype that the model will be kept in."""

    dtype: torch.dtype = torch.float64
    scale: Any = None
    bounds: Any = None
    categories: Sequence[Sequence[int]] = ()
    names: list[str] | None = None
    finds_relations: bool = True
    relations: Sequence[Any] = ()
