"""Sentences about a table's model, for the summary and the report."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from conveyor.model.column import Reason
from conveyor.model.types import Quantity
from conveyor.tables.cells.base import Cells, is_blank, listed, normalise_name, quoted
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.rules.kinds.conditions import Blank
from conveyor.tables.schema.encoder import Keys, TableEncoder

NO_BETTER_THAN_MEAN = 0.95
"""Fills that leave this share of mean imputation's error are no better than it."""

# Such a column only repeats the row's number.
_COUNTER_NAME = re.compile(r"|index|idx|row|rownames|#|no|nr|(unnamed|column) \d+")


def is_worse_than_mean(relative_error: float) -> bool:
    """Whether an error, as a percentage of mean imputation's, is above 100."""
    return round(100 * relative_error) > 100


def describe_expected_error(model: TableModel, has_gaps: np.ndarray | None = None) -> str:
    """How much better the fills are than the columns' averages, or "" if no column has an error.

    Args:
        has_gaps: (fields,), a mask of the columns to speak of. None takes all that are ever filled.
    """
    fields = model.encoder.fields
    blanks = (*model.guessed_blanks, *model.given_blanks)
    never_filled = {rule.follow_up for rule in blanks if rule.covers_the_column}
    by_name = model.relative_errors()
    errors = {
        j: by_name[field.column.name]
        for j, field in enumerate(fields)
        if field.column.name in by_name and (j not in never_filled if has_gaps is None else has_gaps[j])
    }
    if not errors:
        return ""
    overall = sum(errors.values()) / len(errors)
    direction = "larger, and so worse," if is_worse_than_mean(overall) else "smaller"
    comparison = f"{abs(1 - overall):.0%} {direction} than"
    sentence = f"Expected error: {comparison} if each gap simply got its column's average."
    best, worst = min(errors, key=errors.__getitem__), max(errors, key=errors.__getitem__)
    worst_name = quoted(fields[worst].column.name)
    if best != worst:
        best_text, worst_text = (_describe_fills(model, j, errors[j]) for j in (best, worst))
        sentence += f" The best fills are those of {best_text}, and the worst those of {worst_text}."
    elif size := typical_error(model, worst, errors[worst]):
        sentence += f" A fill of {worst_name} is typically off by {size}."
    if _is_due_to_extremes(model, worst):
        sentence += (
            f" Nearly all the error of {worst_name} comes from a few extreme cells, so most of its fills "
            "are better than that. Repair can tell whether those cells are wrong."
        )
    return sentence


def _is_due_to_extremes(model: TableModel, j: int) -> bool:
    """Whether the worst hundredth of a quantity's cells account for nine tenths of its squared error."""
    donors = model.calibration.donors
    if donors is None or model.encoder.fields[j].column.levels:
        return False
    pooled_columns = model.calculator.columns.active[donors.columns].tolist()
    column = model.encoder.first_columns[j]
    if column not in pooled_columns:
        return False
    k = pooled_columns.index(column)
    fills, _, truth = donors.pool[:, k, : donors.counts[k]]
    squared_errors = (fills - truth).square()
    ordinary = squared_errors.sort().values[: math.ceil(0.99 * len(squared_errors))]
    return bool(ordinary.mean() < 0.1 * model.calibration.rmse[donors.columns[k]].square())


def _describe_fills(model: TableModel, j: int, relative_error: float) -> str:
    size = typical_error(model, j, relative_error)
    if is_worse_than_mean(relative_error):
        gain = f"{relative_error - 1:.0%} larger"
    elif relative_error < NO_BETTER_THAN_MEAN:
        gain = f"{1 - relative_error:.0%} smaller"
    else:
        gain = "hardly smaller"
    details = f"{gain}, typically off by {size}" if size else gain
    return f"{quoted(model.encoder.fields[j].column.name)} ({details})"


def typical_error(model: TableModel, j: int, relative_error: float) -> str:
    """A field's expected error in its own units, or "" for levels and angles."""
    column = model.encoder.fields[j].column
    if not isinstance(column.type, Quantity) or column.is_dummy:
        return ""
    deviation = float(model.calculator.deviation[model.encoder.first_columns[j]])
    return column.type.describe_size(relative_error * deviation)


def find_name_position(encoder: TableEncoder, table_names: Sequence[str]) -> int | None:
    """The position of the column that names the rows best, if any does. A name comes before an id."""
    candidates = [
        column
        for column in encoder.columns
        if column.name in table_names
        and (column.is_id or column.reason == Reason.DISTINCT)
        and not _COUNTER_NAME.fullmatch(normalise_name(column.name))
    ]
    named = [column for column in candidates if re.search(r"\b(name|title)\b", normalise_name(column.name))]
    return table_names.index((named or candidates)[0].name) if candidates else None


def row_name(table: Sequence[Cells], position: int | None, row: int) -> Any:
    """A row's cell in the column that `find_name_position` has found, or None."""
    cell = None if position is None else table[position][row]
    if isinstance(cell, float):
        return None if np.isnan(cell) else f"{cell:.15g}"
    return None if is_blank(cell) else cell


def describe_blanks(model: TableModel, rules: Sequence[Blank]) -> list[tuple[list[int], str, str]]:
    """For each reason to leave blanks alone: its fields, their names, and the reason in words."""
    # A field's first rule has the strongest evidence.
    first_rules = {rule.follow_up: rule for rule in reversed(rules)}
    groups: dict[str, list[int]] = {}
    for j, rule in sorted(first_rules.items()):
        groups.setdefault(re.sub(r"^with .* rows, it looks", "they look", rule.reason), []).append(j)
    descriptions = []
    for reason, fields in groups.items():
        reason = (
            first_rules[fields[0]].reason if len(fields) == 1 else reason.replace("it seems", "they seem")
        )
        names = listed((quoted(model.encoder.fields[j].column.name) for j in fields), 8, "and")
        descriptions.append((fields, names, reason))
    return descriptions


def describe_panel(keys: Keys | None, names: Sequence[str]) -> str:
    """How the rows of a table with these column names inform each other, or "" if they do not."""
    if keys is None:
        return ""
    sentence = "Fills also use the other rows"
    if keys.groups:
        sentence += f" of the same {listed((quoted(names[at]) for at in keys.groups), last='and')}"
    if keys.time is not None:
        sentence += f", before and after in {quoted(keys.time.column.name)}"
    return sentence + "."


def describe_rules(model: TableModel, most: int | None = None) -> list[str]:
    """A heading and a line for each rule, or no line if there are none."""
    texts = model.rule_texts
    lines = [f"  {text}" for text in texts[:most]]
    if len(lines) < len(texts):
        lines.append(f"  and {len(texts) - len(lines)} more, which conveyor report lists")
    return ["Fills keep these rules:", *lines] if lines else []


def summarise(model: TableModel) -> str:
    """What was fitted, each column's type, and its expected error as a share of its mean's."""
    encoder = model.encoder
    lines = [model.calculator.notes["choice"], *describe_rules(model)]
    if encoder.keys is not None:
        lines.append(describe_panel(encoder.keys, [column.name for column in encoder.columns]))
    errors = model.relative_errors()
    key_columns = [encoder.fields[j].column for j in encoder.key_fields]
    for column in encoder.columns:
        if not column.width:
            remark = "left as it is"
        elif column.name in errors:
            remark = f"error {errors[column.name]:.0%} of the mean's"
            if is_worse_than_mean(errors[column.name]):
                remark += ", which is worse"
        else:
            remark = "orders the rows" if column in key_columns else "constant"
        lines.append(f"{column.name}: {column.kind}, {remark}")
    return "\n".join(lines)
