"""Compressed files, and input that can be read only once."""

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

_ALWAYS_UNPACKED, _MOST_GROWTH = 2**28, 200


def _zstandard(file: IO[bytes], mode: str) -> Any:
    return require("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd", "files").open(
        file, mode
    )


class Compression(NamedTuple):
    signature: bytes
    open: Callable[[IO[bytes], str], Any]


PACKINGS = {
    # Without a name and a time, which would be the scratch file's.
    ".gz": Compression(rb"\x1f\x8b", lambda file, mode: gzip.GzipFile("", mode, 6, file, 0)),
    ".bz2": Compression(rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    ".xz": Compression(rb"\xfd7zXZ\x00", lzma.open),
    ".zst": Compression(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _zstandard),
}


def compression_of(path: Path) -> str:
    """The suffix of the file's compression, by its content, or nothing."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        start = file.read(16)
    return next((suffix for suffix, own in PACKINGS.items() if re.match(own.signature, start)), "")


def check_growth(packed: int, size: int, remedy: str) -> None:
    """A small file must not be able to fill the memory or the disk."""
    if size > max(_ALWAYS_UNPACKED, _MOST_GROWTH * packed):
        raise FileFormatError(
            f"The file unpacks to more than the limit of {_ALWAYS_UNPACKED >> 20} MB "
            f"and {_MOST_GROWTH} times its own size. {remedy}"
        )


@contextlib.contextmanager
def decompressed(name: str) -> Iterator[Path]:
    """A path that can be read several times. A copy lies in a private folder. `-` is standard input."""
    with contextlib.ExitStack() as stack:

        def scratch(name: str) -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory())) / name

        path = Path(name)
        if name == "-" or (path.exists() and not path.is_file() and not path.is_dir()):
            source = sys.stdin.buffer if name == "-" else stack.enter_context(path.open("rb"))
            with (path := scratch("input")).open("wb") as copy:
                shutil.copyfileobj(source, copy)
        if suffix := compression_of(path):
            _unpack(path, suffix, path := scratch(path.stem))
        yield path


def _unpack(path: Path, suffix: str, target: Path) -> None:
    with path.open("rb") as file, PACKINGS[suffix].open(file, "rb") as source, target.open("wb") as copy:
        while True:
            try:
                piece = source.read(2**20)
            except Exception as error:  # Each library has errors of its own.
                raise FileFormatError(
                    f"The {suffix} file is damaged or cut short ({error}). Fetch it again."
                ) from None
            if not piece:
                return
            copy.write(piece)
            check_growth(path.stat().st_size, copy.tell(), "If you trust it, unpack it yourself.")
