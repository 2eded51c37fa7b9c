"""More neurons for training to use."""

import copy
from typing import Any, cast

import torch
from torch import Tensor

from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.paper.solver import Stack
from conveyor.model.calculator import Calculator
from conveyor.nn.base.batch import Batch
from conveyor.nn.paper.bases import Carleman
from conveyor.nn.paper.converters import CurveConverters
from conveyor.nn.paper.neurons import PaperNeuron
from conveyor.nn.paper.summators import LinearSummator

_MOST_ROWS = 4000
_NODES = 7
# The residual grows as training shares the work out, and a new curve must have room for it.
_LEAST_RADIUS = 0.7


def is_stack(model: Calculator) -> bool:
    """Whether the model is one conveyor of the paper's neurons, to which more can be added."""
    return model.notes["method"] in ("linear", "quasilinear", "soc")


@torch.no_grad()
def add_neurons(model: Calculator, x: Any, factors: int, seed: int = 0) -> Calculator:
    """A copy of a linear, quasilinear or soc model with `factors` neurons, which fills as it does.

    The new neurons are quasilinear. Their summators point at random, their curves span the residual
    of `x`, and their converters start at zero.
    """
    if not is_stack(model) or factors < model.factors:
        raise ValueError(
            f"Neurons can be added to the {model.factors} of a linear, quasilinear or soc model. "
            f"This one is {model.notes['method']}, and {factors} were asked for."
        )
    grown = copy.deepcopy(model)
    stack = cast(Stack, grown.blend.conveyors[0])
    rows = model.checked(x).reshape(-1, len(model.deviation))
    batch = model.prepare(rows[:: -(-len(rows) // _MOST_ROWS)].to(model.deviation))
    batch = model.stages.coding.encode(batch)
    residual, shrinkage = batch.minus(stack(batch)), stack.neurons[-1].summator.shrinkage
    generator = torch.Generator().manual_seed(seed)
    for _ in range(factors - model.factors):
        direction = torch.randn(1, batch.values.shape[1], generator=generator, device="cpu")
        stack.neurons.append(_blank_neuron(residual, direction.to(batch.values), shrinkage))
    grown.notes["choice"] += f", grown to {factors}" * (factors > model.factors)
    return grown


def _blank_neuron(residual: Batch, direction: Tensor, shrinkage: float) -> PaperNeuron[LinearSummator]:
    zeros = torch.zeros_like(direction)
    summator = LinearSummator(direction / direction.norm(), zeros[0], shrinkage)
    deviation, middle = torch.std_mean(summator(residual), 0, correction=0)
    radius, basis = (2 * deviation).clamp_min(_LEAST_RADIUS), Carleman.uniform(_NODES).to(zeros)
    coefficients = zeros.expand(_NODES, -1)
    curve = CurveConverters(zeros, zeros[0], coefficients, middle, radius, basis, NeuronOptions.smoothing)
    return PaperNeuron(summator, curve)
