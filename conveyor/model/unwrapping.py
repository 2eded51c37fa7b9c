"""Letting a function of a calculator and a tensor take an imputer and a frame, or a bare conveyor."""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar, cast

from torch import Tensor

from conveyor.exceptions import ArgumentTypeError
from conveyor.model.bare import as_calculator
from conveyor.model.calculator import Calculator
from conveyor.nn.conveyor import Conveyor


class Imputer(Protocol):
    """What training needs of a `ConveyorImputer`."""

    model_: Calculator

    def to_tensor(self, X: Any) -> Tensor: ...

    def _with_model(self, calculator: Calculator) -> Self: ...


Trainable = TypeVar("Trainable", bound=Calculator | Imputer | Conveyor[Any])


def unwrap(model: Trainable, x: Any) -> tuple[Calculator, Any, Callable[[Calculator], Trainable]]:
    """The calculator, its rows, and a function that makes a trained one into what `model` is."""
    if isinstance(model, Calculator):
        return model, x, lambda trained: cast(Trainable, trained)
    if isinstance(model, Conveyor):
        return as_calculator(model, x), x, lambda trained: cast(Trainable, trained.blend.conveyors[0])
    if not hasattr(model, "_with_model"):
        raise ArgumentTypeError(
            "Expected what conveyor.fit returns, a fitted ConveyorImputer or a conveyor.nn.Conveyor, "
            f"not {type(model).__name__}. Put a single neuron in a conveyor, as Conveyor([neuron])."
        )
    imputer: Any = model
    rows = imputer.to_tensor(x)
    return imputer.model_, rows, imputer._with_model
