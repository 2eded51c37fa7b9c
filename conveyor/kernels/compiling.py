"""The decorators that compile functions with Numba.

Where it cannot compile them, they stay plain Python.
"""

import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from conveyor.kernels.availability import CAN_COMPILE

F = TypeVar("F", bound=Callable[..., Any])

MAX_INTERPRETED_BYTES = 2**20


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    common: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
    return numba.njit(function, **common, **options)


def _compile_piece(function: Callable[..., Any], **options: Any) -> Any:
    # Even importing that module needs Numba's private names.
    from conveyor.kernels.linking import LinkingCompiler

    return _compile(function, no_cpython_wrapper=True, pipeline_class=LinkingCompiler, **options)


def kernel(function: F) -> F:
    """A function that Python calls. It is compiled at the first call, and runs without the GIL."""
    if not CAN_COMPILE:
        return function
    # Even importing that module needs Numba's private names.
    from conveyor.kernels.cache import cache_for

    dispatcher = _compile(function, nogil=True)
    dispatcher._cache = cache_for(function)
    return cast(F, dispatcher)


def text_kernel(function: F) -> F:
    """A kernel whose results are exact, so that the interpreter gives the same ones.

    Compiling takes seconds, and interpreting a small file milliseconds. So the interpreter runs it until
    it has been given `MAX_INTERPRETED_BYTES` in all.
    """
    compiled = kernel(function)
    n_bytes = 0

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        nonlocal n_bytes
        if n_bytes < MAX_INTERPRETED_BYTES:
            n_bytes += sum(arg.nbytes for arg in args if isinstance(arg, np.ndarray))
        if n_bytes >= MAX_INTERPRETED_BYTES:
            return compiled(*args)
        # A hash is meant to overflow.
        with np.errstate(over="ignore"):
            return _interpreted(function)(*args)

    return cast(F, run)


@functools.cache
def _interpreted(function: Any) -> Any:
    """A copy of a Python function that calls its steps as Python functions too."""
    namespace = function.__globals__.copy()
    for name in function.__code__.co_names:
        if hasattr(namespace.get(name), "py_func"):
            namespace[name] = _interpreted(namespace[name].py_func)
    return types.FunctionType(function.__code__, namespace)


def step(function: F) -> F:
    """An inlined piece of a kernel.

    It allocates nothing, and so need not count references to its arrays.
    """
    if not CAN_COMPILE:
        return function
    dispatcher = _compile_piece(function, forceinline=True, _nrt=False)
    # Numba would compile it anew for each constant that it is called with. Inlining folds those anyway.
    specialise = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, named: specialise(
        [*map(numba.types.unliteral, arguments)], named
    )
    return cast(F, dispatcher)


def setup(function: F) -> F:
    """A piece of a kernel that allocates."""
    return cast(F, _compile_piece(function)) if CAN_COMPILE else function
