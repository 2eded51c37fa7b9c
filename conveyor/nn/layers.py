"""The Carleman layer: many of the paper's neurons side by side, which also read the conveyor's sum."""

import math
from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import linear

from conveyor.core.batch import Batch
from conveyor.core.inputs import check_width, with_gaps
from conveyor.core.module import (
    ModuleWithOptions,
    SerializableModule,
    as_parameter,
    check_consistent,
    module_list,
)
from conveyor.kernels.layers import NODE
from conveyor.nn.neuron import Neuron
from conveyor.runtime import dispatch
from conveyor.validation import check_at_least

DEFAULT_WIDTH = 128
# The residuals of a few known cells say little of a whole row, so a summator scales them up only a little.
DEFAULT_SHRINKAGE = 4.0
MAX_FULL_FEATURES = 256
"""With more features, a new layer's linear steps have a low rank, so that its size is linear in them."""
LINEAR_STEPS = 2
"""Before a layer's neurons. Without them, nearly exact columns have up to a sixth more error."""

_LOW_RANK = 32
# Closer to a node than this, tanh u / u is taken as constant.
_MIN_ARGUMENT = 1e-4
# It keeps a position finite where a summator has no weight in any known cell.
_MIN_SHARE = 1e-6


class LayerSummator(ModuleWithOptions):
    """The masked, normalising summator (1.6) on each of many lines, and a projection of the sum s.

        t_k = (1 + σ) Σ_known y_kj r_j / (q_k + σ)  +  Σ_j v_kj s_j  +  b_k
        q_k = Σ_known y_kj² / Σ_j y_kj²

    Args:
        weights, total_weights: y and v, (width, n).
        bias: b, (width,).
        shrinkage: σ.
    """

    _feature_weights = ("weights", "total_weights")
    _options = ("shrinkage",)

    def __init__(self, weights: Tensor, total_weights: Tensor, bias: Tensor, shrinkage: float) -> None:
        super().__init__()
        self.weights = as_parameter(weights)
        self.total_weights = as_parameter(total_weights)
        self.bias = as_parameter(bias)
        self.shrinkage = shrinkage

    @property
    def in_features(self) -> int:
        return self.weights.shape[1]

    @property
    def width(self) -> int:
        return self.weights.shape[0]

    def forward(self, x: Tensor, total: Tensor) -> Tensor:
        """The positions t (..., width), for a residual with NaN for a gap and the sum, each (..., n)."""
        return self.project(Batch.from_nan(x), total)

    def project(self, residual: Batch, total: Tensor) -> Tensor:
        """The positions for a residual that is given as values and a mask."""
        norms = linear(residual.known, *self.normalisation())
        return linear(residual.values, self.weights) / norms + linear(total, self.total_weights, self.bias)

    def normalisation(self) -> tuple[Tensor, Tensor]:
        """(q + σ) / (1 + σ) as an affine map of the mask: its weights (width, n) and its bias (width,)."""
        squares = self.weights.square()
        shares = squares / squares.sum(1, True).clamp_min(_MIN_SHARE**2)
        return shares * (1 - self.min_norm), torch.full_like(self.bias, self.min_norm)

    @property
    def min_norm(self) -> float:
        """σ / (1 + σ), which is what divides a product in a row without known cells."""
        return max(self.shrinkage / (1 + self.shrinkage), _MIN_SHARE)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, width={self.width}, shrinkage={self.shrinkage:g}"

    def _check(self) -> None:
        check_consistent(self.weights.ndim == 2 and self.total_weights.shape == self.weights.shape)
        check_consistent(self.bias.shape == (self.width,) and self.shrinkage >= 0)


class LayerConverters(SerializableModule):
    """n converters for each of many positions: Carleman's formula (2.6) on two nodes, summed.

        f(t) = Σ_k Σ_node c_node,k E_node(t_k)

    Args:
        coefficients: c, (2, width, n), the values at the lower and at the upper node.
    """

    _feature_weights = ("coefficients",)

    def __init__(self, coefficients: Tensor) -> None:
        super().__init__()
        self.coefficients = as_parameter(coefficients)

    def forward(self, t: Tensor) -> Tensor:
        """The points (..., n) at positions (..., width)."""
        lower, upper = cardinal_functions(t)
        return lower @ self.coefficients[0] + upper @ self.coefficients[1]

    def extra_repr(self) -> str:
        _, width, n = self.coefficients.shape
        return f"width={width}, out_features={n}"

    def _check(self) -> None:
        check_consistent(self.coefficients.ndim == 3 and len(self.coefficients) == 2)


def cardinal_functions(t: Tensor) -> tuple[Tensor, Tensor]:
    """Carleman's two functions at positions t. Each is one at its node, and zero at the other and far away.

    E_∓(t) = (h ∓ t) · (tanh(t - h) / (t - h)) · (tanh(t + h) / (t + h)) / tanh 2h,    h = NODE
    """
    from_lower = t + NODE
    to_upper = NODE - t
    common = _tanh_ratio(from_lower) * _tanh_ratio(to_upper) / math.tanh(2 * NODE)
    return common * to_upper, common * from_lower


def _tanh_ratio(u: Tensor) -> Tensor:
    """tanh u / u."""
    magnitude = u.abs().clamp_min(_MIN_ARGUMENT)
    return magnitude.tanh() / magnitude


class LinearStep(SerializableModule):
    """An affine map of the residual r and the sum s.

        A r + B s + b = [r, s] U W + b

    Args:
        weights: W, (rank, n).
        offsets: b, (n,).
        basis: U, (2n, rank). None stands for the identity, so that W holds A and then B.
    """

    _feature_weights = ("weights", "offsets")

    def __init__(self, weights: Tensor, offsets: Tensor, basis: Tensor | None) -> None:
        super().__init__()
        self.weights = as_parameter(weights)
        self.offsets = as_parameter(offsets)
        self.basis = None if basis is None else as_parameter(basis)

    def forward(self, residual: Tensor, total: Tensor) -> Tensor:
        """The points (..., n), for a residual with zero in the gaps."""
        inputs = torch.cat([residual, total], -1)
        if self.basis is not None:
            inputs = inputs @ self.basis
        return linear(inputs, self.weights.T, self.offsets)

    def _check(self) -> None:
        rank, n = self.weights.shape
        check_consistent(self.offsets.shape == (n,))
        check_consistent(rank == 2 * n if self.basis is None else self.basis.shape == (2 * n, rank))


class CarlemanLayer(Neuron):
    """A layer of `width` Carleman neurons, which predict a row's gaps together.

        s  +=  A_i r + B_i s + b_i,    i = 1, 2
        t_k = (1 + σ) Σ_known y_kj r_j / (q_k + σ)  +  Σ_j v_kj s_j  +  b_k
        s  +=  Σ_k Σ_node c_node,k E_node(t_k)  +  A r + B s + b

    s is the conveyor's sum so far, and r = x - s is always what that leaves of the known cells. q_k is the
    share of Σ_j y_kj² in the known cells, and E is Carleman's formula (2.6) on two nodes. The linear steps
    cost little, and each comes nearer to the regression on whichever cells a row has.

    A new layer gives zeros, so adding one to a `Conveyor` changes no fill until it is fitted or trained.

    Args:
        in_features: n.
        width: the number of neurons.
        shrinkage: σ. At zero, the known cells stand in fully for the gaps, as in the paper's (1.6).

    Attributes:
        linear_steps, summator, converters, shortcut: the first line, t, the sum over k, and the rest.

    Example:
        >>> from conveyor.nn import Conveyor
        >>> centred = x - x.nanmean(0)
        >>> z = centred / centred.square().nanmean(0).sqrt()
        >>> net = conveyor.fit_neurons(Conveyor([CarlemanLayer(3, width=32) for _ in range(2)]), z)
        >>> net.encode(z).shape
        torch.Size([300, 64])
    """

    summator: LayerSummator
    converters: LayerConverters

    def __init__(
        self,
        in_features: int,
        width: int = DEFAULT_WIDTH,
        *,
        shrinkage: float = DEFAULT_SHRINKAGE,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_at_least("in_features", in_features, 1)
        check_at_least("width", width, 1)
        check_at_least("shrinkage", shrinkage, 0.0)
        super().__init__()
        like = torch.empty(0, device=device, dtype=dtype)
        self._set_parts(*new_parts(in_features, width, float(shrinkage), like, None))

    @classmethod
    def from_weights(
        cls,
        linear_steps: Iterable[LinearStep],
        summator: LayerSummator,
        converters: LayerConverters,
        shortcut: LinearStep,
    ) -> Self:
        """A layer of these very modules."""
        layer = cls._without_weights()
        layer._set_parts(linear_steps, summator, converters, shortcut)
        return layer

    def _set_parts(
        self,
        linear_steps: Iterable[LinearStep],
        summator: LayerSummator,
        converters: LayerConverters,
        shortcut: LinearStep,
    ) -> None:
        self.linear_steps = module_list(linear_steps)
        self.summator = summator
        self.converters = converters
        self.shortcut = shortcut

    @property
    def in_features(self) -> int:
        return self.summator.in_features

    @property
    def width(self) -> int:
        return self.summator.width

    def forward(self, x: Tensor, total: Tensor | None = None, *, known: Tensor | None = None) -> Tensor:
        """What the layer adds to the sum, (..., n).

        Args:
            x: the residual r, (..., n), with NaN for a gap.
            total: the sum s, (..., n). None stands for zeros, as in a conveyor's first layer.
            known: false for further gaps, whatever `x` holds there.
        """
        residual, total, points = self._after_linear_steps(with_gaps(x, known), total)
        t = self.summator(residual.with_nan(), total)
        return points + self.converters(t) + self.shortcut(residual.values, total)

    def _after_linear_steps(self, x: Tensor, total: Tensor | None) -> tuple[Batch, Tensor, Tensor]:
        """The residual and the sum that the neurons read, and what the linear steps have added."""
        check_width(x, self.in_features)
        residual = Batch.from_nan(x.to(self.shortcut.offsets.dtype))
        points = torch.zeros_like(residual.values)
        total = points if total is None else total.to(points.dtype)
        for step in self.linear_steps:
            change = step(residual.values, total)
            residual = residual.minus(change)
            total = total + change
            points = points + change
        return residual, total, points

    def _points(self, residual: Batch, total: Tensor | None) -> Tensor:
        return self._points_in_chunks(residual.without_box(), total)

    @dispatch.in_chunks()
    def _points_in_chunks(self, residual: Batch, total: Tensor | None) -> Tensor:
        return self(residual.with_nan(), total)

    def _positions(self, residual: Batch, total: Tensor | None) -> Tensor:
        residual, total, _ = self._after_linear_steps(residual.with_nan(), total)
        return self.summator(residual.with_nan(), total)

    def _memory_per_row(self, gaps: int) -> int:
        return 8 * self.width + 6 * self.in_features

    def _check(self) -> None:
        check_consistent(self.converters.coefficients.shape[1:] == self.summator.weights.shape)
        widths = {len(step.offsets) for step in (*self.linear_steps, self.shortcut)}
        check_consistent(widths == {self.in_features})


def new_parts(
    in_features: int, width: int, shrinkage: float, like: Tensor, generator: torch.Generator | None
) -> tuple[list[LinearStep], LayerSummator, LayerConverters, LinearStep]:
    """The parts of a layer that gives zeros, with random summators, in the dtype and device of `like`."""
    n = in_features

    def normal(*shape: int) -> Tensor:
        device = like.device if generator is None else generator.device
        return torch.randn(shape, generator=generator, dtype=like.dtype, device=device).to(like.device)

    def zero_step() -> LinearStep:
        if n <= MAX_FULL_FEATURES:
            return LinearStep(like.new_zeros(2 * n, n), like.new_zeros(n), None)
        basis = normal(2 * n, _LOW_RANK) / math.sqrt(n)
        return LinearStep(like.new_zeros(_LOW_RANK, n), like.new_zeros(n), basis)

    # A standardised row's positions then have about unit variance, and so spread over both nodes.
    directions = normal(width, n) / math.sqrt(n)
    summator = LayerSummator(directions, directions, NODE * normal(width), shrinkage)
    converters = LayerConverters(like.new_zeros(2, width, n))
    return [zero_step() for _ in range(LINEAR_STEPS)], summator, converters, zero_step()
