"""`conveyor export`."""

from argparse import Namespace

import torch

from conveyor.cli.console import say
from conveyor.cli.paths import check_outputs
from conveyor.exporting import export
from conveyor.inference.workers import checked_device
from conveyor.storage import load


def run(args: Namespace) -> None:
    check_outputs([args.model], [args.output])
    model = load(args.model)
    if args.dtype:
        model = model.cast(getattr(torch, args.dtype), getattr(torch, args.dtype))
    export(model.to(checked_device(args.device)), args.output)
    if not args.quiet:
        centre = model.columns.centre
        dtype = str(centre.dtype).removeprefix("torch.")
        say(f"Wrote {args.output}. It takes x: {dtype} of shape (rows, {len(centre)}), with NaN for a gap.")
