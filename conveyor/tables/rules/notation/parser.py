"""Reading the rules that a user gives. Their text is parsed, and is never run."""

import ast
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NoReturn

import numpy as np

from conveyor.exceptions import ArgumentTypeError, OptionError
from conveyor.model.column import Column
from conveyor.model.types import Angle, Date, Label, Levels, OneHot
from conveyor.model.types.calendar import PARTS
from conveyor.model.types.quantities import MONTH
from conveyor.tables.cells.base import find_column, listed, quoted
from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.kinds.conditions import Blank, Comparison, Condition, LateStart
from conveyor.tables.rules.kinds.linear import Inequality, OneOf, Sum, coarsest_first
from conveyor.tables.rules.kinds.lookups import Lookup
from conveyor.tables.rules.kinds.products import Product
from conveyor.tables.rules.kinds.series import Hold, Monotone
from conveyor.tables.rules.kinds.steps import RegularStep
from conveyor.tables.rules.notation.algebra import Polynomial, add, expand, multiply_monomials
from conveyor.tables.rules.notation.tokens import Expression, Source, Token
from conveyor.tables.rules.notation.writing import DAYS_IN_UNIT
from conveyor.tables.schema.encoder import TableEncoder

_RELATIONS = {
    ast.Eq: "in",
    ast.In: "in",
    ast.NotEq: "not in",
    ast.NotIn: "not in",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
MAX_POWER = 10
# pandas holds the years from 1677 to 2262.
_MAX_DAYS = 106_000
_EXAMPLES = 'Rules look like: total = a + b; start <= end; zip -> city; age < 16 => employed = "no".'


def parse_rules(texts: str | Iterable[str] | None, encoder: TableEncoder) -> list[Rule]:
    """The rules of these texts for a table. A chain such as `a <= b <= c` gives several of one text."""
    texts = [texts] if isinstance(texts, str) else texts or ()
    if not isinstance(texts, Iterable) or not all(isinstance(text, str) for text in texts):
        raise ArgumentTypeError(f"rules must be a list of strings. {_EXAMPLES}")
    rules = [rule for text in dict.fromkeys(texts) for rule in _Parser(text, encoder).rules()]
    return [replace(rule, is_given=True) for rule in rules]


class _Parser:
    """The parser of one rule's text."""

    def __init__(self, text: str, encoder: TableEncoder) -> None:
        self.text = text.strip()
        self.source = Source(self.text)
        self.encoder = encoder
        self.columns = [field.column for field in encoder.fields]

    def rules(self) -> list[Rule]:
        tokens = self.source.tokens
        for k, token in enumerate(tokens):
            if token.kind == "symbol" and token.value == "->":
                return [self._lookup(tokens[:k], tokens[k + 1 :])]
            if token.kind == "symbol" and token.value == "=>":
                return [*self._implications(self._comparisons(tokens[:k]), tokens[k + 1 :])]
        words = [token.value for token in tokens[1:]]
        if words == ["may", "be", "blank"]:
            return [Blank(self.text, [], self._field(tokens[:1]))]
        if words == ["is", "blank", "before", "it", "starts"]:
            self._require_time(tokens)
            return [LateStart(self.text, [], self._field(tokens[:1]))]
        if words in (["never", "falls"], ["never", "rises"]):
            return [self._monotone(tokens)]
        if words[:2] == ["steps", "by"]:
            return [self._regular_step(tokens)]
        if words[:2] == ["holds", "across"] and words[3:] in (["row"], ["rows"]):
            return [self._hold(tokens)]
        if words[:1] in (["never"], ["steps"], ["may"], ["holds"]):
            phrases = "never falls, never rises, steps by 1, holds across 5 rows, or may be blank"
            self.source.fail(f"Write: {phrases}.", tokens[1:])
        return self._formulas(tokens)

    def _column(self, tokens: list[Token]) -> Column:
        """The column that one token names."""
        if len(tokens) != 1 or tokens[0].kind != "name":
            self.source.fail("One column must stand here. A name with spaces needs backticks.", tokens)
        columns = self.encoder.columns
        try:
            return columns[find_column(tokens[0].value, [column.name for column in columns])]
        except OptionError as error:
            self.source.fail(str(error), tokens)

    def _field(self, tokens: list[Token], *, is_quantity: bool = False) -> int:
        column = self._column(tokens)
        name = quoted(column.name)
        if not column.width:
            self.source.fail(
                f"{name} is not modelled, as its type is {column.kind}. Give it another.", tokens
            )
        if is_quantity and isinstance(column.type, OneHot | Angle):
            self.source.fail(f"{name} has the type {column.kind}, so it has no order or sum.", tokens)
        return self.columns.index(column)

    def _lookup(self, left: list[Token], right: list[Token]) -> Lookup:
        part = ""
        if [token.value for token in left[1::2]] == ["(", ")"]:
            part = left[0].value
            self._check_part(left[0], left[2])
            left = left[2:3]
        column = self._column(left)
        key = column.name if isinstance(column.type, Label) else self._field(left)
        groups: list[list[Token]] = [[]]
        for token in right:
            if token.kind == "symbol" and token.value == ",":
                groups.append([])
            else:
                groups[-1].append(token)
        targets = list(dict.fromkeys(map(self._field, groups)))
        if key in targets:
            self.source.fail("A column cannot be its own key.", left)
        return Lookup(self.text, key, targets, part=part)

    def _require_time(self, tokens: list[Token]) -> None:
        if self.encoder.keys is None or self.encoder.keys.time is None:
            self.source.fail("It needs the rows' time. Name that column with time, or --time.", tokens[1:])

    def _monotone(self, tokens: list[Token]) -> Monotone:
        j = self._field(tokens[:1], is_quantity=True)
        self._require_time(tokens)
        return Monotone(self.text, j, 1 if tokens[2].value == "falls" else -1)

    def _hold(self, tokens: list[Token]) -> Hold:
        j = self._field(tokens[:1])
        self._require_time(tokens)
        n_rows = tokens[3].value
        if not (isinstance(n_rows, float) and n_rows.is_integer() and n_rows > 0):
            self.source.fail("The number of rows must be a whole one, of at least 1.", tokens[3:4])
        return Hold(self.text, j, int(n_rows))

    def _regular_step(self, tokens: list[Token]) -> RegularStep:
        j = self._field(tokens[:1], is_quantity=True)
        amount = tokens[3:]
        unit = "day"
        if isinstance(self.columns[j].type, Date) and amount and amount[-1].kind == "name":
            unit = amount[-1].value.removesuffix("s")
            if unit not in DAYS_IN_UNIT:
                self.source.fail(f"The unit must be {listed(DAYS_IN_UNIT, last='or')}.", amount[-1:])
            amount = amount[:-1]
        expression = Expression(self.source, amount)
        terms = self._terms(expression, expression.root)
        if terms.keys() != {()} or not terms[()]:
            self.source.fail("The step must be a number other than zero.", amount)
        days = DAYS_IN_UNIT[unit]
        if days >= MONTH:
            return RegularStep(self.text, j, terms[()] * days / MONTH, in_months=True)
        return RegularStep(self.text, j, terms[()] * days)

    def _implications(self, premises: list[Comparison], tokens: list[Token]) -> Iterable[Rule]:
        if [token.value for token in tokens[-2:]] == ["is", "blank"]:
            return [Blank(self.text, premises, self._field(tokens[:-2]), misleads_trees=True)]
        return [Condition(self.text, premises, conclusion) for conclusion in self._conclusions(tokens)]

    def _conclusions(self, tokens: list[Token]) -> list[Comparison]:
        conclusions = self._comparisons(tokens)
        if any(conclusion.relation == "known" for conclusion in conclusions):
            self.source.fail("That a cell is known can only be a premise.", tokens)
        return conclusions

    def _comparisons(self, tokens: list[Token]) -> list[Comparison]:
        """Comparisons of columns with constants, joined by `and`."""
        for k, token in enumerate(tokens):
            if token.kind == "symbol" and token.value == "and":
                return [*self._comparisons(tokens[:k]), *self._comparisons(tokens[k + 1 :])]
        if [token.value for token in tokens[1:]] == ["is", "known"]:
            return [Comparison(self._field(tokens[:1]), "known", [])]
        expression = Expression(self.source, tokens)
        return [self._comparison(expression, *link) for link in self._links(expression, expression.root)]

    def _links(self, expression: Expression, node: ast.expr) -> list[tuple[ast.expr, str, ast.expr]]:
        """The left side, the relation and the right side of each comparison in a chain."""
        if isinstance(node, ast.BoolOp):
            expression.fail('Give these as separate rules, or list values as in x in ("a", "b").', node)
        if not isinstance(node, ast.Compare) or any(type(op) not in _RELATIONS for op in node.ops):
            expression.fail(f"This is no comparison. {_EXAMPLES}", node)
        sides = [node.left, *node.comparators]
        return [(sides[k], _RELATIONS[type(op)], sides[k + 1]) for k, op in enumerate(node.ops)]

    def _comparison(
        self, expression: Expression, left: ast.expr, relation: str, right: ast.expr
    ) -> Comparison:
        if isinstance(left, ast.Call) and len(left.args) == 1:
            return self._comparison_of_part(expression, left, relation, right)
        name = expression.token(left)
        if name is None or name.kind != "name":
            left, relation, right = right, _MIRRORED.get(relation, relation), left
            name = expression.token(left)
        if name is None:
            expression.fail("A condition compares one column with a constant.", left)
        j = self._field([name], is_quantity=relation in _MIRRORED)
        constants = right.elts if isinstance(right, ast.Tuple | ast.List) else [right]
        if not constants or (relation in _MIRRORED and len(constants) > 1):
            expression.fail("One constant must stand here.", right)
        return Comparison(j, relation, [self._value(expression, j, node) for node in constants])

    def _comparison_of_part(
        self, expression: Expression, call: ast.Call, relation: str, right: ast.expr
    ) -> Comparison:
        """One such as `hour(time) < 6`."""
        tokens = [token for token in map(expression.token, (call.func, *call.args)) if token]
        constants = right.elts if isinstance(right, ast.Tuple | ast.List) else [right]
        terms = [self._terms(expression, node) for node in constants]
        if len(tokens) < 2 or not terms or any(term.keys() - {()} for term in terms):
            expression.fail("A part of a date is compared with numbers, as in hour(time) < 6.", call)
        self._check_part(tokens[0], tokens[1])
        return Comparison(
            self._field(tokens[1:]), relation, [term.get((), 0.0) for term in terms], tokens[0].value
        )

    def _check_part(self, part: Token, date: Token) -> None:
        if part.value not in PARTS or not isinstance(self._column([date]).type, Date):
            self.source.fail(f"This takes {listed(PARTS, last='or')} of a date.", [part, date])

    def _check_days(self, j: int, days: float, fail: Callable[[str], NoReturn]) -> None:
        if isinstance(self.columns[j].type, Date) and not abs(days) < _MAX_DAYS:
            fail('No date lies so far from 1970. Write one in quotes, as in "2024-12-31".')

    def _value(self, expression: Expression, j: int, node: ast.expr) -> float:
        """A constant as a value of a field."""
        column, _, cell_format = self.encoder.fields[j]
        token = expression.token(node)
        if token is not None and token.kind == "name":
            expression.fail('A constant must stand here. A word needs quotes, as in "no".', node)
        if token is not None:
            cell = token.value
        else:
            terms = self._terms(expression, node)
            if terms.keys() - {()}:
                expression.fail("A constant must stand here.", node)
            cell = terms.get((), 0.0)

        if column.digits and not isinstance(cell, str):
            cell = f"{cell:.15g}"
        if not isinstance(column.type, Levels) and not isinstance(cell, str):
            self._check_days(j, cell, lambda problem: expression.fail(problem, node))
            return float(cell)
        value = float(cell_format.read([cell])[0])
        if isinstance(column.type, Date) and isinstance(cell, str):
            value = _days_of_iso_date(cell, otherwise=value)
        if np.isnan(value) and isinstance(column.type, Levels):
            levels = listed(map(quoted, cell_format.write(np.arange(len(column.levels)))))
            expression.fail(f"{quoted(column.name)} has no such level. It has {levels}.", node)
        if np.isnan(value):
            expression.fail(f"This is no {column.kind}, as the cells of {quoted(column.name)} are.", node)
        return value

    def _terms(self, expression: Expression, node: ast.expr) -> Polynomial:
        def field_of(name: ast.expr) -> int:
            return self._field([token for token in [expression.token(name)] if token], is_quantity=True)

        try:
            return expand(expression, node, field_of)
        except RecursionError:
            expression.fail("It is nested too deeply.", node)

    def _formulas(self, tokens: list[Token]) -> list[Rule]:
        """Equations and inequalities, which hold in every row."""
        expression = Expression(self.source, tokens)
        rules: list[Rule] = []
        for left, relation, right in self._links(expression, expression.root):
            literals = [
                token.value
                for token in map(expression.token, (left, right))
                if token and token.kind == "literal"
            ]
            is_list = isinstance(right, ast.Tuple | ast.List)
            names = [
                token for token in map(expression.token, (left, right)) if token and token.kind == "name"
            ]
            # 1745 is a time, and no count of days, beside a column of such cells.
            is_digits = bool(literals and names and self._column(names[:1]).digits)
            if (
                relation == "not in"
                or is_list
                or is_digits
                or any(isinstance(value, str) for value in literals)
            ):
                rules.append(Condition(self.text, [], self._comparison(expression, left, relation, right)))
                continue
            terms = add(self._terms(expression, left), self._terms(expression, right), -1)
            rule = self._formula(terms, relation)
            if rule is None:
                problem = "An equation must be a sum of columns or one product, and an inequality a sum."
                expression.fail(problem, expression.root)
            rules.append(rule)
        return rules

    def _formula(self, terms: Polynomial, relation: str) -> Rule | None:
        """The rule that the terms add up to zero, or stand in this relation to zero."""
        monomials = [monomial for monomial in terms if monomial]
        is_linear = all(len(monomial) == 1 and monomial[0][1] == 1 for monomial in monomials)
        if not is_linear:
            return self._product(terms) if relation == "in" and len(terms) == 2 else None
        if not monomials:
            return None
        sign = -1 if relation.startswith(">") else 1
        by_field = {monomial[0][0]: sign * terms[monomial] for monomial in monomials}
        members = coarsest_first(by_field, self.columns)
        coefficients = [by_field[j] for j in members]
        constant = -sign * terms.get((), 0.0)
        if len(members) == 1:
            days = constant / coefficients[0]
            self._check_days(
                members[0], days, lambda problem: self.source.fail(problem, self.source.tokens)
            )
        if relation in ("<", ">"):
            constant -= min(abs(by_field[j]) * self.columns[j].resolution for j in members)
        if relation != "in":
            return Inequality(self.text, members, coefficients, constant + 0.0)
        are_dummies = all(self.columns[j].is_dummy for j in members) and set(coefficients) == {constant}
        return (OneOf if are_dummies else Sum)(self.text, members, coefficients, constant + 0.0)

    def _product(self, terms: Polynomial) -> Product | None:
        (left, left_factor), (right, right_factor) = terms.items()
        powers = dict(multiply_monomials(left, right, -1))
        if any(abs(power) > MAX_POWER for power in powers.values()):
            self.source.fail(f"A power may be at most {MAX_POWER}.", self.source.tokens)
        on_left = dict(left)
        members = coarsest_first(sorted(powers, key=on_left.__contains__), self.columns)
        return Product(self.text, members, [powers[j] for j in members], -right_factor / left_factor)


def _days_of_iso_date(text: str, otherwise: float) -> float:
    if not text[:4].isdecimal() or text[4:5] != "-":
        return otherwise
    try:
        return float(np.datetime64(text, "ms").astype(float) / 86_400_000)
    except ValueError:
        return otherwise
