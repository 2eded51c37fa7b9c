"""The dense neuron: many one-dimensional Carleman neurons side by side, linked to the neuron before."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from conveyor.core.batch import Batch
from conveyor.core.module import SerializableModule, as_parameter, check_consistent
from conveyor.nn.neuron import Neuron
from conveyor.nn.paper.bases import Carleman

# Closer to a node than this, tanh u / u is taken as constant.
_MIN_ARGUMENT = 1e-3


class WideSummator(SerializableModule):
    """The masked, normalising summator (1.6) on each of d lines alone, so that nothing is solved.

        t_k = Σ_known (y_kj x_j - b_kj) / (Σ_known y_kj² + s) + Σ_i v_ki E_i + c_k

    Args:
        weights, thresholds: y and b, (d, n).
        recurrent_weights: v, (2, d, d), for the activations E of the neuron before. None in the first.
        bias: c, (d,).
        shrinkage: s.
    """

    _feature_weights = ("weights", "thresholds")

    def __init__(
        self,
        weights: Tensor,
        thresholds: Tensor,
        recurrent_weights: Tensor | None,
        bias: Tensor,
        shrinkage: float,
    ) -> None:
        super().__init__()
        self.weights = as_parameter(weights)
        self.thresholds = as_parameter(thresholds)
        self.bias = as_parameter(bias)
        self.recurrent_weights = None if recurrent_weights is None else as_parameter(recurrent_weights)
        self.shrinkage = shrinkage

    @property
    def in_features(self) -> int:
        return self.weights.shape[1]

    @property
    def dimensions(self) -> int:
        return self.weights.shape[0]

    def forward(self, x: Tensor, previous: Sequence[Tensor] = ()) -> Tensor:
        """The positions t (rows, d) of rows (rows, n) with NaN, given the previous activations."""
        batch = Batch.from_nan(x)
        products = torch.addmm(linear(batch.values, self.weights), batch.known, self.thresholds.T, alpha=-1)
        norms = linear(batch.known, self.weights.square(), torch.full_like(self.bias, self.shrinkage))
        t = products / norms
        t = t + self.bias.to(t.dtype)
        if self.recurrent_weights is not None:
            for activations, weights in zip(previous, self.recurrent_weights, strict=False):
                t = torch.addmm(t, activations, weights.T)
        return t

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, dimensions={self.dimensions}, shrinkage={self.shrinkage:g}"

    def _check(self) -> None:
        d = self.dimensions
        check_consistent(self.weights.ndim == 2 and self.thresholds.shape == self.weights.shape)
        check_consistent(self.bias.shape == (d,) and self.shrinkage > 0)
        check_consistent(self.recurrent_weights is None or self.recurrent_weights.shape == (2, d, d))


class WideConverters(SerializableModule):
    """A line and Carleman's formula (2.6) on two nodes, along each of d dimensions.

        f(t) = t Y + b + Σ_k Σ_node E_node(t_k) f_node,k

    Args:
        slopes, offsets: Y, (d, n), and b, (n,).
        coefficients: f, (2, d, n).
    """

    _feature_weights = ("slopes", "offsets", "coefficients")

    def __init__(self, slopes: Tensor, offsets: Tensor, coefficients: Tensor, basis: Carleman) -> None:
        super().__init__()
        self.slopes = as_parameter(slopes)
        self.offsets = as_parameter(offsets)
        self.coefficients = as_parameter(coefficients)
        self.basis = basis

    def activations(self, t: Tensor) -> list[Tensor]:
        """The two functions E at positions (rows, d), without their norms, in few operations.

        Here t is measured in units of 2 / λ, so that u_k = t - λ t_k / 2.
        """
        low, high = self.basis.nodes * (self.basis.band / 2)
        common = _tanh_ratio((t - low).abs()) * _tanh_ratio((t - high).abs())
        # In this form, the two differences need not be kept for the backward pass.
        first = common * t - common * high
        return [first, first + common * (high - low)]

    def forward(self, t: Tensor, activations: Sequence[Tensor] | None = None) -> Tensor:
        """The points (rows, n) at positions (rows, d), whose activations may be given."""
        first, second = self.activations(t) if activations is None else activations
        line = t @ self.slopes + self.offsets
        return line + first @ self.coefficients[0] + second @ self.coefficients[1]

    def extra_repr(self) -> str:
        return f"out_features={self.slopes.shape[1]}, dimensions={self.slopes.shape[0]}"

    def _check(self) -> None:
        check_consistent(self.slopes.ndim == 2 and self.slopes.shape[1:] == self.offsets.shape)
        check_consistent(self.coefficients.shape == (2, *self.slopes.shape) and self.basis.size == 2)


def _tanh_ratio(u: Tensor) -> Tensor:
    """tanh u / u, for u ≥ 0."""
    u = u.clamp_min(_MIN_ARGUMENT)
    return u.tanh() / u


class DenseStep(NamedTuple):
    """What a dense neuron computes: its point (rows, n), and positions and activations (rows, d)."""

    point: Tensor
    positions: Tensor
    activations: list[Tensor]


class DenseNeuron(Neuron):
    """A `WideSummator` and `WideConverters`: one layer of a stored student."""

    summator: WideSummator
    converters: WideConverters

    def __init__(self, summator: WideSummator, converters: WideConverters) -> None:
        super().__init__(summator, converters)

    @property
    def in_features(self) -> int:
        return self.summator.in_features

    def forward(  # type: ignore[override]
        self, x: Tensor, previous: Sequence[Tensor] = (), *, return_step: bool = False
    ) -> Tensor | DenseStep:
        """The points for rows (rows, n) with NaN for a gap, given the activations of the neuron before."""
        t = self.summator(x, previous)
        activations = self.converters.activations(t)
        point = self.converters(t, activations).to(x.dtype)
        return DenseStep(point, t, activations) if return_step else point

    def _memory_per_row(self, gaps: int) -> int:
        return 8 * self.summator.dimensions + 4 * self.in_features

    def _check(self) -> None:
        check_consistent(self.summator.weights.shape == self.converters.slopes.shape)
