"""Writing a rule that was found as the text that a user would give for it."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from conveyor.model.types import Date, Levels
from conveyor.model.types.calendar import DAYS_PER_YEAR
from conveyor.model.types.quantities import MONTH
from conveyor.tables.cells.base import listed, quoted
from conveyor.tables.rules.kinds.conditions import Comparison
from conveyor.tables.rules.notation.tokens import KEYWORDS, NAME
from conveyor.tables.schema.encoder import TableEncoder

DAYS_IN_UNIT = {
    "year": 12 * MONTH,
    "month": MONTH,
    "week": 7.0,
    "day": 1.0,
    "hour": 1 / 24,
    "minute": 1 / 1440,
    "second": 1 / 86_400,
}


def number_text(number: float) -> str:
    return f"{number:.12g}"


class RuleWriter:
    """Writes the parts of rules for one table."""

    def __init__(self, encoder: TableEncoder) -> None:
        self.fields = encoder.fields

    def name(self, variable: int | str) -> str:
        """The name of a field, or that of an id, in backticks if it needs them."""
        name = variable if isinstance(variable, str) else self.fields[variable].column.name
        if re.fullmatch(NAME, name) and name not in KEYWORDS:
            return name
        return "`" + name.replace("`", "``") + "`"

    def value(self, j: int, value: float) -> str:
        column, _, cell_format = self.fields[j]
        if isinstance(column.type, Date) and abs(value) > DAYS_PER_YEAR and not column.digits:
            moment = np.datetime_as_string(np.datetime64(round(value * 86_400_000), "ms"), "auto")
            return f'"{moment}"'
        if column.digits:
            return str(cell_format.write(np.array([value]))[0]).lstrip("0") or "0"
        if not isinstance(column.type, Levels):
            return number_text(value)
        (cell,) = cell_format.write(np.array([value]))
        if isinstance(cell, int | float | np.bool_ | np.number):
            return str(cell).removesuffix(".0")
        return '"' + re.sub(r'(["\\])', r"\\\1", str(cell)) + '"'

    def comparison(self, comparison: Comparison, equals: str = "==") -> str:
        values = self._values(comparison)
        name = self.name(comparison.field)
        if comparison.relation == "known":
            return f"{name} is known"
        name = f"{comparison.part}({name})" if comparison.part else name
        if len(values) > 1:
            return f"{name} {comparison.relation} ({', '.join(values)})"
        sign = {"in": equals, "not in": "!="}.get(comparison.relation, comparison.relation)
        return f"{name} {sign} {values[0]}"

    def _values(self, comparison: Comparison) -> list[str]:
        if comparison.part:
            return [*map(number_text, comparison.values)]
        return [self.value(comparison.field, value) for value in comparison.values]

    def in_words(self, comparison: Comparison) -> str:
        """A comparison for a message, as in 'smokes' is 'no'."""
        name = quoted(self.fields[comparison.field].column.name)
        name = f"the {comparison.part} of {name}" if comparison.part else name
        values = [quoted(text[1:-1]) if text.startswith('"') else text for text in self._values(comparison)]
        if comparison.relation == "known":
            return f"{name} is known"
        relation = "is" if comparison.relation == "in" else comparison.relation
        return f"{name} {relation} {listed(values, 4, 'or')}"

    def linear(self, coefficients: Mapping[int, float], constant: float, relation: str = "=") -> str:
        """Σ coefficient · field against a constant, with each term on the side where it is positive."""
        n_positive = sum(coefficient > 0 for coefficient in coefficients.values())
        n_negative = len(coefficients) - n_positive
        # An equation starts with its shorter side, or else with the one that has no factor.
        has_plain_negative = -1 in coefficients.values() and 1 not in coefficients.values()
        is_turned = n_positive == 0 or 0 < n_negative < n_positive + has_plain_negative
        sign = -1 if relation == "=" and is_turned else 1
        left: list[str] = []
        right: list[str] = []
        for j, coefficient in sorted(coefficients.items()):
            factor = "" if abs(coefficient) == 1 else f"{number_text(abs(coefficient))} * "
            (left if sign * coefficient > 0 else right).append(factor + self.name(j))
        right_side = " + ".join(right)
        if not right:
            right_side = number_text(sign * constant + 0.0)
        elif constant:
            right_side += f" {'+' if sign * constant > 0 else '-'} {number_text(abs(constant))}"
        return f"{' + '.join(left)} {relation} {right_side}"

    def product(self, target: int, powers: Mapping[int, float], constant: float) -> str:
        """target = constant · Π field ** power."""

        def factor(j: int) -> str:
            return self.name(j) + ("" if abs(powers[j]) == 1 else f" ** {number_text(abs(powers[j]))}")

        above = [factor(j) for j in sorted(powers) if powers[j] > 0]
        below = [factor(j) for j in sorted(powers) if powers[j] < 0]
        if constant != 1 or not above:
            above.insert(0, number_text(constant))
        return f"{self.name(target)} = {' / '.join([' * '.join(above), *below])}"

    def blank(self, premises: Sequence[Comparison], j: int) -> str:
        if not premises:
            return f"{self.name(j)} may be blank"
        return f"{' and '.join(map(self.comparison, premises))} => {self.name(j)} is blank"

    def lookup(self, key: int | str, targets: Sequence[int], part: str = "") -> str:
        left = f"{part}({self.name(key)})" if part else self.name(key)
        return f"{left} -> {', '.join(map(self.name, targets))}"

    def step(self, j: int, step: float, *, in_months: bool) -> str:
        amount = number_text(step)
        if isinstance(self.fields[j].column.type, Date):
            for unit, days in DAYS_IN_UNIT.items():
                count = step * (MONTH if in_months else 1) / days
                if (days >= MONTH) == in_months and math.isclose(count, round(count), rel_tol=1e-5):
                    amount = f"{round(count)} {unit}" + ("" if abs(round(count)) == 1 else "s")
                    break
        return f"{self.name(j)} steps by {amount}"
