"""Protection against CSV injection: text that a spreadsheet would run as a formula."""

import re
from typing import Any

from conveyor.tables.schema.formats.numbers import is_number

# Anything that starts like a formula.
_POSSIBLE_FORMULA = re.compile(r"\s*[-+=@].|[\t\r]", re.DOTALL)
# Only what starts with "=", or has a further operator, call or reference. A level such as "+/-" has not.
_ACTIVE_FORMULA = re.compile(r"\s*(?![-+/]*$)(=.|[-+@].*[-+*(|!])", re.DOTALL)


def inert(cell: Any, level: bool = False) -> str:
    """Return a cell's text, with a leading apostrophe if a spreadsheet could take it for a formula.

    Args:
        level: whether the cell goes into a column that may hold the same value already. Harmless text such
            as "-ve" is then left alone, so that the two stay equal.
    """
    text = "" if cell is None else str(cell)
    pattern = _ACTIVE_FORMULA if level else _POSSIBLE_FORMULA
    if pattern.match(text) and not is_number(text):
        return "'" + text
    return text
