"""Controlled rounding: rounding a row's fills so that its exact relations still hold."""

import numpy as np
import torch

from conveyor.model.constraints.relations import Relations
from conveyor.model.types import Levels
from conveyor.tables.rules.kinds.linear import coarsest_first
from conveyor.tables.schema.encoder import TableEncoder


def round_to_relations(
    values: np.ndarray,
    numbers: np.ndarray,
    wanted: np.ndarray,
    encoder: TableEncoder,
    relations: Relations,
    limits: np.ndarray,
) -> np.ndarray:
    """Round the gaps column by column, the coarsest first, and let the others make up for each.

    Args:
        values: (rows, fields), the `wanted` cells as `decode` rounded each on its own.
        numbers: (rows, N), the model's unrounded rows, which keep the relations.
        limits: (rows, 2, N), or (2, N) for all the rows.
    """
    field_of = {column: j for j, column in enumerate(encoder.first_columns)}
    fields = [field_of[member] for member in relations.members.tolist() if member in field_of]
    member_fields = coarsest_first(fields, [field.column for field in encoder.fields])
    members = [encoder.first_columns[j] for j in member_fields]
    # Where rounding has changed none of the members, the relations hold as they are.
    rounded_fields = [j for j in member_fields if not encoder.grid(j).is_continuous]
    rows = np.flatnonzero(wanted[:, rounded_fields].any(1))
    if len(rows) == 0:
        return values

    values = values.copy()
    x = numbers[rows].astype(float)
    unrounded = np.zeros(x.shape, bool)
    unrounded[:, members] = wanted[rows][:, member_fields]
    # A group's other rows may have taken a fill beyond the limits.
    limits = limits[rows] if limits.ndim == 3 else limits[None]
    limits = np.stack([np.minimum(limits[:, 0], x), np.maximum(limits[:, 1], x)], 1)

    def to_tensor(array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(relations.members.device)

    for member, j in zip(members, member_fields, strict=True):
        has_gap = np.flatnonzero(unrounded[:, member])
        if len(has_gap) == 0:
            continue
        gaps = to_tensor(unrounded[has_gap])
        projected = relations(to_tensor(x[has_gap]), gaps, to_tensor(limits[has_gap])).cpu().numpy()

        rounded = encoder.grid(j).nearest(projected[:, member].copy())
        low, high = limits[has_gap, :, member].T
        # The value that the cell was rounded to on its own is within its limits.
        if_free = np.where((rounded < low) | (rounded > high), values[rows[has_gap], j], rounded)
        # What the other cells determine need not be a value that the column has had.
        has_levels = isinstance(encoder.fields[j].column.type, Levels)
        if_determined = rounded if has_levels else encoder.lattice(j).nearest(projected[:, member].copy())
        projected[:, member] = if_free
        if (if_free != if_determined).any():
            is_free = relations.is_undetermined(gaps)[:, member].cpu().numpy()
            projected[:, member] = np.where(is_free, if_free, if_determined)

        x[has_gap] = projected
        unrounded[has_gap, member] = False
        values[rows[has_gap], j] = projected[:, member]
    return values
