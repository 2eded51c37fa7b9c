"""Validation for imputation: known cells are hidden, and their fills are compared with the truth."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import NO_CONTEXT, Batch, Context
from conveyor.model.preprocessing.columns import Columns


class Holdout(NamedTuple):
    """Rows in which some known cells are held out.

    Attributes:
        inputs: the rows without those cells.
        mask: (rows, n), true for the held-out cells.
        targets: (cells,), their true values, in row-major order.
    """

    inputs: Batch
    mask: Tensor
    targets: Tensor
    context: Context = NO_CONTEXT

    @property
    def columns(self) -> Tensor:
        """The column of each held-out cell, (cells,)."""
        return self.mask.nonzero()[:, 1]

    def errors(self, fills: Tensor) -> Tensor:
        """Fill minus truth in the held-out cells, (..., cells), for fills (..., rows, n)."""
        return fills[..., self.mask] - self.targets

    def with_targets(self, fills: Tensor) -> Tensor:
        """Fills (rows, n) with the truth in the held-out cells."""
        return fills.masked_scatter(self.mask, self.targets)


def missing_together(columns: Columns, compounds: Sequence[range]) -> Tensor:
    """The columns' variables (n,), with the columns of one cell counted as one variable.

    Args:
        compounds: as `TableSchema.compound_columns` gives them.
    """
    variable = columns.variable
    for compound in compounds:
        is_member = (columns.active >= compound.start) & (columns.active < compound.stop)
        variable = torch.where(is_member, variable[is_member.long().argmax()], variable)
    return variable


def hold_out_cells(
    batch: Batch, variable: Tensor, max_rows: int, generator: torch.Generator, context: Context = NO_CONTEXT
) -> Holdout:
    """Hold each known cell out once, in one of several copies of its row.

    A copy loses one variable, or a tenth of many, so that it still resembles a real row with gaps.

    Args:
        variable: (n,), as for `Columns`. A category's indicators are held out together.
        max_rows: the copies beyond this number are dropped.
    """
    _, variable_of_column = variable.unique(return_inverse=True)
    n_variables = int(variable_of_column.max()) + 1
    n_copies = math.ceil(n_variables / max(1, n_variables // 10))

    uniform = torch.rand(batch.rows, n_variables, generator=generator, dtype=torch.float64, device="cpu")
    copy_of_cell = (uniform.argsort(1) % n_copies).to(variable.device)[:, variable_of_column]
    masks = torch.cat([(copy_of_cell == copy) & (batch.known > 0) for copy in range(n_copies)])

    kept = masks.any(1).nonzero()[:max_rows, 0]
    source_rows = kept % max(1, batch.rows)
    copies = batch.take(source_rows)
    mask = masks[kept]
    return Holdout(copies.hide(mask), mask, copies.values[mask], context.take(source_rows))
