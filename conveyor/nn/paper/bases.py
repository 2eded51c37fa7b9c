"""The basis functions of one variable that converters are made of.

Each basis maps positions (rows,), of which the data's lie between -1 and 1, to values (size, rows).
"""

from typing import Self

import torch
from torch import Tensor

from conveyor.core.module import SerializableModule, check_consistent
from conveyor.kernels.paper import bases

# λh, for nodes h apart. A smaller product interpolates better, but swings widely outside the nodes.
_BAND_TIMES_SPACING = 1.5
# Below this |u|, tanh u / u is taken from its series.
_NEAR_NODE = 0.02


class Basis(SerializableModule):
    """A family of `size` functions of one variable.

    Attributes:
        kernel_code: the number by which the kernel knows the family.
        penalty_radius: the roughness penalty is integrated from minus this to plus this.
    """

    size: int
    min_size = 2
    kernel_code: int
    penalty_radius = 1.0

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    @classmethod
    def uniform(cls, size: int) -> Self:
        """A basis of `size` functions, spread evenly."""
        return cls(size)

    def extra_repr(self) -> str:
        return f"size={self.size}"

    def _check(self) -> None:
        check_consistent(type(self.size) is int and self.size >= self.min_size)

    def kernel_constants(self) -> list[float]:
        """What the kernel needs to know beside the size."""
        return []


class Carleman(Basis):
    """Carleman's cardinal functions (2.6), in a form that cannot overflow.

        E_k(t) = c_k ∏_j tanh u_j / u_k,    u_k = λ (t - t_k) / 2

    E_k is one at the node t_k, zero at the other nodes, and dies away outside them.

    Args:
        nodes: t_k, (size,).
        norms: c_k = 1 / ∏_{j≠k} tanh(λ (t_k - t_j) / 2), (size,).
        band: λ, which sets the width of the strip around the real axis in which E_k is analytic.
    """

    kernel_code = bases.CARLEMAN
    # The penalty covers the tails too, and so keeps extrapolation tame.
    penalty_radius = 12.0
    nodes: Tensor
    norms: Tensor

    def __init__(self, nodes: Tensor, norms: Tensor, band: float) -> None:
        super().__init__(len(nodes))
        self._register_buffers(nodes=nodes, norms=norms)
        self.band = band

    @classmethod
    def uniform(cls, size: int) -> Self:
        nodes = torch.linspace(-1, 1, size, dtype=torch.float64, device="cpu")
        band = _BAND_TIMES_SPACING * (size - 1) / 2
        factors = torch.tanh(band / 2 * (nodes[:, None] - nodes)).fill_diagonal_(1)
        return cls(nodes, 1 / factors.prod(1), band)

    def forward(self, t: Tensor) -> Tensor:
        u = t * (self.band / 2) - self.nodes[:, None] * (self.band / 2)
        # The quotient rule cancels catastrophically near a node, so that node's factor is set apart.
        is_near = u.abs() < _NEAR_NODE
        far_u = torch.where(is_near, 1, u)
        far_product = torch.where(is_near, 1, far_u.tanh()).prod(0)

        near_u = torch.where(is_near, u, 0).sum(0)
        square = near_u.square()
        near_ratio = 1 + square * (-1 / 3 + square * (2 / 15 - square * (17 / 315)))
        near_tanh = torch.where(is_near.any(0), near_u * near_ratio, 1)
        return torch.where(is_near, near_ratio, near_tanh / far_u) * far_product * self.norms[:, None]

    def _check(self) -> None:
        check_consistent(self.nodes.shape == self.norms.shape == (self.size,))

    def kernel_constants(self) -> list[float]:
        return [self.band / 2, *self.nodes.tolist(), *self.norms.tolist()]


class TangentExtrapolated(Basis):
    """A basis on [-1, 1] that is continued outside by its tangents (§2.3.1)."""

    def values_and_slopes(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The functions and their derivatives, each (size, rows), at positions within [-1, 1]."""
        raise NotImplementedError

    def forward(self, t: Tensor) -> Tensor:
        clamped = t.clamp(-1, 1)
        values, slopes = self.values_and_slopes(clamped)
        return values + slopes * (t - clamped)


class Polynomial(TangentExtrapolated):
    """The powers 1, t, ..., t^(size - 1) of §2.2.1."""

    kernel_code = bases.POLYNOMIAL

    def values_and_slopes(self, t: Tensor) -> tuple[Tensor, Tensor]:
        powers = [torch.ones_like(t)]
        slopes = [torch.zeros_like(t)]
        for degree in range(1, self.size):
            slopes.append(degree * powers[-1])
            powers.append(powers[-1] * t)
        return torch.stack(powers), torch.stack(slopes)


class Spline(TangentExtrapolated):
    """Cubic B-splines on size - 3 equal pieces, which give the splines of §2.2.2 without multipliers.

    B(s) = ((2 - |s|)₊³ - 4 (1 - |s|)₊³) / 6,    s = the distance from a knot, in pieces
    """

    kernel_code = bases.SPLINE
    min_size = 4

    def values_and_slopes(self, t: Tensor) -> tuple[Tensor, Tensor]:
        pieces_per_unit = (self.size - 3) / 2
        knots = torch.arange(-1, self.size - 1, dtype=t.dtype, device=t.device)
        s = (t + 1) * pieces_per_unit - knots[:, None]
        outer = (2 - s.abs()).relu()
        inner = (1 - s.abs()).relu()
        slopes = (2 * inner.square() - outer.square() / 2) * s.sign() * pieces_per_unit
        return (outer**3 - 4 * inner**3) / 6, slopes


class Hats(Basis):
    """Hat functions on even nodes, with the end segments prolonged: linear interpolation, a broken line."""

    kernel_code = bases.HATS

    def forward(self, t: Tensor) -> Tensor:
        position = (t + 1) * ((self.size - 1) / 2)
        left_node = position.floor().clamp(0, self.size - 2)
        nodes = torch.arange(self.size, dtype=t.dtype, device=t.device)[:, None]
        falling = (nodes == left_node) * (left_node + 1 - position)
        rising = (nodes == left_node + 1) * (position - left_node)
        return falling + rising
