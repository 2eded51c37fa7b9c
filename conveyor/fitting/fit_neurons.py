"""`conveyor.fit_neurons`: the paper's greedy, closed-form fit, for neurons that a user has built."""

import copy
import warnings
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import nn
from torch.nn.utils.parametrize import is_parametrized

from conveyor.core.batch import Batch
from conveyor.core.inputs import as_table, check_width
from conveyor.core.module import is_built_in
from conveyor.exceptions import ArgumentTypeError, DataError, OptionError, OptionWarning
from conveyor.fitting.base.distributed import ProcessGroup
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.reading import read_table
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.paper.linear import fit_line
from conveyor.fitting.paper.quasilinear import fit_curve
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.neuron import Neuron, points_of
from conveyor.nn.paper.converters import CurveConverters, LinearConverters
from conveyor.nn.paper.summators import LinearSummator
from conveyor.runtime.forking import fork_safe
from conveyor.runtime.precision import full_precision

M = TypeVar("M", bound=nn.Module)


@fork_safe
def fit_neurons(
    net: M,
    x: Any,
    *,
    smoothing: float = NeuronOptions.smoothing,
    tolerance: float = NeuronOptions.tolerance,
    max_steps: int = NeuronOptions.max_steps,
) -> M:
    """Fit a conveyor's neurons in place, one after another, each to what those before it left over.

    A neuron's line is found by alternating least squares (§1.3). Carleman converters then follow from one
    penalised regression for each column (2.5). No gradient is taken, and the result does not depend on the
    weights that the neurons had. They keep their sizes, shrinkage, dtype, device and parameter objects.
    Frozen neurons are fitted too.

    A neuron with a summator or converters of your own, or with a parametrization, has no closed form. It
    keeps its weights, with a warning, and the next neuron is fitted to what it leaves over. A subclass
    that overrides `forward` gets the weights that suit its base class, also with a warning.

    Args:
        net: a `conveyor.nn.Conveyor`, or one neuron.
        x: (..., n), standardised, with NaN for a gap. The shrinkage assumes unit variances.
        smoothing: α, the weight of the curves' roughness.
        tolerance, max_steps: a line's iterations stop when its loss falls by less than this share, or after
            so many steps.

    Returns:
        `net`.

    Example:
        >>> from conveyor.nn import CarlemanNeuron
        >>> t = torch.linspace(-1.5, 1.5, 200)
        >>> net = fit_neurons(Conveyor([CarlemanNeuron(3)]), torch.stack([t, -t, t**2 - 0.75], 1))
        >>> net(torch.tensor([1.2, -1.2, torch.nan])).detach().round(decimals=1)
        tensor([ 1.2000, -1.2000,  0.7000])
    """
    if not isinstance(net, Conveyor | Neuron):
        raise ArgumentTypeError(
            f"fit_neurons takes a conveyor.nn.Conveyor or a neuron, not {type(net).__name__}. "
            "To fit a whole Calculator again, call conveyor.fit."
        )
    stack = net if isinstance(net, Conveyor) else Conveyor([net])
    options = NeuronOptions(smoothing=smoothing, tolerance=tolerance, max_steps=max_steps)
    with torch.inference_mode(False), torch.no_grad():
        rows = _training_rows(x, stack)
        _check_neurons(stack, rows.width)
        with full_precision(rows.device):
            for neuron in stack.neurons:
                if _has_closed_form(neuron):
                    _fit_neuron(neuron, rows, options)
                rows = _residual(rows, neuron)
    return net


def _training_rows(x: Any, stack: Conveyor[Neuron]) -> ChunkedData:
    """The rows of `x` that have a known cell, in float64."""
    x = as_table(x, torch.float64)
    if stack.in_features is not None:
        check_width(x, stack.in_features)
    x = x.reshape(-1, x.shape[-1])
    if x.isnan().all():
        raise DataError("The table has no known cell. Give rows of numbers, with NaN for a gap.")
    rows, _ = read_table(x, ProcessGroup())
    return rows.map(lambda block: block.take(block.known.any(1)))


def _has_closed_form(neuron: Neuron) -> bool:
    summator = getattr(neuron, "summator", None)
    converters = getattr(neuron, "converters", None)
    return (
        isinstance(summator, LinearSummator)
        and isinstance(converters, LinearConverters)
        and not any(map(is_parametrized, neuron.modules()))
    )


def _overrides_equation(module: nn.Module) -> bool:
    """Whether a user's subclass has replaced a method that computes the module's output."""
    if is_built_in(module):
        return False
    methods = [getattr(module, name) for name in ("forward", "project") if hasattr(module, name)]
    return not all(method.__module__.startswith("conveyor.") for method in methods)


def _check_neurons(stack: Conveyor[Neuron], width: int) -> None:
    """Raise or warn before any weight has changed."""
    for index, neuron in enumerate(stack.neurons):
        if not _has_closed_form(neuron):
            warnings.warn(
                f"Neuron {index}, a {type(neuron).__name__}, has no closed-form fit, "
                "and keeps its weights. Train it with an optimiser.",
                OptionWarning,
                stacklevel=3,
            )
        elif neuron.summator.dimensions > width:  # type: ignore[operator]
            raise OptionError(
                f"Neuron {index} has {neuron.summator.dimensions} dimensions, "
                f"but the rows have only {width} columns. Give it fewer dimensions."
            )
        elif any(map(_overrides_equation, (neuron, neuron.summator, neuron.converters))):
            warnings.warn(
                f"Neuron {index}, a {type(neuron).__name__}, overrides its equation, but is fitted by that "
                "of its base class. Train it further with an optimiser.",
                OptionWarning,
                stacklevel=3,
            )


def _fit_neuron(neuron: Any, rows: ChunkedData, options: NeuronOptions) -> None:
    """Fit a neuron of the same sizes as `conveyor.fit` would, and copy its weights."""
    summator = neuron.summator
    converters = neuron.converters
    fitted = fit_line(rows, replace(options, dimensions=summator.dimensions), summator.shrinkage)
    if isinstance(converters, CurveConverters):
        basis = copy.deepcopy(converters.basis).to(rows.device).double()
        fitted = fit_curve(rows, fitted, basis, options)
        converters.smoothing = options.smoothing
    _copy_weights(fitted.summator, summator)
    _copy_weights(fitted.converters, converters)


def _copy_weights(source: nn.Module, target: nn.Module) -> None:
    """Copy a module's own parameters and buffers. A subclass keeps any further ones."""
    for name, tensor in (*source.named_parameters(recurse=False), *source.named_buffers(recurse=False)):
        getattr(target, name).copy_(tensor)


def _residual(rows: ChunkedData, neuron: Neuron) -> ChunkedData:
    """What the neuron's `forward` leaves of the known cells, whatever its dtype and device."""
    like = next(neuron.parameters(), None)

    def subtract(block: Batch) -> Batch:
        inputs = block if like is None else Batch(block.values.to(like), block.known.to(like))
        points = points_of(neuron, inputs)
        if not points.isfinite().all():
            raise DataError(
                f"A {type(neuron).__name__} gave NaN or an infinity. A neuron's input has NaN for a gap, "
                "which its summator must leave out, as LinearSummator does."
            )
        return block.minus(points.to(rows.device).double())

    return rows.map(subtract)
