"""The arithmetic of a rule as a sum of terms, each a number times powers of fields."""

import ast
import math
from collections.abc import Callable

from conveyor.tables.rules.notation.tokens import Expression

Monomial = tuple[tuple[int, float], ...]
"""Pairs of a field and its power, sorted. That of a plain number is empty."""

Polynomial = dict[Monomial, float]

_MAX_TERMS = 500


def expand(expression: Expression, node: ast.expr, field_of: Callable[[ast.expr], int]) -> Polynomial:
    """The terms of a node, with its brackets multiplied out.

    Args:
        field_of: gives the field that a name stands for, or raises.
    """
    token = expression.token(node)
    if token is not None and token.kind == "name":
        return {((field_of(node), 1.0),): 1.0}
    if token is not None and not isinstance(token.value, str) and math.isfinite(token.value):
        return {(): float(token.value)}
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return add(
            {}, expand(expression, node.operand, field_of), -1 if isinstance(node.op, ast.USub) else 1
        )
    if not isinstance(node, ast.BinOp):
        expression.fail("Only columns and numbers can stand here, joined by +, -, *, / and **.", node)

    left, right = (expand(expression, side, field_of) for side in (node.left, node.right))
    try:
        result = _apply(node.op, left, right)
    except (ArithmeticError, ValueError):
        result = None
    if result is None or not all(map(math.isfinite, result.values())):
        expression.fail("This is neither a sum of columns nor a product of their powers.", node)
    return result


def add(left: Polynomial, right: Polynomial, sign: int = 1) -> Polynomial:
    total = dict(left)
    for monomial, coefficient in right.items():
        total[monomial] = total.get(monomial, 0.0) + sign * coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def multiply_monomials(left: Monomial, right: Monomial, sign: int = 1) -> Monomial:
    powers = dict(left)
    for field, power in right:
        powers[field] = powers.get(field, 0.0) + sign * power
    return tuple(sorted((field, power) for field, power in powers.items() if power))


def _apply(operator: ast.operator, left: Polynomial, right: Polynomial) -> Polynomial | None:
    if isinstance(operator, ast.Add | ast.Sub):
        return add(left, right, 1 if isinstance(operator, ast.Add) else -1)
    if isinstance(operator, ast.Mult):
        return _multiply(left, right)
    if isinstance(operator, ast.Div):
        inverse = _raise(right, -1)
        return None if inverse is None else _multiply(left, inverse)
    return _raise(left, right[()]) if right.keys() == {()} else None


def _multiply(left: Polynomial, right: Polynomial) -> Polynomial | None:
    if len(left) * len(right) > _MAX_TERMS:
        return None
    product: Polynomial = {}
    for monomial, coefficient in left.items():
        terms = {
            multiply_monomials(monomial, other): coefficient * factor for other, factor in right.items()
        }
        product = add(product, terms)
    return product


def _raise(base: Polynomial, exponent: float) -> Polynomial | None:
    """A power of one term."""
    if len(base) != 1:
        return None
    ((monomial, coefficient),) = base.items()
    powers = tuple((field, power * exponent) for field, power in monomial if exponent)
    return {powers: math.pow(coefficient, exponent)}
