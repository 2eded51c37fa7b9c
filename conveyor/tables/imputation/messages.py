"""Sentences about a table's model, for the summary and the report."""

from collections.abc import Sequence

from conveyor.tables.cells.base import quoted
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.encoder import Keys


def describe_expected_error(model: TableModel) -> str:
    """The columns' errors as shares of mean imputation's, or "" if no column has one."""
    fields = model.encoder.fields
    never_filled = {
        fields[pattern.field].column.name for pattern in model.skip_patterns if pattern.question is None
    }
    errors = {name: error for name, error in model.relative_errors().items() if name not in never_filled}
    if not errors:
        return ""
    mean = sum(errors.values()) / len(errors)
    sentence = f"Expected error: {mean:.0%} of that of filling with each column's mean"
    if len(errors) > 1:
        best, *_, worst = sorted(errors, key=errors.__getitem__)
        sentence += (
            f", from {errors[best]:.0%} for {quoted(best)} to {errors[worst]:.0%} for {quoted(worst)}"
        )
    return sentence + "."


def describe_panel(keys: Keys | None, names: Sequence[str]) -> str:
    """How the rows of a table with these column names inform each other, or "" if they do not."""
    if keys is None:
        return ""
    sentence = "Fills also use the other rows"
    if keys.group is not None:
        sentence += f" of the same {quoted(names[keys.group])}"
    if keys.time is not None:
        sentence += f", before and after in {quoted(keys.time.column.name)}"
    return sentence + "."


def summarise(model: TableModel) -> str:
    """What was fitted, each column's type, and its expected error as a share of its mean's."""
    encoder = model.encoder
    notes = model.calculator.notes
    lines = [notes["choice"], *notes.get("findings", ())]
    if encoder.keys is not None:
        lines.append(describe_panel(encoder.keys, [column.name for column in encoder.columns]))
    errors = model.relative_errors()
    key_columns = [encoder.fields[j].column for j in encoder.key_fields]
    for column in encoder.columns:
        if not column.width:
            remark = "left as it is"
        elif column.name in errors:
            remark = f"error {errors[column.name]:.0%} of the mean's"
        else:
            remark = "orders the rows" if column in key_columns else "constant"
        lines.append(f"{column.name}: {column.kind}, {remark}")
    return "\n".join(lines)
