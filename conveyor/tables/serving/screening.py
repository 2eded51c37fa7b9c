"""Quick checks, in plain Python, that a filled record needs nothing from a rule.

A check may refuse a record that is fine, which then only takes longer. It must never pass one that
`Rule.needs_settling` would not.
"""

import math
import operator
from collections.abc import Callable, Container, Sequence

import numpy as np

from conveyor.tables.rules.base import Rule
from conveyor.tables.rules.kinds.conditions import ORDERS, Comparison, Condition
from conveyor.tables.rules.kinds.linear import Inequality, Sum
from conveyor.tables.rules.kinds.lookups import Lookup
from conveyor.tables.rules.kinds.products import Product
from conveyor.tables.rules.kinds.series import SeriesRule
from conveyor.tables.schema.encoder import Field

Check = Callable[[Sequence[float], Container[int]], bool]
"""Takes a record's values with their fills, and the fields that were gaps."""


def check_for(rule: Rule, fields: Sequence[Field]) -> Check:
    if isinstance(rule, SeriesRule):
        return lambda values, gaps: True
    if isinstance(rule, Inequality) and rule.difference is None:
        members, coefficients = rule.members, rule.coefficients
        return lambda values, gaps: (
            sum(map(operator.mul, coefficients, map(values.__getitem__, members))) <= rule.constant
        )
    if isinstance(rule, Sum) and rule.is_projected:
        members, coefficients = rule.members, rule.coefficients
        return lambda values, gaps: math.isclose(
            sum(map(operator.mul, coefficients, map(values.__getitem__, members))),
            rule.constant,
            abs_tol=1e-9,
        )
    if isinstance(rule, Product):
        return lambda values, gaps: not rule.is_missed_by([np.float64(values[j]) for j in rule.members])
    if isinstance(rule, Condition) and all(
        each.values and not each.part for each in (*rule.premises, rule.conclusion)
    ):
        return _check_for_condition(rule, fields)
    if isinstance(rule, Lookup) and isinstance(rule.key, int) and not rule.part:
        return _check_for_lookup(rule, rule.key)
    return lambda values, gaps: False


def _check_for_condition(rule: Condition, fields: Sequence[Field]) -> Check:
    amount = rule.conclusion.field
    is_amount = not fields[amount].column.levels
    deciding_fields = [
        premise.field
        for premise in rule.premises
        if premise.is_decided_by_fill(fields[premise.field].column)
    ]

    def check(values: Sequence[float], gaps: Container[int]) -> bool:
        if is_amount and amount in gaps and any(j in gaps for j in deciding_fields):
            return False
        return _holds(rule.conclusion, values) or not all(
            _holds(premise, values) for premise in rule.premises
        )

    return check


def _holds(comparison: Comparison, values: Sequence[float]) -> bool:
    value = values[comparison.field]
    if comparison.relation in ORDERS:
        return ORDERS[comparison.relation](value, comparison.values[0])
    return (value in comparison.values) == (comparison.relation == "in")


def _check_for_lookup(rule: Lookup, key: int) -> Check:
    tables = [
        (j, dict(zip(*table, strict=True))) for j, table in zip(rule.targets, rule.tables, strict=True)
    ]
    return lambda values, gaps: all(table.get(values[key], values[j]) == values[j] for j, table in tables)
