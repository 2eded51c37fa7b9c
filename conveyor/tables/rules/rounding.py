"""Rounding the fills of a row so that its exact relations still hold."""

from dataclasses import replace

import numpy as np
import torch

from conveyor.model.column import LEVELLED, Column
from conveyor.nn.constraints.relations import Relations
from conveyor.tables.schema.encoder import TableEncoder


def round_to_relations(
    values: np.ndarray,
    numbers: np.ndarray,
    wanted: np.ndarray,
    encoder: TableEncoder,
    relations: Relations,
    limits: np.ndarray,
) -> np.ndarray:
    """Round a relation's gaps one by one, the coarsest first, and let the others make up for each.

    Args:
        values: (rows, fields), as `TableEncoder.decode` rounded each `wanted` one on its own.
        numbers: the model's rows, which keep the relations.
        limits: (rows, 2, model's columns).
    """
    field_at = {span.start: j for j, span in enumerate(encoder.spans)}
    members = sorted(
        relations.members.tolist(), key=lambda at: _fineness(encoder.fields[field_at[at]].column)
    )
    rows = np.flatnonzero(wanted[:, [field_at[at] for at in members]].any(1))
    values, device = values.copy(), relations.members.device
    x, gaps = numbers[rows].astype(float), np.zeros((len(rows), numbers.shape[1]), bool)
    # A unit's neighbours may have taken a fill beyond the limits.
    limits = np.stack([np.minimum(limits[rows, 0], x), np.maximum(limits[rows, 1], x)], 1)
    gaps[:, members] = wanted[rows][:, [field_at[at] for at in members]]
    for at in members:
        own, column = np.flatnonzero(gaps[:, at]), encoder.fields[field_at[at]].column
        cells, left, ends = (torch.from_numpy(array[own]).to(device) for array in (x, gaps, limits))
        moved = relations(cells, left, ends).cpu().numpy()
        free, (least, most) = column.decode(moved[:, at, None], encoder.rounded), limits[own, :, at].T
        # The value that it was rounded to on its own is within its limits.
        free = np.where((free < least) | (free > most), values[rows[own], field_at[at]], free)
        # What the other cells settle need not be a value that the column has had.
        any_value = column if column.kind in LEVELLED else replace(column, levels=[])
        settled = any_value.decode(moved[:, at, None], encoder.rounded)
        moved[:, at] = np.where(relations.freedom(left)[:, at].cpu().numpy(), free, settled)
        x[own], gaps[own, at], values[rows[own], field_at[at]] = moved, False, moved[:, at]
    return values


def _fineness(column: Column) -> tuple[bool, int]:
    return not column.levels, (column.places or 0) + (column.kind == "number")
