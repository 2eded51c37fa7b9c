"""`conveyor export`."""

from argparse import Namespace

import torch

from conveyor.cli.console import say
from conveyor.cli.paths import check_outputs
from conveyor.exporting.export import export
from conveyor.inference.workers import checked_device
from conveyor.model.calculator import Calculator
from conveyor.storage import load


def run(args: Namespace) -> None:
    check_outputs([args.model], [args.output])
    if args.columns:
        # scikit-learn is slow to import.
        from conveyor.imputer import ConveyorImputer

        imputer = ConveyorImputer.load(args.model)
        _convert(imputer.model_, args)
        export(imputer, args.output)
        inputs = 'each column by its name, with NaN or "" for a gap'
    else:
        model = _convert(load(args.model), args)
        export(model, args.output)
        dtype = str(model.columns.centre.dtype).removeprefix("torch.")
        inputs = f"x: {dtype} of shape (rows, {len(model.columns.centre)}), with NaN for a gap"
    if not args.quiet:
        say(f"Wrote {args.output}. It takes {inputs}.")


def _convert(model: Calculator, args: Namespace) -> Calculator:
    """Give the model the dtype and the device of the flags, in place."""
    if args.dtype:
        model.cast(getattr(torch, args.dtype), getattr(torch, args.dtype))
    return model.to(checked_device(args.device))
