"""The paper's converters: a position t goes in, and the n coordinates of a point come out."""

import math
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from conveyor.core.module import ModuleWithOptions, SerializableModule, as_parameter, check_consistent
from conveyor.exceptions import OptionError
from conveyor.nn.paper.bases import Basis, Carleman
from conveyor.validation import check_at_least

DEFAULT_NODES = 7
DEFAULT_SMOOTHING = 0.01
MAX_CURVED_DIMENSIONS = 3


class LinearConverters(SerializableModule):
    """n linear converters, which together trace a line, a plane or a flat (§1).

        f(t) = t Y + b

    t is (..., dimensions), and f(t) is (..., n).

    Args:
        out_features: n.
        dimensions: of t.

    Attributes:
        slopes: Y, (dimensions, n).
        offsets: b, (n,).

    Example:
        >>> conveyor.nn.LinearConverters(4, dimensions=2)(torch.randn(10, 2)).shape
        torch.Size([10, 4])
    """

    _feature_weights: ClassVar[tuple[str, ...]] = ("slopes", "offsets")

    def __init__(
        self,
        out_features: int,
        dimensions: int = 1,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_at_least("out_features", out_features, 1)
        check_at_least("dimensions", dimensions, 1)
        super().__init__()
        self.slopes = nn.Parameter(torch.empty(dimensions, out_features, device=device, dtype=dtype))
        self.offsets = nn.Parameter(torch.empty(out_features, device=device, dtype=dtype))
        self._reset_line()

    @classmethod
    def from_weights(cls, slopes: Tensor, offsets: Tensor) -> Self:
        """Converters with copies of these weights."""
        converters = cls._without_weights()
        converters._set_line(slopes, offsets)
        return converters

    def _set_line(self, slopes: Tensor, offsets: Tensor) -> None:
        self.slopes = as_parameter(slopes)
        self.offsets = as_parameter(offsets)

    def _reset_line(self) -> None:
        nn.init.normal_(self.slopes, std=1 / math.sqrt(self.out_features))
        nn.init.zeros_(self.offsets)

    def reset_parameters(self) -> None:
        """Start again from a random line through the origin."""
        self._reset_line()

    @property
    def out_features(self) -> int:
        return self.slopes.shape[1]

    @property
    def dimensions(self) -> int:
        return self.slopes.shape[0]

    def forward(self, t: Tensor) -> Tensor:
        return t @ self.slopes + self.offsets

    def extra_repr(self) -> str:
        return f"out_features={self.out_features}, dimensions={self.dimensions}"

    @property
    def _memory_per_row(self) -> int:
        return 4 * self.out_features

    def _check(self) -> None:
        check_consistent(self.slopes.ndim == 2 and self.slopes.shape[1:] == self.offsets.shape)


class CurveConverters(LinearConverters, ModuleWithOptions):
    """n converters that trace a line and a smooth deviation from it, in any basis E (§2.3.2).

        f(t) = t Y + b + Σ_k f_k E_k((t - middle) / radius)

    In two or three dimensions, E runs over the products of one basis function along each axis.

    Attributes:
        coefficients: f_k, (basis.size ** dimensions, n).
        middle, radius: (dimensions,), which map the positions of the data to [-1, 1].
        smoothing: α, the weight of the roughness penalty that the fit used, for fine-tuning to keep.
    """

    _feature_weights = ("slopes", "offsets", "coefficients")
    _options = ("smoothing",)
    coefficients: nn.Parameter
    middle: Tensor
    radius: Tensor
    basis: Basis
    smoothing: float

    @classmethod
    def from_weights(  # type: ignore[override]
        cls,
        slopes: Tensor,
        offsets: Tensor,
        coefficients: Tensor,
        middle: Tensor,
        radius: Tensor,
        basis: Basis,
        smoothing: float,
    ) -> "CurveConverters":
        """Converters with copies of these weights. With Carleman's basis, they are `CarlemanConverters`."""
        converters = converters_class(basis)._without_weights()
        converters._set_line(slopes, offsets)
        converters.coefficients = as_parameter(coefficients)
        converters._register_buffers(middle=middle, radius=radius)
        converters.basis = basis
        converters.smoothing = smoothing
        return converters

    def reset_parameters(self) -> None:
        """Start again from a random line through the origin, with no deviation from it."""
        super().reset_parameters()
        nn.init.zeros_(self.coefficients)
        nn.init.zeros_(self.middle)
        # A standardised row is about √n long, and its projection on a unit vector is no longer.
        nn.init.constant_(self.radius, max(2.0, math.sqrt(self.out_features)))

    def basis_values(self, t: Tensor) -> Tensor:
        """E_k at positions (rows, dimensions), as (basis.size ** dimensions, rows)."""
        axes = ((t - self.middle) / self.radius).unbind(1)
        values: Tensor = self.basis(axes[0])
        for axis in axes[1:]:
            values = (values[:, None] * self.basis(axis)).flatten(0, 1)
        return values

    def forward(self, t: Tensor) -> Tensor:
        line = super().forward(t)
        deviation = self.basis_values(t.reshape(-1, self.dimensions)).T @ self.coefficients
        return line + deviation.reshape(line.shape)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, nodes={self.basis.size}"

    @property
    def _memory_per_row(self) -> int:
        return super()._memory_per_row + 3 * len(self.coefficients)

    def _check(self) -> None:
        super()._check()
        check_consistent(self.middle.shape == self.radius.shape == (self.dimensions,))
        check_consistent(self.coefficients.shape == (self.basis.size**self.dimensions, self.out_features))


class CarlemanConverters(CurveConverters):
    """n Carleman converters, which trace a line plus an interpolation by Carleman's formula (2.6).

        f(t) = t Y + b + Σ_k f_k E_k((t - middle) / radius)

    E_k is one at the k-th of `nodes` evenly spaced nodes and zero at the others, so f_k is the curve's
    deviation from its line there. Beyond the nodes the curve returns to the line. t is (..., dimensions),
    and f(t) is (..., n).

    Args:
        out_features: n.
        nodes: along each dimension.
        dimensions: of t, up to 3.

    Attributes:
        slopes, offsets: Y, (dimensions, n), and b, (n,).
        coefficients: f_k, (nodes ** dimensions, n). They start at zero.
        middle, radius: buffers of shape (dimensions,). The nodes span middle ± radius.

    Example:
        >>> conveyor.nn.CarlemanConverters(4, nodes=5)(torch.randn(10, 1)).shape
        torch.Size([10, 4])
    """

    def __init__(
        self,
        out_features: int,
        nodes: int = DEFAULT_NODES,
        dimensions: int = 1,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_at_least("nodes", nodes, Carleman.min_size)
        super().__init__(out_features, dimensions, device=device, dtype=dtype)
        if dimensions > MAX_CURVED_DIMENSIONS:
            raise OptionError(
                f"Carleman converters have at most {MAX_CURVED_DIMENSIONS} dimensions, not {dimensions}. "
                "Stack more neurons, or use linear converters."
            )
        self.coefficients = nn.Parameter(self.offsets.new_empty(nodes**dimensions, out_features))
        self.register_buffer("middle", self.offsets.new_empty(dimensions))
        self.register_buffer("radius", self.offsets.new_empty(dimensions))
        self.basis = Carleman.uniform(int(nodes)).to(self.offsets)
        self.smoothing = DEFAULT_SMOOTHING
        self.reset_parameters()


def converters_class(basis: Basis) -> type[CurveConverters]:
    """The most specific class for curve converters on this basis."""
    return CarlemanConverters if isinstance(basis, Carleman) else CurveConverters
