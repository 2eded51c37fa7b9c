"""Numbers as people write them: decimal commas, thousands separators, currency signs and units."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

_PLAIN = {0xFF01 + i: 0x21 + i for i in range(94)} | str.maketrans("−–\xa0\u202f\u2009’", "--   '")
_SIGNS = "$€£¥₹"
_CURRENCY = rf"[{_SIGNS}]|[A-Z]{{1,2}}\$|CHF|EUR|GBP|USD"
_UNIT = re.compile(r"[-+]?\d[\d.,' ]*?( ?(?:°|[^\W\d_])(?:[^\W\d_]|[²³]){0,9}(?:/\w{1,6})?)")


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


def is_meant(cell: Any, unit: str) -> bool:
    """Whether an unreadable cell is no typo, but a bound such as <0.5 or 5+, or has another unit."""
    text = str(cell).strip()
    return bool(
        re.fullmatch(r"[<>≤≥~≈]=? ?-?[\d.,]+.*|[\d.,]+\+|\d+:\d\d", text)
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
class NumberSpelling:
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
    def of(cls, cells: Sequence[Any], decimal: str, unit: str = "") -> "NumberSpelling":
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

    def write(self, values: np.ndarray) -> list[Any]:
        if self.native is Decimal:
            return [Decimal(f"{value:.{max(0, self.places)}f}") for value in values.tolist()]
        if self.native:
            return list(values.tolist())
        distinct, which = np.unique(values, return_inverse=True)
        texts = [self._text(value) for value in distinct.tolist()]
        return [texts[i] for i in which.tolist()]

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
