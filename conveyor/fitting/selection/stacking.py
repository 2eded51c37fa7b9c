"""Stacking: choosing a few candidates that err in different ways, and their weights in each column."""

import numpy as np
import torch
from torch import Tensor

from conveyor.core.linalg import lower_median
from conveyor.fitting.base.regression import simplex_weights

# A column's weights are shrunk towards the whole table's, as if by this many more held-out cells.
_PRIOR_CELLS = 50
# A further member must lower the loss to this share.
_REQUIRED_LOSS_RATIO = 0.998
_MIN_WEIGHT = 1e-3
# A column is precise if some candidate's median error in it is below this, in allowances.
_PRECISE_ERROR = 0.01
_MAX_EMPHASIS = 20


def emphasise_precise_cells(errors: Tensor, columns: Tensor, targets: Tensor) -> Tensor:
    """Errors (candidates, cells), scaled up in the cells that can be predicted almost exactly.

    Beside one column of noise, a fiftyfold error in such cells would hardly change the sum of squares.

    Args:
        columns, targets: (cells,), the column and the true value of each.
    """
    magnitudes = errors.abs()
    is_close = magnitudes < _PRECISE_ERROR
    counts = columns.bincount()
    n_close = errors.new_zeros(len(errors), len(counts)).index_add(1, columns, is_close.to(errors.dtype))
    emphasis = torch.ones_like(errors[0])
    for column in (2 * n_close.amax(0) > counts).nonzero()[:, 0].tolist():
        in_column = columns == column
        median, best = lower_median(magnitudes[:, in_column], 1).min(0)
        low, high = targets[in_column].quantile(targets.new_tensor([0.25, 0.75]))
        # Where most cells have one value, a small median error is no precision.
        if median < _PRECISE_ERROR * (high - low):
            emphasis[in_column & is_close[best]] = (_PRECISE_ERROR / median).clamp(1, _MAX_EMPHASIS)
    return errors * emphasis


def select_members(errors: Tensor, costs: list[float], max_members: int, *, exactly: bool) -> list[int]:
    """Forward selection of a blend's members. It gives their indices in the order of falling weight.

        loss = (the blend's sum of squared errors) · (1 + Σ_members cost)

    Args:
        errors: (candidates, cells), on held-out cells.
        exactly: take `max_members` even if the last ones no longer help.
    """
    gram = (errors @ errors.T).cpu().numpy()

    def loss(members: list[int]) -> float:
        block = gram[np.ix_(members, members)]
        weights = simplex_weights(block)
        return float(weights @ block @ weights) * (1 + sum(costs[member] for member in members))

    members: list[int] = []
    while len(members) < min(max_members, len(gram)):
        losses = np.array([np.inf if i in members else loss([*members, i]) for i in range(len(gram))])
        # Of those that only rounding tells apart, take the first.
        best = int(np.argmax(losses <= losses.min() * (1 + 1e-7)))
        if members and not exactly and losses[best] >= _REQUIRED_LOSS_RATIO * loss(members):
            break
        members.append(best)
    weights = simplex_weights(gram[np.ix_(members, members)])
    return [members[i] for i in np.argsort(-weights.round(6), kind="stable")]


def weights_by_column(errors: Tensor, columns: Tensor, width: int) -> Tensor:
    """The convex weights (members, width) with the least squared error in each column.

    Args:
        errors: (members, cells), on held-out cells.
        columns: (cells,), the column of each.
    """
    if len(errors) == 1:
        return errors.new_ones(1, width)
    all_errors = errors[:, columns.argsort(stable=True)].cpu().numpy()
    column_ends = columns.bincount(minlength=width).cumsum(0).tolist()
    overall_gram = all_errors @ all_errors.T
    overall_gram /= overall_gram.trace() + 1e-300
    weights = []
    for column_errors in np.split(all_errors, column_ends[:-1], 1):
        gram = column_errors @ column_errors.T
        prior_weight = _PRIOR_CELLS * gram.trace() / max(1, column_errors.shape[1])
        weights.append(simplex_weights(gram + (prior_weight or 1.0) * overall_gram))
    return torch.from_numpy(np.stack(weights, 1)).clamp_min(_MIN_WEIGHT).to(errors.device)
