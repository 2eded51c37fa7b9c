"""Keeping text from being run as a formula by the spreadsheet that opens a CSV file."""

import re
from typing import Any

from conveyor.tables.schema.formats.numbers import is_number

_ANY = re.compile(r"\s*[-+=@].|[\t\r]", re.DOTALL)
_WORKING = re.compile(r"\s*(?![-+/]*$)(=.|[-+@].*[-+*(|!])", re.DOTALL)


def inert(cell: Any, level: bool = False) -> str:
    """A cell's text, with the apostrophe that makes spreadsheets show it as it is.

    Args:
        level: whether it joins equal cells in a column. Then harmless ones like -ve stay equal.
    """
    text = "" if cell is None else str(cell)
    return "'" + text if (_WORKING if level else _ANY).match(text) and not is_number(text) else text
