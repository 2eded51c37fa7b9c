"""The options for reading a table."""

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass
class ReadOptions:
    """What a table leaves open, or what is to be read otherwise than it would be.

    Args:
        missing: further gap markers.
        not_missing: usual gap markers that are values here, such as NA for Namibia.
        types: column name to type.
        decimal: the decimal mark.
        date_order: whether 01/02/2024 has the day or the month first.
        encoding: of a text file.
        delimiter: of a text file.
        header: the number of the row that names the columns, or 0 for none.
        sheet: the name of a workbook's sheet.
        group: the column that names each row's unit, such as a patient.
        time: the column that gives each row's time.
        every_gap: take for data a row of units that is mostly blank, and stray cells around the table.
    """

    missing: list[Any] = field(default_factory=list)
    not_missing: list[str] = field(default_factory=list)
    types: dict[Any, Any] = field(default_factory=dict)
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header: int | None = None
    sheet: str | None = None
    group: str | int | None = None
    time: str | int | None = None
    every_gap: bool = False
