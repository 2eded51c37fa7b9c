"""A model's structure as plain data, so that a greedily grown model can be rebuilt."""

import inspect
from collections.abc import Iterable
from typing import Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor, nn

from conveyor import former

FORMAT_VERSION = 3

_NARROW = {"int32": torch.int32, "uint8": torch.uint8}


class SerializableModule(nn.Module):
    """A module that keeps each constructor argument in an attribute of the same name.

    That convention is all that `describe` and `build` need. It also makes the names of a part's
    class and arguments a piece of the saved format.
    """

    kinds: ClassVar[dict[str, type["SerializableModule"]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        SerializableModule.kinds.setdefault(cls.__name__, cls)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = former.renamed(type(self).__name__, state)
        for group in ("_parameters", "_buffers", "_modules"):
            state[group] = former.renamed(type(self).__name__, state[group])
        super().__setstate__(state)

    def check(self) -> None:
        """Raise unless the part's own shapes and indices fit together. Kernels rely on it."""

    def register_buffers(self, **buffers: Tensor) -> None:
        """Register tensors that training leaves alone."""
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor.detach().clone(memory_format=torch.contiguous_format))


def check_consistent(consistent: object) -> None:
    if not consistent:
        raise ValueError(
            "The model is damaged: its parts do not fit. Restore it from a copy, or fit again."
        )


def check_all(modules: Iterable[nn.Module]) -> None:
    """`SerializableModule.check` for all of a model's `modules()`, the innermost first."""
    for module in reversed(list(modules)):
        if isinstance(module, SerializableModule):
            module.check()


M = TypeVar("M", bound=nn.Module)


def module_list(modules: Iterable[M]) -> list[M]:
    """A `ModuleList` that remembers the type of its members."""
    return cast(list[M], nn.ModuleList(modules))


def as_parameter(tensor: Tensor) -> nn.Parameter:
    """A parameter with storage of its own, which safetensors insists on."""
    return nn.Parameter(tensor.detach().clone(memory_format=torch.contiguous_format))


def describe(value: Any) -> Any:
    """The JSON-ready structure of a part: kinds, options and shapes, but no tensor's values."""
    if isinstance(value, SerializableModule):
        names = inspect.signature(type(value)).parameters
        arguments = {name: describe(getattr(value, name)) for name in names}
        return {"part": type(value).__name__, "arguments": arguments}
    if isinstance(value, nn.ModuleList):
        return [describe(part) for part in value]
    if isinstance(value, Tensor):
        name = str(value.dtype).removeprefix("torch.")
        narrow = {"dtype": name} if name in _NARROW else {}
        return {"shape": list(value.shape), "integer": not value.is_floating_point(), **narrow}
    return {"plain": value}


def build(structure: Any) -> Any:
    """The part that `describe` described. Its tensors take no memory until they are assigned."""
    if isinstance(structure, list):
        return [build(part) for part in structure]
    if "plain" in structure:
        return structure["plain"]
    if "shape" in structure:
        dtype = torch.int64 if structure["integer"] else torch.float32
        return torch.empty(
            structure["shape"], dtype=_NARROW.get(structure.get("dtype"), dtype), device="meta"
        )
    arguments = {name: build(value) for name, value in structure["arguments"].items()}
    return SerializableModule.kinds[structure["part"]](**arguments)
