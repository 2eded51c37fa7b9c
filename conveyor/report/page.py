"""Rendering the report's page."""

from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

from conveyor.extras import require
from conveyor.report.pictures import pictures
from conveyor.report.rows import FilledRows, SuspectRows, columns_to_show
from conveyor.tables.cells.base import counted, listed
from conveyor.tables.imputation.edit_report import MIN_KNOWN_CELLS, EditReport
from conveyor.tables.imputation.messages import (
    NO_BETTER_THAN_MEAN,
    describe_expected_error,
    describe_panel,
    is_worse_than_mean,
    typical_error,
)

jinja2 = require("jinja2", "report")

_MAX_GOOD_RELATIVE_ERROR = 0.5


class ColumnSummary(NamedTuple):
    """How far a column's fills can be trusted.

    Attributes:
        verdict: "good", "rough", "poor" or "worse".
        relative_error: as a share of mean imputation's.
        typical_error: in the column's units, as text. It is empty for levels.
    """

    name: str
    kind: str
    n_filled: int
    verdict: str
    relative_error: float
    typical_error: str


def render(title: str, filled: FilledRows, suspects: SuspectRows, remarks: Sequence[str]) -> str:
    """The page, once the collectors have seen the whole table. `remarks` are those made in reading it."""
    edits = filled.edits
    model = edits.model
    columns = sorted(
        _summarise_columns(edits), key=lambda column: (column.n_filled == 0, column.relative_error)
    )
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(counted=counted, listed=listed, figure=format)
    files = resources.files(__package__)
    page = environment.from_string(files.joinpath("page.html").read_text("utf-8")).render(
        title=title,
        style=files.joinpath("page.css").read_text("utf-8"),
        edits=edits,
        filled=filled,
        suspects=suspects,
        columns_to_show=lambda rows: columns_to_show(rows, len(edits.table_names), edits.name_position),
        n_filled=int(edits.filled.sum()),
        n_replaced=suspects.edits.n_replaced,
        expected_error=""
        if edits.survey.n_rows_beyond
        else describe_expected_error(model, edits.filled > 0),
        panel=describe_panel(model.encoder.keys, edits.table_names),
        notes=model.calculator.notes,
        rules=model.rule_texts,
        columns=columns,
        rated_columns=[column for column in columns if column.n_filled] or columns,
        spoiled_columns=_spoiled_by_wrong_cells(columns, suspects.edits),
        remarks=remarks,
        pictures=pictures(model, edits.filled),
    )
    return str(page)


def _summarise_columns(edits: EditReport) -> list[ColumnSummary]:
    model = edits.model
    relative_errors = model.relative_errors()
    summaries = []
    for j, (column, _, _) in enumerate(model.encoder.fields):
        if column.name in relative_errors:
            error = relative_errors[column.name]
            verdict = _verdict(error, edits.n_known[j])
            n_filled = int(edits.filled[j])
            summaries.append(
                ColumnSummary(
                    column.name, column.kind, n_filled, verdict, error, typical_error(model, j, error)
                )
            )
    return summaries


def _verdict(relative_error: float, n_known: int) -> str:
    if is_worse_than_mean(relative_error):
        return "worse"
    if relative_error >= NO_BETTER_THAN_MEAN or n_known < MIN_KNOWN_CELLS:
        return "poor"
    return "rough" if relative_error > _MAX_GOOD_RELATIVE_ERROR else "good"


def _spoiled_by_wrong_cells(columns: Sequence[ColumnSummary], repairs: EditReport) -> list[str]:
    """The columns whose error is mostly due to wrong cells, each with its error without them."""
    robust_errors = repairs.model.relative_errors()
    n_replaced = dict(zip(repairs.field_names, repairs.replaced, strict=True))
    return [
        f"{column.name} ({1 - robust_errors[column.name]:.0%} smaller than the average's)"
        for column in columns
        if n_replaced[column.name]
        and column.verdict != "good"
        and robust_errors.get(column.name, 1) < column.relative_error / 2
    ]
