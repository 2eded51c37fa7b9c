"""Running a command, and turning what goes wrong into a message and an exit status."""

import contextlib
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from conveyor.atomic import ENDING, handling
from conveyor.cli.arguments import build_parser
from conveyor.cli.console import say


def run() -> NoReturn:
    """The command as a process of its own."""
    # Most objects are those of the imports, which last. Searching them for garbage slows a small job.
    gc.set_threshold(200_000, 20, 20)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    args, overrides = parser.parse_known_args(argv)
    configured = getattr(args, "config", None)
    if overrides and not configured:
        parser.error(f"unrecognized arguments: {' '.join(overrides)}")
    if overrides and any(word.startswith("--") and "=" not in word for word in overrides):
        parser.error("give a config's keys as --KEY=VALUE")
    if args.command == "fit" and not configured and not (args.table and args.output):
        parser.error("fit needs TABLE and -o MODEL, or --config")
    if args.command in ("fit", "report", "export") and args.output == "-":
        parser.error(f"{args.command} cannot write to standard output; give -o the name of a file")
    if getattr(args, "independent", False) and (args.group or args.time):
        parser.error("--independent cannot go with --group or --time")
    if getattr(args, "draws", None) and args.in_place:
        parser.error("--draws writes a longer table, so give -o and not --in-place")
    if getattr(args, "draws", None) and args.changes:
        parser.error("--draws writes several values for each gap, so it cannot go with --changes")
    args.overrides = overrides
    try:
        with warnings.catch_warnings(), _terminating_gently(), _telling_of_compiling(args.quiet):
            warnings.showwarning = lambda message, *_: say(f"Warning: {message}")
            from conveyor.cli import commands

            getattr(commands, args.command)(args)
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
def _terminating_gently() -> Iterator[None]:
    """Let SIGTERM and SIGHUP unwind like Ctrl-C, so that no scratch file stays behind."""

    def stop(number: int, _: Any) -> None:
        raise SystemExit(128 + number)

    # Under nohup, SIGHUP is to be ignored.
    with handling([own for own in ENDING if signal.getsignal(own) == signal.SIG_DFL], stop):
        yield


class _Once(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.said:
            self.said.add(message)
            say(message)


@contextlib.contextmanager
def _telling_of_compiling(quiet: bool) -> Iterator[None]:
    """Say why a first run takes longer."""
    log, handler = logging.getLogger("conveyor.kernels"), _Once()
    level = log.level
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
