"""Parsing and formatting of numbers with decimal commas, thousands separators, currency signs and units."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from conveyor.kernels.text import numbers
from conveyor.tables.cells.base import CellFormat, Cells
from conveyor.tables.cells.strings import StringColumn, as_bytes

_FULL_WIDTH_TO_ASCII = {0xFF01 + i: 0x21 + i for i in range(94)}
# The second table maps the minus sign, the en dash, three kinds of space and the curly apostrophe.
_TO_ASCII = _FULL_WIDTH_TO_ASCII | str.maketrans("−–\xa0\u202f\u2009’", "--   '")
_CURRENCY_SIGNS = "$€£¥₹"
_CURRENCY = rf"[{_CURRENCY_SIGNS}]|[A-Z]{{1,2}}\$|CHF|EUR|GBP|USD"

# In these patterns, [^\W\d_] is a letter of any alphabet.
_NUMBER_WITH_UNIT = re.compile(
    r"[-+]?\d[\d.,' ]*?"
    r"(?P<unit> ?(?:°|[^\W\d_])(?:[^\W\d_]|[²³]){0,9}(?:/\w{1,6})?)"  # kg, °C, m², mg/dL
)
_RANGE_OR_CODE = re.compile(
    r"[\d.,]*\d ?([-–/]|to) ?\d[\d.,]*\+?"  # 22-23, 1 to 5
    r"|(?![lIOo][\d.,]+$)[^\W\d_][\w./# -]*\d\w*"  # CB 393455, but not l23 or O.5
    r"|\d{3,}[-./]?[A-Z]{2,}\d*"  # 1234-AB
)
_BOUND_OR_DURATION = re.compile(
    r"[<>≤≥~≈]=? ?-?[\d.,]+.*"  # <0.5, ~20
    r"|[\d.,]+\+"  # 90+
    r"|\d+(:\d\d)+([.,]\d+)?"  # 1:23.4
)
_ANNOTATED_OR_PARTIAL = re.compile(
    r"\d( (or|and|to|[-–&]) |[,;] )\d"  # 3 or 4
    r"|\d\d[-–]\d+[/.]\d+[/.]\d"  # 12-14/03/2024
    r"|\d ?([*†‡]+|[(\[].+[)\]])$"  # 12*, 12 (estimated)
    r"|^(?=.*\d{4})(?=(.*[-/]){2})(.*[-/])?(-9|\?+|[xX]{2}|00|UNK?)([-/].*)?$"  # 2024-03-??
    r"|^(\?\?|xx|00)\.\S\S\.\d{4}$"  # xx.03.2024
)

_LONG_INTEGER = re.compile(r"-?[0-9]{16,40}")
_LIST = re.compile(r"[0-9]{1,2}(, ?[0-9]{1,2})*")

_MAX_LARGE_INTEGERS = 5
# The least number of options in a column of lists. With fewer, as in 1,5 and 2,5, a list cannot be told
# from a decimal.
_MIN_OPTIONS = 3
_MAX_CHANCE_OF_DECIMALS = 1e-4
_MAX_TYPO_LENGTH = 100
_MIN_UNIT_SHARE = 0.8
# The bytes that are reserved for writing a number, apart from its padding zeros, prefix and suffix.
_MAX_NUMBER_BYTES = 32
# Outside this range of magnitudes, numbers are written in scientific notation.
_MIN_POSITIONAL = 1e-9
_MAX_POSITIONAL = 1e21


def _compile_number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Compile the pattern of a number. Digits may also be grouped by ' or a space, or as in 12,34,567."""
    return re.compile(
        rf"(?P<sign>[-+]?)(?P<prefix>(?:{_CURRENCY}) ?)?(?P<minus>-?)"  # -$5 or $-5
        rf"(?=[{decimal}]?\d)"  # There is at least one digit.
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{thousands}' ])(?:\d{{2,3}}(?P=group))*\d{{3}})"
        rf"(?:[{decimal}](?P<fraction>\d*))?"
        r"(?P<exponent>[eE][-+]?\d+)?"
        rf"(?P<suffix> ?[%{_CURRENCY_SIGNS}])?"
    )


_NUMBER_PATTERNS = {
    ".": _compile_number_pattern(decimal=".", thousands=","),
    ",": _compile_number_pattern(decimal=",", thousands="."),
}


def _match_number(text: str, decimal: str) -> re.Match[str] | None:
    """Split a number's text into its parts, or return None. As in accounting, (30) is negative."""
    text = text.translate(_TO_ASCII).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    match = _NUMBER_PATTERNS[decimal].fullmatch(text)
    if match is None or (match["sign"] and match["minus"]):
        return None
    return match


def read_number(cell: Any, decimal: str) -> float:
    """Parse a cell with the given decimal mark. The result is NaN unless it is a finite number."""
    # Python's `float` assumes a decimal point, and accepts 1_000.
    if isinstance(cell, str) and (decimal == "," or "_" in cell):
        value = _read_formatted_number(str(cell), decimal)
    else:
        try:
            value = float(cell)
        except (TypeError, OverflowError):
            return math.nan
        except ValueError:
            value = _read_formatted_number(str(cell), decimal)
    return value if math.isfinite(value) else math.nan


def _read_formatted_number(text: str, decimal: str) -> float:
    """Parse text such as "-$1,200.50", or return NaN."""
    match = _match_number(text, decimal)
    if match is None:
        return math.nan
    parts = match.groupdict(default="")
    whole = parts["whole"].replace(parts["group"], "")
    fraction = parts["fraction"].ljust(1, "0")
    return float(f"{parts['sign']}{parts['minus']}{whole}.{fraction}{parts['exponent']}")


def is_number(cell: Any) -> bool:
    """Whether a cell is a finite number with either decimal mark."""
    return not (math.isnan(read_number(cell, ".")) and math.isnan(read_number(cell, ",")))


def find_common_unit(cells: Sequence[Any]) -> str:
    """Find the unit that follows the number in most cells, with any space before it, or return ""."""
    matches = (_NUMBER_WITH_UNIT.fullmatch(cell.strip()) for cell in cells if isinstance(cell, str))
    units = Counter(match["unit"] for match in matches if match)
    if not units or len(cells) < 3:
        return ""
    unit, count = units.most_common(1)[0]
    return unit if count >= _MIN_UNIT_SHARE * len(cells) else ""


def strip_unit(cells: Sequence[Any], unit: str) -> Sequence[Any]:
    """Remove a unit from the end of each text cell that has it."""
    if not unit:
        return cells
    return [cell.rstrip().removesuffix(unit.lstrip()) if isinstance(cell, str) else cell for cell in cells]


def is_range_or_code(cell: Any) -> bool:
    """Whether a cell is like 22-23 or CB 393455. A lone l or O before digits is a mistyped digit."""
    text = str(cell).strip()
    return len(text) <= _MAX_TYPO_LENGTH and _RANGE_OR_CODE.fullmatch(text) is not None


def is_intentional(cell: Any, unit: str) -> bool:
    """Whether an unreadable cell is not a typo, but a bound, a range, a code or an annotated value.

    Args:
        unit: the column's unit. If it has one, a number with another unit is intentional too.
    """
    text = str(cell).strip()
    return bool(
        len(text) > _MAX_TYPO_LENGTH
        or _BOUND_OR_DURATION.fullmatch(text)
        or _ANNOTATED_OR_PARTIAL.search(text)
        or is_range_or_code(text)
        or (unit and _NUMBER_WITH_UNIT.fullmatch(text))
    )


class DecimalEvidence(NamedTuple):
    """The evidence that a column's cells give of its decimal mark.

    Attributes:
        n_points: the cells that are numbers only with a decimal point.
        n_commas: the cells that are numbers only with a decimal comma.
        ambiguous_cell: a cell whose value depends on the mark, such as 1,234, if there is one.
    """

    n_points: int
    n_commas: int
    ambiguous_cell: str | None

    @classmethod
    def from_cells(cls, cells: Sequence[Any]) -> "DecimalEvidence":
        n_points = 0
        n_commas = 0
        ambiguous_cell = None
        for cell in cells:
            if not isinstance(cell, str):
                continue
            with_point = read_number(cell, ".")
            with_comma = read_number(cell, ",")
            point_fits = not math.isnan(with_point)
            comma_fits = not math.isnan(with_comma)
            if point_fits and comma_fits:
                if with_point != with_comma:
                    ambiguous_cell = cell
            elif point_fits:
                n_points += 1
            elif comma_fits:
                n_commas += 1
        return cls(n_points, n_commas, ambiguous_cell)

    @property
    def mark(self) -> str | None:
        """The decimal mark that more cells need, or None for a tie."""
        if self.n_points == self.n_commas:
            return None
        return "." if self.n_points > self.n_commas else ","


@dataclass(frozen=True)
class NumberFormat:
    """The `CellFormat` of a numeric column.

    Args:
        decimal: the decimal mark.
        group: the thousands separator, or "" for none.
        prefix: what is written before the digits, such as "$".
        suffix: what is written after the digits, such as "%" or " kg".
        places: the minimum number of decimals to write, padded with zeros.
        native: the cells' Python type (`float` or `Decimal`), or None if they are text.
        unit: what may follow a number that is read. Any other unit makes the cell unreadable.
        large_integers: cells that a float cannot hold. A fill of their value gets their digits.
    """

    decimal: str = "."
    group: str = ""
    prefix: str = ""
    suffix: str = ""
    places: int = 0
    native: type | None = None
    unit: str = ""
    large_integers: tuple[int, ...] = ()

    @classmethod
    def from_cells(cls, cells: Sequence[Any], decimal: str, unit: str = "") -> "NumberFormat":
        """Infer the format that most of these cells have, given the decimal mark and the unit."""
        has_unit = bool(unit) and any(str(cell).rstrip().endswith(unit.lstrip()) for cell in cells)
        cells = strip_unit(cells, unit)
        matches = [_match_number(cell, decimal) for cell in cells if isinstance(cell, str)]
        parsed = [match.groupdict(default="") for match in matches if match]

        large_integers = _find_large_integers(cells)
        typed_cells = [cell for cell in cells if not isinstance(cell, str)]
        if len(typed_cells) >= len(parsed):
            decimals = [cell for cell in typed_cells if isinstance(cell, Decimal) and cell.is_finite()]
            if not decimals:
                return cls(decimal, native=float, large_integers=large_integers)
            places = max(-int(cell.as_tuple().exponent) for cell in decimals)
            return cls(decimal, places=places, native=Decimal)

        # Only numbers of four or more digits show whether thousands are separated.
        separators = [parts["group"] for parts in parsed if len(parts["whole"]) > 3]
        return cls(
            decimal,
            group=_most_common(separators),
            prefix=_most_common([parts["prefix"] for parts in parsed]),
            suffix=unit if has_unit else _most_common([parts["suffix"] for parts in parsed]),
            places=min(0 if parts["exponent"] else len(parts["fraction"]) for parts in parsed),
            unit=unit,
            large_integers=large_integers,
        )

    def read(self, cells: Cells) -> np.ndarray:
        if isinstance(cells, np.ndarray):
            return np.where(np.isinf(cells), np.nan, cells)
        return np.array([read_number(cell, self.decimal) for cell in strip_unit(cells, self.unit)], float)

    def read_plain(self, cells: StringColumn) -> np.ndarray:
        """Parse cells in a compiled kernel, which leaves NaN for any that do not follow this format."""
        values = np.empty(len(cells))
        numbers.read(cells.data, cells.offsets, cells.picks, *self._kernel_arguments(), values)
        return values

    def write(self, values: np.ndarray) -> Sequence[Any]:
        if self.native is None:
            return self.texts(values)
        if self.native is Decimal:
            return [Decimal(f"{value:.{max(0, self.places)}f}") for value in values.tolist()]
        exact = self._exact_integers()
        return [exact.get(value, value) for value in values.tolist()] if exact else list(values.tolist())

    def _exact_integers(self) -> dict[float, int]:
        return {float(integer): integer for integer in self.large_integers}

    def texts(self, values: np.ndarray) -> StringColumn:
        """Format values as text that reads back exactly, whatever the type of the column's cells."""
        n_values = len(values)
        decimal, group, prefix, suffix = self._kernel_arguments()
        max_cell_bytes = _MAX_NUMBER_BYTES + self.places + len(prefix) + len(suffix)
        data = np.empty(n_values * max_cell_bytes, np.uint8)
        offsets = np.zeros(n_values + 1, np.int64)
        numbers.write(np.array(values, float), self.places, decimal, group, prefix, suffix, data, offsets)
        column = StringColumn(data[: offsets[-1]], offsets, np.arange(n_values))

        # The kernel leaves a cell empty if its number is tiny or needs over 15 digits.
        skipped = np.flatnonzero(np.diff(offsets) == 0)
        if len(skipped) == 0:
            return column
        replacements = StringColumn.of(map(self._text, values[skipped].tolist()))
        rows = np.arange(n_values)
        rows[skipped] = n_values + np.arange(len(skipped))
        return StringColumn.joined([column, replacements]).take(rows)

    def _kernel_arguments(self) -> tuple[int, int, np.ndarray, np.ndarray]:
        """The decimal mark and separator (-1 for none) as bytes, and the prefix and suffix as arrays."""
        group = ord(self.group) if self.group else -1
        return ord(self.decimal), group, as_bytes(self.prefix), as_bytes(self.suffix)

    def _text(self, value: float) -> str:
        """Format any one value. This is the reference implementation of the kernel in `texts`."""
        digits = repr(abs(self._exact_integers().get(value, value)))
        if "e" in digits and _MIN_POSITIONAL < abs(value) < _MAX_POSITIONAL:
            digits = np.format_float_positional(abs(value))
        if "e" not in digits:
            whole, _, fraction = digits.partition(".")
            fraction = fraction.rstrip("0").ljust(self.places, "0")
            digits = f"{int(whole):_}"
            if fraction:
                digits += f".{fraction}"
        digits = digits.replace(".", self.decimal).replace("_", self.group)
        sign = "-" if value < 0 else ""
        return sign + self.prefix + digits + self.suffix


def _find_large_integers(cells: Sequence[Any]) -> tuple[int, ...]:
    """The greatest and the least of the cells that are whole numbers beyond a float's precision."""
    numerals = (
        cell for cell in cells if isinstance(cell, int | str) and _LONG_INTEGER.fullmatch(str(cell))
    )
    integers = sorted({integer for integer in map(int, numerals) if float(integer) != integer})
    return tuple(dict.fromkeys(integers[:_MAX_LARGE_INTEGERS] + integers[-_MAX_LARGE_INTEGERS:]))


def are_lists(counts: Mapping[Any, int]) -> bool:
    """Whether cells such as 2,5 list some of a few options, and are no numbers with a decimal comma.

    No list names an option twice, and each option is listed first or alone too. Decimals do neither.
    """
    texts = {cell.strip(): count for cell, count in counts.items() if isinstance(cell, str)}
    lists = {tuple(map(int, text.split(","))): n for text, n in texts.items() if _LIST.fullmatch(text)}
    several = [options for options in lists if len(options) > 1]
    firsts = {options[0] for options in lists}
    lasts = {options[-1] for options in several}
    if min(len(firsts), len(lasts)) < _MIN_OPTIONS or sum(lists.values()) < 0.9 * sum(counts.values()):
        return False
    if any(len(set(options)) < len(options) for options in several) or lasts - firsts - {max(firsts) + 1}:
        return False
    are_sorted = all(list(options) == sorted(options) for options in several)
    chance_for_a_decimal = 0.5 if are_sorted else 0.9
    return bool(
        chance_for_a_decimal ** sum(lists[options] for options in several) < _MAX_CHANCE_OF_DECIMALS
    )


def _most_common(texts: list[str]) -> str:
    return Counter(texts).most_common(1)[0][0] if texts else ""


def writes_floats(cell_format: CellFormat) -> bool:
    """Whether a format's new cells are the values themselves."""
    return (
        isinstance(cell_format, NumberFormat)
        and cell_format.native is float
        and not cell_format.large_integers
    )
