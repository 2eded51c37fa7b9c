"""Many small positive definite systems at once."""

import torch
from torch import Tensor

_LARGEST_SWEEP = 20


def min_ridge(dtype: torch.dtype) -> float:
    """The least ridge that keeps a singular system of order one solvable in this precision."""
    return 1e-12 if dtype == torch.float64 else 1e-6


def invert(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses (*, G, G) and log determinants (*) of positive definite matrices (*, G, G)."""
    small = matrices.is_cpu and matrices.shape[-1] <= _LARGEST_SWEEP and not torch.compiler.is_compiling()
    return _sweep(matrices) if small or torch.onnx.is_in_onnx_export() else _factor(matrices)


def _factor(matrices: Tensor) -> tuple[Tensor, Tensor]:
    root = torch.linalg.cholesky_ex(matrices).L
    identity = torch.eye(matrices.shape[-1], dtype=root.dtype, device=root.device)
    half = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
    return half.mT @ half, 2 * root.diagonal(0, -2, -1).log().sum(-1)


def _sweep(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Sweeping every pivot of -A leaves A⁻¹.

    ONNX has no factorisation, and on a CPU this beats a LAPACK call for each small matrix.
    """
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
