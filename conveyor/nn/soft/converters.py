"""The soft neuron's converters: a monotone map per column, so that skewed columns look even inside."""

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.base.module import SerializableModule, check_consistent


def asinh(x: Tensor) -> Tensor:
    """ONNX Runtime lacks it in float64. Mirroring keeps the slope at zero, unlike abs."""
    sign = 1 - 2 * (x < 0).to(x.dtype)
    size = (sign * x).clamp_max(1e18)
    return sign * (size + (size.square() + 1).sqrt()).log()


class WarpConverters(SerializableModule):
    """x = pivot + width · sinh(shift + gain · z), or without the sinh unless `curved`.

    Args:
        pivot, width, shift, gain: (n,). Shift and gain give z zero mean and unit variance.
        limits: (2, n), the range of x that a node's estimate is kept in.
    """

    pivot: Tensor
    width: Tensor
    shift: Tensor
    gain: Tensor
    limits: Tensor

    def __init__(
        self,
        pivot: Tensor,
        width: Tensor,
        shift: Tensor,
        gain: Tensor,
        limits: Tensor,
        curved: bool,
    ) -> None:
        super().__init__()
        self.register_buffers(pivot=pivot, width=width, shift=shift, gain=gain, limits=limits)
        self.curved = curved

    def check(self) -> None:
        shapes = {own.shape for own in (self.pivot, self.width, self.shift, self.gain, *self.limits)}
        check_consistent(len(shapes) == 1 and self.limits.shape == (2, len(self.pivot)))

    def inverse(self, batch: Batch) -> Batch:
        """The rows in terms of z."""
        z = (batch.values - self.pivot) / self.width
        z = asinh(z) if self.curved else z
        return batch._replace(values=(z - self.shift) / self.gain * batch.known)

    def log_slope(self, x: Tensor) -> Tensor:
        """log dz/dx at x of shape (rows, n)."""
        bend = ((x - self.pivot) / self.width).square() * self.curved
        return -(self.width * self.gain).log() - bend.log1p() / 2

    def forward(self, z: Tensor, cells: Tensor, variances: Tensor | None = None) -> Tensor:
        """The expected x when z is normal: E sinh(N(μ, σ²)) = sinh(μ) exp(σ²/2).

        Args:
            z: the means.
            cells: the column of each, as an index that broadcasts against `z`.
            variances: z's, which broadcast likewise. None converts z as it stands.
        """
        table = torch.stack([self.gain, self.shift, self.width, self.pivot, *self.limits.unbind()])
        gain, shift, width, pivot, least, most = table[:, cells].unbind()
        if not self.curved:
            return torch.addcmul(pivot + width * shift, z, width * gain)
        if variances is not None:
            # Uncapped, one vague node would decide the mean.
            width = width * (variances * (gain.square() / 2)).clamp_max(1).exp()
        growth = torch.addcmul(shift, z, gain).clamp(-30, 30).exp()
        x = torch.addcmul(pivot, growth - growth.reciprocal(), width / 2)
        return x.maximum(least).minimum(most)
