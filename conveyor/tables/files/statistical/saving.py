"""Writing a pandas data frame with the types and the variable names that Stata and SPSS accept."""

import datetime
import re
import shutil
import tempfile
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import IO, Any

import numpy as np

from conveyor.exceptions import FileFormatError
from conveyor.extras import require
from conveyor.tables.cells.base import MAX_EXACT_INTEGER, as_text, listed, quoted

_MAX_STATA_LONG = 2**31 - 28  # The 27 values above it are Stata's missing values.
_MAX_LABEL_LENGTH = 80
_MAX_STATA_NAME_LENGTH = 32
# Names are cut 6 short of Stata's 32 characters and SPSS's 64, to leave room for a number.
_STATA_STEM_LENGTH = 26
_SPSS_STEM_LENGTH = 58

_RESERVED_WORDS = (
    "_all _b _n _pi _rc _se all and by byte double eq float ge gt if in int le long lt ne not or strl to "
    "using with"
)


def to_storable_cells(cells: list[Any]) -> list[Any]:
    """Convert a column's cells to one type that Stata and SPSS can store.

    Numbers become floats, and durations become seconds. Dates or times of one type are kept. Any other
    column becomes text, as does one with an integer that a float would round.
    """
    types = {type(cell) for cell in cells} - {type(None)}
    if types <= {bool, int, float, Decimal} and not _has_long_integer(cells):
        return [None if cell is None else float(cell) for cell in cells]
    if types in ({datetime.date}, {datetime.time}):
        return cells
    if all(issubclass(cell_type, datetime.datetime) for cell_type in types):
        return cells
    if all(issubclass(cell_type, datetime.timedelta) for cell_type in types):
        return [None if cell is None else cell.total_seconds() for cell in cells]
    return ["" if cell is None else as_text(cell) for cell in cells]


def _has_long_integer(cells: list[Any]) -> bool:
    return any(isinstance(cell, int | Decimal) and abs(int(cell)) > MAX_EXACT_INTEGER for cell in cells)


def unify_number_type(column: Any, *, prefer_integers: bool) -> Any:
    """Give all numbers of a pandas series one Python type, as pyreadstat requires.

    Strings among them, which are Stata's missing values .a to .z, are kept.

    Args:
        prefer_integers: use `int` and not `float` if every number fits Stata's type `long`.
    """
    numbers = [cell for cell in column if isinstance(cell, int | float) and cell == cell]  # Not NaN.
    if not numbers:
        return column.infer_objects()
    number_type = int if prefer_integers and _fit_stata_long(numbers) else float

    cells: list[Any] = []
    for cell in column:
        if isinstance(cell, str):
            cells.append(cell)
        elif cell is None or cell != cell:
            cells.append(None)
        else:
            cells.append(number_type(cell))
    has_only_floats = number_type is float and not any(isinstance(cell, str) for cell in cells)
    return type(column)(cells, index=column.index, dtype=float if has_only_floats else object)


def _fit_stata_long(numbers: list[int | float]) -> bool:
    """Whether the finite numbers are all whole, and in the range of Stata's 32-bit integers."""
    return all(
        number == int(number) and abs(number) <= _MAX_STATA_LONG
        for number in numbers
        if abs(number) < np.inf
    )


def save_frame(
    frame: Any, out: IO[bytes], suffix: str, options: dict[str, Any], *, keep_names: bool
) -> list[str]:
    """Write a data frame as a .dta, .sav or .zsav file.

    A column whose name the format does not allow is renamed. If it has no label, its old name becomes one.

    Args:
        options: keyword arguments of pyreadstat's writer. Labels are keyed by the frame's column names.
        keep_names: whether the names come from a file of the same program, and so are valid.

    Returns:
        A remark on the renamed columns, if there are any.
    """
    if keep_names:
        new_names = {name: name for name in frame.columns}
    else:
        new_names = _choose_variable_names(frame.columns, for_stata=suffix == ".dta")
    options = _rename_labels(options, new_names)
    if suffix == ".zsav":
        options["compress"] = True
    _write(frame.rename(columns=new_names), out, suffix, options)

    renamings = [f"{quoted(old)} is {new}" for old, new in new_names.items() if new != old]
    if not renamings:
        return []
    return [f"In a {suffix} file, {listed(renamings)}."]


def _rename_labels(options: dict[str, Any], new_names: dict[str, str]) -> dict[str, Any]:
    """Return a copy of the writer's options, with the column and value labels following the new names."""
    column_labels = []
    for old, new in new_names.items():
        label = options.get("column_labels", {}).get(old)
        if not label:
            label = old[:_MAX_LABEL_LENGTH] if new != old else None
        column_labels.append(label)
    value_labels = {
        new_names[name]: labels for name, labels in options.get("variable_value_labels", {}).items()
    }
    return options | {"column_labels": column_labels, "variable_value_labels": value_labels}


def _write(frame: Any, out: IO[bytes], suffix: str, options: dict[str, Any]) -> None:
    """Write to a stream by way of a temporary file, since pyreadstat writes only to a path."""
    pyreadstat = require("pyreadstat", "files")
    write = pyreadstat.write_dta if suffix == ".dta" else pyreadstat.write_sav
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        try:
            write(frame, path, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            # pyreadstat does not tell a full disk from a bad table. A further write raises the cause.
            with path.open("ab") as file:
                file.write(bytes(2**16))
            raise FileFormatError(
                f"A {suffix} file cannot hold the table ({error}). Write CSV or Parquet."
            ) from None
        with path.open("rb") as file:
            shutil.copyfileobj(file, out)


def _choose_variable_names(names: Iterable[str], *, for_stata: bool) -> dict[str, str]:
    """Map each column's name to a valid variable name. One that clashes gets its column's number."""
    new_names = {name: _to_variable_name(name, for_stata=for_stata) for name in names}
    positions = {name: position for position, name in enumerate(new_names, 1)}
    # The names that are already valid come first, so that they are the ones to be kept in a clash.
    valid_first = sorted(new_names, key=lambda name: new_names[name] != name)
    taken: set[str] = set()
    for name in valid_first:
        if new_names[name].lower() in taken:
            new_names[name] = f"{new_names[name][:_STATA_STEM_LENGTH]}_{positions[name]}"
        taken.add(new_names[name].lower())
    return new_names


def _to_variable_name(name: str, *, for_stata: bool) -> str:
    """Replace the characters that Stata or SPSS forbids, and put v_ before a name that is still invalid."""
    if for_stata:
        forbidden_character = r"\W"
        valid_start = r"[^\W\d]"  # A letter or an underscore.
    else:
        forbidden_character = r"[^\w.@#$]"
        valid_start = r"[^\W\d_]|@"  # A letter or @.
    is_too_long_for_stata = for_stata and len(name) > _MAX_STATA_NAME_LENGTH
    max_length = _STATA_STEM_LENGTH if is_too_long_for_stata else _SPSS_STEM_LENGTH

    new_name = re.sub(forbidden_character, "_", name.lstrip("."))[:max_length]
    if re.match(valid_start, new_name) and new_name.lower() not in _RESERVED_WORDS.split():
        return new_name
    return f"v_{new_name}"[:_STATA_STEM_LENGTH]
