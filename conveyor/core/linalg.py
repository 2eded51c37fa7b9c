"""Inverting many small positive definite matrices at once, and functions that ONNX or CUDA lack."""

import torch
from torch import Tensor

# Up to this size, the sweep operator beats a LAPACK call for each matrix on a CPU.
_MAX_SWEEP_SIZE = 20
# ROCm's batched factorisation can fail on more matrices than this.
_MAX_GPU_BATCH = 65_535


def min_ridge(dtype: torch.dtype) -> float:
    """The least ridge that keeps a singular system of order one solvable in this precision."""
    return 1e-12 if dtype == torch.float64 else 1e-6


def invert(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses (..., G, G) and log determinants (...) of positive definite matrices (..., G, G)."""
    # ONNX has no factorisation.
    if torch.onnx.is_in_onnx_export():
        return _sweep_without_writes(matrices)
    if matrices.is_cpu and matrices.shape[-1] <= _MAX_SWEEP_SIZE and not torch.compiler.is_compiling():
        return _sweep(matrices)
    return _invert_by_cholesky(matrices)


def _invert_by_cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """With A = L Lᵀ: A⁻¹ = L⁻ᵀ L⁻¹ and log det A = 2 Σ log L_ii."""
    is_eager_on_gpu = not (matrices.is_cpu or torch.compiler.is_compiling())
    if is_eager_on_gpu and matrices.shape[:-2].numel() > _MAX_GPU_BATCH:
        pieces = map(_invert_by_cholesky, matrices.flatten(0, -3).split(_MAX_GPU_BATCH))
        inverses, log_determinants = map(torch.cat, zip(*pieces, strict=True))
        return inverses.view(matrices.shape), log_determinants.view(matrices.shape[:-2])
    root = torch.linalg.cholesky_ex(matrices).L
    identity = torch.eye(matrices.shape[-1], dtype=root.dtype, device=root.device)
    inverse_root = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
    return inverse_root.mT @ inverse_root, 2 * root.diagonal(0, -2, -1).log().sum(-1)


def _sweep(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The sweep operator: sweeping every pivot of -A leaves A⁻¹, and the pivots multiply to det A."""
    work = matrices.movedim((-2, -1), (0, 1)).neg().contiguous()
    pivots = []
    for i in range(len(work)):
        row = work[i].clone()
        pivots.append(-row[i])
        row[i] = -1
        work[i] = 0
        work[:, i] = 0
        work.addcmul_(row[:, None], row / pivots[-1])
    return work.movedim((0, 1), (-2, -1)), torch.stack(pivots).log().sum(0)


def _sweep_without_writes(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`_sweep` in few operations. In a graph, each write to a slice becomes a dozen nodes."""
    size = matrices.shape[-1]
    is_pivot = torch.eye(size, dtype=torch.bool, device=matrices.device)
    work = -matrices
    pivots: list[Tensor] = []
    for is_column in is_pivot.unbind():
        row = work.narrow(-2, len(pivots), 1)
        pivots.append(-row.narrow(-1, len(pivots), 1))
        row = torch.where(is_column, -1.0, row)
        work = torch.where(is_column | is_column[:, None], 0.0, work) + row.mT * (row / pivots[-1])
    return work, torch.cat(pivots, -1).log().sum((-2, -1))


def lower_median(x: Tensor, dim: int) -> Tensor:
    """`x.nanmedian(dim).values`, without the indices that CUDA refuses in deterministic mode."""
    middle = ((x == x).sum(dim, True) - 1).clamp_min(0) // 2
    return x.sort(dim).values.gather(dim, middle).squeeze(dim)


def asinh(x: Tensor) -> Tensor:
    """The inverse hyperbolic sine, which ONNX Runtime lacks in float64."""
    # Mirroring by a sign keeps the slope at zero, which abs would lose.
    sign = 1 - 2 * (x < 0).to(x.dtype)
    magnitude = (sign * x).clamp_max(1e18)
    return sign * (magnitude + (magnitude.square() + 1).sqrt()).log()
