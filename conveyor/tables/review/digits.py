"""Mending mistyped numbers, which keep the digits that they have."""

import re
from itertools import product
from typing import NamedTuple

import numpy as np

from conveyor.tables.cells.base import fold
from conveyor.tables.review import likeness
from conveyor.tables.schema.formats.numbers import NumberFormat

_LOOKALIKES = {"O": "0", "o": "0", "l": "1", "I": "1", "|": "1", "S": "5", "B": "8"}
_MAX_STRAY_SIGNS = 2
# A guess at a lost digit is worth writing if all the guesses lie within this share of the column's
# deviation.
_MAX_SPAN = 0.05


class Reading(NamedTuple):
    """The number that a mistyped cell stands for, whether that is sure enough to write, and why."""

    value: float
    is_sure: bool
    reason: str


def read_mistyped(
    text: str, number_format: NumberFormat, interval: tuple[float, float, float], deviation: float
) -> Reading | None:
    """The likeliest number with the digits of a cell, or None if it has none, or is no mistyped number.

    Args:
        interval: the cell's expected value, and the ends of its interval.
    """
    expected, low, high = interval
    text = text.strip()
    suffix = number_format.suffix
    head, tail = text[: len(text) - len(suffix)], text[len(text) - len(suffix) :]
    if suffix and (tail == suffix or likeness.is_near(tail, suffix)) and not re.search(r"\d", tail):
        text = head
        (value,) = number_format.read([text])
        if not np.isnan(value):
            return Reading(value, True, f"Its unit looks mistyped, and should be {suffix.strip()!r}.")
    choices = _choices(text.removeprefix(number_format.prefix), number_format.decimal)
    if choices is None:
        return None

    plainest = number_format.read(["".join(options[0] for options in choices)])[0]
    values = np.unique(number_format.read([*map("".join, product(*choices))]))
    values = values[~np.isnan(values)]
    if len(values) == 0:
        return None
    width = high - low
    likely = values[(values >= low - width) & (values <= high + width)]
    has_lookalikes_only = not re.search(r"[^\W\d]", text.translate(str.maketrans(_LOOKALIKES)))
    if plainest in likely and (has_lookalikes_only or len(likely) == 1):
        return Reading(plainest, True, "A sign in it is mistyped. Its digits are kept.")
    value = float(values[np.abs(values - expected).argmin()])
    is_sure = len(likely) > 0 and np.ptp(likely) <= max(_MAX_SPAN * deviation, 0)
    if is_sure or (len(likely) > 0 and width <= _MAX_SPAN * 10 * deviation and np.ptp(likely) <= 3 * width):
        return Reading(
            value, True, "A digit in it is lost. The others are kept, and its row suggests that one."
        )
    return Reading(value, False, "A digit in it is lost, and its row does not tell which.")


def read_compact_date(cell: object) -> float | None:
    """The days since 1970 of a cell such as 20240115, or None for any other."""
    match = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", fold(cell))
    try:
        return None if match is None else float(np.datetime64("-".join(match.groups())).astype(float))
    except ValueError:
        return None


def _choices(text: str, decimal: str) -> list[list[str]] | None:
    """What each sign of a text may stand for, the plainest first. None if it is no mistyped number."""
    choices = []
    has_mark = False
    for k, sign in enumerate(text):
        if sign.isdigit() or (sign in "+-" and k == 0) or (sign == decimal and not has_mark):
            has_mark |= sign == decimal
            choices.append([sign])
        else:
            choices.append([_LOOKALIKES.get(sign, ""), "", decimal, *"0123456789"])
    n_stray = sum(len(options) > 1 for options in choices)
    return choices if 0 < n_stray <= _MAX_STRAY_SIGNS and re.search(r"\d", text) else None
