"""A model's rules as JSON data, and back. Only the kinds that are listed here are ever built."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from conveyor.core.module import check_consistent
from conveyor.exceptions import ModelError
from conveyor.model.calculator import Calculator
from conveyor.model.schema import stored_rules, stored_skip_patterns
from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.kinds.conditions import Blank, Comparison, Condition, LateStart
from conveyor.tables.rules.kinds.differences import Difference
from conveyor.tables.rules.kinds.linear import Inequality, OneOf, Sum, coarsest_first
from conveyor.tables.rules.kinds.lookups import Lookup
from conveyor.tables.rules.kinds.products import Product
from conveyor.tables.rules.kinds.series import Hold, Monotone
from conveyor.tables.rules.kinds.steps import RegularStep
from conveyor.tables.rules.notation.writing import RuleWriter
from conveyor.tables.schema.encoder import TableEncoder

_CLASSES: dict[str, Any] = {
    "sum": Sum,
    "one of": OneOf,
    "inequality": Inequality,
    "difference": Difference,
    "product": Product,
    "lookup": Lookup,
    "condition": Condition,
    "blank": Blank,
    "late start": LateStart,
    "comparison": Comparison,
    "monotone": Monotone,
    "hold": Hold,
    "regular step": RegularStep,
}
_KIND_OF = {kind: name for name, kind in _CLASSES.items()}


def to_data(value: Any) -> Any:
    """A rule, or a list of them, as JSON data."""
    if type(value) in _KIND_OF:
        attributes = {field.name: to_data(getattr(value, field.name)) for field in fields(value)}
        return {"kind": _KIND_OF[type(value)], **attributes}
    if isinstance(value, list) and value and type(value[0]) in _KIND_OF:
        return [*map(to_data, value)]
    return value


def _from_data(data: Any) -> Any:
    if isinstance(data, Mapping):
        return _CLASSES[data["kind"]](**{name: _from_data(data[name]) for name in data if name != "kind"})
    if isinstance(data, list) and data and isinstance(data[0], Mapping):
        return [*map(_from_data, data)]
    return data


def rules_of(calculator: Calculator, encoder: TableEncoder) -> list[Rule]:
    """A model's rules.

    One that was fitted on a tensor, or by an earlier release, has only sums and blanks.
    """
    try:
        data = stored_rules(calculator)
        if data is None:
            patterns = stored_skip_patterns(calculator)
            rules = [
                *sums_of(calculator, encoder),
                *(_from_skip_pattern(each, encoder) for each in patterns),
            ]
        else:
            rules = _from_data(data)
        check_consistent(all(0 <= j < len(encoder.fields) for rule in rules for j in rule.fields))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ModelError(f"The model's rules are damaged. Fit it again. ({error!r})") from None
    return rules


def sums_of(calculator: Calculator, encoder: TableEncoder) -> list[Sum]:
    """The calculator's own linear relations as rules."""
    relations = calculator.relations
    if relations is None:
        return []
    columns = [field.column for field in encoder.fields]
    field_of_member = np.searchsorted(encoder.first_columns, relations.members.tolist(), "right") - 1
    tolerance_of = dict(zip(field_of_member.tolist(), relations.tolerance.tolist(), strict=True))
    sums = []
    for row, constant in zip(relations.coefficients.tolist(), relations.constants.tolist(), strict=True):
        terms = {j: c for j, c in zip(field_of_member.tolist(), row, strict=True) if c}
        members = coarsest_first(terms, columns)
        coefficients = [terms[j] for j in members]
        # A member's tolerance is the relation's own over its coefficient, or more.
        tolerance = min(abs(terms[j]) * tolerance_of[j] for j in members)
        tolerance = max(tolerance, sum(abs(terms[j]) * columns[j].resolution / 2 for j in members))
        text = RuleWriter(encoder).linear(terms, constant)
        sums.append(Sum(text, members, coefficients, constant, tolerance, is_projected=True))
    return sums


def _from_skip_pattern(pattern: Mapping[str, Any], encoder: TableEncoder) -> Blank:
    """The rule for a skip pattern of format 2."""
    answers: Sequence[float] = pattern["answers"]
    premises = [] if pattern["question"] is None else [Comparison(pattern["question"], "in", [*answers])]
    text = RuleWriter(encoder).blank(premises, pattern["field"])
    return Blank(text, premises, pattern["field"], pattern["reason"])
