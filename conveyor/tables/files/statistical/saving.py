"""A data frame in the types and under the names that Stata and SPSS take."""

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
from conveyor.tables.cells.base import as_text, listed, quoted

_RESERVED = (
    "_all _b _n _pi _rc _se all and by byte double eq float ge gt if in int le long lt ne not or strl to "
    "using with"
)


def storable(cells: list[Any]) -> list[Any]:
    """The cells if they are all numbers that a float holds, or times of one type, and else their text."""
    kinds = {type(cell) for cell in cells} - {type(None)}
    if kinds <= {bool, int, float, Decimal} and not any(
        isinstance(cell, int | Decimal) and abs(int(cell)) > 2**53 for cell in cells
    ):
        return [None if cell is None else float(cell) for cell in cells]
    if kinds in ({datetime.date}, {datetime.time}) or all(
        issubclass(own, datetime.datetime) for own in kinds
    ):
        return cells
    if all(issubclass(own, datetime.timedelta) for own in kinds):
        return [None if cell is None else cell.total_seconds() for cell in cells]
    return ["" if cell is None else as_text(cell) for cell in cells]


def uniform(column: Any, whole: bool) -> Any:
    """With one Python type for all its numbers, as pyreadstat asks. `whole` ones stay so if they can."""
    numbers = [cell for cell in column if isinstance(cell, int | float) and cell == cell]
    if not numbers:
        return column.infer_objects()
    kind = (
        int
        if whole
        and all(cell == int(cell) and abs(cell) < 2**31 - 27 for cell in numbers if abs(cell) < np.inf)
        else float
    )
    cells = [
        cell if isinstance(cell, str) else None if cell is None or cell != cell else kind(cell)
        for cell in column
    ]
    is_plain = kind is float and not any(isinstance(cell, str) for cell in cells)
    return type(column)(cells, column.index, float if is_plain else object)


def save(frame: Any, out: IO[bytes], suffix: str, options: dict[str, Any]) -> list[str]:
    """Gives a remark on the columns that had to be renamed. Each has its former name as its label."""
    library, is_own = require("pyreadstat", "files"), "variable_format" in options
    names = {name: name for name in frame.columns} if is_own else _names(frame.columns, suffix == ".dta")
    renamed = {name: new for name, new in names.items() if new != name}
    labels = {
        name: options.get("column_labels", {}).get(name) or (name[:80] if name in renamed else None)
        for name in names
    }
    options = (
        options | {"column_labels": [*labels.values()]} | ({"compress": True} if suffix == ".zsav" else {})
    )
    options["variable_value_labels"] = {
        names[name]: own for name, own in options.get("variable_value_labels", {}).items()
    }
    with tempfile.TemporaryDirectory() as folder:
        try:
            write = library.write_dta if suffix == ".dta" else library.write_sav
            write(frame.rename(columns=names), path := Path(folder) / "table", **options)
        except (library.ReadstatError, library.PyreadstatError) as error:
            raise FileFormatError(
                f"A {suffix} file cannot hold the table ({error}). Write CSV or Parquet."
            ) from None
        with path.open("rb") as file:
            shutil.copyfileobj(file, out)
    pairs = listed(f"{quoted(name)} is {new}" for name, new in renamed.items())
    return [f"In a {suffix} file, {pairs}."] * bool(renamed)


def _names(names: Iterable[str], for_stata: bool) -> dict[str, str]:
    wanted = {}
    for name in names:
        new = re.sub(r"\W" if for_stata else r"[^\w.@#$]", "_", name.lstrip("."))[
            : 26 if for_stata and len(name) > 32 else 58
        ]
        is_valid = (
            re.match(r"[^\W\d]" if for_stata else r"[^\W\d_]|@", new)
            and new.lower() not in _RESERVED.split()
        )
        wanted[name] = new if is_valid else f"v_{new[:24]}"
    taken = set[str]()
    # Those that need no change have the first claim.
    for k, name in sorted(enumerate(wanted, 1), key=lambda pair: wanted[pair[1]] != pair[1]):
        wanted[name] = f"{wanted[name][:26]}_{k}" if wanted[name].lower() in taken else wanted[name]
        taken.add(wanted[name].lower())
    return wanted
