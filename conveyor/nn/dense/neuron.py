"""Many of the paper's one-dimensional neurons side by side, which also hear the neuron before them."""

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.base.module import SerializableModule, as_parameter, check_consistent
from conveyor.nn.conveyor import Neuron
from conveyor.nn.paper.bases import Carleman
from conveyor.nn.paper.converters import LinearConverters

_AT_A_NODE = 1e-3
_OUTLINE_POINTS = 50


class WideSummator(SerializableModule):
    """The masked, normalising projection (1.6), on each of d lines alone, so that nothing is solved.

        t_k = Σ_known (y_kj a_j - b_kj) / (Σ_known y_kj² + s) + Σ_i v_ki E_i + c_k

    Args:
        weights, thresholds: y and b, (d, n).
        relays: v, (2, d, d), for the converted values E of the neuron before. None in the first.
        middle: c, (d,).
        shrinkage: s.
    """

    def __init__(
        self,
        weights: Tensor,
        thresholds: Tensor,
        recurrent_weights: Tensor | None,
        bias: Tensor,
        shrinkage: float,
    ) -> None:
        super().__init__()
        self.weights, self.thresholds, self.bias = map(as_parameter, (weights, thresholds, bias))
        self.recurrent_weights = None if recurrent_weights is None else as_parameter(recurrent_weights)
        self.shrinkage = shrinkage

    def check(self) -> None:
        (d, _), recurrent_weights = self.weights.shape, self.recurrent_weights
        check_consistent(
            self.thresholds.shape == self.weights.shape and self.bias.shape == (d,) and self.shrinkage > 0
        )
        check_consistent(recurrent_weights is None or recurrent_weights.shape == (2, d, d))

    def forward(self, batch: Batch, before: list[Tensor]) -> Tensor:
        """The positions t, (rows, d)."""
        y, linear = self.weights, torch.nn.functional.linear
        products = torch.addmm(linear(batch.values, y), batch.known, self.thresholds.T, alpha=-1)
        # Given the mask alone, ONNX Runtime would compute all the neurons' norms first, and hold them.
        known = batch.known + 0 * batch.values
        t = products / linear(known, y.square(), torch.full_like(self.bias, self.shrinkage))
        t = t + self.bias.to(t.dtype)
        for converted, relay in zip(
            before, () if self.recurrent_weights is None else self.recurrent_weights, strict=False
        ):
            t = torch.addmm(t, converted, relay.T)
        return t


class WideConverters(LinearConverters):
    """A line and Carleman's formula (2.6) on two nodes, along each of d dimensions.

        f(t) = t Y + b + Σ_k Σ_node E_node(t_k) f_node,k

    Args:
        coefficients: (2, d, n).
    """

    def __init__(self, slopes: Tensor, offsets: Tensor, coefficients: Tensor, basis: Carleman) -> None:
        super().__init__(slopes, offsets)
        self.coefficients, self.basis = as_parameter(coefficients), basis

    def check(self) -> None:
        super().check()
        check_consistent(
            self.coefficients.shape == (self.basis.size, *self.slopes.shape) and self.basis.size == 2
        )

    def converted(self, t: Tensor) -> list[Tensor]:
        """The basis at positions (rows, d), but for its norms, in a third of its own operations.

        Here t is measured in units of 2 / λ, so that u_k = t - λ t_k / 2.
        """
        low, high = self.basis.nodes * (self.basis.band / 2)
        shared = _tanh_over((t - low).abs()) * _tanh_over((t - high).abs())
        # In this form the two differences need not be held.
        first = shared * t - shared * high
        return [first, first + shared * (high - low)]

    def point(self, t: Tensor, converted: list[Tensor]) -> Tensor:
        return (
            super().forward(t) + converted[0] @ self.coefficients[0] + converted[1] @ self.coefficients[1]
        )

    def forward(self, t: Tensor) -> Tensor:
        return self.point(t, self.converted(t))


def _tanh_over(size: Tensor) -> Tensor:
    """tanh u / u, for u ≥ 0."""
    return (size := size.clamp_min(_AT_A_NODE)).tanh() / size


class DenseNeuron(Neuron):
    """point = f(t),    t = the summator's d projections of the row's known cells"""

    def __init__(self, summator: WideSummator, converters: WideConverters) -> None:
        super().__init__()
        self.summator = summator
        self.converters = converters

    @property
    def width(self) -> int:
        return self.summator.weights.shape[1]

    @property
    def straight(self) -> bool:
        return True

    def memory_per_row(self, gaps: int) -> int:
        return 8 * len(self.summator.weights) + 4 * self.width

    def check(self) -> None:
        check_consistent(self.summator.weights.shape == self.converters.slopes.shape)

    def step(self, batch: Batch, before: list[Tensor]) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The positions, the point, and the converted values for the next neuron."""
        t = self.summator(batch, before)
        converted = self.converters.converted(t)
        return t, self.converters.point(t, converted).to(batch.values.dtype), converted

    def points(self, batch: Batch) -> Tensor:
        return self.step(batch, [])[1]

    def encode(self, batch: Batch) -> Tensor:
        return self.summator(batch, [])

    def outline(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """It has no one curve, so this is the rows' main axis."""
        _, sizes, axes = torch.linalg.svd(batch.values, full_matrices=False)
        steps = torch.linspace(-2.5, 2.5, _OUTLINE_POINTS).to(axes)
        return steps[:, None] * sizes[0] / batch.rows**0.5 * axes[0], torch.zeros_like(steps)
