"""A table's column as a model stores it, and the `ColumnType` that this stands for."""

from dataclasses import asdict, dataclass, field, fields
from enum import StrEnum
from functools import cached_property
from typing import Any, Literal

from conveyor.exceptions import ModelError
from conveyor.model import types
from conveyor.model.types.grades import Frequencies

Kind = Literal[
    "number", "integer", "boolean", "category", "ordered", "date", "angle", "id", "text", "empty", "ignored"
]
"""The name of a type, as users give it and read it."""

# These are stored only where they are set.
_OPTIONAL_FIELDS = ("origin", "most_places", "zone", "cycles", "digits")


class Reason(StrEnum):
    """Why a column was taken for an id or a text. The words are a part of the saved format."""

    ASKED = "as asked"
    NESTED = "lists or records"
    BESIDE = "notes beside the table"
    NAME = "named like an id"
    PROSE = "free text"
    DISTINCT = "its cells hardly repeat"
    MANY_LEVELS = "more than 1,000 levels"


@dataclass(frozen=True)
class Column:
    """A column's name, and what was inferred of its cells. These fields are a part of the saved format.

    Args:
        levels: of a boolean or a category. For numbers, the few values that the column takes, if few.
        places, most_places, unit: see `types.Number`.
        step, zone, cycles: see `types.Date`.
        origin: see `types.Angle`.
        counts, median: see `types.grades.Frequencies`.
        example: a cell of text, for a file in which the column has none to take its format from.
        reason: a `Reason`, for an id or a text.
        digits: the `strptime` format of dates or times that are written as one number, such as "%H%M".
    """

    name: str
    kind: Kind
    levels: list[Any] = field(default_factory=list)
    places: int | None = None
    step: float = 1.0
    unit: str = ""
    example: str = ""
    reason: str = ""
    counts: list[int] = field(default_factory=list)
    median: bool = False
    origin: float = 0.0
    most_places: int | None = None
    zone: str = ""
    cycles: tuple[str, ...] = ()
    digits: str = ""

    def __post_init__(self) -> None:
        # JSON gives a list, and a pickle of a `Reason` would name its class.
        vars(self).update(cycles=tuple(self.cycles), reason=str(self.reason))

    def __getstate__(self) -> dict[str, Any]:
        # The cached properties are no part of the saved format.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def type(self) -> types.ColumnType:
        frequencies = Frequencies(tuple(self.counts), self.median)
        match self.kind:
            case "number":
                return types.Number(self.levels, self.places, self.most_places, self.unit)
            case "integer":
                return types.Integer(self.levels, self.places, unit=self.unit, frequencies=frequencies)
            case "date":
                return types.Date(self.step, self.zone, self.cycles)
            case "angle":
                return types.Angle(self.places, self.origin)
            case "boolean":
                return types.Boolean(self.levels)
            case "ordered":
                return types.Ordered(self.levels, frequencies)
            case "category":
                return types.OneHot(self.levels) if len(self.levels) > 2 else types.Category(self.levels)
            case "id" | "text":
                return types.Label(is_id=self.kind == "id")
            case "ignored":
                return types.Ignored()
            case "empty":
                return types.Unmodelled()
        raise ModelError(f"The model has a column of the unknown type {self.kind!r}. Upgrade Conveyor.")

    @cached_property
    def width(self) -> int:
        """How many of the model's columns it takes."""
        return self.type.width

    @cached_property
    def resolution(self) -> float:
        """The least step between two of its values, or zero if that is not known."""
        return self.type.resolution

    @property
    def is_dummy(self) -> bool:
        """Whether it has only zeros and ones, or false and true."""
        return self.levels == [0, 1]

    @property
    def is_id(self) -> bool:
        return self.type == types.Label(is_id=True)

    def to_json(self) -> dict[str, Any]:
        levels = [level if isinstance(level, str | int | float) else str(level) for level in self.levels]
        data = asdict(self) | {"levels": levels, "cycles": list(self.cycles)}
        unused = [name for name in _OPTIONAL_FIELDS if not data[name]]
        if isinstance(self.type, types.Angle) and "origin" in unused:
            unused.remove("origin")
        return {name: value for name, value in data.items() if name not in unused}
