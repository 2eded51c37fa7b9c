"""Atomic writing of files: either all outputs are replaced by complete files, or none is changed."""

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
"""The signals that ask a process to terminate, as far as this platform has them."""

_OWNER_ONLY = stat.S_IRUSR | stat.S_IWUSR
_READ_BITS = stat.S_IRUSR | stat.S_IRGRP | stat.S_IROTH


@contextlib.contextmanager
def handling(signals: Iterable[int], handler: Callable[[int, Any], Any]) -> Iterator[None]:
    """Install a signal handler for the duration of the block.

    Outside the main thread this does nothing, since Python handles signals only there.
    """
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in signals:
                # None stands for a handler installed outside Python, which could not be restored.
                if signal.getsignal(number) is not None:
                    previous_handler = signal.signal(number, handler)
                    stack.callback(signal.signal, number, previous_handler)
        yield


def check_writable(path: Path, folder: bool = False) -> None:
    """Raise an `OSError` that names a remedy, unless a file (or a folder) can be written at `path`."""
    if path.exists() and path.is_dir() != folder:
        if folder:
            raise NotADirectoryError(f"{path} is a file. Give the name of a new folder.")
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not folder and _is_device_or_pipe(path):
        return
    parent = path.resolve().parent
    if not parent.is_dir():
        raise FileNotFoundError(f"The folder {parent} does not exist. Create it first.")
    if not os.access(parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise PermissionError(f"{path} or its folder is read-only. Write somewhere else.")
    try:
        probe = _make_temporary_name(path.resolve())
        probe.touch(_OWNER_ONLY, exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise type(error)(
            f"Nothing can be written in {parent} ({error.strerror}). Write elsewhere."
        ) from None


class Outputs:
    """A context manager for temporary files that replace their targets together when the block succeeds.

    If the block raises an exception, they are removed and the targets stay as they were.

    Args:
        source: the file that their content comes from. A new file is readable by no one who cannot read it.

    Attributes:
        mode: the permissions of a new file, before the umask is applied.
        moves: each temporary path with its target.
    """

    def __init__(self, source: Path | None = None) -> None:
        source_mode = source.stat().st_mode if source else _READ_BITS
        read_bits = stat.S_IRUSR | (source_mode & _READ_BITS)
        write_bits = read_bits >> 1
        self.mode = read_bits | write_bits
        self.moves: list[tuple[Path, Path]] = []

    def add(self, path: str | os.PathLike[str], folder: bool = False) -> Path:
        """Create and return the temporary file (or folder) that will replace `path`.

        A device or a pipe is returned itself, since it can be written to but must not be replaced.
        """
        target = Path(path)
        check_writable(target, folder)
        if not folder and _is_device_or_pipe(target):
            return target
        target = target.resolve()
        temporary = _make_temporary_name(target)
        # A replacement stays private until it is given its target's owner and permissions.
        mode = _OWNER_ONLY if target.exists() else self.mode
        self.moves.append((temporary, target))
        if folder:
            execute_bits = (mode & _READ_BITS) >> 2
            temporary.mkdir(mode | execute_bits)
        else:
            temporary.touch(mode, exist_ok=False)
        return temporary

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        moves = self.moves if kind is None else []
        deferred_signals: list[int] = []
        try:
            for temporary, target in moves:
                _prepare_replacement(temporary, target)
            # A signal must not end the process with only some of the targets replaced.
            with handling(ENDING, lambda number, _: deferred_signals.append(number)):
                _replace_all(moves)
        finally:
            for temporary, _target in self.moves:
                _remove(temporary)
        for number in deferred_signals:
            signal.raise_signal(number)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block succeeds, and is removed otherwise."""
    with Outputs() as outputs:
        yield outputs.add(path)


def _is_device_or_pipe(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


def _make_temporary_name(target: Path) -> Path:
    """Return a random hidden name in the target's folder, from where a rename is atomic."""
    return target.with_name(f".{secrets.token_hex(4)}.partial{target.suffix}")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _prepare_replacement(temporary: Path, target: Path) -> None:
    """Flush a file or a folder's files to disk, and give them the owner and mode of what they replace."""
    if temporary.is_dir():
        for child in temporary.iterdir():
            _prepare_replacement(child, target / child.name)
    else:
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
    if target.exists():
        _copy_owner_and_mode(target.stat(), temporary)


def _copy_owner_and_mode(original: os.stat_result, path: Path) -> None:
    """Give a path the original's owner, group and permissions, as far as this process may."""
    if hasattr(os, "chown"):
        try:
            os.chown(path, original.st_uid, original.st_gid)
        except OSError:
            # Only root may change the owner, but others may still be able to set the group.
            with contextlib.suppress(OSError):
                os.chown(path, -1, original.st_gid)
    mode = stat.S_IMODE(original.st_mode)
    if path.stat().st_gid != original.st_gid:
        mode &= ~stat.S_IRWXG  # The original group's permissions must not pass to another group.
    path.chmod(mode)


def _replace_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename each temporary path to its target, and roll all of them back if one fails.

    Existing targets are first renamed to backups. The last needs none if it is a file, since it is replaced
    in one step and nothing can fail after it.
    """
    backups = []
    with contextlib.ExitStack() as rollback:
        for index, (temporary, target) in enumerate(moves):
            is_last = index == len(moves) - 1
            if target.exists() and (not is_last or target.is_dir()):
                backup = target.replace(_make_temporary_name(target))
                backups.append(backup)
                rollback.callback(backup.replace, target)
            temporary.replace(target)
            rollback.callback(_remove, target)
        rollback.pop_all()
    for backup in backups:
        _remove(backup)
