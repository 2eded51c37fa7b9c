"""Options that give a value for each of a table's columns, such as a scale or a bound."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from conveyor.exceptions import OptionError, OptionWarning
from conveyor.model.types import Number
from conveyor.tables.cells.base import find_column, listed, quoted
from conveyor.tables.schema.encoder import TableEncoder

ByName = float | list[float | None] | dict[str, float] | None
"""A scale, or a side of the bounds: one number, one for each of a table's columns, or some by name."""


def per_model_column(encoder: TableEncoder, option: str, value: Any) -> list[Any] | None:
    """An option for the table's columns as a list for the model's N. Only numbers take a value."""
    if value is None:
        return None
    by_position = _by_position(encoder, option, value)
    return [
        by_position.get(position) if isinstance(column.type, Number) else None
        for column, position, _ in encoder.fields
        for _ in range(column.width)
    ]


def _by_position(encoder: TableEncoder, option: str, value: Any) -> dict[int, Any]:
    names = [column.name for column in encoder.columns]
    if isinstance(value, Mapping):
        by_position = {find_column(name, names): number for name, number in value.items()}
        not_numeric = [
            quoted(names[j]) for j in by_position if not isinstance(encoder.columns[j].type, Number)
        ]
        if not_numeric:
            warnings.warn(
                f"Only numbers take {option}, so not {listed(not_numeric)}.", OptionWarning, stacklevel=2
            )
        return by_position
    if np.ndim(value) == 0:
        return dict.fromkeys(range(len(names)), value)
    if len(value) == len(names):
        return dict(enumerate(value))
    raise OptionError(
        f"{option} must be one number, one for each of the {len(names)} columns, or a dict by name."
    )
