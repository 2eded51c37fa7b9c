"""Writing files so that they are all whole, or all as they were."""

import contextlib
import os
import secrets
import shutil
import signal
import stat
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Self

ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def handling(signals: Iterable[int], handler: Callable[[int, Any], Any]) -> Iterator[None]:
    """Only the main thread hears signals, and only it may say what they do."""
    is_main = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as stack:
        for number in signals if is_main else ():
            if signal.getsignal(number) is not None:  # A handler from outside Python could not be put back.
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


def check_writable(path: Path, folder: bool = False) -> None:
    if path.exists() and path.is_dir() != folder:
        raise (NotADirectoryError if folder else IsADirectoryError)(
            f"{path} is a file. Give the name of a new folder."
            if folder
            else f"{path} is a folder. Give the name of a file."
        )
    if path.exists() and not (path.is_file() or folder):
        return
    if not (parent := path.resolve().parent).is_dir():
        raise FileNotFoundError(f"The folder {parent} does not exist. Create it first.")
    if not os.access(parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise PermissionError(f"{path} or its folder is read-only. Write somewhere else.")
    try:
        (trial := _beside(path.resolve())).touch(0o600, exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise type(error)(
            f"Nothing can be written in {parent} ({error.strerror}). Write elsewhere."
        ) from None


class Outputs:
    """Scratch files that take their targets' places together if the block ends well, and else vanish.

    Args:
        source: the file that their content comes from. A new file is no more readable than it.
    """

    def __init__(self, source: Path | None = None) -> None:
        readers = 0o400 | (source.stat().st_mode if source else 0o444) & 0o044
        self.mode = readers | readers >> 1
        self.moves: list[tuple[Path, Path]] = []

    def add(self, path: str | os.PathLike[str], folder: bool = False) -> Path:
        """Where to write what is meant for `path`."""
        check_writable(target := Path(path), folder)
        if target.exists() and not (target.is_file() or folder):
            return target  # A device or a pipe can be written to, but must not be replaced.
        scratch, mode = _beside(target := target.resolve()), 0o600 if target.exists() else self.mode
        self.moves.append((scratch, target))
        scratch.mkdir(mode | (mode & 0o444) >> 2) if folder else scratch.touch(mode, exist_ok=False)
        return scratch

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        heard: list[int] = []
        try:
            for scratch, target in self.moves if kind is None else ():
                _finish(scratch, target)
            with handling(ENDING, lambda number, _: heard.append(number)):
                _move(self.moves if kind is None else [])
        finally:
            for scratch, _target in self.moves:
                _remove(scratch)
        for number in heard:
            signal.raise_signal(number)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path that takes the place of `path` if the block ends well, and is removed if not."""
    with Outputs() as outputs:
        yield outputs.add(path)


def _beside(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(4)}.partial{target.suffix}")


def _remove(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)


def _finish(scratch: Path, target: Path) -> None:
    """Put it on the disk, with the owner and the mode of what it replaces."""
    if scratch.is_dir():
        for own in scratch.iterdir():
            _finish(own, target / own.name)
    else:
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
    if not target.exists():
        return
    old = target.stat()
    for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):  # Only root may give a file away.
            os.chown(scratch, owner, old.st_gid)
            break
    # What the former group could do is not for another.
    scratch.chmod(stat.S_IMODE(old.st_mode) & ~(0o070 * (scratch.stat().st_gid != old.st_gid)))


def _move(moves: list[tuple[Path, Path]]) -> None:
    """All or none. The last file is replaced in one step, and what stood before it can be put back."""
    with contextlib.ExitStack() as undo:
        former = []
        for k, (scratch, target) in enumerate(moves, 1):
            if target.exists() and (k < len(moves) or target.is_dir()):
                former.append(target.replace(_beside(target)))
                undo.callback(former[-1].replace, target)
            scratch.replace(target)
            undo.callback(_remove, target)
        undo.pop_all()
    for own in former:
        _remove(own)
