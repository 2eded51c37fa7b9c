"""An imputer as a model file: its calculator, with the rest of it as data in `notes["imputer"]`."""

import copy
import os
from typing import Any, NamedTuple

from conveyor import storage
from conveyor.core.module import check_consistent
from conveyor.model.calculator import Calculator
from conveyor.tables.frames.layout import Layout
from conveyor.tables.serving.adopted import AdoptedLayout
from conveyor.tables.serving.tagged_json import from_json, to_json

_NOTE = "imputer"


class SavedImputer(NamedTuple):
    """The state of a fitted imputer.

    Attributes:
        arguments: those of its constructor.
        indicated: the fields that `add_indicator` marks.
        output: the library that `set_output` chose, if any.
    """

    model: Calculator
    layout: Layout
    arguments: dict[str, Any]
    indicated: list[int]
    output: str | None

    def save(self, path: str | os.PathLike[str]) -> None:
        layout = self.layout
        data: dict[str, Any] = {
            "arguments": self.arguments,
            "indicated": self.indicated,
            "output": self.output,
        }
        if not isinstance(layout, AdoptedLayout):
            data["layout"] = vars(layout)
        # The copy shares its modules with the model, which other threads may be using.
        model = copy.copy(self.model)
        model.notes = model.notes | {_NOTE: to_json(data)}
        storage.save(model, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "SavedImputer":
        model = storage.load(path)
        with storage.reporting_damage(path):
            data = from_json(model.notes.pop(_NOTE, None)) or {}
            if "layout" in data:
                layout = Layout(**data["layout"] | {"finds_by_name": True})
            else:
                layout = AdoptedLayout.of_model(model)
            check_consistent(layout.encoder.width == len(model.columns.centre))
            return cls(
                model, layout, data.get("arguments", {}), data.get("indicated", []), data.get("output")
            )
