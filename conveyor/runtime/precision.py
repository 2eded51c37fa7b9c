"""The precision of matrix products: what a user has allowed, and suspending that where it is not enough."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

_PRODUCTS = frozenset(
    {"matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "addmm", "addmm_", "baddbmm"}
    | {"einsum", "tensordot", "linear"}
)
# float16 ends at 65,504. This leaves room for the weights that multiply a standardised cell.
_MAX_CELL_IN_FLOAT16 = 300.0


def allows_tf32(device: torch.device) -> bool:
    """Whether this device's float32 products may round their factors to ten bits."""
    if device.type in ("cpu", "meta", "mps"):
        return False
    return bool(torch.backends.cuda.matmul.fp32_precision == "tf32")


def product_precision(device: torch.device) -> str:
    """That of the factors of float32 products here: "ieee", "tf32", "bfloat16" or "float16"."""
    if torch.is_autocast_enabled(device.type):
        return str(torch.get_autocast_dtype(device.type)).removeprefix("torch.")
    return "tf32" if allows_tf32(device) else "ieee"


def within_range_of_products(cells: Tensor) -> Tensor:
    """Standardised cells, clamped if autocast would let their products overflow."""
    if cells.is_meta or not torch.is_autocast_enabled(cells.device.type):
        return cells
    if torch.get_autocast_dtype(cells.device.type) != torch.float16:
        return cells
    return cells.clamp(-_MAX_CELL_IN_FLOAT16, _MAX_CELL_IN_FLOAT16)


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """A context without autocast or TF32, whose short factors would ruin the solves."""
    if device.type == "meta":
        return contextlib.nullcontext()
    if not torch.compiler.is_dynamo_compiling() and allows_tf32(device):
        return _without_autocast_or_tf32(device)
    return torch.autocast(device.type, enabled=False)


@contextlib.contextmanager
def _without_autocast_or_tf32(device: torch.device) -> Iterator[None]:
    with torch.autocast(device.type, enabled=False), _ProductsInFloat64():
        yield


class _ProductsInFloat64(TorchFunctionMode):
    """Computes this thread's float32 products in float64. The flag for TF32 is the whole process's."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        if name not in _PRODUCTS or "out" in kwargs or not any(map(_may_be_rounded, tree_leaves(args))):
            return function(*args, **kwargs)
        result = function(
            *tree_map(lambda arg: arg.double() if _may_be_rounded(arg) else arg, args), **kwargs
        )
        return args[0].copy_(result) if name == "addmm_" else result.float()


def _may_be_rounded(value: object) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.float32 and not value.is_cpu
