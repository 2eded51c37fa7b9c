"""Letting a function of a calculator and a tensor take an imputer and a frame, or a bare conveyor."""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar, cast

from torch import Tensor

from conveyor.core.inputs import with_gaps
from conveyor.exceptions import ArgumentTypeError
from conveyor.model.bare import as_calculator
from conveyor.model.calculator import Calculator
from conveyor.model.operations import refuse_sequences
from conveyor.nn.conveyor import Conveyor


class Imputer(Protocol):
    """What training needs of a `ConveyorImputer`."""

    model_: Calculator

    def to_tensor(self, X: Any) -> Tensor: ...

    def _with_model(self, calculator: Calculator) -> Self: ...


Trainable = TypeVar("Trainable", bound=Calculator | Imputer | Conveyor[Any])


def unwrap(
    model: Trainable, x: Any, known: Any = None
) -> tuple[Calculator, Any, Callable[[Calculator], Trainable]]:
    """The calculator, its rows, and a function that makes a trained one into what `model` is."""
    if isinstance(model, Calculator | Conveyor):
        x = with_gaps(x, known)
    elif known is not None:
        raise ArgumentTypeError("known= is for tensors. An imputer's table marks its own gaps.")
    if isinstance(model, Calculator):
        refuse_sequences(
            model,
            'Fit it again, with method="carleman" if you want layers, or train it inside your network.',
        )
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
