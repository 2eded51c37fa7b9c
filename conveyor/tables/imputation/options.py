"""Options that name a table's columns, and a saved model's columns among a file's."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from conveyor.model.calculator import Calculator
from conveyor.model.column import Column
from conveyor.tables.cells.base import Position, find_column, fold, listed, quoted
from conveyor.tables.files import TableFile
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.inference import infer_schema
from conveyor.tables.schema.read_options import ReadOptions

ByName = float | list[float | None] | dict[str, float] | None
"""A scale, or a side of the bounds, for a table's columns."""

Units = Literal["none", "given", "found"]
"""Whether rows are independent, grouped as the options or a model say, or may be found to be grouped."""


def number_columns(calculator: Calculator) -> list[Column]:
    names = calculator.notes.get("names", [f"column {j + 1}" for j in range(len(calculator.deviation))])
    return [Column(name, "number") for name in names]


def columns_of(calculator: Calculator) -> list[Column]:
    table = calculator.notes.get("table")
    return [Column(**plain) for plain in table["columns"]] if table else number_columns(calculator)


def by_field(encoder: TableEncoder, option: str, value: Any) -> Any:
    """An option for the table's columns as one for the model's. Only numbers take a value."""
    names = [column.name for column in encoder.columns]
    if value is None:
        return None
    if isinstance(value, Mapping):
        given = {find_column(name, names): own for name, own in value.items()}
        if others := [names[j] for j in given if encoder.columns[j].kind not in ("number", "integer")]:
            warnings.warn(
                f"Only numbers take {option}, so not {listed(map(quoted, others))}.", stacklevel=2
            )
    elif np.ndim(value) == 0:
        given = dict.fromkeys(range(len(names)), value)
    elif len(value) == len(names):
        given = dict(enumerate(value))
    else:
        raise ValueError(
            f"{option} must be one number, one for each of the {len(names)} columns, or a dict by name."
        )
    return [
        given.get(position) if column.kind in ("number", "integer") else None
        for column, position, _ in encoder.fields
        for _ in range(column.width)
    ]


def infer_encoder(
    file: TableFile, read_options: ReadOptions, calculator: Calculator | None = None, units: Units = "given"
) -> TableEncoder:
    """A file's codec: for a model yet to be fitted, or with its columns matched to a calculator's."""
    value_counts, read_options = (
        file.count_values(briefly=calculator is not None),
        file.completed(read_options),
    )
    if calculator is None:
        first = next(own.cells for own in file.chunks() if len(own.lines)) if units == "found" else None
        return infer_schema(
            value_counts, read_options, in_file=True, delimiter=file.delimiter, searched=first
        )
    if read_options.types:
        warnings.warn("A fitted model has its columns' types already, so --type is ignored.", stacklevel=2)
    table = calculator.notes.get("table")
    columns = columns_of(calculator)
    positions, conventions = _match(columns, file), table["habits"] if table else {}
    if (
        not table and calculator.calibration.donors
    ):  # Format 1 has neither, and takes markers as plain gaps.
        least = calculator.columns.clip_range[0].tolist()
        conventions = {
            "never_negative": [own.name for own, end in zip(columns, least, strict=True) if end >= 0]
        }
    keys = (table or {}).get("keys", {}) if units != "none" else {}
    group, time = (_key(read_options, keys, columns, positions, role) for role in ("group", "time"))
    read_options = replace(read_options, group=group, time=time)
    return infer_schema(
        value_counts,
        read_options,
        in_file=True,
        delimiter=file.delimiter,
        model=(columns, positions, conventions),
    )


def _key(
    read_options: ReadOptions,
    keys: dict[str, int],
    columns: list[Column],
    positions: list[int | None],
    role: str,
) -> Any:
    """The column of the group or the time: as given, or else where the model's has turned up."""
    given, fitted = getattr(read_options, role), keys.get(role)
    if given is not None and fitted is None:
        raise ValueError(
            f"The model was fitted without a {role}. Leave --{role} out, or fit again with it."
        )
    if given is not None or fitted is None:
        return given
    if positions[fitted] is None:
        raise ValueError(
            f"The model takes each row's {role} from the column {quoted(columns[fitted].name)}, which the "
            f"table lacks. Name another with --{role}, or add --independent."
        )
    return Position(positions[fitted] or 0)


def _match(columns: list[Column], file: TableFile) -> list[int | None]:
    nameless = all(column.name in (f"column {j + 1}", f"x{j}") for j, column in enumerate(columns))
    exact = {name: j for j, name in enumerate(file.names)}
    loose = {fold(name).replace("_", " "): j for j, name in enumerate(file.names)}
    positions = [exact.get(c.name, loose.get(fold(c.name).replace("_", " "))) for c in columns]
    absent = [
        c.name for c, position in zip(columns, positions, strict=True) if c.width and position is None
    ]
    if absent and (nameless or not file.named) and len(columns) == len(file.names):
        file.remarks.append("The columns are matched to the model's by position, for want of names.")
        return list(range(len(columns)))
    if absent:
        raise ValueError(
            f"The model needs the columns {listed(map(quoted, absent))}, but the table has "
            f"{listed(map(quoted, file.names))}. Rename them, or add them, even if empty."
        )
    if extra := [name for j, name in enumerate(file.names) if j not in positions]:
        file.remarks.append(f"Unknown to the model, and left as they are: {listed(map(quoted, extra))}.")
    return positions
