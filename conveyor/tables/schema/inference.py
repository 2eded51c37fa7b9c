"""Schema inference: from the value counts of a table's columns to its `TableEncoder`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from conveyor.exceptions import DataError
from conveyor.model.column import LEVELLED, Column
from conveyor.model.schema import Conventions
from conveyor.tables.cells.base import GAP_MARKERS, MAX_COLUMNS, Cells, find_column, fold, listed, quoted
from conveyor.tables.cells.counts import ValueCounts
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.kinds import TypeSpec, find_recurring_unreadable
from conveyor.tables.schema.panel_keys import find_likely_keys, is_named_like_a_time
from conveyor.tables.schema.profile import ColumnProfile
from conveyor.tables.schema.read_options import ReadOptions
from conveyor.tables.schema.type_inference import TypeInference


def infer_schema(
    value_counts: Sequence[ValueCounts],
    read_options: ReadOptions,
    *,
    in_file: bool,
    delimiter: str = "",
    spot_ids: bool = True,
    searched: Sequence[Cells] | None = None,
    model: tuple[list[Column], list[int | None], Conventions] | None = None,
) -> TableEncoder:
    """Infer a table's column types, cell formats and panel keys, and return the encoder that applies them.

    Args:
        in_file: whether the table is a file, and not a frame or an array. Only a file has default gap
            markers; `TypeInference` describes the other differences.
        delimiter: a text file's delimiter, or "" for any other table.
        spot_ids: whether a column of integers may be taken for labels.
        searched: some rows, by column, in which to look for a group and a time if the options name neither.
        model: a fitted model's columns, their positions in this table (None if absent), and the conventions
            of the table that it was fitted on. Without it, the types are inferred from the cells.
    """
    conventions: Conventions = {}
    if model is not None:
        fitted_columns, fitted_positions, conventions = model
    conventions = _add_marker_options(conventions, read_options)
    gaps = _build_gap_markers(conventions, in_file=in_file)
    profiles = [ColumnProfile(counts, gaps, in_file=in_file) for counts in value_counts]
    inference = TypeInference(
        profiles, read_options, in_file=in_file, delimiter=delimiter, conventions=conventions
    )

    positions: Sequence[int | None]
    if model is None:
        columns = _infer_columns(inference, spot_ids=spot_ids)
        positions = range(len(columns))
    else:
        columns = fitted_columns
        positions = fitted_positions
    fields = [
        Field(column, position, inference.infer_cell_format(profiles[position], column))
        for column, position in zip(columns, positions, strict=True)
        if column.width > 0 and position is not None
    ]
    if in_file:
        inference.remark_on_gap_markers(fields)
    if model is None:
        inference.conventions["never_negative"] = inference.find_non_negative_columns(fields)
    keys = inference.resolve_keys(dict(zip(positions, columns, strict=True)))

    encoder = TableEncoder(
        columns=columns,
        fields=fields,
        gaps=gaps,
        rounded=in_file,
        remarks=list(dict.fromkeys(inference.remarks)),
        conventions=inference.conventions,
        keys=keys,
        recurring=_find_recurring_cells(fields, profiles),
    )
    if keys is None and searched is not None:
        times = _find_time_candidates(inference, columns)
        return replace(encoder, keys=find_likely_keys(encoder, times, searched))
    return encoder


def _add_marker_options(conventions: Conventions, read_options: ReadOptions) -> Conventions:
    """Copy the conventions, and extend their "missing" and "not_missing" by those of the options."""
    missing = [*conventions.get("missing", []), *read_options.missing]
    not_missing = [*conventions.get("not_missing", []), *read_options.not_missing]
    return conventions | {
        "missing": list(dict.fromkeys(missing)),
        "not_missing": list(dict.fromkeys(not_missing)),
    }


def _build_gap_markers(conventions: Conventions, *, in_file: bool) -> GapMarkers:
    """Combine the user's gap markers with, in a file, the default ones that the user has not excluded."""
    if not in_file:
        return GapMarkers(conventions["missing"], exact=True)
    defaults = GAP_MARKERS - set(map(fold, conventions["not_missing"]))
    return GapMarkers([*defaults, *conventions["missing"]], exact=False)


def _infer_columns(inference: TypeInference, *, spot_ids: bool) -> list[Column]:
    """Decide every column's type, for a model that is yet to be fitted."""
    profiles = inference.profiles
    options = inference.read_options
    names = [profile.name for profile in profiles]
    specs: dict[int, TypeSpec] = {}
    if options.group is not None:
        # As a category, it would store each group's history in the model, and new groups would be unseen.
        specs[find_column(options.group, names)] = "id"
    for name, spec in options.types.items():
        specs[find_column(name, names)] = spec

    columns = [
        inference.infer_column(profile, specs.get(position), spot_ids=spot_ids)
        for position, profile in enumerate(profiles)
    ]
    columns = [
        inference.add_example_and_counts(profile, column)
        for profile, column in zip(profiles, columns, strict=True)
    ]
    _check_width(columns)
    return columns


def _check_width(columns: list[Column]) -> None:
    """Raise a `DataError` if the model would have no columns, or too many after one-hot encoding."""
    width = sum(column.width for column in columns)
    if width == 0:
        found = listed(f"{quoted(column.name)} ({column.kind})" for column in columns)
        raise DataError(
            f"No column has numbers, dates or categories to learn from: {found}. "
            "Check the delimiter, or give the columns' types."
        )
    if width > MAX_COLUMNS:
        widest = max(columns, key=lambda column: column.width)
        raise DataError(
            f"With one for each level of a category, the table has {width:,} columns, and the limit is "
            f"{MAX_COLUMNS:,}. Give categories such as {quoted(widest.name)} the type text."
        )


def _find_recurring_cells(fields: list[Field], profiles: list[ColumnProfile]) -> frozenset[tuple[int, Any]]:
    """Find the (position, cell) pairs of numeric and date columns that are unreadable, but not typos."""
    return frozenset(
        (position, cell)
        for column, position, cell_format in fields
        if column.kind not in LEVELLED
        for cell in find_recurring_unreadable(profiles[position].counts, cell_format)
    )


def _find_time_candidates(inference: TypeInference, columns: list[Column]) -> list[Field]:
    """Find the columns that may be a panel's time: first the dates, then those that are named like one."""
    dates = [j for j, column in enumerate(columns) if column.kind == "date"]
    others = [
        j for j, column in enumerate(columns) if column.kind != "date" and is_named_like_a_time(column.name)
    ]
    fields = [inference.build_time_field(j, columns[j]) for j in dates + others]
    return [field for field in fields if field is not None]
