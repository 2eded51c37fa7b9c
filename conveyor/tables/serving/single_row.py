"""Filling one row in plain Python, since a row has too few cells for arrays to pay."""

import math
from collections.abc import Callable

import numpy as np
import torch

from conveyor.model.steps import is_censored
from conveyor.runtime import dispatch
from conveyor.runtime.prepack_cache import VersionStamp
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.rules.kinds.products import solve_products
from conveyor.tables.schema.values import Values
from conveyor.tables.serving.screening import check_for

_NO_CONTEXT = dispatch.ArrayContext()

Fills = dict[int, float]
"""The value of each gap, by its field."""


class RowFiller:
    """Gives the fills of `TableModel.fill`, with all that does not depend on the row prepared once.

    Calls share no memory that they write to, so threads may make them at once.
    """

    def __init__(self, model: TableModel) -> None:
        self.model = model
        self.stamp = VersionStamp(model.calculator)
        fields = model.encoder.fields
        self._types = [field.column.type for field in fields]
        self._grids = model.grids()
        self._product_fields = frozenset(j for rule in model.products for j in rule.members)
        self._coupled_fields = model.coupled_fields()
        rules = [rule for rule in model.rules if rule.is_given or not rule.is_kept_by_calculator]
        self._checks = [(frozenset(rule.fields), check_for(rule, fields)) for rule in rules]
        self._is_plain = not (model.is_panel or is_censored(model.calculator))

    def kernel(self) -> dispatch.TableKernel | None:
        """The model's kernel as it is now, if the model needs nothing more than that and roundings."""
        if not self._is_plain:
            return None
        calculator = self.model.calculator
        with torch.no_grad():
            kernel: dispatch.TableKernel | None = dispatch.prepacked_for(
                calculator, calculator.columns.centre
            )
        return kernel

    def fill_table(self, row: Values) -> np.ndarray:
        """The fills (1, fields) of a table of one row."""
        (values,) = row.values.tolist()
        kernel = self.kernel()
        fills = None
        if kernel is not None and row.censoring is None and not row.unreadable.any():
            fills = self.fill(kernel, values, lambda: row.labels)
        return self.model.fill(row) if fills is None else _as_table(fills, len(values))

    def fill(
        self,
        kernel: dispatch.TableKernel,
        values: list[float],
        labels: Callable[[], dict[str, np.ndarray] | None],
        check: Callable[[TableModel, Values, np.ndarray], None] | None = None,
    ) -> Fills | None:
        """The fills of a row with NaN for a gap, or None if it must go to `TableModel.fill`.

        Args:
            labels: gives the row's `Values.labels`, which few rows need.
            check: gets a row whose fills the rules' keeper had to look at.
        """
        gaps = [j for j, value in enumerate(values) if value != value]
        solved = {} if self._product_fields.isdisjoint(gaps) else self._solve_products(values)
        fills = self._estimate(kernel, _completed(values, solved), [j for j in gaps if j not in solved])
        if fills is None:
            return None
        fills |= solved
        checks = [passes for fields, passes in self._checks if not fields.isdisjoint(gaps)]
        completed = _completed(values, fills) if checks else values
        if all(passes(completed, fills) for passes in checks):
            return fills

        known = np.array([values], float)
        row = Values(known, np.isnan(known), labels=labels())
        kept = self.model.keep_rules(row, _as_table(fills, len(values)))
        if check is not None:
            check(self.model, row, kept)
        return {j: kept.item(j) for j in fills}

    def _solve_products(self, values: list[float]) -> Fills:
        known = np.array([values], float)
        rows = Values(known, np.isnan(known))
        solved = solve_products(self.model.products, rows, self.model.domain_of)
        return {j: solved.values.item(j) for j in np.flatnonzero(rows.gaps & ~solved.gaps).tolist()}

    def _estimate(self, kernel: dispatch.TableKernel, values: list[float], gaps: list[int]) -> Fills | None:
        """The model's rounded fills, or None if its kernel cannot give them."""
        if not gaps and math.isfinite(sum(values)):
            return {}
        x = np.array([self._to_numbers(values)], float)
        filled = np.empty_like(x)
        if not kernel.fill(x, _NO_CONTEXT, filled):
            return None
        (numbers,) = filled.tolist()
        spans = self.model.encoder.spans
        fills = {j: self._types[j].decode_number(numbers[spans[j]], self._grids[j]) for j in gaps}
        for j in self._coupled_fields.intersection(gaps):
            # The row's other fills must make up for what rounding has changed.
            if not math.isclose(fills[j], numbers[spans[j].start], abs_tol=1e-9):
                return None
        return fills

    def _to_numbers(self, values: list[float]) -> list[float]:
        """The model's N numbers."""
        numbers = values.copy()
        # The last comes first, so that expanding a field does not move those that are still to come.
        for j in reversed(self.model.encoder.wide_fields):
            numbers[j : j + 1] = self._types[j].encode_number(values[j])
        return numbers


def _completed(values: list[float], fills: Fills) -> list[float]:
    completed = values.copy()
    for j, value in fills.items():
        completed[j] = value
    return completed


def _as_table(fills: Fills, n_fields: int) -> np.ndarray:
    """The fills as (1, fields), with NaN for the known cells."""
    return np.array([_completed([math.nan] * n_fields, fills)], float)
