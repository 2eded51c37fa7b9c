"""The registry of kernels: a module's prepacked form for a CPU, and its methods' kernels for a GPU.

A module knows nothing of its kernel. The code that has one registers it here, by the module's class.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor, nn

F = TypeVar("F", bound=Callable[[Any, Tensor], Any])

_GPU_KERNELS: dict[tuple[type, str], Callable[[Any, Tensor], Any]] = {}


@functools.singledispatch
def _prepack_by_class(module: nn.Module, box: Tensor | None) -> Any:
    return None


register = _prepack_by_class.register
"""Decorates a function of a module and a box, whose annotation names the module's class."""


def prepack(module: nn.Module, box: Tensor | None = None) -> Any:
    """The module's prepacked form, if it has one, for rows that all have this box (2, n) or none."""
    # `conveyor.prepacked` imports the neurons, so importing `conveyor.nn` cannot load it.
    importlib.import_module("conveyor.prepacked")
    return _prepack_by_class(module, box)


def register_gpu(module_class: type[nn.Module], method: str) -> Callable[[F], F]:
    """Decorate a function of a module and its input rows, which gives the method's `GpuKernel` or None."""

    def decorate(function: F) -> F:
        _GPU_KERNELS[module_class, method] = function
        return function

    return decorate


def gpu_kernel(module: nn.Module, method: str, rows: Tensor) -> Any:
    """The GPU kernel of the module's method, if it has one for rows of this dtype and width."""
    importlib.import_module("conveyor.fused")
    function = _GPU_KERNELS.get((type(module), method))
    return None if function is None else function(module, rows)
