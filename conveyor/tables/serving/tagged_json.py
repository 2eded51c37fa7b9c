"""An imputer's Python objects as JSON data, and back. Reading builds only the types that are listed here.

JSON's own values stand for themselves. Any other is {tag: [arguments]}. The tags and the order of their
arguments are a part of the saved format.
"""

import datetime
import zoneinfo
from collections.abc import Callable, Mapping
from dataclasses import fields
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from conveyor.exceptions import ModelError
from conveyor.model.column import Column
from conveyor.tables.cells.base import quoted
from conveyor.tables.schema.encoder import Field, Keys, TableEncoder
from conveyor.tables.schema.formats.dates import DateFormat
from conveyor.tables.schema.formats.digits import DigitFormat
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.formats.levels import LevelFormat
from conveyor.tables.schema.formats.numbers import NumberFormat

_NUMBER_TYPES = {"float": float, "Decimal": Decimal}


class _Codec(NamedTuple):
    """How the objects of one type are taken apart into arguments, and built from them."""

    kind: Any
    arguments: Callable[[Any], Any]
    build: Callable[..., Any]


def _for_dataclass(kind: Any) -> _Codec:
    return _Codec(kind, lambda value: [getattr(value, field.name) for field in fields(kind)], kind)


def _moment_arguments(moment: datetime.datetime) -> list[Any]:
    """Its text, which has the offset from UTC, and the name of its zone if that has one."""
    zone = moment.tzinfo
    return [moment.isoformat(), getattr(zone, "key", None) or getattr(zone, "zone", None)]


def _in_zone(moment: Any, zone: str | None) -> Any:
    return moment if zone is None else moment.astimezone(zoneinfo.ZoneInfo(zone))


# A subclass stands before its base.
_CODECS = {
    "encoder": _for_dataclass(TableEncoder),
    "column": _for_dataclass(Column),
    "number format": _for_dataclass(NumberFormat),
    "date format": _for_dataclass(DateFormat),
    "digit format": _for_dataclass(DigitFormat),
    "level format": _Codec(
        LevelFormat, lambda it: [it.exact, it.folded, it.cells], LevelFormat.from_tables
    ),
    "gap markers": _Codec(GapMarkers, lambda it: [it.markers, it.exact, it.by_column], GapMarkers),
    "field": _Codec(Field, list, Field),
    "keys": _Codec(Keys, list, Keys),
    "number type": _Codec(type, lambda it: [it.__name__], _NUMBER_TYPES.__getitem__),
    "tuple": _Codec(tuple | range, list, lambda *items: items),
    "set": _Codec(set | frozenset, lambda it: sorted(it, key=repr), lambda *items: frozenset(items)),
    "dict": _Codec(Mapping, lambda it: [*map(list, it.items())], lambda *pairs: dict(pairs)),
    "bytes": _Codec(bytes, lambda it: [it.hex()], bytes.fromhex),
    "decimal": _Codec(Decimal, lambda it: [str(it)], Decimal),
    "timestamp": _Codec(
        pd.Timestamp, _moment_arguments, lambda text, zone: _in_zone(pd.Timestamp(text), zone)
    ),
    "datetime": _Codec(
        datetime.datetime,
        _moment_arguments,
        lambda text, zone: _in_zone(datetime.datetime.fromisoformat(text), zone),
    ),
    "date": _Codec(datetime.date, lambda it: [it.isoformat()], datetime.date.fromisoformat),
    "time": _Codec(datetime.time, lambda it: [it.isoformat()], datetime.time.fromisoformat),
    "duration": _Codec(datetime.timedelta, lambda it: [pd.Timedelta(it).isoformat()], pd.Timedelta),
    "period": _Codec(pd.Period, lambda it: [it.start_time, it.freqstr], pd.Period),
    "interval": _Codec(pd.Interval, lambda it: [it.left, it.right, it.closed], pd.Interval),
}


def to_json(value: Any) -> Any:
    """Raises a `ModelError` for an object of any other type."""
    if isinstance(value, np.generic | np.ndarray | torch.Tensor | pd.Series | pd.Index):
        value = value.tolist()
    if isinstance(value, torch.device):
        value = str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [*map(to_json, value)]
    for tag, codec in _CODECS.items():
        if isinstance(value, codec.kind):
            return {tag: [*map(to_json, codec.arguments(value))]}
    raise ModelError(
        f"The imputer holds {quoted(value)}, of the class {type(value).__name__}, and a model file cannot "
        "hold code. Give such levels or options as text or numbers, and fit again."
    )


def from_json(data: Any) -> Any:
    if isinstance(data, list):
        return [*map(from_json, data)]
    if not isinstance(data, dict):
        return data
    ((tag, arguments),) = data.items()
    return _CODECS[tag].build(*map(from_json, arguments))
