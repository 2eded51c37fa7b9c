"""More neurons for training to use."""

import copy
from dataclasses import replace
from typing import Any

import torch

from conveyor.fitting.design import Design
from conveyor.fitting.rows import Rows
from conveyor.fitting.solvers import PaperSolver, grow, residual
from conveyor.nn.calculator import Calculator

_MOST_ROWS = 4000


def is_stack(model: Calculator) -> bool:
    """Whether the model is one conveyor of the paper's neurons, to which more can be added."""
    return model.notes["method"] in ("linear", "quasilinear", "soc")


@torch.no_grad()
def add_neurons(model: Calculator, x: Any, factors: int) -> Calculator:
    """A copy of a linear, quasilinear or soc model with `factors` neurons, which fills as it does.

    The new summators are fitted to the residual of `x`. Their converters start at zero.
    """
    if not is_stack(model) or factors < model.factors:
        raise ValueError(
            f"Neurons can be added to the {model.factors} of a linear, quasilinear or soc model. "
            f"This one is {model.notes['method']}, and {factors} were asked for."
        )
    grown = copy.deepcopy(model)
    if factors == model.factors:
        return grown
    wide = copy.deepcopy(model).cpu().double()
    rows = wide.checked(x).cpu().reshape(-1, len(model.deviation))
    rows = rows[:: -(-len(rows) // _MOST_ROWS)].double()
    stack = wide.blend.conveyors[0]
    design = replace(Design(**model.notes["design"]), max_steps=5)
    solver = PaperSolver(model.notes["method"], design, stack.neurons[-1].summator.shrinkage)
    *_, further = grow(residual(Rows([wide.prepare(rows)]), stack), solver, factors - model.factors)
    for neuron in further.neurons:
        for parameter in neuron.converters.parameters():
            parameter.zero_()
    grown.blend.conveyors[0].neurons.extend(further.to(model.deviation).neurons)
    grown.notes["choice"] += f", grown to {factors}"
    return grown
