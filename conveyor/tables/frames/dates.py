"""A later table's dates, which need not be of the type that the fit's were. Dask makes text of some."""

import datetime
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from conveyor.tables.cells.base import CellFormat, Cells, factorized
from conveyor.tables.frames.split import SplitTable
from conveyor.tables.schema.encoder import Field, TableEncoder
from conveyor.tables.schema.formats.dates import DateFormat, find_formats, looks_like_date
from conveyor.tables.schema.formats.digits import DigitFormat
from conveyor.tables.schema.zones import check_zone

_N_SAMPLED_CELLS = 200
_ISO_TEXT = DateFormat(("%Y-%m-%d",), "2000-11-22")


def with_dates_as_in(table: SplitTable, encoder: TableEncoder) -> TableEncoder:
    """The encoder, reading and writing dates as text or as objects, whichever this table has."""
    changed = {}
    for j in encoder.date_fields:
        cell_format = _other_format(table, encoder.fields[j], encoder)
        if cell_format is not None:
            changed[j] = encoder.fields[j]._replace(cell_format=cell_format)
    if not changed:
        return encoder
    fields = [changed.get(j, field) for j, field in enumerate(encoder.fields)]
    keys = encoder.keys
    if keys is not None and encoder.time_field is not None:
        keys = keys._replace(time=fields[encoder.time_field])
    return replace(encoder, fields=fields, keys=keys)


def _other_format(table: SplitTable, field: Field, encoder: TableEncoder) -> CellFormat | None:
    """The format of a field's dates in this table, or None if that of the fit suits them."""
    cells = table.cells[field.position]
    fitted = field.cell_format
    if isinstance(cells, np.ndarray):
        holds_digits = bool(field.column.digits) and not np.isnan(cells).all()
        return (
            DigitFormat(field.column.digits)
            if holds_digits and fitted != DigitFormat(field.column.digits)
            else None
        )
    dates = _some_dates(cells)
    if not isinstance(fitted, DateFormat):
        return _format_of(dates, encoder) if dates else None
    if not dates:
        is_text = isinstance(table.columns[field.position].dtype, pd.StringDtype)
        return _ISO_TEXT if is_text and type(fitted.example) is datetime.date else None
    check_zone(field.column.name, dates[0], encoder.conventions, [field])
    if isinstance(dates[0], str) == isinstance(fitted.example, str):
        return None
    return _format_of(dates, encoder)


def _format_of(dates: list[Any], encoder: TableEncoder) -> DateFormat:
    return DateFormat.from_cells(dates, find_formats(dates), encoder.conventions.get("date_order") or "mdy")


def _some_dates(cells: Cells) -> list[Any]:
    """Some of the cells that are dates, or text that looks like one."""
    dates = [*filter(looks_like_date, cells[:_N_SAMPLED_CELLS])]
    if dates or len(cells) <= _N_SAMPLED_CELLS:
        return dates
    distinct, _ = factorized(cells)
    return [*filter(looks_like_date, distinct[:_N_SAMPLED_CELLS])]
