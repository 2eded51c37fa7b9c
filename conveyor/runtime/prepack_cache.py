"""A cache of prepacked weights: a module's tensors in the layout that its kernel reads.

An entry is valid for as long as nothing in its module changes. Version counters miss a write through
`.data` or NumPy, so the tensors' bytes are compared at each call, along with the submodules, the hooks
and the plain attributes. That takes microseconds, where packing anew takes a millisecond.
"""

import operator
import weakref
from collections.abc import Iterable
from itertools import chain, repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from conveyor.core.module import SerializableModule, check_all, has_one_dtype, is_built_in, own_tensors
from conveyor.runtime import registry

_TORCH_ATTRIBUTES = frozenset(vars(nn.Module()))
_version_of = operator.attrgetter("_version")


def is_kernel_readable(x: Tensor) -> bool:
    """Whether a kernel can read this floating-point tensor."""
    return type(x) in (Tensor, nn.Parameter) and x.is_cpu and x.dtype in (torch.float32, torch.float64)


def to_array(x: Tensor) -> np.ndarray:
    return np.ascontiguousarray(x.numpy(force=True))


class _Snapshot:
    """The objects that a module consists of at some time. It does not keep the module itself alive.

    Attributes:
        tensors: all parameters, buffers and constants.
        is_customised: whether a hook, a subclass or a replaced method may change what `forward` does.
    """

    def __init__(self, root: SerializableModule) -> None:
        modules = list(root.modules())
        tensor_dicts = [group for module in modules for group in (module._parameters, module._buffers)]
        hook_dicts = [group for m in modules for group in (m._forward_hooks, m._forward_pre_hooks)]
        child_dicts = [module._modules for module in modules]
        self.tensors = [tensor for module in modules for tensor in own_tensors(module).values()]

        # These views follow their dicts, and `members` remembers what they held.
        self._views: list[Iterable[object]] = [
            d.values() for d in (*tensor_dicts, *hook_dicts, *child_dicts)
        ]
        self._members = [*chain.from_iterable(self._views)]

        self._submodules = modules[1:]
        self._types = [*map(type, modules)]
        self._namespaces = [*map(vars, modules)]
        self._sizes = [*map(len, self._namespaces)]
        attributes = [
            (space, name) for space in self._namespaces for name in space.keys() - _TORCH_ATTRIBUTES
        ]
        self._attribute_owners = [space for space, _ in attributes]
        self._attribute_names = [name for _, name in attributes]
        self._attribute_values = [space[name] for space, name in attributes]

        self.is_customised = (
            any(hook_dicts)
            or not all(map(is_built_in, modules))
            or any(map(callable, self._attribute_values))
        )

    def matches(self, root: SerializableModule) -> bool:
        """Whether the module still consists of the very same objects."""
        members = [*chain.from_iterable(self._views)]
        attribute_values = map(dict.get, self._attribute_owners, self._attribute_names, repeat(self))
        return (
            len(members) == len(self._members)
            and all(map(operator.is_, members, self._members))
            and all(map(operator.is_, attribute_values, self._attribute_values))
            and [*map(len, self._namespaces)] == self._sizes
            and [type(root), *map(type, self._submodules)] == self._types
        )

    def is_kernel_readable(self) -> bool:
        return all(
            tensor.is_cpu
            and tensor.is_contiguous()
            and (is_kernel_readable(tensor) or not tensor.is_floating_point())
            for tensor in self.tensors
        )


class _Entry:
    """A module's snapshot and, once they were asked for, its prepacked weights and its tensors' bytes."""

    def __init__(self, snapshot: _Snapshot) -> None:
        self.snapshot = snapshot
        self.prepacked: Any = None
        self._addresses: list[int] = []
        self._arrays: list[Any] = []
        self._bytes: list[bytes] = []

    def prepack(self, module: SerializableModule) -> None:
        # Kernels check no bounds.
        check_all(module.modules())
        tensors = self.snapshot.tensors
        self._addresses = [*map(Tensor.data_ptr, tensors)]
        self._arrays = [tensor.numpy(force=True).reshape(-1) for tensor in tensors]
        self._bytes = [*map(bytes, self._arrays)]
        # A kernel's comparisons would hide a NaN, which the torch form passes on.
        if not has_one_dtype(module) or any(np.isnan(array).any() for array in self._arrays):
            return
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            self.prepacked = registry.prepack(module)

    def is_current(self) -> bool:
        """Whether the tensors still hold the values that were prepacked."""
        return (
            bool(self._addresses)
            and [*map(Tensor.data_ptr, self.snapshot.tensors)] == self._addresses
            and all(map(bytes.startswith, self._bytes, self._arrays))
        )


class VersionStamp:
    """A quick test of whether a module has changed, for callers that cannot afford to compare its bytes.

    It notices replaced submodules, and the writes that autograd notices. It misses those through `.data`.
    """

    def __init__(self, root: nn.Module) -> None:
        modules = list(root.modules())
        self._views = [module._modules.values() for module in modules if module._modules]
        self._children = [*chain.from_iterable(self._views)]
        tensors = (tensor for module in modules for tensor in own_tensors(module).values())
        self._tensors = [tensor for tensor in tensors if not tensor.is_inference()]
        self._versions = [*map(_version_of, self._tensors)]

    def is_current(self) -> bool:
        has_same_children = [*chain.from_iterable(self._views)] == self._children
        return has_same_children and [*map(_version_of, self._tensors)] == self._versions


_ENTRIES: "weakref.WeakKeyDictionary[SerializableModule, _Entry]" = weakref.WeakKeyDictionary()


def _entry_of(module: SerializableModule) -> _Entry:
    entry = _ENTRIES.get(module)
    if entry is None or not entry.snapshot.matches(module):
        entry = _ENTRIES[module] = _Entry(_Snapshot(module))
    return entry


def is_customised(module: SerializableModule) -> bool:
    """Whether a hook, a subclass or a replaced method may change what the module computes."""
    return _entry_of(module).snapshot.is_customised


def get(module: SerializableModule, *, grad_enabled: bool) -> Any:
    """The module's prepacked weights, or None if it needs a gradient, is customised or is not on a CPU."""
    entry = _entry_of(module)
    if entry.snapshot.is_customised:
        return None
    if grad_enabled and any(tensor.requires_grad for tensor in entry.snapshot.tensors):
        return None
    if entry.is_current():
        return entry.prepacked
    # Other threads may be reading the old entry, so the new one is whole before it takes its place.
    entry = _Entry(entry.snapshot)
    if entry.snapshot.is_kernel_readable():
        entry.prepack(module)
    _ENTRIES[module] = entry
    return entry.prepacked
