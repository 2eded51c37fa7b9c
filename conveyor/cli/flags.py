"""The command's flags as the library's options."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any

from conveyor.tables.imputation.edit_report import EditReport
from conveyor.tables.imputation.edits import EditPolicy
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.read_options import ReadOptions

FIT_FLAGS = ("method", "effort", "factors", "shrinkage", "robust", "bounds", "seed")


def given_flags(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The values of those of these flags that the user gave."""
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def fit_options(args: Namespace) -> dict[str, Any]:
    """The given options of the fit."""
    options = given_flags(args, FIT_FLAGS)
    if "bounds" in options:
        lows = {name: low for name, low, _ in options["bounds"] if low is not None}
        highs = {name: high for name, _, high in options["bounds"] if high is not None}
        options["bounds"] = [lows, highs]
    return options


def read_options(args: Namespace) -> dict[str, Any]:
    """The given fields of `ReadOptions`."""
    options = given_flags(args, [field.name for field in fields(ReadOptions)])
    if "types" in options:
        options["types"] = dict(options["types"])
    if len(options.get("group", ())) == 1:
        options["group"] = options["group"][0]
    return options


def edit_report(args: Namespace, model: TableModel, table_names: Sequence[str]) -> EditReport:
    """A new report of a model's edits, under the policy of `--only`, `--skip` and `--every-gap`."""
    policy = EditPolicy(model, table_names, args.only, args.skip, bool(args.every_gap))
    return EditReport(model, table_names, policy, checks_range=bool(args.model))
