"""Running a command, and turning what goes wrong into a message and an exit status."""

import contextlib
import gc
import importlib
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from conveyor.atomic import ENDING, handling
from conveyor.cli.arguments import parse_arguments
from conveyor.cli.console import say


def run() -> NoReturn:
    """The command as a process of its own."""
    # Most objects are those of the imports, which last. Searching them for garbage slows a small job.
    gc.set_threshold(200_000, 20, 20)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and give its exit status."""
    args = parse_arguments(argv)
    try:
        with warnings.catch_warnings(), _unwinding_on_signals(), _logging_compilation(args.quiet):
            warnings.showwarning = lambda message, *_: say(f"Warning: {message}")
            importlib.import_module(f"conveyor.cli.commands.{args.command}").run(args)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has what it wanted. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        say("Interrupted.")
        return 130
    except (ImportError, MemoryError, OSError, ValueError) as error:
        say(f"conveyor: error: {error or type(error).__name__}")
        return 1
    return 0


@contextlib.contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Let SIGTERM and SIGHUP unwind like Ctrl-C, so that no scratch file stays behind."""

    def stop(number: int, _: Any) -> None:
        raise SystemExit(128 + number)

    # Under nohup, SIGHUP is to be ignored.
    with handling([number for number in ENDING if signal.getsignal(number) == signal.SIG_DFL], stop):
        yield


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextlib.contextmanager
def _logging_compilation(quiet: bool) -> Iterator[None]:
    """Say why a first run takes longer."""
    log = logging.getLogger("conveyor.kernels")
    handler = _Printer()
    level = log.level
    log.setLevel(logging.ERROR if quiet else logging.WARNING)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
