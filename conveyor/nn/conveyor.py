"""The paper's conveyor (§3): a stack of neurons, each of which explains what those before it left over."""

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, Self, TypeVar, overload

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.inputs import check_width, refuse_infinity, with_gaps
from conveyor.core.module import module_list
from conveyor.exceptions import ArgumentTypeError, ModelError, OptionError
from conveyor.nn.neuron import Neuron, in_features_of, points_of, positions_of, reconstruction_of
from conveyor.runtime import dispatch
from conveyor.runtime.precision import within_range_of_products

N = TypeVar("N", bound=Neuron, covariant=True)


class Conveyor(dispatch.RowModule, Generic[N]):
    """A residual stack of neurons that fills the gaps of its input.

        s₀ = 0,    s_q = s_(q-1) + neuron_q(x - s_(q-1)),    fill = s_last    (2.7)

    `x` is (..., n), standardised, with NaN for a gap. Each neuron gets the residual as (rows, n), with NaN
    in the same gaps, and a `CarlemanLayer` gets the sum s too. The known cells come back bit for bit, so a
    loss must be taken on cells that were hidden from the input, or on `reconstruct`.

    Like `nn.Sequential`, it has a length, can be indexed, sliced and iterated over, and has `append`,
    `extend`, `insert` and `pop`. A slice is a conveyor of the same neurons.

    Args:
        neurons: in the order in which they act. They may be of different classes.

    Example:
        >>> from conveyor.nn import CarlemanNeuron, LinearNeuron
        >>> net = Conveyor([CarlemanNeuron(3), LinearNeuron(3)])
        >>> net(torch.tensor([0.5, torch.nan, -1.0])).isnan()
        tensor([False, False, False])
        >>> len(net.append(LinearNeuron(3))[1:])
        2
    """

    def __init__(self, neurons: Iterable[N]) -> None:
        super().__init__()
        self.neurons = module_list(_checked_neurons(neurons))

    def __len__(self) -> int:
        return len(self.neurons)

    def __iter__(self) -> Iterator[N]:
        return iter(self.neurons)

    @overload
    def __getitem__(self, index: int) -> N: ...

    @overload
    def __getitem__(self, index: slice) -> "Conveyor[N]": ...

    def __getitem__(self, index: int | slice) -> "N | Conveyor[N]":
        return Conveyor(self.neurons[index]) if isinstance(index, slice) else self.neurons[index]

    def __setitem__(self, index: int, neuron: Neuron) -> None:
        self._edit(lambda neurons: operator.setitem(neurons, index, neuron))

    def __delitem__(self, index: int | slice) -> None:
        self._edit(lambda neurons: neurons.__delitem__(index))

    def __add__(self, other: Iterable[Neuron]) -> "Conveyor[Neuron]":
        return Conveyor([*self, *other])

    def append(self, neuron: Neuron) -> Self:
        """Add a neuron at the end, and return this conveyor."""
        return self.extend([neuron])

    def extend(self, neurons: Iterable[Neuron]) -> Self:
        """Add neurons at the end, and return this conveyor."""
        return self._edit(lambda own: own.extend(neurons))

    def insert(self, index: int, neuron: Neuron) -> Self:
        """Add a neuron before the one at `index`, and return this conveyor."""
        return self._edit(lambda neurons: neurons.insert(index, neuron))

    def pop(self, index: int = -1) -> N:
        """Remove a neuron, and return it."""
        neuron = self[index]
        del self[index]
        return neuron

    def _edit(self, change: Callable[[list[Any]], None]) -> Self:
        """Change the list of neurons, or raise and leave it as it is."""
        neurons = list(self.neurons)
        change(neurons)
        _checked_neurons(neurons)
        del self.neurons[:]
        self.neurons.extend(neurons)
        return self

    @property
    def in_features(self) -> int | None:
        """The number of features, or None if no neuron tells it."""
        for neuron in self.neurons:
            if in_features_of(neuron) is not None:
                return in_features_of(neuron)
        return None

    def forward(self, x: Tensor, box: Tensor | None = None, *, known: Tensor | None = None) -> Tensor:
        """`x` with its gaps filled.

        Args:
            box: (rows, 2, n), a priori limits for the projection of rows.
            known: false for further gaps, whatever `x` holds there.
        """
        x = with_gaps(x, known)
        points = self._apply_to_rows(self._points, x, box)
        return torch.where(x.isnan(), points, x)

    def reconstruct(
        self,
        x: Tensor,
        factors: int | None = None,
        box: Tensor | None = None,
        *,
        known: Tensor | None = None,
    ) -> Tensor:
        """Every cell of `x`, known or not, from the first `factors` neurons. None takes all."""
        count = len(self.neurons) if factors is None else factors
        if not 1 <= count <= len(self.neurons):
            raise OptionError(f"factors must be from 1 to the conveyor's {len(self.neurons)}, not {count}.")
        return self._apply_to_rows(
            lambda batch: self._reconstruction(batch, count), with_gaps(x, known), box
        )

    def encode(self, x: Tensor, box: Tensor | None = None, *, known: Tensor | None = None) -> Tensor:
        """The positions t that the summators give, side by side, as (..., Σ dimensions)."""
        return self._apply_to_rows(self._positions, with_gaps(x, known), box)

    def _apply_to_rows(self, function: Callable[[Batch], Tensor], x: Tensor, box: Tensor | None) -> Tensor:
        """Apply a function of a batch to a tensor with any leading dimensions."""
        if not isinstance(x, Tensor) or not x.is_floating_point():
            kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise ArgumentTypeError(
                f"A conveyor takes a floating-point tensor with NaN for a gap, not {kind}. "
                "Convert it with torch.tensor(x, dtype=torch.float32)."
            )
        if self.in_features is not None:
            check_width(x, self.in_features)
        if x.is_cpu and not dispatch.is_traced(x) and not dispatch.is_intercepted():
            refuse_infinity(x)
        result = function(Batch.from_nan(x.reshape(-1, x.shape[-1]))._replace(box=box))
        return result.reshape(*x.shape[:-1], result.shape[-1]).to(x.dtype)

    @dispatch.with_kernel("points")
    @dispatch.with_gpu_kernel
    def _points(self, batch: Batch) -> Tensor:
        batch = batch._replace(values=within_range_of_products(batch.values))
        total = torch.zeros_like(batch.values)
        for neuron in self.neurons:
            point = points_of(neuron, batch, total)
            batch = batch.minus(point)
            total = total + point
        return total

    def _reconstruction(self, batch: Batch, factors: int) -> Tensor:
        total = torch.zeros_like(batch.values)
        for neuron in list(self.neurons)[:factors]:
            estimate = reconstruction_of(neuron, batch, total)
            batch = batch.minus(estimate)
            total = total + estimate
        return total

    def _positions(self, batch: Batch) -> Tensor:
        positions = []
        total = torch.zeros_like(batch.values)
        for neuron in self.neurons:
            positions.append(positions_of(neuron, batch, total))
            point = points_of(neuron, batch, total)
            batch = batch.minus(point)
            total = total + point
        return torch.cat(positions, 1)

    def _memory_per_row(self, gaps: int) -> int:
        return max(dispatch.memory_per_row(neuron)(gaps) for neuron in self.neurons)

    def _check(self) -> None:
        if not (self.neurons and all(isinstance(neuron, Neuron) for neuron in self.neurons)):
            raise ModelError("A conveyor must hold one or more neurons, and nothing else. Undo the edit.")
        if len(_widths(self.neurons)) > 1:
            raise ModelError(
                f"A conveyor's neurons do not fit together: they take {sorted(_widths(self))} features. "
                "Give all of them the same number."
            )


def _widths(neurons: Iterable[Neuron]) -> set[int]:
    return {width for width in map(in_features_of, neurons) if width is not None}


def _checked_neurons(neurons: Iterable[N]) -> list[N]:
    """The neurons as a list, or an error that says what is wrong with them."""
    if not isinstance(neurons, Iterable):
        raise ArgumentTypeError("A conveyor takes a list of neurons, as in Conveyor([neuron]).")
    neurons = list(neurons)
    if not neurons:
        raise OptionError("A conveyor needs at least one neuron.")
    for neuron in neurons:
        if not isinstance(neuron, Neuron):
            raise ArgumentTypeError(
                f"{type(neuron).__name__} is not a neuron. Make it a subclass of conveyor.nn.Neuron."
            )
    if len(_widths(neurons)) > 1:
        raise OptionError(
            "A conveyor's neurons must all take the same number of features, "
            f"not {sorted(_widths(neurons))}."
        )
    return neurons
