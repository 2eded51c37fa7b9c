"""Parts as the kernels take them, kept for as long as nothing in the part changes.

Version counters miss a write through `.data` or NumPy, so the tensors' very bytes are compared. That
takes microseconds, where packing anew takes a millisecond.
"""

import weakref
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from conveyor.nn.base.module import check_all

T = TypeVar("T", covariant=True)


class Packable(Protocol[T]):
    def modules(self) -> Iterator[nn.Module]: ...

    def prepack(self) -> T | None: ...


def is_plain(x: Tensor) -> bool:
    """Whether a kernel can read this tensor of numbers."""
    return type(x) in (Tensor, nn.Parameter) and x.is_cpu and x.dtype in (torch.float32, torch.float64)


def array(x: Tensor) -> np.ndarray:
    return np.ascontiguousarray(x.numpy(force=True))


class _Pack(Generic[T]):
    """What a part consisted of at some time, and its packed form if that has been asked for."""

    def __init__(self, part: Packable[T]) -> None:
        modules = list(part.modules())
        held = [own.values() for module in modules for own in (module._parameters, module._buffers)]
        hooks = [own.values() for m in modules[1:] for own in (m._forward_hooks, m._forward_pre_hooks)]
        self.slots: list[Iterable[object]] = [*held, *hooks, *(m._modules.values() for m in modules)]
        # Held, so that no other object can take the identity of one of these.
        self.members = [*chain.from_iterable(self.slots)]
        self.identities = [*map(id, self.members)]
        self.tensors = [tensor for tensor in chain.from_iterable(held) if tensor is not None]
        self.hooked = any(hooks)
        self.addresses: list[int] = []
        self.views: list[Any] = []
        self.copies: list[bytes] = []
        self.packed: T | None = None

    def has_same_members(self) -> bool:
        return [*map(id, chain.from_iterable(self.slots))] == self.identities

    def has_same_values(self) -> bool:
        return (
            bool(self.addresses)
            and [*map(Tensor.data_ptr, self.tensors)] == self.addresses
            and all(map(bytes.startswith, self.copies, self.views))
        )

    def is_readable(self) -> bool:
        numbers = [tensor for tensor in self.tensors if tensor.is_floating_point()]
        return (
            all(map(is_plain, numbers))
            and len({tensor.dtype for tensor in numbers}) == 1
            and all(tensor.is_cpu and tensor.is_contiguous() for tensor in self.tensors)
        )


_PACKS: "weakref.WeakKeyDictionary[Packable[Any], _Pack[Any]]" = weakref.WeakKeyDictionary()


def of(part: Packable[T], differentiating: bool) -> T | None:
    """The packed part, or None if it needs a gradient, has a hook inside, or is not on the CPU."""
    prepack = _PACKS.get(part)
    if prepack is None or not prepack.has_same_members():
        prepack = _PACKS[part] = _Pack(part)
    if prepack.hooked or (differentiating and any(tensor.requires_grad for tensor in prepack.tensors)):
        return None
    if prepack.has_same_values():
        return prepack.packed
    # Other threads may be reading the old pack, so the new one is whole before it takes its place.
    prepack = _Pack(part)
    if prepack.is_readable():
        check_all(part.modules())
        prepack.views = [tensor.numpy(force=True).reshape(-1) for tensor in prepack.tensors]
        prepack.addresses, prepack.copies = (
            [*map(Tensor.data_ptr, prepack.tensors)],
            [*map(bytes, prepack.views)],
        )
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            prepack.packed = part.prepack()
    _PACKS[part] = prepack
    return prepack.packed
