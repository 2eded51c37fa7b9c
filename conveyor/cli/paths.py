"""Checks of where a command will write, which are made before any work is done."""

import os
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from conveyor.atomic import Outputs, check_writable
from conveyor.exceptions import OptionError
from conveyor.tables.files.writing import check_suffix, is_text


def check_outputs(inputs: Iterable[str | None], outputs: Iterable[str | None]) -> None:
    """Raise for an output that could not be written, or that would destroy an input or another output.

    The first input is the table. None and "-" stand for no file.
    """
    taken = _paths(inputs)
    for path in _paths(outputs):
        table_is_folder = bool(taken) and taken[0].is_dir()
        check_writable(path, folder=path.is_dir() and table_is_folder)
        for other in taken:
            if _is_same_file(path, other):
                hint = ", or, to change the table itself, use --in-place" if other is taken[0] else ""
                raise OptionError(f"Writing {path} would overwrite {other}. Choose another name{hint}.")
            if path.resolve().is_relative_to(other.resolve()):
                raise OptionError(f"{path} lies inside {other}. Write it outside that folder.")
        taken.append(path)


def table_target(args: Namespace, *cell_lists: str | None) -> Path | None:
    """Where the resulting table goes, after all outputs were checked. None is standard output."""
    for name in filter(None, cell_lists):
        if name == "-" or not is_text(Path(name)):
            raise OptionError(
                f"A list of cells is written as CSV, so it cannot go to {name}. Name a .csv file."
            )
    if args.in_place:
        target = _table_on_disk(args)
        if target is None or (args.output and Path(args.output).resolve() != target.resolve()):
            raise OptionError("--in-place needs a file as TABLE, and no other -o.")
        check_outputs([args.table, args.model], cell_lists)
    else:
        check_outputs([args.table, args.model], [args.output, *cell_lists])
        target = Path(args.output) if args.output and args.output != "-" else None
    check_suffix(target)
    return target


def open_outputs(args: Namespace) -> Outputs:
    """The context in which a command's files are written, all or none."""
    return Outputs(_table_on_disk(args))


def _table_on_disk(args: Namespace) -> Path | None:
    """The table's file or folder, or None if it is a stream."""
    return Path(args.table) if os.path.isfile(args.table) or os.path.isdir(args.table) else None


def _paths(names: Iterable[str | None]) -> list[Path]:
    return [Path(name) for name in names if name and name != "-"]


def _is_same_file(first: Path, second: Path) -> bool:
    return first.resolve() == second.resolve() or (
        first.is_file() and second.is_file() and first.samefile(second)
    )
