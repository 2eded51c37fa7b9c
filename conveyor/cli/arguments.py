"""The command's arguments."""

import argparse
import contextlib
import re
from collections.abc import Sequence
from typing import Any, get_args

from conveyor import __version__
from conveyor.cli.console import say
from conveyor.fitting.base.options import Effort, Method

_DTYPES = ("float32", "float64")
_EPILOG = "Exit status: 0 done, 1 the input could not be used, 2 wrong arguments, 130 interrupted."


def _share(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number between 0 and 1, such as 0.01")


def _column_type(text: str) -> tuple[str, str]:
    # A name and the levels may both hold an equals sign.
    match = re.fullmatch(r"(.*?)=(\w+(:.*)?)", text, re.DOTALL)
    if match:
        return match[1], match[2]
    raise argparse.ArgumentTypeError(f"{text!r} is not of the form COLUMN=TYPE")


def _bounds(text: str) -> tuple[str, float | None, float | None]:
    with contextlib.suppress(ValueError):
        name, _, sides = text.rpartition("=")
        low, high = (float(side) if side.strip() else None for side in sides.split(":"))
        if name and (low, high) != (None, None):
            return name, low, high
    raise argparse.ArgumentTypeError(
        f"{text!r} is not of the form COLUMN=LOW:HIGH, as in dose=0:5 or dose=:5"
    )


def _count(text: str) -> int:
    if text.isdecimal() and int(text) > 0:
        return int(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")


def _warn_of_repeat(flag: str, earlier: Any, later: Any) -> None:
    if earlier != later:
        say(f"Warning: {flag} is given twice, and takes one value. {later} is used, and not {earlier}.")


class _StoreLast(argparse.Action):
    """Stores a flag's value, as argparse does, but says so if that drops an earlier one."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        given = vars(namespace).setdefault("_given", {})
        _warn_of_repeat(str(option_string), given.get(self.dest, values), values)
        given[self.dest] = values
        setattr(namespace, self.dest, values)


class _StoreLastChoice(argparse.BooleanOptionalAction):
    """The same for a pair such as --robust and --no-robust."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        given = vars(namespace).setdefault("_given", {})
        _warn_of_repeat(self.option_strings[0], given.get(self.dest, option_string), option_string)
        given[self.dest] = option_string
        super().__call__(parser, namespace, values, option_string)


def _warn_of_repeated_keys(args: argparse.Namespace) -> None:
    """Warn of a column that gets two types or two bounds on one side, and of a config's key given twice."""
    pairs = [(f"--type {name}", kind) for name, kind in getattr(args, "types", None) or ()]
    for name, low, high in getattr(args, "bounds", None) or ():
        pairs += [(f"The lower bound of {name}", low), (f"The upper bound of {name}", high)]
    pairs += [word.partition("=")[::2] for word in args.overrides]
    given: dict[str, Any] = {}
    for key, value in pairs:
        if value is not None:
            _warn_of_repeat(key, given.get(key, value), value)
            given[key] = value


def _add_panel(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("rows that belong together").add_argument
    add("--group", action="append", metavar="COLUMN", help="names each row's group, alone or with others")
    add("--time", metavar="COLUMN", help="gives each row's time")
    add("--independent", action="store_true", help="look for neither, and fill each row on its own")
    add("--past-only", action="store_true", default=None, help="fill each row without the later ones")
    add("--max-gap", type=_count, metavar="ROWS", help="leave longer outages blank")


def _add_rules(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("rules").add_argument
    add(
        "--rule",
        action="append",
        dest="rules",
        metavar="TEXT",
        help="one that the rows keep, as in 'start <= end'",
    )
    add(
        "--no-find-rules",
        action="store_false",
        dest="find_rules",
        default=None,
        help="look for no further rules",
    )


def _add_scope(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to change").add_argument
    add("--only", action="append", default=[], metavar="COLUMN", help="change only these columns")
    add("--skip", action="append", default=[], metavar="COLUMN", help="leave it; it still predicts others")
    add("--every-gap", action="store_true", default=None, help="also fill the blanks that look deliberate")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the table").add_argument
    add(
        "--missing",
        action="append",
        metavar="TEXT",
        help="a further gap marker, as in --missing=-200 or --missing bmi=0",
    )
    add("--not-missing", action="append", metavar="TEXT", help="a usual gap marker that is a value here")
    add(
        "--type", action="append", type=_column_type, dest="types", metavar="COLUMN=TYPE",
        help="number, integer, boolean, category, ordered:low,mid,high, date, angle, id or text",
    )  # fmt: skip
    add("--ignore", action="append", metavar="COLUMN", help="it neither predicts nor changes")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=["dmy", "mdy"], help="whether the day or the month comes first")
    add("--encoding", help="of a text file, such as cp1251")
    add("--delimiter", help="of a text file: a character, tab or space")
    add("--header", type=int, metavar="ROW", help="the row that names the columns, or 0 for none")
    add("--sheet", help="of a workbook (default: the fullest)")


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("fitting").add_argument
    add("--method", choices=get_args(Method), help="default: auto")
    add("--effort", choices=get_args(Effort), help="trades time for accuracy (default: balanced)")
    add(
        "--factors",
        type=int,
        metavar="N",
        help="the number of neurons, or of layers (default: chosen on hidden cells)",
    )
    add(
        "--shrinkage",
        type=float,
        metavar="S",
        help="0 gives the paper's formulas (default: chosen likewise)",
    )
    add(
        "--robust", action=_StoreLastChoice,
        help="fit without the suspect cells (default for repair)",
    )  # fmt: skip
    add(
        "--bounds", action="append", type=_bounds, metavar="COLUMN=LOW:HIGH",
        help="where a column's missing values lie; either side may be left out",
    )  # fmt: skip
    add("--seed", type=int, metavar="N", help="default: 0")


def _add_command(
    commands: Any, name: str, purpose: str, output: str = "", *, needs_output: bool = False
) -> Any:
    """Add a command. `output` is the help of its `-o`, if it has one."""
    parser = commands.add_parser(
        name, help=purpose, description=purpose, epilog=_EPILOG, allow_abbrev=False
    )
    parser.register("action", None, _StoreLast)
    if output:
        parser.add_argument("-o", "--output", metavar="FILE", help=output, required=needs_output)
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    return parser


def _add_table(parser: argparse.ArgumentParser, *, is_fit: bool = False) -> None:
    """Add the arguments of a command that reads a table.

    `fit` takes no model, and may get its table from a config.
    """
    add = parser.add_argument
    formats = "CSV, Excel, Parquet, Stata, SPSS, SAS or ARFF, or - for standard input"
    add("table", metavar="TABLE", nargs="?" if is_fit else None, help=formats)
    add("--device", help="such as cuda; several, joined by commas, share the rows to fill")
    if not is_fit:
        add("--model", metavar="FILE", help="use this saved model, and fit none")
        add("--dtype", choices=_DTYPES, help="to fill in (default: the model's; float32 on an accelerator)")
    _add_reading(parser)
    _add_panel(parser)
    _add_rules(parser)
    _add_fitting(parser)


def _add_editing_command(commands: Any, name: str, purpose: str, changed: str) -> Any:
    """Add a command that writes the table with some cells `changed`."""
    parser = _add_command(
        commands, name, purpose, "the result, in the format of its suffix (default: standard output)"
    )
    _add_table(parser)
    parser.add_argument("--in-place", action="store_true", help="overwrite TABLE")
    parser.add_argument("--changes", metavar="CSV", help=f"list the {changed} cells in this file")
    _add_scope(parser)
    return parser


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "conveyor", description="Fill the gaps in a table, and repair its wrong cells.", epilog=_EPILOG
    )
    parser.add_argument("--version", action="version", version=f"conveyor {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    fill = _add_editing_command(commands, "fill", "Fill a table's gaps.", "filled")
    purpose = "for multiple imputation: the table and N draws, numbered in .imp"
    fill.add_argument("--draws", type=_count, metavar="N", help=purpose)

    purpose = "Fill a table's gaps, and replace the cells that seem wrong."
    repair = _add_editing_command(commands, "repair", purpose, "replaced")
    repair.add_argument(
        "--suspects", metavar="CSV", help="list every suspect cell, replaced or kept, and why"
    )
    purpose = "replace up to this share of the sound cells (default: only the very probably wrong)"
    repair.add_argument("--false-alarms", type=_share, metavar="SHARE", help=purpose)

    fit = _add_command(commands, "fit", "Fit a model, and save it for new rows.", "the model")
    _add_table(fit, is_fit=True)
    fit.add_argument(
        "--distil", action="store_true", help="save a student of Carleman layers, for GPUs and ONNX"
    )
    fit.add_argument("--config", metavar="YAML", help="run a config; --KEY=VALUE overrides any of its keys")
    fit.add_argument("--resume", action="store_true", help="go on from the config's last checkpoint")

    purpose = "Hide known cells, and compare each column's error with the mean's."
    evaluate = _add_command(commands, "evaluate", purpose)
    _add_table(evaluate)
    evaluate.add_argument("--json", action="store_true", help="print the figures as JSON")

    purpose = "Write an HTML page of what fill and repair would change, and how far to trust it."
    report = _add_command(commands, "report", purpose, "the page", needs_output=True)
    _add_table(report)
    _add_scope(report)

    export = _add_command(
        commands, "export", "Write a model as .onnx or .pt2.", "FILE.onnx or FILE.pt2", needs_output=True
    )
    export.add_argument("model", metavar="MODEL", help="a saved model")
    purpose = "for ONNX: take and give the table's own columns, and not one matrix of numbers"
    export.add_argument("--columns", action="store_true", help=purpose)
    export.add_argument("--dtype", choices=_DTYPES, help="default: the model's")
    export.add_argument("--device", default="cpu", help="that a .pt2 program is to run on (default: cpu)")

    check = _add_command(commands, "check", "Check that everything works on a GPU, and print its speeds.")
    check.add_argument("--device", help="such as cuda:1, mps or cpu (default: the GPU that torch finds)")
    return parser


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """The parsed arguments, with a config's `--KEY=VALUE` words as `overrides`.

    It exits if they conflict.
    """
    parser = build_parser()
    args, overrides = parser.parse_known_args(argv)
    has_config = getattr(args, "config", None)
    if overrides and not has_config:
        parser.error(f"unrecognized arguments: {' '.join(overrides)}")
    if any(word.startswith("--") and "=" not in word for word in overrides):
        parser.error("give a config's keys as --KEY=VALUE")
    if args.command == "fit" and not has_config and not (args.table and args.output):
        parser.error("fit needs TABLE and -o MODEL, or --config")
    if getattr(args, "resume", False) and not has_config:
        parser.error("--resume needs the run's --config")
    if args.command in ("fit", "report", "export") and args.output == "-":
        parser.error(f"{args.command} cannot write to standard output; give -o the name of a file")
    if getattr(args, "independent", False) and (args.group or args.time):
        parser.error("--independent cannot go with --group or --time")
    if getattr(args, "draws", None) and args.in_place:
        parser.error("--draws writes a longer table, so give -o and not --in-place")
    if getattr(args, "draws", None) and args.changes:
        parser.error("--draws writes several values for each gap, so it cannot go with --changes")
    args.overrides = overrides
    _warn_of_repeated_keys(args)
    return args
