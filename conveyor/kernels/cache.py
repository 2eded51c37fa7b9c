"""Keeping compiled kernels on disk between runs. It builds on private classes of Numba."""

import contextlib
import hashlib
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, NullCache

log = logging.getLogger("conveyor.kernels")


def _fingerprint() -> str:
    """A hash of all the kernels' source, and of the setting that changes their code."""
    digest = hashlib.sha256(os.environ.get("NUMBA_BOUNDSCHECK", "").encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


_FINGERPRINT = _fingerprint()


class _Cache(FunctionCache):
    """A cache that survives damage. Numba's own also watches only a kernel's file, and not its steps'."""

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


class _NoCache(NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        log.info(
            "Compiling the kernels for this CPU. To keep them, set NUMBA_CACHE_DIR to a writable folder."
        )


def cache_for(function: Callable[..., Any]) -> Any:
    """The cache for a kernel's dispatcher."""
    try:
        return _Cache(function)
    except RuntimeError:  # No folder is writable.
        return _NoCache()
