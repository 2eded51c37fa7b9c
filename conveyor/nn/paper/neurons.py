"""The paper's neurons: one position for each row, and the point there."""

from typing import Generic, TypeVar, cast

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.module import check_consistent
from conveyor.nn.neuron import Neuron
from conveyor.nn.paper.converters import DEFAULT_NODES, CarlemanConverters, LinearConverters
from conveyor.nn.paper.summators import DEFAULT_SHRINKAGE, LinearSummator, Summator
from conveyor.runtime import dispatch

S = TypeVar("S", bound=Summator, covariant=True)

# Short weights turn towards the main axis as they grow. Long ones often stay near their random start.
_INITIAL_LENGTH = 0.05


class PaperNeuron(Neuron, Generic[S]):
    """A neuron made of one of the paper's summators and of its converters.

    A stack of these has a kernel.
    """

    summator: S
    converters: LinearConverters

    @classmethod
    def from_weights(cls, summator: S, converters: LinearConverters) -> "PaperNeuron[S]":  # type: ignore[misc]
        """A neuron of these very modules. It is a `LinearNeuron` or a `CarlemanNeuron` if they make one."""
        neuron = neuron_class(summator, converters)._without_weights()
        neuron.summator = summator
        neuron.converters = converters
        return cast("PaperNeuron[S]", neuron)

    @property
    def in_features(self) -> int:
        return self.summator.in_features

    @dispatch.with_kernel("points")
    @dispatch.in_chunks()
    def _points_without_box(self, batch: Batch) -> Tensor:
        return self(batch.with_nan())

    @dispatch.in_chunks()
    def _positions_without_box(self, batch: Batch) -> Tensor:
        return super()._positions_without_box(batch)

    def _memory_per_row(self, gaps: int) -> int:
        # A user may have put any module in the place of either.
        return sum(getattr(part, "_memory_per_row", 1) for part in (self.summator, self.converters))

    def _check(self) -> None:
        check_consistent(self.converters.slopes.shape == (self.summator.dimensions, self.in_features))


class LinearNeuron(PaperNeuron[LinearSummator]):
    """The linear neuron of §1: a `LinearSummator` and `LinearConverters`.

        neuron(x) = t Y + b,    t = the projection of the known cells of x

    Fitted in closed form, a stack of these is principal component analysis for a table with gaps. `x` is
    (..., n), standardised, with NaN for a gap, and the result is (..., n).

    Args:
        in_features: n.
        dimensions: 1 for a line, 2 for a plane, and so on.
        shrinkage: the summator's ridge. Zero gives the paper's formula.

    Example:
        >>> LinearNeuron(4, dimensions=2).summator(torch.randn(10, 4)).shape
        torch.Size([10, 2])
    """

    def __init__(
        self,
        in_features: int,
        dimensions: int = 1,
        *,
        shrinkage: float = DEFAULT_SHRINKAGE,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            LinearSummator(in_features, dimensions, shrinkage=shrinkage, device=device, dtype=dtype),
            LinearConverters(in_features, dimensions, device=device, dtype=dtype),
        )
        _start_as_projection(self)


class CarlemanNeuron(PaperNeuron[LinearSummator]):
    """The quasilinear neuron of §2 and §3: a `LinearSummator` and n `CarlemanConverters`.

        neuron(x) = t Y + b + Σ_k f_k E_k(t),    t = the projection of the known cells of x

    It is a principal curve whose positions are a linear projection. `x` is (..., n), standardised, with
    NaN for a gap, and the result is (..., n).

    Args:
        in_features: n.
        nodes: of Carleman's formula, along each dimension. More nodes allow a more winding curve.
        dimensions: 1 for a curve, 2 for a surface, or 3.
        shrinkage: the summator's ridge. Zero gives the paper's formula.

    Example:
        >>> neuron = CarlemanNeuron(3, nodes=5)
        >>> x = torch.tensor([0.5, torch.nan, -1.0])
        >>> torch.equal(neuron(x), neuron.converters(neuron.summator(x)))
        True
    """

    converters: CarlemanConverters

    def __init__(
        self,
        in_features: int,
        nodes: int = DEFAULT_NODES,
        dimensions: int = 1,
        *,
        shrinkage: float = DEFAULT_SHRINKAGE,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            LinearSummator(in_features, dimensions, shrinkage=shrinkage, device=device, dtype=dtype),
            CarlemanConverters(in_features, nodes, dimensions, device=device, dtype=dtype),
        )
        _start_as_projection(self)


def neuron_class(summator: Summator, converters: LinearConverters) -> type[PaperNeuron[Summator]]:
    """The most specific class for a neuron of these parts."""
    if isinstance(summator, LinearSummator) and isinstance(converters, CarlemanConverters):
        return CarlemanNeuron
    if isinstance(summator, LinearSummator) and type(converters) is LinearConverters:
        return LinearNeuron
    return PaperNeuron


@torch.no_grad()
def _start_as_projection(neuron: PaperNeuron[LinearSummator]) -> None:
    """Shorten the summator's weights, and point the converters along them."""
    neuron.summator.weights.mul_(_INITIAL_LENGTH)
    neuron.converters.slopes.copy_(neuron.summator.weights)
