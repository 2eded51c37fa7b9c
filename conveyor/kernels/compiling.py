"""How a function becomes machine code, and how that code is kept between runs."""

import contextlib
import hashlib
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

log = logging.getLogger("conveyor.kernels")


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    usual: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
    return numba.njit(function, **usual, **options)


def _fingerprint() -> str:
    digest = hashlib.sha256(os.environ.get("NUMBA_BOUNDSCHECK", "").encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


_FINGERPRINT = _fingerprint()


class _Cache(FunctionCache):
    """Numba's cache watches only a kernel's own file, and fails if it cannot be read or written."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), _FINGERPRINT

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            found = None
            with contextlib.suppress(OSError):
                self.flush()
        if found is None:
            log.info("Compiling the kernels for this CPU, which takes some seconds. Later runs reuse them.")
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


class _NoCache(numba.core.caching.NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        log.info(
            "Compiling the kernels for this CPU. To keep them, set NUMBA_CACHE_DIR to a writable folder."
        )


def kernel(function: F) -> F:
    """A function that Python calls. It is compiled at the first call, and runs without the GIL."""
    compiled = _compiled(function, nogil=True)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # No folder is writable.
        compiled._cache = _NoCache()
    return cast(F, compiled)


def step(function: F) -> F:
    """A piece of a kernel. It allocates nothing, and so need not count references to its arrays."""
    compiled = _compiled(function, forceinline=True, _nrt=False, no_cpython_wrapper=True)
    # Numba would compile it anew for each constant that it is called with. Inlining folds those anyway.
    specialise = compiled.get_call_template
    compiled.get_call_template = lambda kinds, named: specialise(
        [*map(numba.types.unliteral, kinds)], named
    )
    return cast(F, compiled)


def setup(function: F) -> F:
    """A piece of a kernel that allocates."""
    return cast(F, _compiled(function, no_cpython_wrapper=True))
