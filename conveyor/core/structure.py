"""A model's structure as JSON data: its classes, options and shapes, but none of its tensors' values."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from conveyor.core.module import BUILT_IN_CLASSES, SerializableModule, check_consistent, is_built_in
from conveyor.exceptions import StateError

_NARROW_INTEGERS = {"int32": torch.int32, "uint8": torch.uint8}
# What a stored argument may be, by its annotation.
_ACCEPTED_TYPES = {int: int, float: int | float, bool: bool, str: str, Tensor: Tensor}


def describe(value: Any) -> Any:
    """The structure of a module, or of one of its arguments. A user's own module is only named."""
    if isinstance(value, nn.Module) and not is_built_in(value):
        return {"custom": type(value).__name__}
    if isinstance(value, nn.ModuleList):
        return [describe(module) for module in value]
    if isinstance(value, SerializableModule):
        return {"part": type(value).__name__, "arguments": describe_arguments(value, type(value))}
    if isinstance(value, Tensor):
        description = {"shape": list(value.shape), "integer": not value.is_floating_point()}
        dtype_name = str(value.dtype).removeprefix("torch.")
        return description | {"dtype": dtype_name} if dtype_name in _NARROW_INTEGERS else description
    return {"plain": value.to_json() if hasattr(value, "to_json") else value}


def describe_arguments(module: SerializableModule, kind: type[SerializableModule]) -> dict[str, Any]:
    """The structures of the arguments with which the class `kind` would construct this module."""
    names = inspect.signature(_constructor(kind)).parameters
    return {name: describe(getattr(module, name, None)) for name in names}


def build(structure: Any) -> Any:
    """What `describe` described, with its tensors on the meta device, where they take no memory."""
    if isinstance(structure, list):
        return [build(item) for item in structure]
    if "plain" in structure:
        return structure["plain"]
    if "custom" in structure:
        raise StateError(
            f"The state_dict is that of a model with a module of the class {structure['custom']}, and "
            "loading builds only Conveyor's own. Load it into a model that has the same modules."
        )
    if "shape" in structure:
        dtype = torch.int64 if structure["integer"] else torch.float32
        dtype = _NARROW_INTEGERS.get(structure.get("dtype"), dtype)
        return torch.empty(structure["shape"], dtype=dtype, device="meta")
    arguments = {name: build(value) for name, value in structure["arguments"].items()}
    constructor = _constructor(BUILT_IN_CLASSES[structure["part"]])
    for name, parameter in inspect.signature(constructor).parameters.items():
        if name in arguments and parameter.annotation in _ACCEPTED_TYPES:
            check_consistent(isinstance(arguments[name], _ACCEPTED_TYPES[parameter.annotation]))
    return constructor(**arguments)


def _constructor(kind: type[SerializableModule]) -> Callable[..., SerializableModule]:
    return getattr(kind, "from_weights", kind)
