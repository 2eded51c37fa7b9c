"""Numbers as people write them: decimal commas, thousands separators, currency signs and units."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from conveyor.kernels.text import numbers
from conveyor.tables.cells.strings import StringColumn, as_bytes

_PLAIN = {0xFF01 + i: 0x21 + i for i in range(94)} | str.maketrans("−–\xa0\u202f\u2009’", "--   '")
_SIGNS = "$€£¥₹"
_CURRENCY = rf"[{_SIGNS}]|[A-Z]{{1,2}}\$|CHF|EUR|GBP|USD"
_UNIT = re.compile(r"[-+]?\d[\d.,' ]*?( ?(?:°|[^\W\d_])(?:[^\W\d_]|[²³]){0,9}(?:/\w{1,6})?)")
_RANGE_OR_CODE = re.compile(
    r"[\d.,]*\d ?([-–/]|to) ?\d[\d.,]*\+?|(?![lIOo][\d.,]+$)[^\W\d_][\w./# -]*\d\w*|"
    r"\d{3,}[-./]?[A-Z]{2,}\d*"
)
_LONGEST_TYPO = 100
# Two values or dates, one with a footnote's mark or a remark in brackets, or a date known only in part.
_SAYS_MORE = re.compile(
    r"\d( (or|and|to|[-–&]) |[,;] )\d|\d\d[-–]\d+[/.]\d+[/.]\d|\d ?([*†‡]+|[(\[].+[)\]])$"
    r"|^(?=.*\d{4})(?=(.*[-/]){2})(.*[-/])?(-9|\?+|[xX]{2}|00|UNK?)([-/].*)?$|^(\?\?|xx|00)\.\S\S\.\d{4}$"
)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    return re.compile(
        rf"(?P<sign>[-+]?)(?P<prefix>(?:{_CURRENCY}) ?)?(?P<minus>-?)(?=[{decimal}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{group}' ])(?:\d{{2,3}}(?P=group))*\d{{3}})"
        rf"(?:[{decimal}](?P<fraction>\d*))?(?P<power>[eE][-+]?\d+)?(?P<suffix> ?[%{_SIGNS}])?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _match(text: str, decimal: str) -> re.Match[str] | None:
    text = text.translate(_PLAIN).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    match = _PATTERNS[decimal].fullmatch(text)
    return None if match is None or (match["sign"] and match["minus"]) else match


def read_number(cell: Any, decimal: str) -> float:
    """A cell's finite value, or NaN."""
    try:
        if isinstance(cell, str) and (decimal == "," or "_" in cell):
            raise ValueError
        value = float(cell)
    except (TypeError, OverflowError):
        return math.nan
    except ValueError:
        if (match := _match(str(cell), decimal)) is None:
            return math.nan
        whole = match["whole"].replace(match["group"] or " ", "")
        value = float(
            f"{match['sign']}{match['minus']}{whole}.{match['fraction'] or 0}{match['power'] or ''}"
        )
    return value if math.isfinite(value) else math.nan


def is_number(cell: Any) -> bool:
    return not (math.isnan(read_number(cell, ".")) and math.isnan(read_number(cell, ",")))


def usual_unit(cells: Sequence[Any]) -> str:
    """The unit, with any space before it, that four in five cells have after a number. Or nothing."""
    matches = (_UNIT.fullmatch(cell.strip()) for cell in cells if isinstance(cell, str))
    units = Counter(match[1] for match in matches if match).most_common(1)
    return units[0][0] if units and len(cells) > 2 and units[0][1] >= 0.8 * len(cells) else ""


def is_range_or_code(cell: Any) -> bool:
    """Whether it is like 22-23 or CB 393455. A lone l or O before digits is a mistyped one."""
    return len(text := str(cell).strip()) <= _LONGEST_TYPO and _RANGE_OR_CODE.fullmatch(text) is not None


def is_intentional(cell: Any, unit: str) -> bool:
    """Whether an unreadable cell is no typo, but like <0.5, a range or a code, or has a unit or a note."""
    text = str(cell).strip()
    return bool(
        len(text) > _LONGEST_TYPO
        or re.fullmatch(r"[<>≤≥~≈]=? ?-?[\d.,]+.*|[\d.,]+\+|\d+(:\d\d)+([.,]\d+)?", text)
        or _SAYS_MORE.search(text)
        or is_range_or_code(text)
        or (unit and _UNIT.fullmatch(text))
    )


def without_unit(cells: Sequence[Any], unit: str) -> Sequence[Any]:
    if not unit:
        return cells
    return [cell.rstrip().removesuffix(unit.lstrip()) if isinstance(cell, str) else cell for cell in cells]


class DecimalEvidence(NamedTuple):
    """How many cells only a decimal point explains, how many only a comma, and one like 1,234."""

    points: int
    commas: int
    ambiguous: str | None

    @classmethod
    def of(cls, cells: Sequence[Any]) -> "DecimalEvidence":
        points, commas, ambiguous = 0, 0, None
        for cell in cells:
            if isinstance(cell, str):
                by_point, by_comma = read_number(cell, "."), read_number(cell, ",")
                points += math.isnan(by_comma) > math.isnan(by_point)
                commas += math.isnan(by_comma) < math.isnan(by_point)
                if abs(by_point - by_comma) > 0:
                    ambiguous = cell
        return cls(points, commas, ambiguous)


@dataclass(frozen=True)
class NumberFormat:
    """
    Args:
        places: the decimals that every cell has at least, even if they are zeros.
        native: the type of cells that are no text, or None if they are.
        unit: what may follow a number. Any other unit makes the cell unreadable.
    """

    decimal: str = "."
    group: str = ""
    prefix: str = ""
    suffix: str = ""
    places: int = 0
    native: type | None = None
    unit: str = ""

    @classmethod
    def of(cls, cells: Sequence[Any], decimal: str, unit: str = "") -> "NumberFormat":
        """The spelling of most of these cells."""
        has_unit = bool(unit) and any(str(cell).rstrip().endswith(unit.lstrip()) for cell in cells)
        cells = without_unit(cells, unit)
        matches = [match for cell in cells if isinstance(cell, str) and (match := _match(cell, decimal))]
        others = [cell for cell in cells if not isinstance(cell, str)]
        if len(others) >= len(matches):
            if exact := [cell for cell in others if isinstance(cell, Decimal) and cell.is_finite()]:
                return cls(decimal, places=max(-int(c.as_tuple().exponent) for c in exact), native=Decimal)
            return cls(decimal, native=float)

        def usual(part: str, among: list[re.Match[str]]) -> str:
            return Counter(match[part] or "" for match in among).most_common(1)[0][0] if among else ""

        long = [match for match in matches if len(match["whole"]) > 3]
        places = min(0 if match["power"] else len(match["fraction"] or "") for match in matches)
        suffix = unit if has_unit else usual("suffix", matches)
        return cls(decimal, usual("group", long), usual("prefix", matches), suffix, places, None, unit)

    def read(self, cells: Sequence[Any]) -> np.ndarray:
        return np.array([read_number(cell, self.decimal) for cell in without_unit(cells, self.unit)], float)

    def _marks(self) -> tuple[int, int, np.ndarray, np.ndarray]:
        """As the kernels take them."""
        return (
            ord(self.decimal),
            ord(self.group) if self.group else -1,
            as_bytes(self.prefix),
            as_bytes(self.suffix),
        )

    def read_plain(self, cells: StringColumn) -> np.ndarray:
        """`read`, with NaN for any cell that is not spelt as most are."""
        numbers.read(cells.data, cells.offsets, cells.picks, *self._marks(), values := np.empty(len(cells)))
        return values

    def write(self, values: np.ndarray) -> Sequence[Any]:
        if self.native is Decimal:
            return [Decimal(f"{value:.{max(0, self.places)}f}") for value in values.tolist()]
        return list(values.tolist()) if self.native else self.texts(values)

    def texts(self, values: np.ndarray) -> StringColumn:
        marks, offsets = self._marks(), np.zeros(len(values) + 1, np.int64)
        data = np.empty(len(values) * (32 + self.places + len(marks[2]) + len(marks[3])), np.uint8)
        numbers.write(np.array(values, float), self.places, *marks, data, offsets)
        plain = StringColumn(data[: offsets[-1]], offsets, order := np.arange(len(values)))
        if len(long := np.flatnonzero(np.diff(offsets) == 0)) == 0:
            return plain
        both = StringColumn.joined([plain, StringColumn.of(map(self._text, values[long].tolist()))])
        order[long] = len(values) + np.arange(len(long))
        return both.take(order)

    def _text(self, value: float) -> str:
        digits = repr(abs(value))
        if "e" in digits and 1e-9 < abs(value) < 1e21:
            digits = np.format_float_positional(abs(value))
        if "e" not in digits:
            whole, _, fraction = digits.partition(".")
            fraction = fraction.rstrip("0").ljust(self.places, "0")
            digits = f"{int(whole):_}" + f".{fraction}" * bool(fraction)
        digits = digits.replace(".", self.decimal).replace("_", self.group)
        return "-" * (value < 0) + self.prefix + digits + self.suffix
