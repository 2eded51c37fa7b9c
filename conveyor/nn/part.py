"""A model's structure as plain data, so that a greedily grown model can be rebuilt."""

import inspect
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

FORMAT_VERSION = 1


class Part(nn.Module):
    """A module that keeps each constructor argument in an attribute of the same name.

    That convention is all that `describe` and `build` need. It also makes the names of a part's
    class and arguments a piece of the saved format.
    """

    kinds: ClassVar[dict[str, type["Part"]]] = {}

    def __init_subclass__(cls) -> None:
        Part.kinds.setdefault(cls.__name__, cls)

    def hold(self, **buffers: Tensor) -> None:
        """Register tensors that training leaves alone."""
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor.detach().clone(memory_format=torch.contiguous_format))


def trainable(tensor: Tensor) -> nn.Parameter:
    """A parameter with storage of its own, which safetensors insists on."""
    return nn.Parameter(tensor.detach().clone(memory_format=torch.contiguous_format))


def describe(value: Any) -> Any:
    """The JSON-ready structure of a part: kinds, options and shapes, but no tensor's values."""
    if isinstance(value, Part):
        names = inspect.signature(type(value)).parameters
        arguments = {name: describe(getattr(value, name)) for name in names}
        return {"part": type(value).__name__, "arguments": arguments}
    if isinstance(value, nn.ModuleList):
        return [describe(part) for part in value]
    if isinstance(value, Tensor):
        return {"shape": list(value.shape), "integer": not value.is_floating_point()}
    return {"plain": value}


def build(structure: Any) -> Any:
    """The part that `describe` described. Its tensors take no memory until they are assigned."""
    if isinstance(structure, list):
        return [build(part) for part in structure]
    if "plain" in structure:
        return structure["plain"]
    if "shape" in structure:
        dtype = torch.int64 if structure["integer"] else torch.float32
        return torch.empty(structure["shape"], dtype=dtype, device="meta")
    arguments = {name: build(value) for name, value in structure["arguments"].items()}
    return Part.kinds[structure["part"]](**arguments)
