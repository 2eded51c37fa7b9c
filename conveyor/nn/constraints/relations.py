"""Exact linear relations among columns, such as parts and their total, which fills must keep."""

import torch
from torch import Tensor

from conveyor.nn.base.module import SerializableModule, check_consistent

_ROUNDS = 3
_AT_A_LIMIT = 1e-4


class Relations(SerializableModule):
    """Moves a row's fills as little as it takes, in units of their errors, to make A x = b.

    A fill that would leave its limits stops there, and the others make up for it. Where none can, the
    relation wins. A relation without a gap in a row is not looked at.

    Args:
        members: (k,), the table's columns that take part.
        coefficients, constants: A (R, k) and b (R,), in the user's units.
        errors: (2, k): a fill's error is the first, plus the second times its size.
        blur: (k,), how far rounding leaves a cell from what the others settle.
    """

    members: Tensor
    coefficients: Tensor
    constants: Tensor
    errors: Tensor
    tolerance: Tensor

    def __init__(
        self, members: Tensor, coefficients: Tensor, constants: Tensor, errors: Tensor, tolerance: Tensor
    ) -> None:
        super().__init__()
        self.register_buffers(
            members=members,
            coefficients=coefficients,
            constants=constants,
            errors=errors,
            tolerance=tolerance,
        )

    def check(self) -> None:
        check_consistent(self.coefficients.shape == (*self.constants.shape, *self.members.shape))
        check_consistent(self.errors.shape == (2, *self.members.shape) and self.members.min() >= 0)
        check_consistent(self.tolerance.shape == self.members.shape)

    def _directions(self, slack: Tensor, gaps: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Gram and Schmidt's process: relations (rows, k) and their constants that can be met in turn.

        With each comes the step (rows, k) that raises its left side by one.
        """
        found: list[tuple[Tensor, Tensor, Tensor]] = []
        for given, constant in zip(self.coefficients.to(slack.dtype), self.constants, strict=True):
            relation, constant = given.expand_as(slack), constant.expand(slack.shape[0], 1)
            for other, other_constant, step in found:
                overlap = (relation * step).sum(1, True)
                relation, constant = relation - overlap * other, constant - overlap * other_constant
            # A relation with nothing but rounding left in the gaps follows from the others.
            left, whole = (
                (own * gaps * self.errors.sum(0)).abs().sum(1, True) for own in (relation, given)
            )
            open_ = left > 1e-4 * whole
            pull = relation * slack.square() * open_
            found.append((relation, constant, pull / torch.where(open_, (pull * relation).sum(1, True), 1)))
        return found

    def _slack(self, cells: Tensor, gaps: Tensor) -> Tensor:
        slack = (self.errors[0] + self.errors[1] * cells.detach().abs()) * gaps
        return slack / slack.amax(1, True).clamp_min(1e-30)

    def forward(self, filled: Tensor, gaps: Tensor, limits: Tensor) -> Tensor:
        """Filled rows (rows, N) with their `gaps` moved, within `limits` (..., 2, N) if they can be."""
        wide = torch.promote_types(filled.dtype, self.constants.dtype)
        cells, gaps = filled[:, self.members].to(wide), gaps[:, self.members]
        least, most = limits[..., self.members].unbind(-2)
        slack, moved = self._slack(cells, gaps), cells
        for _ in range(_ROUNDS):
            outside = gaps & ((moved < least) | (moved > most))
            slack = torch.where(outside, _AT_A_LIMIT * slack, slack)
            moved = cells = torch.where(outside, moved.maximum(least).minimum(most), cells)
            for relation, constant, step in self._directions(slack, gaps):
                moved = moved + step * (constant - (relation * moved).sum(1, True))
        moved = torch.where(gaps, moved.to(filled.dtype), filled[:, self.members])
        return filled.scatter(1, self.members.expand(filled.shape[0], -1), moved)

    def freedom(self, gaps: Tensor) -> Tensor:
        """One for a cell (rows, N), or zero for a gap that the relations and the known cells settle."""
        own = gaps[:, self.members]
        slack = self._slack(own.to(self.errors.dtype), own)
        settled = sum(relation * step for relation, _, step in self._directions(slack.sign(), own))
        free = torch.as_tensor(settled) < 1 - 1e-5
        return torch.ones_like(gaps).scatter(1, self.members.expand(gaps.shape[0], -1), free)

    def vouched(self, x: Tensor) -> Tensor:
        """The cells of rows (rows, N) that take part in a relation which their row meets."""
        cells, weights = x[:, self.members].to(self.constants.dtype), self.coefficients.abs()
        gaps, cells = cells.isnan().to(weights.dtype), cells.nan_to_num()
        rounding = 4 * max(torch.finfo(own.dtype).eps for own in (x, weights)) * cells.abs() @ weights.T
        misses = (cells @ self.coefficients.T - self.constants).abs()
        met = (misses <= (weights * self.tolerance).amax(1) + rounding) & (gaps @ weights.T == 0)
        members = self.members.expand(x.shape[0], -1)
        return torch.zeros_like(x, dtype=torch.bool).scatter(
            1, members, met.to(weights.dtype) @ weights > 0
        )
