"""The GPU kernel of `Relations`, which projects fills on R linear constraints among k columns."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from conveyor.kernels import relations as cpu

_COEFFICIENTS_PER_TILE = 1024
_ROUNDS = tl.constexpr(cpu.ACTIVE_SET_ROUNDS)
_WEIGHT_AT_LIMIT = tl.constexpr(cpu.WEIGHT_AT_LIMIT)
_MIN_INDEPENDENT_SHARE = tl.constexpr(cpu.MIN_INDEPENDENT_SHARE)


def tile_shape(n_relations: int, n_members: int) -> tuple[int, int, int]:
    """The rows, the relations and the members of a tile."""
    relations = triton.next_power_of_2(n_relations)
    members = triton.next_power_of_2(n_members)
    return max(1, min(128, _COEFFICIENTS_PER_TILE // (relations * members))), relations, members


@triton.jit(do_not_specialize=["n_rows", "n", "n_relations", "k", "limits_stride"])
def project_kernel(
    filled: tl.tensor,
    gaps: tl.tensor,
    limits: tl.tensor,
    members: tl.tensor,
    coefficients: tl.tensor,
    constants: tl.tensor,
    errors: tl.tensor,
    projected: tl.tensor,
    n_rows: int,
    n: int,
    n_relations: int,
    k: int,
    limits_stride: int,
    tile_rows: tl.constexpr,
    tile_relations: tl.constexpr,
    tile_members: tl.constexpr,
) -> None:
    # The axes are rows, relations and members. Past the table's end the last row repeats.
    row = tl.minimum(tl.program_id(0).to(tl.int64) * tile_rows + tl.arange(0, tile_rows), n_rows - 1)[
        :, None, None
    ]
    relation = tl.arange(0, tile_relations)[None, :, None]
    member = tl.arange(0, tile_members)[None, None, :]
    is_member = member < k
    column = tl.load(members + member, is_member, 0)
    is_gap = (tl.load(gaps + row * n + column) != 0) & is_member
    start = tl.load(filled + row * n + column).to(tl.float64)
    low = tl.load(limits + row * limits_stride + column).to(tl.float64)
    high = tl.load(limits + row * limits_stride + n + column).to(tl.float64)
    original = tl.load(coefficients + relation * k + member, (relation < n_relations) & is_member, 0.0).to(
        tl.float64
    )
    constant = tl.load(constants + relation, relation < n_relations, 0.0).to(tl.float64)
    absolute_error = tl.load(errors + member, is_member, 0.0).to(tl.float64)
    relative_error = tl.load(errors + k + member, is_member, 0.0).to(tl.float64)

    gap_errors = tl.where(is_gap, absolute_error + relative_error, 0.0)
    weights = tl.where(is_gap, absolute_error + relative_error * tl.abs(start), 0.0)
    weights /= tl.maximum(tl.max(weights, 2, keep_dims=True), 1e-30)
    x = start
    for _ in range(_ROUNDS):
        is_outside = is_gap & ((x < low) | (x > high))
        weights = tl.where(is_outside, weights * _WEIGHT_AT_LIMIT, weights)
        start = tl.where(is_outside, tl.minimum(tl.maximum(x, low), high), start)
        x = start
        reduced = original + tl.zeros_like(x)
        violations = constant - tl.sum(reduced * x, 2, keep_dims=True)
        for r in range(n_relations):
            pivot = tl.sum(tl.where(relation == r, reduced, 0.0), 1, keep_dims=True)
            violation = tl.sum(tl.where(relation == r, violations, 0.0), 1, keep_dims=True)
            unreduced = tl.load(coefficients + r * k + member, is_member, 0.0)
            size = tl.sum(tl.abs(pivot) * gap_errors, 2, keep_dims=True)
            original_size = tl.sum(tl.abs(unreduced) * gap_errors, 2, keep_dims=True)
            is_independent = size > original_size * _MIN_INDEPENDENT_SHARE
            direction = tl.where(is_independent, pivot * weights * weights, 0.0)
            step = direction / tl.where(is_independent, tl.sum(direction * pivot, 2, keep_dims=True), 1.0)
            x += step * violation
            overlaps = tl.sum(reduced * step, 2, keep_dims=True)
            reduced -= overlaps * pivot
            violations -= overlaps * violation
    tl.store(projected + row * n + column, tl.where((low >= 0) & (x < 0), 0.0, x), is_gap)


@torch.library.custom_op("conveyor::project", mutates_args=())
def project(
    filled: Tensor,
    gaps: Tensor,
    limits: Tensor,
    members: Tensor,
    coefficients: Tensor,
    constants: Tensor,
    errors: Tensor,
) -> Tensor:
    """Filled rows (rows, N) with their gaps moved, in float64 arithmetic.

    The tensors are contiguous, and the last four are the module's.

    Args:
        limits: (rows, 2, N), or (1, 2, N) for all the rows.
    """
    n_rows, n = filled.shape
    tile = tile_shape(*coefficients.shape)
    projected = filled.clone()
    project_kernel[(triton.cdiv(n_rows, tile[0]),)](
        *(filled, gaps, limits, members, coefficients, constants, errors, projected),
        *(n_rows, n, *coefficients.shape, 2 * n if len(limits) > 1 else 0),
        *tile,
    )
    return projected
