"""A run's validation file, which the fit never sees."""

from dataclasses import replace
from typing import Any

from conveyor.cli.job import Job, JobOptions
from conveyor.exceptions import DataError
from conveyor.tables.cells.base import quoted
from conveyor.tables.files import TableFile, open_table
from conveyor.tables.files.compression import decompressed
from conveyor.tables.imputation.evaluation import to_json
from conveyor.tables.imputation.matching import match_columns
from conveyor.tables.imputation.messages import is_worse_than_mean
from conveyor.tables.schema.read_options import ReadOptions


def check_validation_file(config: dict[str, Any], job: Job) -> None:
    """Raise if it is empty or lacks a column of the job's table, which should not cost a fit."""
    with decompressed(config["validation"]) as path:
        file = open_table(path, _read_options(config))
        try:
            _check_contents(file, job)
        except DataError as error:
            raise DataError(f"The validation file cannot be used. {error}") from None


def _check_contents(file: TableFile, job: Job) -> None:
    columns = job.encoder.columns
    positions = match_columns(columns, file.names, is_named=file.named, remarks=[])
    for key in job.encoder.key_positions:
        if positions[key] is None:
            raise DataError(
                f"It lacks {quoted(columns[key].name)}, which places each row. Add that column."
            )
    if not any(len(chunk.lines) for chunk in file.chunks()):
        raise DataError("It has no rows. Give it some that the fit does not see.")


def validate(config: dict[str, Any], model_path: str, options: JobOptions) -> dict[str, Any]:
    """The figures of a saved model on that file, as `conveyor evaluate --json` gives them."""
    read_options = _read_options(config)
    with decompressed(config["validation"]) as path:
        job = Job(open_table(path, read_options), read_options, options._replace(model=model_path))
        _, scores = job.evaluate({})
    return to_json(scores)


def describe_validation(figures: dict[str, Any]) -> str:
    """The run's verdict."""
    error = figures["relative_error"]
    if error is None:
        return "The validation file has too few known cells to judge the model by."
    verdict = f"On the validation file, the error is {error:.1%} of that of the columns' averages"
    if is_worse_than_mean(error):
        verdict += ", which is worse"
    if figures["coverage"] is None:
        return f"{verdict}."
    return f"{verdict}, and the 90% intervals cover {figures['coverage']:.0%}."


def _read_options(config: dict[str, Any]) -> ReadOptions:
    """The run's options, less those that the model has taken in. The file must add nothing to its rules."""
    return replace(ReadOptions(**config["read"]), types={}, rules=[], group=None, time=None, ignore=[])
