"""What a model keeps of its table: the columns' types, the keys and the rules.

The schema is stored as JSON data in `notes["table"]`. This module alone knows that layout, and the names of
the fields below are a part of the saved format.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, Literal, NamedTuple, TypedDict, cast

from conveyor.model.column import Column
from conveyor.model.parts import ModelParts
from conveyor.model.types import OneHot


class Conventions(TypedDict, total=False):
    """How the fit's table was written, for what a later table leaves open.

    Attributes:
        missing, not_missing: further gap markers, and usual ones that were values there.
        missing_by_column: further gap markers of single columns.
        never_negative: the columns in which a marker such as <0.5 means from 0 to 0.5. A model of format 1
            lacks this key, and takes such markers as plain gaps.
        labels: the names of the ids and texts that lookups start from.
        zoned: for each column of times, whether they had a zone. Models before format 4 lack this key.
        rounds_text: whether a frame's text is filled with its decimals. Format 3 lacks this key.
        past_only, max_gap: as for `ReadOptions`.
    """

    decimal: Literal[".", ","] | None
    date_order: Literal["dmy", "mdy"] | None
    missing: list[Any]
    missing_by_column: dict[str, list[Any]]
    not_missing: list[str]
    never_negative: list[str]
    labels: list[str]
    zoned: dict[str, bool]
    rounds_text: bool
    past_only: bool
    max_gap: int


class PanelKeys(NamedTuple):
    """The positions of the columns that hold a panel's group and its time. One of them may be absent."""

    groups: tuple[int, ...]
    time: int | None

    def to_json(self) -> dict[str, Any]:
        group = list(self.groups) if len(self.groups) > 1 else next(iter(self.groups), None)
        return {"group": group, "time": self.time}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "PanelKeys":
        return cls(as_positions(data["group"]), data["time"])


def as_positions(stored: Iterable[int] | int | None) -> tuple[int, ...]:
    """The positions of a group's columns, which are stored as a bare number if there is one."""
    if stored is None:
        return ()
    return (stored,) if isinstance(stored, int) else tuple(stored)


@dataclass(frozen=True)
class TableSchema:
    """The schema of a model's table.

    Attributes:
        columns: all of the table's, also the ids and texts that are not modelled.
        keys: None if the rows are independent.
        rules: as `conveyor.tables.rules.storage` writes them. None leaves a model's own as they are.
        rule_shares: by column name, the share of the fit's gaps that the rules determined.
    """

    columns: list[Column]
    conventions: Conventions
    keys: PanelKeys | None = None
    rules: list[Any] | None = None
    rule_shares: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, model: ModelParts) -> "TableSchema":
        """A model's schema.

        That of one fitted on a tensor has a column of numbers for each of its columns.
        """
        data = model.notes.get("table")
        return cls.of_numbers(model) if data is None else cls._from_json(data)

    @classmethod
    def of_numbers(cls, model: ModelParts) -> "TableSchema":
        """The schema of the tensors that a model takes."""
        width = len(model.columns.centre)
        names = model.notes.get("names", [f"column {j + 1}" for j in range(width)])
        conventions = Conventions()
        # Format 1, which has no donors, takes markers as plain gaps.
        if model.calibration.donors is not None:
            minima = model.columns.clip_range[0].tolist()
            conventions["never_negative"] = [
                name for name, low in zip(names, minima, strict=True) if low >= 0
            ]
        return cls([Column(name, "number") for name in names], conventions)

    def compound_columns(self) -> list[range]:
        """The model's columns of each angle or date that has several. They tell each other, and are no sum.

        Those of a category are not among them, since the model knows that they belong together.
        """
        starts = accumulate((column.width for column in self.columns), initial=0)
        return [
            range(start, start + column.width)
            for column, start in zip(self.columns, starts, strict=False)
            if column.width > 1 and not isinstance(column.type, OneHot)
        ]

    def store_in(self, model: ModelParts) -> None:
        data: dict[str, Any] = {"columns": [column.to_json() for column in self.columns]}
        data["habits"] = self.conventions
        if self.keys is not None:
            data["keys"] = self.keys.to_json()
        if self.rules is None:
            data["blanks"] = stored_skip_patterns(model)
        else:
            data |= {"rules": self.rules, "rule_shares": self.rule_shares}
        model.notes["table"] = data

    @classmethod
    def _from_json(cls, data: Mapping[str, Any]) -> "TableSchema":
        return cls(
            columns=[Column(**column) for column in data["columns"]],
            conventions=cast(Conventions, data["habits"]),
            keys=PanelKeys.from_json(data["keys"]) if "keys" in data else None,
            rules=data.get("rules"),
            rule_shares=data.get("rule_shares", {}),
        )


def stored_rules(model: ModelParts) -> list[Any] | None:
    """A model's rules as data, or None if it was fitted on a tensor or by an earlier release."""
    return model.notes.get("table", {}).get("rules")


def stored_skip_patterns(model: ModelParts) -> list[Any]:
    """Those of a model of format 2, each with a "field", a "reason", a "question" and its "answers"."""
    return model.notes.get("table", {}).get("blanks", [])
