"""The summary that ends a command: its warnings, and then what it did."""

from typing import Literal

from conveyor.cli.console import say
from conveyor.cli.job import Job
from conveyor.model.types import Levels
from conveyor.tables.cells.base import counted
from conveyor.tables.imputation.edit_report import EditReport
from conveyor.tables.imputation.messages import describe_expected_error, describe_panel, describe_rules

_MAX_LISTED_RULES = 12

TypoFate = Literal["left as they are", "replaced", "not used"]
"""What became of the cells that should be numbers or dates, but are not."""


def print_summary(
    job: Job, headline: str, edits: EditReport, typos: TypoFate, *, with_error: bool = True
) -> None:
    """Print to standard error. With `--quiet`, only the warnings and notes are printed.

    Args:
        with_error: whether to give the model's expected error.
    """
    _print_warnings(job, edits, typos)
    model = edits.model
    lines = [headline, *edits.describe_untouched()]
    if model.is_panel:
        lines.append(f"{describe_panel(model.encoder.keys, job.file.names)} --independent turns that off.")
    lines += describe_rules(model, _MAX_LISTED_RULES)
    # The error was measured on rows like those of the fit.
    if with_error and not edits.survey.n_rows_beyond:
        lines.append(describe_expected_error(model, edits.filled > 0 if edits.n_rows else None))
    job.inform("\n".join(filter(None, lines)))


def _print_warnings(job: Job, edits: EditReport, typos: TypoFate) -> None:
    job.print_remarks()
    for complaint in job.complaints.values():
        say(f"Warning: {complaint}")
    if job.n_unreadable:
        say(f"Warning: {_describe_unreadable(job, typos)}")
    for caution in edits.cautions():
        say(f"Warning: {caution}")
    notes = edits.describe_deliberate()
    if notes:
        notes[-1] += " --every-gap fills such blanks too."
    for note in [*notes, *edits.survey.notes(edits.filled)]:
        say(f"Note: {note}")


def _describe_unreadable(job: Job, typos: TypoFate) -> str:
    text = f"{counted(job.n_unreadable, 'cell')} could not be read. Typos are {typos}"
    has_levels = any(isinstance(field.column.type, Levels) for field in job.encoder.fields)
    if has_levels and job.saved_model is not None:
        text += ", and unseen levels kept"
    if typos == "replaced":
        text += " where their digits tell enough; bounds such as <5, ranges and codes are kept"
    return text + ". To have one filled, add --missing=TEXT. To retype a column, add --type COLUMN=TYPE."
