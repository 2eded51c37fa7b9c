"""From a model's numbers to the nearest values that a table's columns could hold."""

import numpy as np

from conveyor.model.types import Number
from conveyor.tables.schema.censoring import round_within_interval
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.formats.numbers import NumberFormat


def decode(
    encoder: TableEncoder,
    numbers: np.ndarray,
    wanted: np.ndarray,
    limits: np.ndarray | None,
    errors: np.ndarray | None = None,
) -> np.ndarray:
    """Convert numbers (rows, model's columns) to the nearest valid values (rows, fields).

    Args:
        wanted: (rows, fields), the mask of the cells to decode. The others are NaN.
        limits: (2, model's columns), lower and upper limits that rounding a number must not cross.
        errors: (model's columns,), if the numbers are expected values with these errors. A column with
            a few grades then gets the grade that its distribution suggests.
    """
    values = np.full(wanted.shape, np.nan, order="F")
    for j in np.flatnonzero(wanted.any(0)).tolist():
        (rows,) = wanted[:, j].nonzero()
        grid = encoder.grid(j, limits, errors)
        values[rows, j] = encoder.fields[j].column.type.decode(numbers[rows, encoder.spans[j]], grid)
    return values


def round_censored(
    encoder: TableEncoder, values: np.ndarray, numbers: np.ndarray, censoring: np.ndarray
) -> np.ndarray:
    """Decode the censored cells again, so that rounding does not take them out of their intervals.

    Args:
        values: (rows, fields), the result of `decode`.
        numbers: (rows, model's columns), the model's unrounded numbers.
        censoring: (rows, 2, model's columns), the censoring intervals. An absent bound is not finite.
    """
    values = values.copy()
    for j, (field, span) in enumerate(zip(encoder.fields, encoder.spans, strict=True)):
        column, _, cell_format = field
        is_censored = np.isfinite(censoring[..., span.start]).any(1)
        rows = np.flatnonzero(~np.isnan(values[:, j]) & is_censored)
        fills = numbers[rows, span.start]
        lattice = encoder.lattice(j)
        if len(rows) > 0 and isinstance(column.type, Number) and not lattice.is_continuous:
            low, high = censoring[rows, :, span.start].T
            # Text can hold another decimal, but a typed column may not.
            is_text = isinstance(cell_format, NumberFormat) and cell_format.native is None
            fills = round_within_interval(
                fills, low, high, lattice, may_add_decimal=encoder.is_rounded(j) and is_text
            )
        values[rows, j] = fills
    return values
