"""Many small positive definite systems at once."""

import torch
from torch import Tensor

_LARGEST_SWEEP = 20
_LARGEST_UNROLLED_PRODUCT = 1500


def least_ridge(dtype: torch.dtype) -> float:
    """The least ridge that keeps a singular system of order one solvable in this precision."""
    return 1e-12 if dtype == torch.float64 else 1e-6


def dot(left: Tensor, right: Tensor) -> Tensor:
    """(left * right).sum(0), without the product ever being held whole."""
    if torch.compiler.is_compiling() or left.device.type != "cpu" or len(left) > 2 * _LARGEST_SWEEP:
        return (left * right).sum(0)
    (a, b), *rest = zip(left.unbind(), right.unbind(), strict=True)
    total = a * b
    for a, b in rest:
        total.addcmul_(a, b)
    return total


def multiply(left: Tensor, right: Tensor) -> Tensor:
    """Lᵀ R for matrices (k, p, *) and (k, q, *), as (p, q, *). The batch comes last, as in `invert`."""
    if left.shape[0] * left.shape[1] * right.shape[1] <= _LARGEST_UNROLLED_PRODUCT:
        return dot(left[:, :, None], right[:, None])
    product = left.movedim((0, 1), (-1, -2)) @ right.movedim((0, 1), (-2, -1))
    return product.movedim((-2, -1), (0, 1)).contiguous()


def invert(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses (G, G, *) and log determinants (*) of positive definite matrices (G, G, *).

    The batch comes last so that Gauss-Jordan elimination runs along it in vector instructions,
    which beats one LAPACK call per matrix while G is small. ONNX has no factorisation at all.
    """
    size = matrices.shape[0]
    eager_cpu = matrices.device.type == "cpu" and not torch.compiler.is_compiling()
    if (eager_cpu and size <= _LARGEST_SWEEP) or torch.onnx.is_in_onnx_export():
        return _sweep(matrices)
    root = torch.linalg.cholesky_ex(matrices.movedim((0, 1), (-2, -1))).L
    identity = torch.eye(size, dtype=root.dtype, device=root.device)
    half = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
    log_det = 2 * root.diagonal(0, -2, -1).log().sum(-1)
    return (half.mT @ half).movedim((-2, -1), (0, 1)), log_det


def _sweep(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Sweeping every pivot of -A leaves A⁻¹."""
    work = matrices.neg()
    pivots = []
    for i in range(len(work)):
        row = work[i].clone()
        pivots.append(-row[i])
        row[i] = -1
        work[i] = 0
        work[:, i] = 0
        work.addcmul_(row[:, None], row / pivots[-1])
    return work, torch.stack(pivots).log().sum(0)
