"""Telling a column's type from its name and its known cells."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any, cast, get_args

import numpy as np

from conveyor.exceptions import DataError, OptionError
from conveyor.model.column import MONTH, Column, Kind
from conveyor.tables.cells.base import MOST_LEVELS, NO_VALUE, CellFormat, fold, quoted, words
from conveyor.tables.schema.formats.levels import are_truths, find_levels, in_scale_order
from conveyor.tables.schema.formats.numbers import is_range_or_code

Type = str | Sequence[Any]
"""A kind, "ordered:low,mid,high" or "category:a,b", or a list of ordered levels."""

_OWNERS = (
    "sample|row|serial|record|case|order|invoice|account|patient|phone|ticket|customer|client|user|employee"
)
_ID = re.compile(
    r"(.* )?(id|uid|uuid|guid)( \d+)?|id .*|index( level \d+)?|idx|row|key|#|no|nr|unnamed \d+"
    rf"|({_OWNERS}) ?(id|number|num|no|nr|#)"
)
_CODE = re.compile(r"(.* )?(zip|zipcode|postcode|(tele)?phone|tel|mobile|fax|code|sku|isbn|ssn)")
_NO_DATE = re.compile(r"(.* )?(version|release|ratio|dilution|titer|titre|score|odds)")
_PROSE = re.compile(r"(.* )?(comment|note|remark|description|text|message|review)s?")
_FEW_VALUES = 10
_CODED_SHARE = 0.1
_MOST_OF_A_TYPO = 3


def parse_type(name: str, wanted: Type) -> tuple[Kind, list[Any] | None]:
    if isinstance(wanted, Iterable) and not isinstance(wanted, str):
        return "ordered", list(wanted)
    kind, _, levels = str(wanted).partition(":")
    kinds = [kind for kind in get_args(Kind) if kind != "empty"]
    if kind not in kinds or (levels and kind not in ("ordered", "category")):
        raise OptionError(
            f"The type of {quoted(name)} must be one of {', '.join(kinds)}, or levels as in "
            f"ordered:low,mid,high, not {quoted(wanted)}."
        )
    return cast(Kind, kind), [level.strip() for level in levels.split(",")] if levels else None


def only_looks_dated(name: str) -> bool:
    """Whether the name is that of cells like 1.2.10 and 1:20."""
    return _NO_DATE.fullmatch(" ".join(words(name))) is not None


def is_named_like_prose(name: str) -> bool:
    return _PROSE.fullmatch(" ".join(words(name))) is not None


def mostly_read(counts: Mapping[Any, int], values: np.ndarray, dates: bool = False) -> bool:
    """Whether the unreadable cells are typos, and not codes, ranges or the 4+ of 1, 2, 3, 4+."""
    times, read = np.array(list(counts.values())), ~np.isnan(values)
    share = times[read].sum() / times.sum()
    coded = sum(counts[cell] for cell in compress(counts, ~read) if is_range_or_code(cell))
    if not dates and coded >= max(2, _CODED_SHARE * times.sum()):
        return False
    return bool(share > 0.9 or (share > 0.5 and (read.sum() > _FEW_VALUES or times[~read].max() == 1)))


def recurring(counts: Mapping[Any, int], cell_format: CellFormat) -> list[str]:
    """Unreadable cells too common to be typos, as 1OT among a game's quarters, and their like: 2OT."""

    def unreadable(least: int) -> list[str]:
        cells = [own for own, times in counts.items() if times >= least and isinstance(own, str)]
        return [
            own for own in compress(cells, np.isnan(cell_format.read(cells))) if fold(own) not in NO_VALUE
        ]

    def shape(cell: str) -> str:
        return re.sub(r"\d+", "0", re.sub(r"[^\W\d]", "a", cell))

    shapes = {*map(shape, unreadable(_MOST_OF_A_TYPO + 1))}
    return [own for own in unreadable(1) if shape(own) in shapes] if shapes else []


def numbers_are_labels(name: str, counts: Mapping[Any, int], values: np.ndarray, may_count: bool) -> bool:
    """Whether whole numbers name things rather than measure them.

    Args:
        may_count: whether 1, 2, 3, ... is enough to make them an id.
    """
    if not np.array_equal(values, values.round(), equal_nan=True):
        return False
    known, title = sum(counts.values()), " ".join(words(name))
    if _ID.fullmatch(title) or (_CODE.fullmatch(title) and len(counts) > _FEW_VALUES):
        return True
    padded = sum(isinstance(cell, str) and bool(re.fullmatch(r"0\d{2,}", cell.strip())) for cell in counts)
    counting = (
        known == len(counts) >= 20 and may_count and values[0] in (0, 1) and (np.diff(values) == 1).all()
    )
    return padded > 0.05 * len(counts) or bool(counting)


def guess_labels(name: str, counts: Mapping[Any, int], exact: bool) -> Column:
    """The column for cells that are neither quantities nor dates."""
    levels, known, title = find_levels(counts, exact), sum(counts.values()), " ".join(words(name))
    if are_truths(levels):
        return Column(name, "boolean", [False, True])
    if _ID.fullmatch(title) and len(levels) > max(2, min(0.2 * known, 100)):
        return Column(name, "id", reason="named like an id")
    texts = [fold(level) for level in levels[:200]]
    length = np.mean([text.count(" ") + 1 for text in texts])
    sentences = np.mean([text.endswith((".", "!", "?")) for text in texts]) > 0.5
    if length > 12 or (length >= 3 and sentences) or (length >= 2 and is_named_like_prose(name)):
        return Column(name, "text", reason="free text")
    if len(levels) == known > 2 or len(levels) > max(0.5 * known, _FEW_VALUES):
        return Column(name, "id" if length < 1.2 else "text", reason="its cells hardly repeat")
    if len(levels) > MOST_LEVELS:
        return Column(name, "text", reason=f"more than {MOST_LEVELS:,} levels")
    ordered = in_scale_order(levels)
    return Column(name, "ordered" if ordered else "category", ordered or levels)


def given_labels(
    name: str,
    kind: Kind,
    levels: list[Any] | None,
    counts: Mapping[Any, int],
    numbers: CellFormat,
    exact: bool,
) -> Column:
    """The boolean or categorical column that was asked for."""
    if kind == "boolean":
        return Column(name, kind, [False, True])
    if levels is None:
        levels = find_levels(counts, exact)
        values = numbers.read(levels)
        if not np.isnan(values).any():
            levels = [levels[i] for i in values.argsort(kind="stable")]
        elif kind == "ordered" and len(levels) > 2 and not (levels := in_scale_order(levels)):
            raise OptionError(f"The order of {quoted(name)} is not known. Give it as ordered:low,mid,high.")
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"{quoted(name)} has more than the limit of {MOST_LEVELS:,} levels. "
            "Merge the rare ones, or give it the type text."
        )
    return Column(name, kind, levels)


def quantity(name: str, kind: Kind | None, counts: Mapping[Any, int], values: np.ndarray) -> Column:
    """The column of numbers, integers or dates with these distinct values. No kind: number or integer."""
    values = np.unique(values[~np.isnan(values)])
    if len(values) == 0:
        raise DataError(
            f"No cell of {quoted(name)} fits the type {kind}; the first is "
            f"{quoted(next(iter(counts)))}. Give it another type."
        )
    if kind == "date":
        return Column(name, kind, step=_date_step(values))
    few = kind is None and len(values) <= min(_FEW_VALUES, max(2, sum(counts.values()) / 5))
    few = few and sum(counts.values()) >= 2 * len(values)
    kind = kind or ("integer" if (values == values.round()).all() else "number")
    return Column(name, kind, values.tolist() if few else [], _places(values))


def _places(values: np.ndarray) -> int:
    """The decimals that the values have, up to six digits of their usual distance from the middle."""
    usual = float(np.median(np.abs(values - np.median(values)))) or float(np.abs(values).max()) or 1.0
    most = max(0, 5 - math.floor(math.log10(usual)))
    exact = (
        places for places in range(min(most, 300)) if np.allclose(values.round(places), values, 1e-14, 0)
    )
    return next(exact, most)


def _date_step(days: np.ndarray) -> float:
    milliseconds = (days * 86_400_000).round().astype(np.int64)
    unit = next(
        unit for unit in (86_400_000, 3_600_000, 60_000, 1000, 1) if not (milliseconds % unit).any()
    )
    dates = days.astype("M8[D]")
    if unit == 86_400_000 and len(days) > 2 and (dates == dates.astype("M8[M]")).all():
        return MONTH
    return unit / 86_400_000
