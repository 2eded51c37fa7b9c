"""The trees' training data: rows with a variable hidden, filled by conveyors that have not seen them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Encoded
from conveyor.fitting.columns.decoder import DecoderData
from conveyor.model.blend import Blend

# Even where the table has no gaps, trees must meet some, since new rows will have them.
_MIN_GAP_SHARE = 0.08
_MAX_COPIES_PER_ROW = 12
_BLOCK_CELLS = 2**20


class HeldOutCells(NamedTuple):
    """One variable's known cells.

    Attributes:
        rows: (cells,), the row of each.
        copies: (cells,), the copy of that row in which it was hidden.
        span: the variable's features.
    """

    rows: np.ndarray
    copies: np.ndarray
    span: slice


@dataclass(frozen=True)
class OutOfFold:
    """Copies of some rows, which between them hide each known cell once.

    Attributes:
        filled: (copies, d), with the conveyors' fills in the gaps, in float32.
        known: (copies, d), a mask.
        source_rows: (copies,), the row that each is a copy of.
        truth: (rows, d).
        fold: (rows,).
    """

    filled: Encoded[np.ndarray]
    known: np.ndarray
    source_rows: np.ndarray
    truth: Encoded[np.ndarray]
    fold: np.ndarray
    by_variable: list[HeldOutCells]

    def fills_and_truth(self, cells: HeldOutCells) -> DecoderData:
        """A variable's features as they were filled and as they are, each (cells, features)."""
        fills = torch.from_numpy(self.filled[cells.copies, cells.span]).double()
        return DecoderData(fills, torch.from_numpy(self.truth[cells.rows, cells.span]))


def predict_out_of_fold(
    rows: Encoded[Batch],
    fold: Tensor,
    blends: Sequence[Blend],
    variable: Tensor,
    wanted: np.ndarray,
    seed: int,
) -> OutOfFold:
    """Hide each known cell in one copy of its row, and fill the copies.

    Args:
        blends: for each fold, one that has not seen it.
        variable: (d,), the first feature of each feature's variable.
        wanted: (variables,), a mask of those whose cells to hide. The others' `HeldOutCells` are empty.
    """
    first_features, variable_of_feature, sizes = np.unique(
        variable.cpu().numpy(), return_inverse=True, return_counts=True
    )
    is_known = rows.known.cpu().numpy()[:, first_features] > 0
    source_rows, hidden, copy_of_cell = _plan_copies(is_known, wanted, np.random.default_rng(seed))
    folds = fold.cpu().numpy()

    filled = np.empty((len(source_rows), len(variable)), np.float32)
    for k, blend in enumerate(blends):
        in_fold = np.flatnonzero(folds[source_rows] == k)
        for block in np.array_split(in_fold, 1 + len(in_fold) * len(variable) // _BLOCK_CELLS):
            copies = rows.take(torch.from_numpy(source_rows[block]).to(fold.device))
            copies = copies.hide(torch.from_numpy(hidden[block][:, variable_of_feature]).to(fold.device))
            filled[block] = copies.fill(blend(copies)).cpu().numpy()

    by_variable = []
    for v, (first, size) in enumerate(zip(first_features.tolist(), sizes.tolist(), strict=True)):
        known_rows = np.flatnonzero(is_known[:, v] & wanted[v])
        by_variable.append(
            HeldOutCells(known_rows, copy_of_cell[known_rows, v], slice(first, first + size))
        )
    known = (is_known[source_rows] & ~hidden)[:, variable_of_feature]
    return OutOfFold(filled, known, source_rows, rows.values.cpu().numpy(), folds, by_variable)


def _plan_copies(
    is_known: np.ndarray, wanted: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Deal each row's known and wanted variables (rows, variables) out among a few copies of the row.

    Returns:
        Each copy's row (copies,), its hidden variables (copies, variables), and the copy in which each
        known variable is held out (rows, variables).
    """
    n_rows, n_variables = is_known.shape
    hidden_per_copy = math.ceil(n_variables / _MAX_COPIES_PER_ROW)
    n_slots = math.ceil(wanted.sum() / hidden_per_copy)
    slot_of_cell = np.where(is_known & wanted, rng.random(is_known.shape).argsort(1) % n_slots, -1)
    # A slot that got no known variable needs no copy.
    source_rows, slots = np.nonzero((slot_of_cell[:, :, None] == np.arange(n_slots)).any(1))
    copy_of_slot = np.zeros((n_rows, n_slots), int)
    copy_of_slot[source_rows, slots] = np.arange(len(source_rows))

    hidden = slot_of_cell[source_rows] == slots[:, None]
    gap_share = 1 - is_known.mean()
    hidden |= rng.random(hidden.shape, np.float32) < _MIN_GAP_SHARE - gap_share
    return source_rows, hidden, np.take_along_axis(copy_of_slot, slot_of_cell, 1)
