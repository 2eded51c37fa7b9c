"""The types of a table's columns. A type encodes, decodes, rounds and scores its cells, for every path."""

from conveyor.model.types.angle import Angle
from conveyor.model.types.base import ColumnType, Ignored, Label, Unmodelled
from conveyor.model.types.levels import Boolean, Category, Levels, OneHot, Ordered
from conveyor.model.types.quantities import Date, Integer, Number, Quantity

__all__ = [
    "Angle",
    "Boolean",
    "Category",
    "ColumnType",
    "Date",
    "Ignored",
    "Integer",
    "Label",
    "Levels",
    "Number",
    "OneHot",
    "Ordered",
    "Quantity",
    "Unmodelled",
]
