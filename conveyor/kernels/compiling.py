"""The decorators that compile functions with Numba.

Where it cannot compile them, they stay plain Python.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from conveyor.kernels.availability import CAN_COMPILE

F = TypeVar("F", bound=Callable[..., Any])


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


def step(function: F) -> F:
    """An inlined piece of a kernel.

    It allocates nothing, and so need not count references to its arrays.
    """
    if not CAN_COMPILE:
        return function
    dispatcher = _compile_piece(function, forceinline=True, _nrt=False)
    # Numba would compile it anew for each constant that it is called with. Inlining folds those anyway.
    specialise = dispatcher.get_call_template
    dispatcher.get_call_template = lambda types, named: specialise(
        [*map(numba.types.unliteral, types)], named
    )
    return cast(F, dispatcher)


def setup(function: F) -> F:
    """A piece of a kernel that allocates."""
    return cast(F, _compile_piece(function)) if CAN_COMPILE else function
