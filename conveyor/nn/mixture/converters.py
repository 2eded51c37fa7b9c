"""A mixture's converters: a monotone map for each column, which makes skewed columns near normal."""

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.linalg import asinh
from conveyor.core.module import ModuleWithOptions, check_consistent

_MAX_STANDARDISED = 100


class WarpConverters(ModuleWithOptions):
    """The warp: Johnson's SU transform between a feature x and the variable z that the mixture models.

        x = pivot + width · sinh(shift + gain · z)

    Args:
        pivot, width, shift, gain: (n,). Shift and gain give z zero mean and unit variance.
        limits: (2, n), the range of x that a component's estimate is kept in.
        curved: False leaves the sinh out, so that the map is linear.
    """

    pivot: Tensor
    width: Tensor
    shift: Tensor
    gain: Tensor
    limits: Tensor

    _options = ("curved",)

    def __init__(
        self, pivot: Tensor, width: Tensor, shift: Tensor, gain: Tensor, limits: Tensor, curved: bool
    ) -> None:
        super().__init__()
        self._register_buffers(pivot=pivot, width=width, shift=shift, gain=gain, limits=limits)
        self.curved = curved

    def forward(self, z: Tensor, columns: Tensor, variances: Tensor | None = None) -> Tensor:
        """The expected x when z is normal, by E sinh(N(μ, σ²)) = sinh(μ) exp(σ²/2).

        Args:
            z: the means.
            columns: the column of each, as an index that broadcasts against `z`.
            variances: those of z, which broadcast likewise. None converts z as it stands.
        """
        table = torch.stack([self.gain, self.shift, self.width, self.pivot, *self.limits.unbind()])
        gain, shift, width, pivot, low, high = table[:, columns].unbind()
        if not self.curved:
            return torch.addcmul(pivot + width * shift, z, width * gain)
        if variances is not None:
            # Without the cap, one vague component would decide the mean.
            width = width * (variances * (gain.square() / 2)).clamp_max(1).exp()
        exponential = torch.addcmul(shift, z, gain).clamp(-30, 30).exp()
        x = torch.addcmul(pivot, exponential - exponential.reciprocal(), width / 2)
        return x.maximum(low).minimum(high)

    def inverse(self, batch: Batch) -> Batch:
        """The rows in terms of z."""
        z = (batch.values - self.pivot) / self.width
        if self.curved:
            z = asinh(z)
        return batch._replace(values=(z - self.shift) / self.gain * batch.known)

    def log_jacobian(self, x: Tensor) -> Tensor:
        """log dz/dx at cells (rows, n)."""
        squared_argument = ((x - self.pivot) / self.width).square() * self.curved
        return -(self.width * self.gain).log() - squared_argument.log1p() / 2

    def extra_repr(self) -> str:
        return f"out_features={len(self.pivot)}, curved={self.curved}"

    def _check(self) -> None:
        shapes = {tensor.shape for tensor in (self.pivot, self.width, self.shift, self.gain, *self.limits)}
        check_consistent(len(shapes) == 1 and self.limits.shape == (2, len(self.pivot)))


def unit_converters(like: Tensor, *, curved: bool) -> WarpConverters:
    """Converters for standardised columns `like` (n,): x = z, or x = sinh z."""
    zeros = torch.zeros_like(like)
    limits = torch.stack([zeros - _MAX_STANDARDISED, zeros + _MAX_STANDARDISED])
    return WarpConverters(zeros, zeros + 1, zeros, zeros + 1, limits, curved)
