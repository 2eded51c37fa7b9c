"""Compressed files, and temporary copies of input that can be read only once, such as a pipe."""

import bz2
import contextlib
import gzip
import lzma
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from conveyor.exceptions import FileFormatError
from conveyor.extras import require

_ALWAYS_UNPACKED = 2**28  # Up to this many decompressed bytes, any compression ratio is accepted.
_MAX_COMPRESSION_RATIO = 200
_BLOCK_BYTES = 2**20


class Compression(NamedTuple):
    """A compression format.

    Attributes:
        signature: a regular expression that matches the first bytes of such a file.
        open: wraps a binary file in the given mode, "rb" or "wb".
    """

    signature: bytes
    open: Callable[[IO[bytes], str], Any]


def _open_gzip(file: IO[bytes], mode: str) -> Any:
    # The header gets no name and no time, since they would be those of the temporary file.
    return gzip.GzipFile(filename="", mode=mode, compresslevel=6, fileobj=file, mtime=0)


def _open_zstandard(file: IO[bytes], mode: str) -> Any:
    """Use the standard library's Zstandard module, or its backport before Python 3.14."""
    module = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    return require(module, "files").open(file, mode)


COMPRESSIONS = {
    ".gz": Compression(rb"\x1f\x8b", _open_gzip),
    ".bz2": Compression(rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    ".xz": Compression(rb"\xfd7zXZ\x00", lzma.open),
    ".zst": Compression(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _open_zstandard),
}


def detect_compression(path: Path) -> str:
    """Return the suffix of the compression that the file's first bytes indicate, or "" for none."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        first_bytes = file.read(16)
    for suffix, compression in COMPRESSIONS.items():
        if re.match(compression.signature, first_bytes):
            return suffix
    return ""


def check_growth(packed: int, size: int, remedy: str) -> None:
    """Refuse a decompression bomb: a small file that would fill the memory or the disk.

    Args:
        packed: the compressed size in bytes.
        size: the decompressed size in bytes.
        remedy: the last sentence of the error message.
    """
    if size > max(_ALWAYS_UNPACKED, _MAX_COMPRESSION_RATIO * packed):
        raise FileFormatError(
            f"The file unpacks to more than the limit of {_ALWAYS_UNPACKED >> 20} MB "
            f"and {_MAX_COMPRESSION_RATIO} times its own size. {remedy}"
        )


@contextlib.contextmanager
def decompressed(name: str) -> Iterator[Path]:
    """Yield a path from which the input can be read several times, without compression.

    Standard input (`-`), pipes and compressed files are copied to a private temporary folder.
    """
    with contextlib.ExitStack() as stack:

        def make_temporary_path(file_name: str) -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory())) / file_name

        path = Path(name)
        is_stream = name == "-" or (path.exists() and not path.is_file() and not path.is_dir())
        if is_stream:
            stream = sys.stdin.buffer if name == "-" else stack.enter_context(path.open("rb"))
            path = make_temporary_path("input")
            with path.open("wb") as copy:
                shutil.copyfileobj(stream, copy)
        suffix = detect_compression(path)
        if suffix:
            compressed_path = path
            path = make_temporary_path(compressed_path.stem)
            _decompress(compressed_path, suffix, path)
        yield path


def _decompress(path: Path, suffix: str, target: Path) -> None:
    """Decompress a file block by block, so that a decompression bomb is stopped early."""
    compression = COMPRESSIONS[suffix]
    with path.open("rb") as file, compression.open(file, "rb") as source, target.open("wb") as copy:
        while True:
            try:
                block = source.read(_BLOCK_BYTES)
            except Exception as error:  # Each library raises different classes.
                raise FileFormatError(
                    f"The {suffix} file is damaged or cut short ({error}). Fetch it again."
                ) from None
            if not block:
                return
            copy.write(block)
            check_growth(path.stat().st_size, copy.tell(), "If you trust it, unpack it yourself.")
