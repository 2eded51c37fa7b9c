"""Whether the compiled kernels can run. Where they cannot, plain forms are used, after one warning."""

import contextlib
import pkgutil
import threading
import warnings
from collections.abc import Iterator

import numba

from conveyor.exceptions import PerformanceWarning

# What the kernels use of Numba beyond its documented interface. Any release may rename these.
_PRIVATE_NAMES = (
    "numba.core.caching:CompileResultCacheImpl.locator",
    "numba.core.caching:CompileResultCacheImpl.rebuild",
    "numba.core.caching:CompileResultCacheImpl.reduce",
    "numba.core.caching:NullCache",
    "numba.core.cgutils:do_boundscheck",
    "numba.core.cgutils:get_or_insert_function",
    "numba.core.cgutils:unpack_tuple",
    "numba.core.codegen:JITCodeLibrary._finalize_final_module",
    "numba.core.codegen:JITCodeLibrary._optimize_final_module",
    "numba.core.codegen:JITCodeLibrary.get_pointer_to_function",
    "numba.core.codegen:JITCPUCodegen.set_env",
    "numba.core.compiler:Compiler.define_pipelines",
    "numba.core.cpu:CPUTargetOptions._nrt",
    "numba.core.cpu:CPUTargetOptions.forceinline",
    "numba.core.cpu:CPUTargetOptions.no_cfunc_wrapper",
    "numba.core.cpu:CPUTargetOptions.no_cpython_wrapper",
    "numba.core.dispatcher:Dispatcher.get_call_template",
    "numba.core.runtime.context:NRTContext.meminfo_alloc_aligned",
    "numba.core.runtime.context:NRTContext.meminfo_data",
    "numba.core.runtime:rtsys.initialize",
    "numba.core.serialize:dumps",
    "numba.np.arrayobj:populate_array",
    "numba:types.unliteral",
)


def _find_obstacle() -> str | None:
    """Why the kernels cannot be compiled, or None if they can."""
    if getattr(numba.config, "DISABLE_JIT", False):
        return "NUMBA_DISABLE_JIT is set"
    for name in _PRIVATE_NAMES:
        try:
            pkgutil.resolve_name(name)
        except (AttributeError, ImportError):
            return f"Numba {numba.__version__} lacks {name.replace(':', '.')}"
    return None


_OBSTACLE = _find_obstacle()
CAN_COMPILE = _OBSTACLE is None

_reported_reasons: list[str] = []
_thread_state = threading.local()


@contextlib.contextmanager
def torch_forms_only() -> Iterator[None]:
    """A context in which this thread's modules use no kernel, on any device."""
    before = are_suspended()
    _thread_state.are_suspended = True
    try:
        yield
    finally:
        _thread_state.are_suspended = before


def are_suspended() -> bool:
    return getattr(_thread_state, "are_suspended", False)


def kernels_available() -> bool:
    """Whether to call a kernel. The first time that the answer is no, a warning says why."""
    if _OBSTACLE is not None:
        warn_of_fallback(_OBSTACLE)
    return CAN_COMPILE and not are_suspended()


def warn_of_fallback(reason: str) -> None:
    """Warn that the plain forms are used, unless this process has done so already."""
    if not _reported_reasons:
        _reported_reasons.append(reason)
        message = f"{reason}, so Conveyor runs without its compiled kernels, and is much slower."
        warnings.warn(message, PerformanceWarning, stacklevel=2)
