"""Keeping compiled kernels on disk between runs. It builds on private classes of Numba.

Numba's own cache watches only a kernel's file, and not those of its steps. It also trusts an index to tell
what each data file holds, and hands that file's bytes to LLVM unchecked. Here there is no index. Each file
starts with a hash of its code and of the sources that it was compiled from, and counts only if that fits.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.runtime import rtsys

from conveyor.kernels.simd_type import TILE_BYTES, VECTOR_BYTES

log = logging.getLogger("conveyor.kernels")

_HASH_BYTES = hashlib.sha256().digest_size


@functools.cache
def _announce(message: str) -> None:
    """Log a message once. As a warning it shows even where logging has not been set up."""
    log.warning(message)


def _fingerprint() -> bytes:
    """A hash of all the kernels' source, and of what else changes their code."""
    digest = hashlib.sha256(f"{numba.__version__} {os.environ.get('NUMBA_BOUNDSCHECK', '')}".encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


_FINGERPRINT = _fingerprint()


class _Cache(NullCache):
    """One kernel's machine code, in a file for each signature and kind of CPU."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._serialiser = CompileResultCacheImpl(function)
        self._name = f"{function.__module__}.{function.__name__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        path = self._path(sig, target_context.codegen())
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            code = content[_HASH_BYTES:]
            if content[:_HASH_BYTES] == _checksum(path, code):
                # Machine code needs only Numba's allocator. Setting up its compiler takes far longer.
                rtsys.initialize(target_context)
                return self._serialiser.rebuild(target_context, pickle.loads(code))
        _announce(
            "Compiling Conveyor's kernels for this CPU, which takes some seconds. Later runs reuse them."
        )
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        path = self._path(sig, data.codegen)
        code = serialize.dumps(self._serialiser.reduce(data))
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            # Another process may be reading the file, so it is replaced whole.
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                scratch = Path(folder, path.name)
                scratch.write_bytes(_checksum(path, code) + code)
                scratch.replace(path)

    def _path(self, signature: Any, codegen: Any) -> Path:
        """The name leaves the sources out, so that an upgrade overwrites the former code.

        The vectors' lengths follow the host, even where NUMBA_CPU_NAME makes all CPUs of one kind.
        """
        cpu = (codegen.magic_tuple(), VECTOR_BYTES, TILE_BYTES)
        key = f"{signature} {cpu} {sys.implementation.cache_tag}"
        suffix = hashlib.sha256(key.encode()).hexdigest()[:16]
        return Path(self._serialiser.locator.get_cache_path(), f"{self._name}-{suffix}.nbc")


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(_FINGERPRINT + path.name.encode() + code).digest()


class _NoCache(NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce("Compiling Conveyor's kernels. To keep them, set NUMBA_CACHE_DIR to a writable folder.")


def cache_for(function: Callable[..., Any]) -> Any:
    """The cache for a kernel's dispatcher."""
    try:
        return _Cache(function)
    except RuntimeError:  # No folder is writable.
        return _NoCache()
