"""The paper's converters: a position t goes in, the n coordinates of a point come out."""

import torch
from torch import Tensor

from conveyor.nn.base.module import SerializableModule, as_parameter, check_consistent
from conveyor.nn.paper.bases import Basis
from conveyor.nn.paper.prepacked import PrepackedConverters


class LinearConverters(SerializableModule):
    """f(t) = t Y + b, with `slopes` Y of shape (d, n) and `offsets` b of shape (n,)."""

    def __init__(self, slopes: Tensor, offsets: Tensor) -> None:
        super().__init__()
        self.slopes = as_parameter(slopes)
        self.offsets = as_parameter(offsets)

    @property
    def memory_per_row(self) -> int:
        return 4 * len(self.offsets)

    def check(self) -> None:
        check_consistent(self.slopes.ndim == 2 and self.slopes.shape[1:] == self.offsets.shape)

    def packed(self) -> PrepackedConverters:
        return PrepackedConverters(torch.cat([self.slopes, self.offsets[None]]), len(self.slopes))

    def forward(self, t: Tensor) -> Tensor:
        """The points, (rows, n), at positions (rows, d)."""
        return t @ self.slopes + self.offsets


class CurveConverters(LinearConverters):
    """A line and a smooth deviation from it (§2.3.2).

        f(t) = t Y + b + Σ_k f_k E_k((t - middle) / radius)

    In two or three dimensions, E runs over the products of one function along each axis.

    Args:
        slopes: Y, (d, n).
        offsets: b, (n,).
        coefficients: f_k, (basis.size ** d, n).
        middle, radius: (d,), which map the positions of the data to [-1, 1].
        smoothing: the weight α of the roughness penalty, for fine-tuning to keep.
    """

    middle: Tensor
    radius: Tensor

    def __init__(
        self,
        slopes: Tensor,
        offsets: Tensor,
        coefficients: Tensor,
        middle: Tensor,
        radius: Tensor,
        basis: Basis,
        smoothing: float,
    ) -> None:
        super().__init__(slopes, offsets)
        self.coefficients = as_parameter(coefficients)
        self.register_buffers(middle=middle, radius=radius)
        self.basis = basis
        self.smoothing = smoothing

    @property
    def memory_per_row(self) -> int:
        return super().memory_per_row + 3 * len(self.coefficients)

    def check(self) -> None:
        super().check()
        d, n = self.slopes.shape
        check_consistent(self.middle.shape == self.radius.shape == (d,))
        check_consistent(self.coefficients.shape == (self.basis.size**d, n))

    def packed(self) -> PrepackedConverters:
        line, numbers = (
            super().packed(),
            [*self.middle.tolist(), *self.radius.tolist(), *self.basis.numbers()],
        )
        rows = torch.cat([self.coefficients, line.rows])
        return PrepackedConverters(rows, line.dimensions, self.basis.kind, self.basis.size, numbers)

    def features(self, t: Tensor) -> Tensor:
        """E_k at positions (rows, d), as (basis.size ** d, rows)."""
        axes = ((t - self.middle) / self.radius).unbind(1)
        features: Tensor = self.basis(axes[0])
        for axis in axes[1:]:
            features = (features[:, None] * self.basis(axis)).flatten(0, 1)
        return features

    def forward(self, t: Tensor) -> Tensor:
        return super().forward(t) + self.features(t).T @ self.coefficients
