"""The data of the report's scatter plots: held-out cells' true values against their fills."""

import math
from typing import NamedTuple

import numpy as np
import torch

from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.donors import Donors
from conveyor.model.statistics.tails import comparison_scale
from conveyor.model.types import Quantity
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.encoder import Field

_MAX_PICTURES = 6
_MAX_POINTS = 250
_MIN_DISTINCT_VALUES = 3


class Picture(NamedTuple):
    """One column's plot.

    `points` are pairs of a true value and its fill, from 0 at `low` to 100 at `high`.
    """

    name: str
    points: list[list[float]]
    low: str
    high: str
    is_logarithmic: bool


def pictures(model: TableModel, n_gaps: np.ndarray) -> list[Picture]:
    """The plots of the quantities that have the most gaps, given each field's count of them."""
    donors = model.calibration.donors
    if donors is None:
        # A model of format 1 keeps no held-out cells.
        return []
    encoder = model.encoder
    columns = model.calculator.columns
    pool_of_column = {column: k for k, column in enumerate(columns.active[donors.columns].tolist())}
    found = []
    for j in np.argsort(-n_gaps, kind="stable").tolist():
        pool_index = pool_of_column.get(encoder.first_columns[j])
        if (
            pool_index is None
            or not isinstance(encoder.fields[j].column.type, Quantity)
            or j in encoder.key_fields
        ):
            continue
        picture = _picture(encoder.fields[j], donors, pool_index, columns)
        if picture is not None:
            found.append(picture)
        if len(found) == _MAX_PICTURES:
            break
    return found


def _picture(field: Field, donors: Donors, pool_index: int, columns: Columns) -> Picture | None:
    """The plot of one pool of donors, or None if it has too few values."""
    count = int(donors.counts[pool_index])
    fills, _, truth = donors.pool[:, pool_index, : count : math.ceil(count / _MAX_POINTS)].cpu()
    if len(truth.unique()) < _MIN_DISTINCT_VALUES:
        return None
    modelled_column = donors.columns[pool_index]
    asinh_scale = (
        torch.zeros(()) if columns.tails is None else columns.tails.asinh_scale[modelled_column].cpu()
    )
    ends = torch.stack(truth.aminmax())
    low, high = comparison_scale(ends, asinh_scale)
    points = (comparison_scale(torch.stack([truth, fills], 1), asinh_scale) - low) / (high - low) * 100

    column = columns.active[modelled_column]
    ends_in_units = ends * columns.scale[column].cpu() + columns.centre[column].cpu()
    end_cells = field.cell_format.write(
        field.column.type.grid(rounded=True).nearest(ends_in_units.double().numpy())
    )
    low_label, high_label = (str(cell).removesuffix(" 00:00:00") for cell in end_cells)
    rounded_points = points.clamp(0, 100).double().round(decimals=1).tolist()
    return Picture(
        field.column.name, rounded_points, low_label, high_label, is_logarithmic=bool(asinh_scale > 0)
    )
