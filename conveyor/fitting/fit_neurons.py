"""`conveyor.fit_neurons`: the greedy fit without a gradient, for neurons that a user has built."""

import copy
import warnings
from dataclasses import replace
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from conveyor.core.batch import Batch
from conveyor.core.inputs import with_gaps
from conveyor.core.module import evaluating, is_built_in
from conveyor.exceptions import ArgumentTypeError, DataError, OptionError, OptionWarning
from conveyor.fitting.base.distributed import ProcessGroup
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.reading import read_table
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.default_teacher import fit_default
from conveyor.fitting.layers.solver import LayerSolver
from conveyor.fitting.layers.students import refuse_too_many_features
from conveyor.fitting.layers.teacher import Teacher, example_count
from conveyor.fitting.mixture.given_size import fit_mixture_like
from conveyor.fitting.paper.linear import fit_line
from conveyor.fitting.paper.quasilinear import fit_curve
from conveyor.model.bare import rows_for, warn_unless_standardised
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.layers import CarlemanLayer, LayerConverters, LayerSummator
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.nn.neuron import Neuron, points_anywhere
from conveyor.nn.paper.converters import CurveConverters, LinearConverters
from conveyor.nn.paper.summators import LinearSummator
from conveyor.runtime.forking import fork_safe
from conveyor.runtime.precision import full_precision
from conveyor.validation import check_at_least

M = TypeVar("M", bound=nn.Module)


@fork_safe
def fit_neurons(
    net: M,
    x: Any,
    *,
    known: Any = None,
    start: int = 0,
    seed: int = 0,
    smoothing: float = NeuronOptions.smoothing,
    tolerance: float = NeuronOptions.tolerance,
    max_steps: int = NeuronOptions.max_steps,
) -> M:
    """Fit a conveyor's neurons in place, one after another, each to what those before it left over.

    A `CarlemanLayer` takes one ridge regression for each column, on rows that the default model of `x` has
    varied and filled. The paper's neurons take alternating least squares (§1.3) and a penalised regression
    (2.5), and a `MixtureNeuron` takes EM. No gradient is taken, and the result does not depend on the
    weights that the neurons had. They keep their sizes, shrinkage, dtype, device and parameter objects.
    Frozen neurons are fitted too.

    A neuron with a summator or converters of your own, or with a parametrization, has no closed form. It
    keeps its weights, with a warning, and the next neuron is fitted to what it leaves over. A subclass
    that overrides `forward` gets the weights that suit its base class, also with a warning.

    Args:
        net: a `conveyor.nn.Conveyor`, or one neuron.
        x: (..., n), standardised, with NaN for a gap. Rows that are not standardised get a warning.
        known: false for further gaps, whatever `x` holds there.
        start: the index of the first neuron to fit. Those before it stay as they are.
        seed: the same seed gives the same weights.
        smoothing: α, the weight of the curves' roughness.
        tolerance, max_steps: a line's iterations stop when its loss falls by less than this share, or after
            `max_steps` steps.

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
    check_at_least("seed", seed, 0)
    check_at_least("start", start, 0)
    if start >= len(stack):
        raise OptionError(
            f"start is {start}, but the last neuron has the index {len(stack) - 1}. Append one."
        )
    options = NeuronOptions(smoothing=smoothing, tolerance=tolerance, max_steps=max_steps)
    with torch.inference_mode(False), torch.no_grad():
        x = rows_for(stack, with_gaps(x, known))
        _check_neurons(stack, start, x.shape[1])
        if not all(isinstance(neuron, MixtureNeuron) for neuron in stack):
            warn_unless_standardised(x)
        with full_precision(x.device), evaluating(stack):
            _fit_in_turn(stack, x, start, options, int(seed))
    return net


def _fit_in_turn(stack: Conveyor[Any], x: Tensor, start: int, options: NeuronOptions, seed: int) -> None:
    rows, _ = read_table(x, ProcessGroup())
    totals = [torch.zeros_like(block.values) for block in rows.blocks]
    has_layers = any(isinstance(neuron, CarlemanLayer) for neuron in stack[start:])
    solver = _layer_solver(x, start, seed) if has_layers else None

    for index, neuron in enumerate(stack):
        is_fitted = index >= start and _has_closed_form(neuron)
        residuals = [block.minus(total) for block, total in zip(rows.blocks, totals, strict=True)]
        if is_fitted and solver is not None and isinstance(neuron, CarlemanLayer):
            fitted = solver.fit_next(neuron.width, neuron.summator.shrinkage, len(neuron.linear_steps))
            _copy_weights(fitted, neuron)
        else:
            if is_fitted:
                _fit_to_residual(neuron, ChunkedData(residuals), options, seed)
            if solver is not None:
                solver.pass_through(neuron)
        for residual, total in zip(residuals, totals, strict=True):
            total += _finite_points(neuron, residual, total)


def _layer_solver(x: Tensor, start: int, seed: int) -> LayerSolver:
    # Appended layers get the same teacher as those before them, and other examples.
    generator = torch.Generator().manual_seed(seed + start)
    teacher = Teacher.of_model(fit_default(x, seed), x)
    return LayerSolver(
        teacher.examples_in_units(example_count(len(x), teacher.n_variables, x.shape[1]), generator),
        generator,
    )


def _has_closed_form(neuron: Neuron) -> bool:
    summator = getattr(neuron, "summator", None)
    converters = getattr(neuron, "converters", None)
    if any(map(is_parametrized, neuron.modules())):
        return False
    if isinstance(neuron, CarlemanLayer):
        return isinstance(summator, LayerSummator) and isinstance(converters, LayerConverters)
    is_of_paper = isinstance(summator, LinearSummator) and isinstance(converters, LinearConverters)
    return is_of_paper or isinstance(neuron, MixtureNeuron)


def _overrides_equation(module: nn.Module) -> bool:
    """Whether a user's subclass has replaced a method that computes the module's output."""
    if is_built_in(module):
        return False
    methods = [getattr(module, name) for name in ("forward", "project") if hasattr(module, name)]
    return not all(method.__module__.startswith("conveyor.") for method in methods)


def _check_neurons(stack: Conveyor[Any], start: int, width: int) -> None:
    """Raise or warn before any weight has changed."""
    if len({*stack}) < len(stack):
        raise OptionError(
            "The conveyor holds the same neuron twice, and each place needs weights of its own. "
            "Build the neurons in a loop, and not as [neuron] * count."
        )
    for index, neuron in enumerate(stack[start:], start):
        if not _has_closed_form(neuron):
            warnings.warn(
                f"Neuron {index}, a {type(neuron).__name__}, has no closed-form fit, "
                "and keeps its weights. Train it with an optimiser.",
                OptionWarning,
                stacklevel=4,
            )
            continue
        if isinstance(neuron, CarlemanLayer):
            refuse_too_many_features(width)
        if isinstance(neuron.summator, LinearSummator) and neuron.summator.dimensions > width:
            raise OptionError(
                f"Neuron {index} has {neuron.summator.dimensions} dimensions, "
                f"but the rows have only {width} columns. Give it fewer dimensions."
            )
        if any(map(_overrides_equation, (neuron, neuron.summator, neuron.converters))):
            warnings.warn(
                f"Neuron {index}, a {type(neuron).__name__}, overrides its equation, but is fitted by that "
                "of its base class. Train it further with an optimiser.",
                OptionWarning,
                stacklevel=4,
            )


def _fit_to_residual(neuron: Any, rows: ChunkedData, options: NeuronOptions, seed: int) -> None:
    """Fit a mixture, or one of the paper's neurons, of the same sizes, and copy its weights."""
    if isinstance(neuron, MixtureNeuron):
        _copy_weights(fit_mixture_like(neuron, rows, seed), neuron)
        return
    summator = neuron.summator
    converters = neuron.converters
    fitted = fit_line(rows, replace(options, dimensions=summator.dimensions), summator.shrinkage)
    if isinstance(converters, CurveConverters):
        basis = copy.deepcopy(converters.basis).to(rows.device).double()
        fitted = fit_curve(rows, fitted, basis, options)
        converters.smoothing = options.smoothing
    _copy_weights(fitted, neuron)


def _copy_weights(source: nn.Module, target: nn.Module) -> None:
    """Copy a module's parameters and buffers. A subclass keeps any further ones."""
    targets = dict(chain(target.named_parameters(), target.named_buffers()))
    for name, tensor in chain(source.named_parameters(), source.named_buffers()):
        # A neuron that was built in inference mode can be written only in that mode.
        with torch.inference_mode(targets[name].is_inference()), torch.no_grad():
            targets[name].copy_(tensor)


def _finite_points(neuron: Neuron, residual: Batch, total: Tensor) -> Tensor:
    points = points_anywhere(neuron, residual, total)
    if not points.isfinite().all():
        raise DataError(
            f"A {type(neuron).__name__} gave NaN or an infinity. A neuron's input has NaN for a gap, "
            "which its summator must leave out, as LinearSummator does."
        )
    return points
