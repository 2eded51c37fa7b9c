"""The functions of one variable that converters are made of.

Each takes positions (rows,), with the data between -1 and 1, and gives (size, rows).
"""

from typing import Self

import torch
from torch import Tensor

from conveyor.kernels.paper import bases
from conveyor.nn.base.module import SerializableModule, check_consistent


class Basis(SerializableModule):
    size: int
    least_size = 2
    kind: int
    """What the kernel calls it."""
    reach = 1.0
    """The smoothness penalty is integrated over [-reach, reach]."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    @classmethod
    def uniform(cls, size: int) -> Self:
        """So many functions, spread evenly."""
        return cls(size)

    def check(self) -> None:
        check_consistent(type(self.size) is int and self.size >= self.least_size)

    def numbers(self) -> list[float]:
        """What the kernel needs to know beside the size."""
        return []


class Carleman(Basis):
    """Carleman's cardinal functions (2.6), in a form that cannot overflow.

        E_k(t) = c_k ∏_j tanh u_j / u_k,    u_k = λ (t - t_k) / 2

    Args:
        nodes: t_k, (m,).
        norms: c_k = 1 / ∏_{j≠k} tanh(λ (t_k - t_j) / 2), (m,).
        band: λ.
    """

    kind, reach = bases.CARLEMAN, 12.0
    nodes: Tensor
    norms: Tensor

    def __init__(self, nodes: Tensor, norms: Tensor, band: float) -> None:
        super().__init__(len(nodes))
        self.register_buffers(nodes=nodes, norms=norms)
        self.band = band

    def check(self) -> None:
        check_consistent(self.nodes.shape == self.norms.shape == (self.size,))

    def numbers(self) -> list[float]:
        return [self.band / 2, *self.nodes.tolist(), *self.norms.tolist()]

    @classmethod
    def uniform(cls, size: int) -> Self:
        """Evenly spaced nodes with λh = 1.5. A smaller λh interpolates better but swings outside."""
        nodes = torch.linspace(-1, 1, size, dtype=torch.float64, device="cpu")
        band = 1.5 * (size - 1) / 2
        factors = torch.tanh(band / 2 * (nodes[:, None] - nodes)).fill_diagonal_(1)
        return cls(nodes, 1 / factors.prod(1), band)

    def forward(self, t: Tensor) -> Tensor:
        u = t * (self.band / 2) - self.nodes[:, None] * (self.band / 2)
        # The quotient rule cancels catastrophically near a node, so that node's factor is set apart.
        near = u.abs() < 0.02
        far = torch.where(near, 1, u)
        others = torch.where(near, 1, far.tanh()).prod(0)
        close = torch.where(near, u, 0).sum(0)
        square = close.square()
        ratio = 1 + square * (-1 / 3 + square * (2 / 15 - square * (17 / 315)))
        tanh = torch.where(near.any(0), close * ratio, 1)
        return torch.where(near, ratio, tanh / far) * others * self.norms[:, None]


class Tangential(Basis):
    """A basis on [-1, 1] that is continued outside by its tangents (§2.3.1)."""

    def inside(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The functions' values and slopes at positions within [-1, 1]."""
        raise NotImplementedError

    def forward(self, t: Tensor) -> Tensor:
        clamped = t.clamp(-1, 1)
        values, slopes = self.inside(clamped)
        return values + slopes * (t - clamped)


class Polynomial(Tangential):
    """The powers 1, t, ..., t^(size - 1) of §2.2.1."""

    kind = bases.POLYNOMIAL

    def inside(self, t: Tensor) -> tuple[Tensor, Tensor]:
        powers, slopes = [torch.ones_like(t)], [torch.zeros_like(t)]
        for degree in range(1, self.size):
            slopes.append(degree * powers[-1])
            powers.append(powers[-1] * t)
        return torch.stack(powers), torch.stack(slopes)


class Spline(Tangential):
    """Cubic B-splines on size - 3 equal pieces: the splines of §2.2.2 without multipliers."""

    kind, least_size = bases.SPLINE, 4

    def inside(self, t: Tensor) -> tuple[Tensor, Tensor]:
        rate = (self.size - 3) / 2
        knots = torch.arange(-1, self.size - 1, dtype=t.dtype, device=t.device)
        offset = (t + 1) * rate - knots[:, None]
        outer, inner = (2 - offset.abs()).relu(), (1 - offset.abs()).relu()
        slopes = (2 * inner.square() - outer.square() / 2) * offset.sign() * rate
        return (outer**3 - 4 * inner**3) / 6, slopes


class Hats(Basis):
    """Linear interpolation between even nodes, with the end segments prolonged: a broken line."""

    kind = bases.HATS

    def forward(self, t: Tensor) -> Tensor:
        place = (t + 1) * ((self.size - 1) / 2)
        left = place.floor().clamp(0, self.size - 2)
        index = torch.arange(self.size, dtype=t.dtype, device=t.device)[:, None]
        return (index == left) * (left + 1 - place) + (index == left + 1) * (place - left)
