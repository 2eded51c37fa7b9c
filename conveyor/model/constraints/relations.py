"""Linear equality constraints among columns, such as parts and their total, which fills must keep."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.core.module import SerializableModule, check_consistent
from conveyor.core.units import Raw
from conveyor.kernels.relations import ACTIVE_SET_ROUNDS, MIN_INDEPENDENT_SHARE, WEIGHT_AT_LIMIT, project
from conveyor.runtime import dispatch, gpu, registry
from conveyor.runtime.prepack_cache import to_array

# With more, one row's constraints would not fit into a GPU's registers.
_MAX_FUSED_COEFFICIENTS = 2048


class _Constraint(NamedTuple):
    """One orthogonalised constraint for each row: coefficients · x = constant.

    Attributes:
        coefficients, step: (rows, k). Adding `step` to a row raises its left side by one.
        constant: (rows, 1).
    """

    coefficients: Tensor
    constant: Tensor
    step: Tensor


class Relations(SerializableModule):
    """The weighted projection of a row's fills on the constraints A x = b.

        minimise Σ_gaps ((x_j - fill_j) / error_j)²    subject to    A x = b

    A fill that would leave its limits stops there, and the others make up for it. Where none can, the
    constraint wins, unless it would turn a column negative that never was. A constraint without a gap in a
    row is ignored there.

    Args:
        members: (k,), the table's columns that take part.
        coefficients, constants: A (R, k) and b (R,), in the user's units.
        errors: (2, k): a fill's error is the first, plus the second times the fill's magnitude.
        tolerance: (k,), how far rounding may leave a cell from the value that the others determine.
    """

    members: Tensor
    coefficients: Tensor
    constants: Tensor
    errors: Tensor
    tolerance: Tensor

    _integer_tensors: ClassVar = {"members": torch.int64}

    def __init__(
        self, members: Tensor, coefficients: Tensor, constants: Tensor, errors: Tensor, tolerance: Tensor
    ) -> None:
        super().__init__()
        self._register_buffers(
            members=members,
            coefficients=coefficients,
            constants=constants,
            errors=errors,
            tolerance=tolerance,
        )

    def forward(self, filled: Raw[Tensor], gaps: Tensor, limits: Raw[Tensor]) -> Raw[Tensor]:
        """Filled rows (rows, N) with their `gaps` moved, if possible within `limits` (..., 2, N)."""
        kernel = dispatch.prepacked_for(self, filled)
        if kernel is None or (limits.requires_grad and torch.is_grad_enabled()):
            return self._projected(filled, gaps, limits)
        check_consistent(filled.shape == gaps.shape and kernel.width <= filled.shape[1] == limits.shape[-1])
        projected = to_array(filled).copy()
        kernel.project(projected, to_array(gaps), to_array(limits).reshape(-1, *limits.shape[-2:]))
        return torch.from_numpy(projected)

    @dispatch.with_gpu_kernel
    def _projected(self, filled: Raw[Tensor], gaps: Tensor, limits: Raw[Tensor]) -> Raw[Tensor]:
        gaps = gaps[:, self.members]
        low, high = limits[..., self.members].unbind(-2)
        start = filled[:, self.members].to(torch.promote_types(filled.dtype, self.constants.dtype))
        weights = self._weights(start, gaps)
        x = start
        for _ in range(ACTIVE_SET_ROUNDS):
            is_outside = gaps & ((x < low) | (x > high))
            weights = torch.where(is_outside, WEIGHT_AT_LIMIT * weights, weights)
            start = torch.where(is_outside, x.maximum(low).minimum(high), start)
            x = start
            for constraint in self._orthogonalised(weights, gaps):
                violation = constraint.constant - (constraint.coefficients * x).sum(1, True)
                x = x + constraint.step * violation
        x = torch.where(low >= 0, x.clamp_min(0), x)
        return self._with_members(filled, torch.where(gaps, x.to(filled.dtype), filled[:, self.members]))

    def _weights(self, cells: Tensor, gaps: Tensor) -> Tensor:
        """How freely each cell (rows, k) may move: its error beside its row's largest, or zero if known."""
        errors = (self.errors[0] + self.errors[1] * cells.detach().abs()) * gaps
        return errors / errors.amax(1, True).clamp_min(1e-30)

    def _orthogonalised(self, weights: Tensor, gaps: Tensor) -> list[_Constraint]:
        """The constraints after Gram and Schmidt's process, so that meeting one keeps those before it."""
        coefficients = self.coefficients.to(weights.dtype)
        gap_errors = gaps * self.errors.sum(0)
        min_sizes = MIN_INDEPENDENT_SHARE * (coefficients.abs() * gap_errors[:, None]).sum(2, True)
        squared_weights = weights.square()
        # Each constraint has its constant as a last coefficient.
        remaining = torch.cat([coefficients, self.constants[:, None].to(weights.dtype)], 1)
        remaining = remaining.expand(weights.shape[0], -1, -1)
        constraints = []
        for min_size in min_sizes.unbind(1):
            pivot = remaining[:, 0, :-1]
            # A constraint with nothing but rounding left in the gaps follows from the others.
            is_independent = (pivot.abs() * gap_errors).sum(1, True) > min_size
            direction = pivot * squared_weights * is_independent
            step = direction / torch.where(is_independent, (direction * pivot).sum(1, True), 1)
            constraints.append(_Constraint(pivot, remaining[:, 0, -1:], step))
            if remaining.shape[1] > 1:
                overlaps = (remaining[:, 1:, :-1] * step[:, None]).sum(2, True)
                remaining = torch.addcmul(remaining[:, 1:], overlaps, remaining[:, :1], value=-1)
        return constraints

    def is_undetermined(self, gaps: Tensor) -> Tensor:
        """A mask (rows, N) that is false for the gaps which the known cells determine."""
        member_gaps = gaps[:, self.members]
        weights = self._weights(member_gaps.to(self.errors.dtype), member_gaps).sign()
        # The diagonal of the projection on the constraints is one for a determined cell.
        leverage = sum(c.coefficients * c.step for c in self._orthogonalised(weights, member_gaps))
        return self._with_members(torch.ones_like(gaps), torch.as_tensor(leverage) < 1 - 1e-5)

    def is_in_satisfied_relation(self, x: Raw[Tensor]) -> Tensor:
        """A mask of the cells (rows, N) in a constraint which their row's known cells meet."""
        cells = x[:, self.members].to(self.constants.dtype)
        magnitudes = self.coefficients.abs()
        is_complete = cells.isnan().to(magnitudes.dtype) @ magnitudes.T == 0
        cells = cells.nan_to_num()

        precision = max(torch.finfo(x.dtype).eps, torch.finfo(magnitudes.dtype).eps)
        tolerance = (magnitudes * self.tolerance).amax(1) + 4 * precision * cells.abs() @ magnitudes.T
        violations = (cells @ self.coefficients.T - self.constants).abs()
        is_satisfied = (violations <= tolerance) & is_complete
        takes_part = is_satisfied.to(magnitudes.dtype) @ magnitudes > 0
        return self._with_members(torch.zeros_like(x, dtype=torch.bool), takes_part)

    def _with_members(self, table: Tensor, member_cells: Tensor) -> Tensor:
        """`table` (rows, N) with the members' columns replaced by (rows, k)."""
        return table.scatter(1, self.members.expand(table.shape[0], -1), member_cells)

    def extra_repr(self) -> str:
        return f"relations={len(self.constants)}, columns={len(self.members)}"

    def _check(self) -> None:
        check_consistent(self.coefficients.shape == (*self.constants.shape, *self.members.shape))
        check_consistent(self.errors.shape == (2, *self.members.shape) and self.members.min() >= 0)
        check_consistent(self.tolerance.shape == self.members.shape)


class PrepackedRelations:
    """The kernel of `Relations`, for rows of at least `width` columns. It computes in float64."""

    def __init__(self, relations: Relations) -> None:
        self.members = to_array(relations.members).astype(np.uint32)
        self.width = int(self.members.max()) + 1
        self.coefficients = to_array(relations.coefficients.double())
        self.constants = to_array(relations.constants.double())
        self.errors = to_array(relations.errors.double())

    def project(self, filled: np.ndarray, gaps: np.ndarray, limits: np.ndarray) -> None:
        """Move the gaps of `filled` in place. `limits` is (rows, 2, N), or (1, 2, N) for all the rows."""
        project(self.members, self.coefficients, self.constants, self.errors, gaps, limits, filled)


@registry.register
def _prepack(relations: Relations, box: Tensor | None) -> PrepackedRelations:
    return PrepackedRelations(relations)


class FusedRelations:
    """The `GpuKernel` of the projection."""

    def __init__(self, relations: Relations) -> None:
        self.tensors = [relations.members, relations.coefficients, relations.constants, relations.errors]

    def __call__(self, filled: Tensor, gaps: Tensor, limits: Tensor) -> Tensor:
        from conveyor.kernels.gpu.relations import project

        limits = limits.reshape(-1, 2, filled.shape[1])
        return project(*(tensor.contiguous() for tensor in (filled, gaps, limits, *self.tensors)))

    def trial(self, torch_form: Callable[..., Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
        # In float64 and without limits, so that only a fault can make the two differ.
        cells, gaps = gpu.trial_rows(like.shape[1], like[:0].double())
        limits = cells.new_tensor([[-torch.inf], [torch.inf]]).expand(2, like.shape[1])
        return self(cells, gaps, limits), torch_form(cells, gaps, limits)


@registry.register_gpu(Relations, "_projected")
def _gpu_kernel(relations: Relations, rows: Tensor) -> FusedRelations | None:
    return FusedRelations(relations) if relations.coefficients.numel() <= _MAX_FUSED_COEFFICIENTS else None
