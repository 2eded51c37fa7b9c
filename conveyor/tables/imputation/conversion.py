"""Between a table's parsed values and the rows that a calculator takes and gives."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import RawRows
from conveyor.core.units import Raw, Standardised
from conveyor.model.calculator import Calculator
from conveyor.model.steps import default_censoring, steps_of
from conveyor.model.types import Quantity
from conveyor.tables.rules.limits import Domain
from conveyor.tables.rules.rounding import round_to_relations
from conveyor.tables.schema.decoding import decode, round_censored
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.groups import Result, fill_group_constants
from conveyor.tables.schema.values import Values


def to_raw_rows(encoder: TableEncoder, rows: Values, device: torch.device) -> RawRows:
    """Parsed rows as the model's N columns, with the censoring that their gap markers state."""
    dtype = torch.float32 if device.type == "mps" else torch.float64
    x = torch.from_numpy(encoder.encode(rows.values)).to(dtype).to(device)
    if rows.censoring is None:
        return RawRows(x)
    widths = [field.column.width for field in encoder.fields]
    return RawRows(x, torch.from_numpy(rows.censoring.repeat(widths, 2)).to(dtype).to(device))


def to_valid_values(
    result: Raw[Tensor],
    rows: Values,
    kind: Result,
    calculator: Calculator,
    encoder: TableEncoder,
    rmse: Standardised[Tensor],
) -> np.ndarray:
    """A calculator's result (rows, N) as values (rows, fields) that their columns could hold.

    Only the gaps of `rows` get a value, and the other cells are NaN.

    Args:
        rmse: (n,), each modelled column's expected error.
    """
    numbers = result.detach().cpu().numpy()
    if kind == "draws":
        encoder = replace(encoder, rounded=True)
    limits = calculator.columns.clip_range.numpy(force=True).astype(float)
    errors = None
    if kind == "means" and encoder.has_grades:
        errors = calculator.columns.errors_in_units(rmse).numpy(force=True)
    values = decode(encoder, numbers, rows.gaps, limits, errors)

    censoring = _censoring_of(rows, calculator, encoder)
    if censoring is not None:
        values = round_censored(encoder, values, numbers, censoring.numpy())
        limits = np.where(censoring.isfinite(), censoring, limits)
    if kind != "ends" and calculator.relations is not None:
        values = round_to_relations(values, numbers, rows.gaps, encoder, calculator.relations, limits)
    return fill_group_constants(values, rows, group_constant_fields(calculator, encoder), kind)


def _censoring_of(rows: Values, calculator: Calculator, encoder: TableEncoder) -> Raw[Tensor] | None:
    """Each cell's interval (rows, 2, N), by its gap marker or the model's bounds, if there are any."""
    default = default_censoring(calculator)
    if rows.censoring is None and default is None:
        return None
    raw_rows = to_raw_rows(encoder, rows, torch.device("cpu"))
    return raw_rows.with_default_censoring(None if default is None else default.cpu().double()).censoring


def group_constant_fields(calculator: Calculator, encoder: TableEncoder) -> list[int]:
    """The indices of the fields that were constant within each group of a panel."""
    if calculator.smoother is None or encoder.keys is None:
        return []
    is_constant = calculator.columns.scatter_active(calculator.smoother.is_constant_in_group).tolist()
    return [j for j, span in enumerate(encoder.spans) if is_constant[span.start]]


def domains_of(calculator: Calculator, encoder: TableEncoder) -> Callable[[int], Domain]:
    """A function that gives each field's `Domain`."""
    usual = calculator.columns.clip_range.numpy(force=True).astype(float)
    bounds = np.full_like(usual, [[-np.inf], [np.inf]])
    hard_bounds = steps_of(calculator).constraints.hard_bounds
    if hard_bounds is not None:
        bounds = hard_bounds.numpy(force=True).astype(float)
    possible = np.stack([np.where(usual[0] >= 0, 0, -np.inf), np.full(encoder.width, np.inf)]).clip(*bounds)

    @functools.cache
    def domain_of(j: int) -> Domain:
        column = encoder.fields[j].column
        if not isinstance(column.type, Quantity):
            ends = (0, len(column.levels) - 1) if column.levels else (-np.inf, np.inf)
            return Domain(column, encoder.lattice(j), ends, ends, ends, j == encoder.time_field)
        first = encoder.first_columns[j]
        return Domain(
            column,
            encoder.lattice(j),
            bounds=tuple(bounds[:, first]),
            possible=tuple(possible[:, first]),
            usual=tuple(usual[:, first]),
            is_time=j == encoder.time_field,
        )

    return domain_of
