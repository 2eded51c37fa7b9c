"""A file's encoder: inferred from its cells, or with its columns matched to those of a saved model."""

import warnings
from dataclasses import replace
from typing import Any, Literal

from conveyor.exceptions import DataError, OptionError, OptionWarning
from conveyor.model.calculator import Calculator
from conveyor.model.column import Column
from conveyor.model.schema import PanelKeys, TableSchema, as_positions
from conveyor.model.types import Label
from conveyor.tables.cells.base import Position, find_column, fold, listed, quoted
from conveyor.tables.files import TableFile
from conveyor.tables.schema.cycles import with_cycles
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.inference import infer_schema
from conveyor.tables.schema.read_options import ReadOptions

Grouping = Literal["none", "given", "found"]
"""Whether rows are independent, grouped as the options or a model say, or searched for groups."""


def infer_encoder(
    file: TableFile,
    read_options: ReadOptions,
    calculator: Calculator | None = None,
    grouping: Grouping = "given",
) -> TableEncoder:
    """The encoder for a model that is yet to be fitted on a file, or for a fitted calculator."""
    value_counts = file.count_values(briefly=calculator is not None)
    read_options = file.completed(read_options)
    if calculator is None:
        searched = None
        if grouping == "found":
            searched = next(chunk.cells for chunk in file.chunks() if len(chunk.lines))
        encoder = infer_schema(
            value_counts, read_options, in_file=True, delimiter=file.delimiter, searched=searched
        )
        return with_cycles(
            encoder, (encoder.read(chunk.cells).values for chunk in file.chunks()), file.rows
        )

    if read_options.types:
        message = "A fitted model has its columns' types already, so --type is ignored."
        warnings.warn(message, OptionWarning, stacklevel=2)
    schema = TableSchema.of(calculator)
    positions = match_columns(schema.columns, file.names, is_named=file.named, remarks=file.remarks)
    _check_ignored(read_options, schema.columns, positions, file.names)
    keys = None if grouping == "none" else schema.keys
    read_options = with_fitted_keys(read_options, keys, schema.columns, positions)
    conventions = schema.conventions.copy()
    if read_options.rules:
        # A new lookup may start from any of them.
        conventions["labels"] = [column.name for column in schema.columns if isinstance(column.type, Label)]
    model = (schema.columns, positions, conventions)
    return infer_schema(value_counts, read_options, in_file=True, delimiter=file.delimiter, model=model)


def _check_ignored(
    read_options: ReadOptions, columns: list[Column], positions: list[int | None], names: list[str]
) -> None:
    """Raise if a fitted model uses a column that is to be ignored."""
    ignored = {find_column(name, names) for name in read_options.ignore}
    for column, position in zip(columns, positions, strict=True):
        if column.width and position in ignored:
            raise OptionError(
                f"The model has learnt from {quoted(column.name)}. Fit it again with --ignore, "
                "or use --skip to keep that column unchanged."
            )


def with_fitted_keys(
    read_options: ReadOptions, keys: PanelKeys | None, columns: list[Column], positions: list[int | None]
) -> ReadOptions:
    """The options, with the table's columns for a model's group and time where they name none."""
    groups, time = keys or ((), None)
    group = _key_columns("group", read_options.group, groups, columns, positions)
    if len(group) != len(groups):
        names = listed((quoted(columns[at].name) for at in groups), last="and")
        raise OptionError(f"The model takes each row's group from {names}. Give as many --group, or none.")
    (time_column,) = _key_columns("time", read_options.time, as_positions(time), columns, positions) or [
        None
    ]
    return replace(read_options, group=group or None, time=time_column)


def _key_columns(
    role: str, given: Any, fitted: tuple[int, ...], columns: list[Column], positions: list[int | None]
) -> list[Any]:
    """The file's columns of the group or the time: the given ones, or else the model's matches."""
    if given is not None and not fitted:
        raise OptionError(
            f"The model was fitted without a {role}. Leave --{role} out, or fit again with it."
        )
    if given is not None:
        return given if isinstance(given, list) else [given]
    found = []
    for at in fitted:
        position = positions[at]
        if position is None:
            raise DataError(
                f"The model takes each row's {role} from the column {quoted(columns[at].name)}, which the "
                f"table lacks. Name another with --{role}, or add --independent."
            )
        found.append(Position(position))
    return found


def match_columns(
    columns: list[Column], names: list[str], *, is_named: bool, remarks: list[str]
) -> list[int | None]:
    """A table's position of each of a model's columns. An unmodelled one may be absent, as None.

    Args:
        is_named: False if the names were made up for a table without any.
        remarks: receives messages for the user.
    """
    by_exact_name = {name: j for j, name in enumerate(names)}
    by_loose_name = {_loose(name): j for j, name in enumerate(names)}
    positions = [
        by_exact_name.get(column.name, by_loose_name.get(_loose(column.name))) for column in columns
    ]
    absent = [
        column.name
        for column, position in zip(columns, positions, strict=True)
        if column.width and position is None
    ]
    if absent:
        model_has_names = any(
            column.name not in (f"column {j + 1}", f"x{j}") for j, column in enumerate(columns)
        )
        if not (model_has_names and is_named) and len(columns) == len(names):
            remarks.append("The columns are matched to the model's by position, for want of names.")
            return list(range(len(columns)))
        raise DataError(
            f"The model needs the columns {listed(map(quoted, absent))}, but the table has "
            f"{listed(map(quoted, names))}. Rename them, or add them, even if empty."
        )
    unknown = [quoted(name) for j, name in enumerate(names) if j not in positions]
    if unknown:
        remarks.append(f"Unknown to the model, and left as they are: {listed(unknown)}.")
    return positions


def _loose(name: str) -> str:
    return fold(name).replace("_", " ")
