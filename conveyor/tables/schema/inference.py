"""Schema inference: from the value counts of a table's columns to its `TableEncoder`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from conveyor.exceptions import DataError, OptionError
from conveyor.model.column import Column
from conveyor.model.schema import Conventions
from conveyor.model.types import Date, Ignored, Label, Levels
from conveyor.tables.cells.base import (
    GAP_MARKERS,
    MAX_COLUMNS,
    Cells,
    find_column,
    find_columns,
    fold,
    listed,
    quoted,
)
from conveyor.tables.cells.counts import ValueCounts
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.kinds import TypeSpec, find_recurring_unreadable
from conveyor.tables.schema.marker_remarks import remark_on_gap_markers
from conveyor.tables.schema.panel_keys import find_likely_keys, is_named_like_a_time
from conveyor.tables.schema.profile import ColumnProfile
from conveyor.tables.schema.read_options import ReadOptions
from conveyor.tables.schema.type_inference import TypeInference
from conveyor.tables.schema.zones import check_zone, find_zoned
from conveyor.validation import check_at_least

# Ids and texts are read as keys for lookups only if they repeat. The cap on such columns bounds the time.
_MAX_DISTINCT_SHARE_OF_KEYS = 0.9
_MAX_LABELS = 20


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
    conventions = _add_options(conventions, read_options)
    names = [counts.name for counts in value_counts]
    conventions = _add_markers(conventions, read_options, names, in_file=in_file)
    gaps = _build_gap_markers(conventions, in_file=in_file)
    profiles = [ColumnProfile(counts, gaps) for counts in value_counts]
    inference = TypeInference(
        profiles, read_options, in_file=in_file, delimiter=delimiter, conventions=conventions
    )

    positions: Sequence[int | None]
    if model is None:
        columns = _infer_columns(inference, spot_ids=spot_ids)
        positions = range(len(columns))
        inference.conventions["labels"] = _possible_keys(columns, profiles, read_options)
    else:
        columns = fitted_columns
        positions = fitted_positions
    fields = [
        Field(column, position, inference.infer_cell_format(profiles[position], column))
        for column, position in zip(columns, positions, strict=True)
        if column.width > 0 and position is not None
    ]
    if in_file:
        inference.remarks += remark_on_gap_markers(fields, profiles)
    if model is None:
        inference.conventions["never_negative"] = inference.find_non_negative_columns(fields)
        inference.conventions["zoned"] = find_zoned(fields)
        inference.conventions["rounds_text"] = True
    for column, position, _ in fields:
        if model is not None and isinstance(column.type, Date):
            check_zone(column.name, next(iter(profiles[position].sample), None), conventions)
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
        label_positions=find_label_positions(columns, positions, inference.conventions),
    )
    if keys is None and searched is not None:
        times = _find_time_candidates(inference, columns)
        keys = find_likely_keys(encoder, times, searched)
        if keys is not None and (encoder.max_gap is not None or encoder.is_past_only):
            # These options speak of the order in time, so the fit must not drop that.
            keys = None if keys.time is None else keys._replace(optional=False)
        return replace(encoder, keys=keys)
    if encoder.is_past_only and keys is not None and keys.time is None:
        raise OptionError(
            "past_only needs to know which rows are later. Name that column with time, or --time."
        )
    return encoder


def find_label_positions(
    columns: Sequence[Column], positions: Sequence[int | None], conventions: Conventions
) -> dict[str, int]:
    """The positions in a table of the ids and texts that are read as keys for lookups, by name."""
    labels = conventions.get("labels", [])
    pairs = zip(columns, positions, strict=True)
    return {
        column.name: position
        for column, position in pairs
        if column.name in labels and position is not None
    }


def _possible_keys(
    columns: list[Column], profiles: list[ColumnProfile], read_options: ReadOptions
) -> list[str]:
    """The names of the ids and texts that a lookup may start from, or whose blanks may tell of others."""
    is_any_given = any("->" in str(rule) for rule in read_options.rules)
    names = [
        column.name
        for column, profile in zip(columns, profiles, strict=True)
        if isinstance(column.type, Label)
        and not profile.value_counts.nested
        and (
            is_any_given
            or profile.n_gaps > 0
            or len(profile.counts) < _MAX_DISTINCT_SHARE_OF_KEYS * sum(profile.counts.values())
        )
    ]
    return names if is_any_given else names[: _MAX_LABELS * read_options.find_rules]


def _add_options(conventions: Conventions, read_options: ReadOptions) -> Conventions:
    """Copy the conventions, and add the options that a model remembers."""
    conventions = conventions.copy()
    if read_options.past_only:
        conventions["past_only"] = True
    if read_options.max_gap is not None:
        check_at_least("max_gap", read_options.max_gap, 1)
        conventions["max_gap"] = int(read_options.max_gap)
    return conventions


def _add_markers(
    conventions: Conventions, read_options: ReadOptions, names: Sequence[str], *, in_file: bool
) -> Conventions:
    """Copy the conventions, and add the options' gap markers for a table with these column names."""
    missing = list(conventions.get("missing", []))
    by_column = dict(conventions.get("missing_by_column", {}))
    entries = [read_options.missing] if isinstance(read_options.missing, Mapping) else read_options.missing
    for entry in entries:
        column, sign, marker = str(entry).partition("=")
        if in_file and sign and fold(column) in map(fold, filter(None, names)):
            entry = {column: marker}
        if not isinstance(entry, Mapping):
            missing.append(entry)
            continue
        for key, markers in entry.items():
            name = names[find_column(key, names)]
            further = markers if isinstance(markers, list) else [markers]
            by_column[name] = list(dict.fromkeys([*by_column.get(name, []), *further]))
    not_missing = [*conventions.get("not_missing", []), *read_options.not_missing]
    return conventions | {
        "missing": list(dict.fromkeys(missing)),
        "missing_by_column": by_column,
        "not_missing": list(dict.fromkeys(not_missing)),
    }


def _build_gap_markers(conventions: Conventions, *, in_file: bool) -> GapMarkers:
    """Combine the user's gap markers with, in a file, the default ones that the user has not excluded."""
    defaults = GAP_MARKERS - set(map(fold, conventions["not_missing"])) if in_file else ()
    return GapMarkers([*defaults, *conventions["missing"]], not in_file, conventions["missing_by_column"])


def _infer_columns(inference: TypeInference, *, spot_ids: bool) -> list[Column]:
    """Decide every column's type, for a model that is yet to be fitted."""
    profiles = inference.profiles
    options = inference.read_options
    names = [profile.name for profile in profiles]
    specs: dict[int, TypeSpec] = {}
    groups = find_columns(options.group, names)
    # As a category, a group would store its history in the model, and new groups would be unseen.
    specs |= dict.fromkeys(groups, "id")
    for name, spec in options.types.items():
        specs[find_column(name, names)] = spec

    ignored = {find_column(name, names) for name in options.ignore}
    for key in (*groups, *find_columns(options.time, names)):
        if key in ignored:
            raise OptionError(f"{quoted(names[key])} cannot be ignored, since it is the group or the time.")

    columns = [
        Column(profile.name, "ignored")
        if position in ignored
        else inference.infer_column(profile, specs.get(position), spot_ids=spot_ids)
        for position, profile in enumerate(profiles)
    ]
    columns = [
        inference.add_example_and_counts(profile, column)
        for profile, column in zip(profiles, columns, strict=True)
    ]
    inference.remark_on_non_numbers()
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
        if not isinstance(column.type, Levels)
        for cell in find_recurring_unreadable(profiles[position].counts, cell_format)
    )


def _find_time_candidates(inference: TypeInference, columns: list[Column]) -> list[Field]:
    """Find the columns that may be a panel's time: first the dates, then those that are named like one."""
    dates = [j for j, column in enumerate(columns) if isinstance(column.type, Date)]
    others = [
        j
        for j, column in enumerate(columns)
        if not isinstance(column.type, Date | Ignored) and is_named_like_a_time(column.name)
    ]
    fields = [inference.build_time_field(j, columns[j]) for j in dates + others]
    return [field for field in fields if field is not None]
