"""Checking that a later table's times have a time zone if the fit's had one, and only then."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from conveyor.exceptions import DataError
from conveyor.model.schema import Conventions
from conveyor.tables.cells.base import quoted
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.formats.dates import DateFormat, looks_like_date

_TIME_WITH_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$")


def find_zoned(fields: Iterable[Field]) -> dict[str, bool]:
    """For each field of dates with times, by name, whether they have a zone."""
    zoned = {}
    for column, _, cell_format in fields:
        example = cell_format.native if isinstance(cell_format, DateFormat) else None
        # The least datetime stands in where a column has shown no cell.
        if isinstance(example, datetime.datetime) and example != datetime.datetime.min:
            zoned[column.name] = example.tzinfo is not None
    return zoned


def with_local_midnights(encoder: TableEncoder) -> TableEncoder:
    """The encoder, with a zone in each column of local midnights. Format 3 had it only in their format."""

    def upgraded(field: Field) -> Field:
        column, _, cell_format = field
        if column.zone or not (
            isinstance(cell_format, DateFormat) and cell_format.midnights and cell_format.zone
        ):
            return field
        return field._replace(column=replace(column, step=max(1.0, column.step), zone=cell_format.zone))

    return replace(encoder, fields=[*map(upgraded, encoder.fields)])


def check_zone(name: str, cell: Any, conventions: Conventions, fitted_fields: Iterable[Field] = ()) -> None:
    """Raise if a column's cell is a time with a zone where the fit's had none, or the reverse.

    Args:
        fitted_fields: they tell it for a model whose conventions do not.
    """
    if isinstance(cell, datetime.datetime):
        has_zone = cell.tzinfo is not None
    elif isinstance(cell, str) and looks_like_date(cell):
        has_zone = _TIME_WITH_ZONE.search(cell.strip()) is not None
    else:
        return
    zoned = conventions["zoned"] if "zoned" in conventions else find_zoned(fitted_fields)
    if zoned.get(name, has_zone) == has_zone:
        return
    problem = (
        "have a zone, but those of the fit had none"
        if has_zone
        else "have no zone, but those of the fit had"
    )
    remedy = "dt.tz_localize(None)" if has_zone else "dt.tz_localize(ZONE). In Spark, use mapInArrow"
    raise DataError(
        f"The times in {quoted(name)} {problem}, so they could be off by hours. "
        f"Convert them, as with {remedy}."
    )
