"""`conveyor check`."""

import contextlib
from argparse import Namespace
from collections.abc import Callable

import torch

from conveyor import __version__
from conveyor.cli.checks import promises
from conveyor.cli.checks.speeds import speed_lines
from conveyor.exceptions import OptionError
from conveyor.inference.workers import checked_device
from conveyor.quiet import quiet


def run(args: Namespace) -> None:
    device = checked_device(args.device or _accelerator())
    model_name = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    print(f"Conveyor {__version__} with torch {torch.__version__}, on {device}{model_name}", flush=True)
    trial = promises.Trial(device)
    with quiet():
        outcomes = [_try(promise, trial, args.quiet) for promise in promises.PROMISES]
        if not args.quiet:
            _print_speeds(trial, may_fail=not all(outcomes))
    if not all(outcomes):
        raise OptionError(
            f"{outcomes.count(False)} of the checks failed on {device}. Use the CPU for those."
        )


def _print_speeds(trial: promises.Trial, *, may_fail: bool) -> None:
    """Print the speeds. What has been reported as broken may break this too."""
    with contextlib.suppress(Exception) if may_fail else contextlib.nullcontext():
        for line in speed_lines(trial):
            print(line, flush=True)


def _accelerator() -> str:
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if accelerator is None:
        raise OptionError("torch finds no GPU here. To check the CPU, add --device cpu.")
    return str(accelerator)


def _try(promise: Callable[[promises.Trial], None], trial: promises.Trial, only_failures: bool) -> bool:
    """Print what came of a promise, and give False if it is broken."""
    status, detail = "ok", ""
    try:
        promise(trial)
    except promises.NotApplicableError as reason:
        status, detail = "skipped", f": {reason}"
    except Exception as error:  # One failure must not hide the other results.
        first_line = str(error).strip().partition("\n")[0]
        status, detail = "FAILED", f": {type(error).__name__}: {first_line}"
    if status == "FAILED" or not only_failures:
        print(f"{status:8}{promise.__doc__}{detail}", flush=True)
    return status != "FAILED"
