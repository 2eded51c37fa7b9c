"""Letting a training function take an imputer and a frame, in place of a model and a tensor."""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar, cast

from torch import Tensor

from conveyor.exceptions import ArgumentTypeError
from conveyor.model.calculator import Calculator


class Imputer(Protocol):
    """What training needs of a `ConveyorImputer`."""

    model_: Calculator

    def to_tensor(self, X: Any) -> Tensor: ...

    def _with_model(self, calculator: Calculator) -> Self: ...


Trainable = TypeVar("Trainable", bound=Calculator | Imputer)


def unwrap(model: Trainable, x: Any) -> tuple[Calculator, Any, Callable[[Calculator], Trainable]]:
    """The calculator, its rows, and a function that makes a trained one into what `model` is."""
    if isinstance(model, Calculator):
        return model, x, lambda trained: cast(Trainable, trained)
    if not hasattr(model, "_with_model"):
        raise ArgumentTypeError(
            f"Expected what conveyor.fit returns, or a fitted ConveyorImputer, not {type(model).__name__}."
        )
    imputer: Any = model
    rows = imputer.to_tensor(x)
    return imputer.model_, rows, imputer._with_model
