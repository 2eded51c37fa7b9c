"""What trees learn from: rows with a variable hidden, filled by curves that have not seen them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.blend import Blend

# Even where the table has none, trees must meet gaps, since new rows will have them.
_FEWEST_GAPS = 0.08
_MOST_TURNS = 12


class HeldOutCells(NamedTuple):
    """One variable's hidden cells.

    Attributes:
        rows: (cells,), the row of each.
        copies: (cells,), the copy of that row in which it was hidden.
        span: the variable's coordinates.
    """

    rows: np.ndarray
    copies: np.ndarray
    span: slice


@dataclass(frozen=True)
class OutOfFold:
    """Copies of the rows, which between them hide each known cell once.

    Attributes:
        filled: (copies, d), with the curves' fills in the gaps, in float32.
        known: (copies, d).
        sources: (copies,), the row of each.
        truth: (rows, d).
        fold: (rows,).
    """

    filled: np.ndarray
    known: np.ndarray
    sources: np.ndarray
    truth: np.ndarray
    fold: np.ndarray
    each: list[HeldOutCells]

    def fills_and_truth(self, lesson: HeldOutCells) -> tuple[Tensor, Tensor]:
        """Each (cells, the variable's coordinates)."""
        pair = (self.filled[lesson.copies, lesson.span], self.truth[lesson.rows, lesson.span])
        return torch.from_numpy(pair[0]).double(), torch.from_numpy(pair[1])


def predict_out_of_fold(
    rows: Batch, fold: Tensor, blends: Sequence[Blend], variable: Tensor, seed: int
) -> OutOfFold:
    """
    Args:
        rows: in the coordinates inside.
        blends: for each fold, one that has not seen it.
        variable: (d,), the first coordinate of each one's variable.
    """
    firsts, which = np.unique(variable.cpu().numpy(), return_inverse=True)
    present, rng = rows.known.cpu().numpy()[:, firsts] > 0, np.random.default_rng(seed)
    folds, turns = fold.cpu().numpy(), math.ceil(len(firsts) / math.ceil(len(firsts) / _MOST_TURNS))
    turn = np.where(present, rng.random(present.shape).argsort(1) % turns, -1)
    sources, asked = np.nonzero((turn[:, :, None] == np.arange(turns)).any(1))
    copy_of = np.zeros((rows.rows, turns), int)
    copy_of[sources, asked] = np.arange(len(sources))
    hidden = turn[sources] == asked[:, None]
    hidden |= rng.random(hidden.shape, np.float32) < _FEWEST_GAPS - (1 - present.mean())
    filled, known = np.empty((len(sources), len(which)), np.float32), present[sources] & ~hidden
    for k, blend in enumerate(blends):
        own = np.flatnonzero(folds[sources] == k)
        for some in np.array_split(own, 1 + own.size * len(which) // 2**20):
            index, mask = (
                torch.from_numpy(a).to(fold.device) for a in (sources[some], hidden[some][:, which])
            )
            copies = rows.take(index).hide(mask)
            filled[some] = torch.where(copies.known > 0, copies.values, blend(copies)).cpu().numpy()
    each = []
    for v, first in enumerate(firsts.tolist()):
        own = np.flatnonzero(present[:, v])
        each.append(
            HeldOutCells(own, copy_of[own, turn[own, v]], slice(first, first + int((which == v).sum())))
        )
    return OutOfFold(filled, known[:, which], sources, rows.values.cpu().numpy(), folds, each)
