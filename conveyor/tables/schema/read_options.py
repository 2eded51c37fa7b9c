"""The options for reading a table."""

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass
class ReadOptions:
    """Options that settle what is ambiguous in a table, or override what would be inferred.

    Args:
        missing: gap markers in addition to the default ones. A dict gives them by column, and in a file so
            does an entry such as "bmi=0".
        not_missing: default gap markers that are values here, such as NA for Namibia.
        types: a map from a column's name to its type.
        decimal: the decimal mark.
        date_order: whether 01/02/2024 has the day or the month first.
        encoding: a text file's character encoding.
        delimiter: a text file's delimiter.
        header: the number of the row that names the columns, or 0 for none.
        sheet: the name of a workbook's sheet.
        group: the column that names each row's group, such as a patient, or a list of such columns.
        time: the column that gives each row's time.
        every_gap: whether to treat as data a mostly blank row of units, and stray cells around the table.
        ignore: columns that neither predict nor change, such as the target of a later model.
        rules: those that the rows keep, such as "admitted <= discharged".
        find_rules: whether to look for further rules in the fit.
        past_only: whether to fill each row without the later ones.
        max_gap: the most rows in a row whose gaps are filled. Longer outages stay blank.
    """

    missing: list[Any] | dict[Any, Any] = field(default_factory=list)
    not_missing: list[str] = field(default_factory=list)
    types: dict[Any, Any] = field(default_factory=dict)
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header: int | None = None
    sheet: str | None = None
    group: str | int | list[str | int] | None = None
    time: str | int | None = None
    every_gap: bool = False
    ignore: list[str | int] = field(default_factory=list)
    rules: list[str] = field(default_factory=list)
    find_rules: bool = True
    past_only: bool = False
    max_gap: int | None = None
