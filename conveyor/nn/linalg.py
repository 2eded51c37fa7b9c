"""Many small positive definite systems at once."""

import torch
from torch import Tensor


def least_ridge(dtype: torch.dtype) -> float:
    """The least ridge that keeps a singular system of order one solvable in this precision."""
    return 1e-12 if dtype == torch.float64 else 1e-6


def invert(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses (*, G, G) and log determinants (*) of positive definite matrices (*, G, G)."""
    return _sweep(matrices) if torch.onnx.is_in_onnx_export() else _factor(matrices)


def _factor(matrices: Tensor) -> tuple[Tensor, Tensor]:
    root = torch.linalg.cholesky_ex(matrices).L
    identity = torch.eye(matrices.shape[-1], dtype=root.dtype, device=root.device)
    half = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
    return half.mT @ half, 2 * root.diagonal(0, -2, -1).log().sum(-1)


def _sweep(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Sweeping every pivot of -A leaves A⁻¹. It takes no factorisation, of which ONNX has none."""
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
