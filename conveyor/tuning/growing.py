"""Adding neurons to a conveyor, for training to use."""

import copy
from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Encoded
from conveyor.exceptions import OptionError
from conveyor.model.calculator import Calculator
from conveyor.model.dense.conveyor import DenseConveyor
from conveyor.model.operations import as_rows
from conveyor.model.steps import steps_of
from conveyor.nn.layers import CarlemanLayer, new_parts
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.nn.neuron import Neuron
from conveyor.nn.paper.bases import Carleman
from conveyor.nn.paper.converters import DEFAULT_NODES, DEFAULT_SMOOTHING, CurveConverters
from conveyor.nn.paper.neurons import PaperNeuron
from conveyor.nn.paper.summators import DEFAULT_SHRINKAGE, LinearSummator

STACKED_METHODS = ("carleman", "linear", "quasilinear", "soc")

_MAX_ROWS = 4000
# The residual grows as training shares the work out, and a new curve must have room for it.
_MIN_RADIUS = 0.7


def is_stack(model: Calculator) -> bool:
    """Whether the model is one conveyor that leaves a residual, so that more neurons can be added."""
    first, *others = model.blend.conveyors
    return not others and type(first) is not DenseConveyor and not isinstance(first[0], MixtureNeuron)


@torch.no_grad()
def add_neurons(model: Calculator, x: Any, factors: int, seed: int = 0) -> Calculator:
    """A copy of a carleman, linear, quasilinear or soc model with `factors` neurons and the same fills.

    The new ones are Carleman layers if the last is one, and otherwise Carleman neurons whose nodes span the
    residual of `x`. Their summators point at random, and their converters start at zero.

    Example:
        >>> conveyor.tuning.add_neurons(model, x, factors=5).factors
        5
    """
    if not is_stack(model):
        raise OptionError(
            "Neurons can be added to a carleman, linear, quasilinear or soc model, and not to one of "
            f"mixtures. Leave factors at its {model.factors}."
        )
    if factors < model.factors:
        raise OptionError(
            f"Neurons can only be added, so factors must be at least {model.factors}, not {factors}."
        )
    grown = copy.deepcopy(model)
    if factors == model.factors:
        return grown
    stack = grown.blend.conveyors[0]
    generator = torch.Generator().manual_seed(seed)
    last = stack[-1]
    new = (
        _zero_layers(last, generator)
        if isinstance(last, CarlemanLayer)
        else _zero_neurons(model, x, generator)
    )
    stack.extend(islice(new, factors - model.factors))
    grown.notes["choice"] += f", grown to {factors}"
    return grown


def _zero_layers(last: CarlemanLayer, generator: torch.Generator) -> Iterator[Neuron]:
    like = last.shortcut.offsets
    while True:
        parts = new_parts(last.in_features, last.width, last.summator.shrinkage, like, generator)
        yield CarlemanLayer.from_weights(*parts)


def _zero_neurons(model: Calculator, x: Any, generator: torch.Generator) -> Iterator[Neuron]:
    stack = model.blend.conveyors[0]
    rows = as_rows(model, x)
    rows = rows[:: -(-len(rows) // _MAX_ROWS)].to(model.columns.centre)
    batch = steps_of(model).predictor.coding.encode(model.columns.to_batch(rows))
    residual = batch.minus(stack.reconstruct(batch.with_nan(), box=batch.box))
    # The last neuron may be a user's own, without a summator.
    shrinkage = getattr(getattr(stack[-1], "summator", None), "shrinkage", DEFAULT_SHRINKAGE)
    while True:
        direction = torch.randn(1, batch.values.shape[1], generator=generator, device="cpu")
        yield _zero_neuron(residual, direction.to(batch.values), shrinkage)


def _zero_neuron(
    residual: Encoded[Batch], direction: Tensor, shrinkage: float
) -> PaperNeuron[LinearSummator]:
    """A Carleman neuron that projects on a direction (1, d), and whose points are all zero."""
    zeros = torch.zeros_like(direction)
    summator = LinearSummator.from_weights(direction / direction.norm(), zeros[0], shrinkage)
    std, middle = torch.std_mean(summator.project(residual), 0, correction=0)
    converters = CurveConverters.from_weights(
        slopes=zeros,
        offsets=zeros[0],
        coefficients=zeros.expand(DEFAULT_NODES, -1),
        middle=middle,
        radius=(2 * std).clamp_min(_MIN_RADIUS),
        basis=Carleman.uniform(DEFAULT_NODES).to(zeros),
        smoothing=DEFAULT_SMOOTHING,
    )
    return PaperNeuron.from_weights(summator, converters)
