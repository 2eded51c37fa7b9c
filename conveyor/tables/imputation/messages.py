"""Sentences about a table's model, for the summary and the report."""

from collections.abc import Mapping, Sequence

from conveyor.tables.cells.base import counted, listed, quoted
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.encoder import Keys


def describe_expected_error(model: TableModel) -> str:
    """The columns' errors as shares of mean imputation's, or "" if no column has one."""
    fields = model.encoder.fields
    blanks = (*model.guessed_blanks, *model.given_blanks)
    never_filled = {fields[rule.follow_up].column.name for rule in blanks if not rule.premises}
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


def describe_rules(model: TableModel, most: int | None = None) -> list[str]:
    """A heading and a line for each rule, or no line if there are none."""
    texts = model.rule_texts
    lines = [f"  {text}" for text in texts[:most]]
    if len(lines) < len(texts):
        lines.append(f"  and {len(texts) - len(lines)} more, which conveyor report lists")
    return ["Fills keep these rules:", *lines] if lines else []


def describe_breaches(n_rows: int, counts: Mapping[str, int]) -> str:
    """The warning for so many rows whose known cells break rules, given the count of each by its text."""
    rules = [f"{text} ({counted(count, 'row')})" for text, count in counts.items()]
    return (
        f"The known cells of {counted(n_rows, 'row')} break a rule, and are kept unless repair replaces "
        "them: "
        f"{listed(rules, 3)}. Check those rows, or whether the rule is true."
    )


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
        else:
            remark = "orders the rows" if column in key_columns else "constant"
        lines.append(f"{column.name}: {column.kind}, {remark}")
    return "\n".join(lines)
