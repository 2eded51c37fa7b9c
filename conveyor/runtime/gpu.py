"""The choice between a module's GPU kernel and its torch form.

The kernels have been compiled for GPUs, but may never have run on one like the user's. So each is compared
with its torch form at its first use on a device. If it differs or fails, the torch form takes over.
"""

import contextlib
import functools
import importlib.util
import os
import sys
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from conveyor.core.module import SerializableModule, check_all
from conveyor.exceptions import PerformanceWarning, StateError
from conveyor.kernels.availability import are_suspended, torch_forms_only
from conveyor.runtime import prepack_cache, registry
from conveyor.runtime.precision import product_precision

# As shares of the results' root mean square. A kernel that is wrong misses by about one.
_TOLERANCE_IN_FULL_PRECISION = 1e-3
_TOLERANCE_WITH_SHORT_FACTORS = 0.1

N_TRIAL_ROWS = 67
"""More than a tile, and no multiple of one."""


class GpuKernel(Protocol):
    """A method of a module as a few launches. It is made for each call, from the module's tensors."""

    tensors: Sequence[Tensor]

    def __call__(self, *args: Any) -> Any:
        """The method's result."""

    def trial(self, torch_form: Callable[..., Any], like: Tensor) -> tuple[Tensor, Tensor]:
        """Its own result and that of the torch form, for random rows in the dtype and device of `like`."""


_verified: set[tuple[Hashable, ...]] = set()
_failed: set[tuple[type, torch.device]] = set()
_warned: set[Hashable] = set()


def run(method: Callable[..., Any], module: SerializableModule, *args: Any) -> Any:
    """The result of `method(module, *args)` by its GPU kernel, or None if that may not run.

    The first tensor among the arguments has the rows.
    """
    inputs = [leaf for leaf in tree_leaves(args) if isinstance(leaf, Tensor)]
    rows = inputs[0]
    if not _suits_triton(rows) or prepack_cache.is_customised(module):
        return None
    kernel: GpuKernel | None = registry.gpu_kernel(module, method.__name__, rows)
    if kernel is None or (type(kernel), rows.device) in _failed:
        return None
    tensors = [*inputs, *kernel.tensors]
    if any(tensor.device != rows.device for tensor in tensors):
        return None
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return None
    if not has_triton():
        return None

    precision = product_precision(rows.device)
    sizes = tuple((tensor.shape, tensor.dtype) for tensor in kernel.tensors)
    variant = (type(kernel), rows.device, rows.dtype, precision, sizes)
    if variant not in _verified:
        # The comparison waits for the device, which a graph's capture forbids.
        if rows.is_cuda and torch.cuda.is_current_stream_capturing():
            return None
        # Kernels check no bounds.
        check_all(module.modules())
    try:
        # Triton launches on the current device, wherever the tensors lie.
        with torch.cuda.device(rows.device) if rows.is_cuda else contextlib.nullcontext():
            torch_form = functools.partial(method, module)
            if variant not in _verified and _verify(kernel, torch_form, rows, precision):
                _verified.add(variant)
            return kernel(*args)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton's compiler, its driver and its launcher each have their own.
        _failed.add((type(kernel), rows.device))
        cause = str(error).strip().partition("\n")[0][:200]
        warn_once(
            rows.device,
            f"A fused kernel failed on {rows.device} ({type(error).__name__}: {cause}), so plain torch "
            "operations take its place, and are slower. Please report it, with `conveyor check`'s output.",
        )
        return None


def _suits_triton(rows: Tensor) -> bool:
    if are_suspended() or rows.numel() == 0:
        return False
    if rows.dtype not in (torch.float32, torch.float64):
        return False
    # Triton's interpreter computes on the CPU, for tests with a simulated device.
    return type(rows) is Tensor if rows.is_cuda else os.environ.get("TRITON_INTERPRET") == "1"


def has_failed(device: torch.device) -> bool:
    """Whether any kernel has been given up on this device."""
    return any(device == where for _, where in _failed)


def has_passed(device: torch.device) -> bool:
    """Whether any kernel has agreed with its torch form on this device."""
    return any(variant[1] == device for variant in _verified)


def has_triton() -> bool:
    """Whether Triton is installed. Only torch's builds for Linux bring it along."""
    if "triton" in sys.modules or importlib.util.find_spec("triton") is not None:
        return True
    if sys.platform == "linux":
        warn_once("triton", "Triton is absent, so fills on a GPU are slower. Run: pip install triton")
    return False


def _verify(kernel: GpuKernel, torch_form: Callable[..., Any], like: Tensor, precision: str) -> bool:
    """Raise unless the kernel agrees with the torch form, and tell whether that shows anything.

    It does not if both give only zeros, as new layers do.
    """
    with torch.no_grad(), torch_forms_only():
        result, expected = (each.cpu().double() for each in kernel.trial(torch_form, like))
    tolerance = _TOLERANCE_IN_FULL_PRECISION if precision == "ieee" else _TOLERANCE_WITH_SHORT_FACTORS
    if not (result - expected).norm() <= tolerance * expected.norm():
        raise StateError("its results differ from those of torch")
    return bool(expected.any())


def warn_once(subject: Hashable, message: str) -> None:
    """Give a `PerformanceWarning`, unless this process has given one on this subject."""
    if subject not in _warned:
        _warned.add(subject)
        warnings.warn(message, PerformanceWarning, stacklevel=3)


def trial_rows(width: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Standard normal cells (rows, width) and a mask of a third of them, to go with the tensor `like`."""
    generator = torch.Generator().manual_seed(0)
    cells, noise = torch.randn(2, N_TRIAL_ROWS, width, generator=generator, device="cpu")
    return cells.to(like), (noise > 0.43).to(like.device)


@functools.cache
def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A few numbers on a device. They are kept, since a copy would wait, and a CUDA graph may read them."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device="cpu").to(device)
