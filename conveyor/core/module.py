"""The base class of the model's modules, which lets a greedily grown model be rebuilt from plain data."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from conveyor import former
from conveyor.exceptions import ModelError

M = TypeVar("M", bound=nn.Module)

# torch's name for the entry of `get_extra_state`.
_OPTIONS_KEY = "_extra_state"

BUILT_IN_CLASSES: dict[str, type["SerializableModule"]] = {}
"""Conveyor's own subclasses of `SerializableModule`, by name. A saved model can name no others."""


class SerializableModule(nn.Module):
    """A module that keeps each constructor argument in an attribute of the same name.

    That convention is all that `structure.describe` and `structure.build` need. It makes the names of
    the class and of its arguments a part of the saved format. A public class is constructed from sizes
    instead, and has a class method `from_weights` that follows the convention.

    Users meet these modules, so what is not meant for them starts with an underscore, or is a function.

    Attributes:
        _feature_weights: the names of the parameters whose last axis runs over the features.
        _integer_tensors: the dtype of each tensor that holds indices or counts. All others hold floats.
        _limit_tensors: the names of the tensors that may hold infinities.

    Tensors of those two kinds are *constants*. They move with the module and are in its `state_dict`, but
    they are no buffers: weight averaging interpolates buffers, which truncates an index and makes NaN of an
    infinity.
    """

    _constants_aside: dict[str, Tensor]
    _feature_weights: ClassVar[tuple[str, ...]] = ()
    _integer_tensors: ClassVar[dict[str, torch.dtype]] = {}
    _limit_tensors: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("conveyor."):
            BUILT_IN_CLASSES[cls.__name__] = cls

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle, also under the attribute names of an earlier release."""
        state = former.renamed(type(self).__name__, state)
        for group in ("_parameters", "_buffers", "_modules"):
            state[group] = former.renamed(type(self).__name__, state[group])
        for name in state["_buffers"].keys() & self._constant_names():
            state[name] = state["_buffers"].pop(name)
        super().__setstate__(state)

    @classmethod
    def _without_weights(cls) -> Self:
        """An instance for `from_weights` to complete.

        Unlike the constructor, it draws no random numbers.
        """
        module = cls.__new__(cls)
        nn.Module.__init__(module)
        return module

    def _check(self) -> None:
        """Raise unless the module's own shapes and indices fit together. Kernels rely on that."""

    def _parts_by_dtype(self) -> list[list[nn.Module]]:
        """The groups of modules whose floating-point tensors a kernel combines."""
        return [[self]]

    def _register_buffers(self, **buffers: Tensor | None) -> None:
        """Register copies of tensors that training leaves alone."""
        for name, tensor in buffers.items():
            copy = None if tensor is None else _owned_copy(tensor)
            if name in self._constant_names():
                setattr(self, name, copy)
            else:
                self.register_buffer(name, copy)

    @classmethod
    def _constant_names(cls) -> tuple[str, ...]:
        return (*cls._integer_tensors, *cls._limit_tensors)

    def _own_constants(self) -> dict[str, Tensor]:
        """The module's own indices and limits, by name."""
        tensors = {name: getattr(self, name, None) for name in self._constant_names()}
        return {name: tensor for name, tensor in tensors.items() if tensor is not None}

    def _take_constants(self) -> dict[str, Tensor]:
        """The constants, also if their values were kept aside."""
        return vars(self).pop("_constants_aside", None) or self._own_constants()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name, tensor in self._take_constants().items():
            setattr(self, name, fn(tensor))
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, tensor in (vars(self).get("_constants_aside") or self._own_constants()).items():
            destination[prefix + name] = tensor if keep_vars else tensor.detach()

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        for name, tensor in self._own_constants().items():
            key = prefix + name
            stored = state_dict.pop(key, None)
            if stored is None:
                missing_keys.append(key)
            elif stored.shape != tensor.shape:
                error_msgs.append(f"size mismatch for {key}: {stored.shape} is not {tensor.shape}.")
            elif local_metadata.get("assign_to_params_buffers"):
                setattr(self, name, stored)
            else:
                tensor.copy_(stored)
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )


class ModuleWithOptions(SerializableModule):
    """A module whose `state_dict` also holds some plain attributes, on which its output depends.

    Attributes:
        _options: their names. Each is a float, an int or a bool.
    """

    _options: ClassVar[tuple[str, ...]] = ()

    def get_extra_state(self) -> Tensor:
        values = [float(getattr(self, name)) for name in self._options]
        return torch.tensor(values, dtype=torch.float32, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        for name, stored in zip(self._options, state.float().numpy(force=True), strict=True):
            current = getattr(self, name)
            # Where the two agree, the attribute keeps its digits beyond float32.
            if stored != np.float32(current):
                setattr(self, name, bool(stored) if isinstance(current, bool) else _shortest(stored))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # A whole model's state dict has its options elsewhere, and one from before format 4 has none.
        state_dict.setdefault(prefix + _OPTIONS_KEY, self.get_extra_state())
        super()._load_from_state_dict(state_dict, prefix, *args)


def _shortest(number: np.float32) -> float:
    """The number of the fewest digits that rounds to this one, as 0.05 does to its float32."""
    value = float(str(number))
    return int(value) if value.is_integer() else value


def drop_described_options(module: nn.Module, state_dict: dict[str, Any], prefix: str) -> None:
    """Remove the options of a model's built-in parts, which its structure holds already."""
    for name, child in module.named_children():
        if is_built_in(child):
            state_dict.pop(f"{prefix}{name}.{_OPTIONS_KEY}", None)
            drop_described_options(child, state_dict, f"{prefix}{name}.")


def own_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The parameters, buffers and constants of a module, without those of its children."""
    constants = module._own_constants() if isinstance(module, SerializableModule) else {}
    tensors = module._parameters | module._buffers | constants
    return {name: tensor for name, tensor in tensors.items() if tensor is not None}


def is_built_in(module: nn.Module) -> bool:
    """Whether a module's class is one of Conveyor's own, and not a user's class or subclass."""
    kind = type(module)
    return kind is nn.ModuleList or BUILT_IN_CLASSES.get(kind.__name__) is kind


def lend_constants(model: nn.Module, device: torch.device) -> None:
    """Move a model's constants for a call. Those that go to the meta device keep their values aside."""
    for module in model.modules():
        if isinstance(module, SerializableModule):
            constants = module._take_constants()
            if device.type == "meta":
                module._constants_aside = constants
            for name, tensor in constants.items():
                setattr(module, name, tensor.to(device))


def has_one_dtype(module: SerializableModule) -> bool:
    """Whether the floating-point tensors that a kernel combines all have the same dtype."""
    return all(map(_share_one_dtype, module._parts_by_dtype()))


def _share_one_dtype(modules: Iterable[nn.Module]) -> bool:
    parts = [part for module in modules for part in module.modules()]
    tensors = [tensor for part in parts for tensor in own_tensors(part).values()]
    return len({tensor.dtype for tensor in tensors if tensor.is_floating_point()}) == 1


def check_consistent(condition: object) -> None:
    if not condition:
        raise ModelError(
            "The model is damaged: its parts do not fit. Restore it from a copy, or fit again."
        )


def check_all(modules: Iterable[nn.Module]) -> None:
    """Call `_check` on all of a model's `modules()`, the innermost first."""
    for module in reversed(list(modules)):
        if isinstance(module, SerializableModule):
            _check_dtypes(module)
            module._check()


def _check_dtypes(module: SerializableModule) -> None:
    for name, tensor in own_tensors(module).items():
        expected = module._integer_tensors.get(name)
        check_consistent(tensor.is_floating_point() if expected is None else tensor.dtype == expected)


def find_nan_weights(model: nn.Module) -> list[str]:
    """The names of the parameters that hold a NaN, as they do after training has diverged."""
    return [name for name, parameter in model.named_parameters() if parameter.isnan().any()]


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """A context in which a model is in evaluation mode, as a user's dropout needs it to be."""
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for module, mode in modes:
            module.training = mode


def module_list(modules: Iterable[M]) -> list[M]:
    """An `nn.ModuleList` whose annotation keeps the type of its members."""
    return cast(list[M], nn.ModuleList(modules))


def as_parameter(tensor: Tensor) -> nn.Parameter:
    return nn.Parameter(_owned_copy(tensor))


def _owned_copy(tensor: Tensor) -> Tensor:
    """A contiguous copy with storage of its own, which safetensors insists on."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)
