"""The linear trend among a table's numbers, by which fills and intervals go on beyond the fitted rows."""

from typing import ClassVar

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.module import SerializableModule, check_consistent
from conveyor.core.units import Standardised

# Conjugate gradients are exact after as many steps as a row has gaps, and near it long before.
_MAX_STEPS = 12


class Trend(SerializableModule):
    """The linear regression of a row's gaps g on its known cells k, for any pattern of gaps.

        shift_g = -(P_gg)⁻¹ P_gk excess_k

    P is the precision matrix. The excess is how far the known cells lie from their means, or from any other
    row whose fills are known.

    Args:
        members: (m,), the modelled columns that hold numbers.
        precision: (m, m), standardised.
        moves_fills: whether fills follow it. They do if the user's bounds let them leave the range.
    """

    members: Tensor
    precision: Tensor

    _integer_tensors: ClassVar = {"members": torch.int64}

    def __init__(self, members: Tensor, precision: Tensor, moves_fills: bool) -> None:
        super().__init__()
        self._register_buffers(members=members, precision=precision)
        self.moves_fills = moves_fills

    @classmethod
    def flat(cls, like: Tensor) -> "Trend":
        """One that shifts nothing, for a table of too few numbers or too many."""
        return cls(
            torch.zeros(1, dtype=torch.int64, device=like.device), like.new_ones(1, 1), moves_fills=False
        )

    def forward(self, excess: Standardised[Tensor], known: Tensor) -> Standardised[Tensor]:
        """The shifts (rows, n) of the gaps, by conjugate gradients, which need no matrix for each row."""
        gaps = 1 - known[:, self.members]
        precision = self.precision.to(excess.dtype)
        residual = -(excess[:, self.members] @ precision) * gaps
        negligible = 1e-10 * residual.square().sum(1, True) + 1e-30
        direction = residual
        shifts = torch.zeros_like(residual)
        for _ in range(min(_MAX_STEPS, len(self.members))):
            image = (direction @ precision) * gaps
            size = residual.square().sum(1, True)
            is_open = size > negligible
            step = is_open * size / torch.where(is_open, (direction * image).sum(1, True), 1)
            shifts = shifts + step * direction
            residual = residual - step * image
            direction = residual + direction * residual.square().sum(1, True) / torch.where(
                is_open, size, 1
            )
        return torch.zeros_like(excess).scatter(1, self.members.expand_as(shifts), shifts)

    def _check(self) -> None:
        check_consistent(self.precision.shape == 2 * self.members.shape and self.members.min() >= 0)


def excess_of(batch: Standardised[Batch], observed_range: Standardised[Tensor]) -> Standardised[Tensor]:
    """How far the known cells (rows, n) lie above or below a range (2, n).

    Inside it, and in gaps, it is zero.
    """
    low, high = observed_range
    # The range was rounded when it was standardised.
    margin = 1e-5 * (high - low)
    return (batch.values - batch.values.clamp(low - margin, high + margin)) * batch.known
