"""Heuristics that infer a column's type from its name and its known cells.

Throughout, `counts` maps each distinct known cell to its frequency, and `values` holds those cells' parsed
values in the same order, with NaN for an unreadable cell.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any, cast, get_args

import numpy as np

from conveyor.exceptions import DataError, OptionError
from conveyor.model.column import Column, Kind, Reason
from conveyor.model.types import calendar
from conveyor.model.types.grids import SIGNIFICANT_DIGITS
from conveyor.model.types.quantities import MONTH
from conveyor.tables.cells.base import MOST_LEVELS, NO_VALUE, CellFormat, fold, normalise_name, quoted
from conveyor.tables.cells.counts import frequencies_of, texts_among
from conveyor.tables.schema.formats.levels import are_boolean_words, find_levels, sort_by_ordinal_scale
from conveyor.tables.schema.formats.numbers import is_range_or_code

TypeSpec = str | Sequence[Any]
"""A type as a user gives it: a kind, "ordered:low,mid,high", "category:a,b" or a list of ordered levels."""

# These patterns match a column's name after `normalise_name`.
_ENTITIES = (
    "sample|row|serial|record|case|order|invoice|account|patient|phone|ticket|customer|client|user|employee"
)
_ID_NAME = re.compile(
    r"(.* )?(id|uid|uuid|guid)( \d+)?|id .*|index( level \d+)?|idx|row|key|#|no|nr|unnamed \d+"
    rf"|({_ENTITIES}) ?(id|number|num|no|nr|#)"
)
_CODE_NAME = re.compile(r"(.* )?(zip|zipcode|postcode|(tele)?phone|tel|mobile|fax|code|sku|isbn|ssn)")
_NUMBERED_NAME = re.compile(r".+ (number|nr)|(.* )?(zip|postal|fips) .*|flight|(.* )?(fips|issn)")
_VERSION_OR_RATIO_NAME = re.compile(r"(.* )?(version|release|ratio|dilution|titer|titre|score|odds)")
_PROSE_NAME = re.compile(r"(.* )?(comment|note|remark|description|text|message|review)s?")
_ANGLE_NAME = re.compile(
    r"(.* )?((wind ?|w)?dir(ection)?|wd|bearing|heading|azimuth|aspect|angle|course|cog|orientation|hue"
    r"|phase)( ?\d.*| .*)?"
)
# Numbers of such a name are taken for degrees only if they reach this far round the circle.
_MIN_ANGLE_SPAN = 270

# A column with at most this many distinct values may be discrete.
_MAX_DISCRETE_VALUES = 10
# A column is not numeric if at least this share of its cells are ranges or codes.
_MIN_CODE_SHARE = 0.1
# An unreadable cell that occurs more often than this is not a typo.
_MAX_TYPO_COUNT = 3
_MIN_ROW_COUNTER_LENGTH = 20
_MAX_ZERO_PADDED_SHARE = 0.05
_MAX_SAMPLED_LEVELS = 200
# Small values get further decimals if the column's own would round this share of its values to fewer than
# `_MIN_DIGITS` significant digits.
_MIN_SHARE_OF_SMALL_VALUES = 0.02
_MIN_DIGITS = 3
# This keeps 10 ** places within the range of a float.
_MAX_TESTED_DECIMALS = 300

_MILLISECONDS_PER_DAY = 86_400_000
# A day, an hour, a minute, a second and a millisecond.
_STEPS_IN_MILLISECONDS = (_MILLISECONDS_PER_DAY, 3_600_000, 60_000, 1000, 1)


def parse_type(name: str, spec: TypeSpec) -> tuple[Kind, list[Any] | None]:
    """Parse the type that a user gave a column into its kind, and its levels if they were listed."""
    if isinstance(spec, Iterable) and not isinstance(spec, str):
        return "ordered", list(spec)
    kind, _, level_list = str(spec).partition(":")
    allowed = [candidate for candidate in get_args(Kind) if candidate not in ("empty", "ignored")]
    if kind not in allowed or (level_list and kind not in ("ordered", "category")):
        raise OptionError(
            f"The type of {quoted(name)} must be one of {', '.join(allowed)}, or levels as in "
            f"ordered:low,mid,high, not {quoted(spec)}."
        )
    levels = [level.strip() for level in level_list.split(",")] if level_list else None
    return cast(Kind, kind), levels


def is_named_like_version_or_ratio(name: str) -> bool:
    """Whether the name suggests cells such as 1.2.10 and 1:20, which only resemble dates and times."""
    return _VERSION_OR_RATIO_NAME.fullmatch(normalise_name(name)) is not None


def is_named_like_a_code(name: str) -> bool:
    """Whether whole numbers of this name are labels, such as a branch number, whose size means nothing."""
    normalised_name = normalise_name(name)
    patterns = (_ID_NAME, _CODE_NAME, _NUMBERED_NAME)
    return any(pattern.fullmatch(normalised_name) for pattern in patterns)


def is_named_like_prose(name: str) -> bool:
    return _PROSE_NAME.fullmatch(normalise_name(name)) is not None


def is_mostly_readable(counts: Mapping[Any, int], values: np.ndarray, *, dates: bool = False) -> bool:
    """Whether the unreadable cells can pass for typos, unlike codes, ranges or the 4+ of 1, 2, 3, 4+.

    Args:
        dates: whether the cells were parsed as dates, in which case ranges and codes do not count.
    """
    readable = ~np.isnan(values)
    if readable.all():
        return True
    frequencies = frequencies_of(counts)
    n_codes = sum(counts[cell] for cell in compress(counts, ~readable) if _is_code(cell))
    if not dates and n_codes >= max(2, _MIN_CODE_SHARE * frequencies.sum()):
        return False

    readable_share = frequencies[readable].sum() / frequencies.sum()
    if readable_share > 0.9:
        return True
    if readable_share > 0.5:
        has_many_values = readable.sum() > _MAX_DISCRETE_VALUES
        return bool(has_many_values or frequencies[~readable].max() == 1)
    return False


def _is_code(cell: Any) -> bool:
    """One number with a letter may be a typo. Many, such as the flats 12A and 7B, are labels."""
    return is_range_or_code(cell) or re.fullmatch(r"\d+ ?[A-Za-z]", str(cell).strip()) is not None


def find_recurring_unreadable(counts: Mapping[Any, int], cell_format: CellFormat) -> list[str]:
    """Find the unreadable cells that are too frequent to be typos, and others with the same pattern.

    Among a game's quarters 1 to 4, for example, a frequent "1OT" is returned, and with it a single "2OT".
    """

    def find_unreadable(min_count: int) -> list[str]:
        cells = [cell for cell in texts_among(counts) if counts[cell] >= min_count]
        unreadable = compress(cells, np.isnan(cell_format.read(cells)))
        return [cell for cell in unreadable if fold(cell) not in NO_VALUE]

    patterns = {_character_pattern(cell) for cell in find_unreadable(min_count=_MAX_TYPO_COUNT + 1)}
    if not patterns:
        return []
    return [cell for cell in find_unreadable(min_count=1) if _character_pattern(cell) in patterns]


def _character_pattern(cell: str) -> str:
    """Replace each letter by "a" and each run of digits by "0"."""
    without_letters = re.sub(r"[^\W\d]", "a", cell)
    return re.sub(r"\d+", "0", without_letters)


def numbers_are_labels(
    name: str, counts: Mapping[Any, int], values: np.ndarray, *, may_be_row_counter: bool
) -> bool:
    """Whether a column holds integers that are labels, such as ids or postcodes, and not quantities.

    Args:
        may_be_row_counter: whether the sequence 1, 2, 3, ... is enough to make the column an id.
    """
    if not np.array_equal(values, values.round(), equal_nan=True):
        return False
    normalised_name = normalise_name(name)
    if _ID_NAME.fullmatch(normalised_name):
        return True
    if _CODE_NAME.fullmatch(normalised_name) and len(counts) > _MAX_DISCRETE_VALUES:
        return True

    n_zero_padded = sum(1 for cell in texts_among(counts) if re.fullmatch(r"0\d{2,}", cell.strip()))
    if n_zero_padded > _MAX_ZERO_PADDED_SHARE * len(counts):
        return True

    all_distinct = frequencies_of(counts).sum() == len(counts)
    if may_be_row_counter and all_distinct and len(counts) >= _MIN_ROW_COUNTER_LENGTH:
        return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())
    return False


def infer_label_column(name: str, counts: Mapping[Any, int], *, exact: bool) -> Column:
    """Classify a column of neither numbers nor dates as boolean, id, text, ordered or category.

    Args:
        exact: whether cells that differ only in case or spacing are different levels.
    """
    levels = find_levels(counts, exact=exact)
    n_known = sum(counts.values())
    if are_boolean_words(levels):
        return Column(name, "boolean", [False, True])
    if _ID_NAME.fullmatch(normalise_name(name)) and len(levels) > max(2, min(0.2 * n_known, 100)):
        return Column(name, "id", reason=Reason.NAME)

    texts = [fold(level) for level in levels[:_MAX_SAMPLED_LEVELS]]
    mean_words = np.mean([text.count(" ") + 1 for text in texts])
    mostly_sentences = np.mean([text.endswith((".", "!", "?")) for text in texts]) > 0.5
    is_free_text = (
        mean_words > 12
        or (mean_words >= 3 and mostly_sentences)
        or (mean_words >= 2 and is_named_like_prose(name))
    )
    if is_free_text:
        return Column(name, "text", reason=Reason.PROSE)

    never_repeats = len(levels) == n_known and n_known > 2
    if never_repeats or len(levels) > max(0.5 * n_known, _MAX_DISCRETE_VALUES):
        kind: Kind = "id" if mean_words < 1.2 else "text"
        return Column(name, kind, reason=Reason.DISTINCT)
    if len(levels) > MOST_LEVELS:
        return Column(name, "text", reason=Reason.MANY_LEVELS)

    ordered_levels = sort_by_ordinal_scale(levels)
    if ordered_levels:
        return Column(name, "ordered", ordered_levels)
    return Column(name, "category", levels)


def build_categorical_column(
    name: str,
    kind: Kind,
    levels: list[Any] | None,
    counts: Mapping[Any, int],
    *,
    number_format: CellFormat,
    exact: bool,
) -> Column:
    """Build a column that the user or the table has declared as boolean, category or ordered.

    Args:
        levels: the declared levels, or None to find them from the cells.
        number_format: the parser with which levels that are all numbers are sorted by value.
        exact: whether cells that differ only in case or spacing are different levels.
    """
    if kind == "boolean":
        return Column(name, kind, [False, True])
    if levels is None:
        levels = find_levels(counts, exact=exact)
        values = number_format.read(levels)
        if not np.isnan(values).any():
            levels = [levels[i] for i in values.argsort(kind="stable")]
        elif kind == "ordered" and len(levels) > 2:
            levels = sort_by_ordinal_scale(levels)
            if not levels:
                raise OptionError(
                    f"The order of {quoted(name)} is not known. Give it as ordered:low,mid,high."
                )
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"{quoted(name)} has more than the limit of {MOST_LEVELS:,} levels. "
            "Merge the rare ones, or give it the type text."
        )
    return Column(name, kind, levels)


def build_numeric_column(
    name: str, kind: Kind | None, counts: Mapping[Any, int], values: np.ndarray, zone: str = ""
) -> Column:
    """Build a column of numbers, integers or dates, with the precision that its values have.

    Args:
        kind: None chooses among number, integer and angle, and makes a few repeated values the column's
            levels.
        zone: that of dates.
    """
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) == 0:
        raise DataError(
            f"No cell of {quoted(name)} fits the type {kind}; the first is "
            f"{quoted(next(iter(counts)))}. Give it another type."
        )
    if kind == "date":
        step = _date_step(calendar.to_local(distinct, zone))
        # Cells that are round only in UTC follow no local clock.
        if step < _date_step(distinct):
            return Column(name, kind, step=_date_step(distinct))
        return Column(name, kind, step=step, zone=zone)

    is_angle = kind is None and _ANGLE_NAME.fullmatch(normalise_name(name)) and _span_a_circle(distinct)
    if kind == "angle" or is_angle:
        places = _decimal_places(distinct)
        # Weather stations write north as 360, and keep 0 for a calm.
        origin = -180.0 if distinct[0] < 0 else float(distinct[-1] == 360 and places == 0)
        return Column(name, "angle", places=places, origin=origin)

    levels = []
    if kind is None:
        kind = "integer" if (distinct == distinct.round()).all() else "number"
        n_known = frequencies_of(counts).sum()
        if len(distinct) <= min(_MAX_DISCRETE_VALUES, n_known / 2):
            levels = distinct.tolist()
    places = _decimal_places(distinct)
    return Column(name, kind, levels, places=places, most_places=_places_of_small_values(distinct, places))


def _span_a_circle(values: np.ndarray) -> bool:
    """Whether many sorted values run from about 0 to 360, or from about -180 to 180."""
    low, high = values[0], values[-1]
    is_within = (low >= 0 and high <= 360) or (low >= -180 and high <= 180)
    return bool(is_within and high - low >= _MIN_ANGLE_SPAN and len(values) > _MAX_DISCRETE_VALUES)


def _decimal_places(values: np.ndarray) -> int:
    """The decimals that sorted values need, up to six digits of their median absolute deviation."""
    scale = _median_of_sorted(np.sort(np.abs(values - _median_of_sorted(values))))
    if scale == 0:
        scale = float(np.abs(values).max())
    if scale == 0:
        scale = 1.0
    max_places = max(0, SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(scale)))
    for places in range(min(max_places, _MAX_TESTED_DECIMALS)):
        if (np.abs(values.round(places) - values) <= 1e-14 * np.abs(values)).all():
            return places
    return max_places


def _places_of_small_values(values: np.ndarray, places: int) -> int | None:
    """The decimals of the sorted values that `places` leaves with too few digits, if they are many."""
    is_small = (values != 0) & (np.abs(values) < 10.0 ** (_MIN_DIGITS - 1 - places))
    is_changed = is_small & (np.abs(values.round(places) - values) > 1e-14 * np.abs(values))
    if is_changed.mean() < _MIN_SHARE_OF_SMALL_VALUES:
        return None
    small = values[is_small]
    smallest = small[np.abs(small) <= np.quantile(np.abs(small), 0.25)]
    return max(places + 1, _decimal_places(small), _decimal_places(smallest))


def _median_of_sorted(values: np.ndarray) -> float:
    return float(values[(len(values) - 1) // 2] / 2 + values[len(values) // 2] / 2)


def _date_step(days: np.ndarray) -> float:
    """The coarsest resolution that holds all these dates, in days, from a month down to a millisecond."""
    milliseconds = (days * _MILLISECONDS_PER_DAY).round().astype(np.int64)
    step = next(step for step in _STEPS_IN_MILLISECONDS if not (milliseconds % step).any())
    dates = days.astype("datetime64[D]")
    if step == _MILLISECONDS_PER_DAY and len(days) > 2 and (dates == dates.astype("datetime64[M]")).all():
        return MONTH
    return step / _MILLISECONDS_PER_DAY
