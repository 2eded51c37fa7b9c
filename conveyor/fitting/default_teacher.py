"""The default model as a teacher, and as a yardstick, for a conveyor that was not made by `fit`."""

from collections.abc import Sequence

from torch import Tensor

from conveyor.core.units import Raw
from conveyor.fitting.fit import fit
from conveyor.model.calculator import Calculator
from conveyor.model.preprocessing.columns import Columns
from conveyor.quiet import quiet

_MAX_ROWS = 60_000


def fit_default(x: Raw[Tensor], seed: int, categories: Sequence[Sequence[int]] = ()) -> Calculator:
    """The default model of rows (rows, N), frozen, in float32 where that is enough, and fitted quietly."""
    with quiet():
        model = fit(x[:: 1 + len(x) // _MAX_ROWS], seed=seed, categories=categories)
    return model.float().requires_grad_(False)


def categories_of(columns: Columns) -> list[list[int]]:
    """The table's columns that hold each category, as `fit` takes them."""
    first_levels = columns.variable[columns.is_level].unique()
    return [columns.active[columns.variable == first].tolist() for first in first_levels]
