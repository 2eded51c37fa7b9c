"""Where classes stood in earlier releases. A pickle names each class by its module."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType

_MOVES = {
    "conveyor.nn.bases": {
        name: f"conveyor.nn.paper.bases.{name}" for name in ("Carleman", "Hats", "Polynomial", "Spline")
    },
    "conveyor.nn.converters": {
        "CurveConverters": "conveyor.nn.paper.converters.CurveConverters",
        "LineConverters": "conveyor.nn.paper.converters.LineConverters",
    },
    "conveyor.nn.neuron": {
        "Conveyor": "conveyor.nn.conveyor.Conveyor",
        "Neuron": "conveyor.nn.paper.neuron.PaperNeuron",
    },
    "conveyor.nn.soft": {
        "SoftNeuron": "conveyor.nn.soft.neuron.SoftNeuron",
        "SoftSummator": "conveyor.nn.soft.summator.SoftSummator",
    },
    "conveyor.nn.sparse": {"Sparse": "conveyor.nn.repair.usual.Sparse"},
    "conveyor.nn.spreads": {
        "FullSpread": "conveyor.nn.soft.spreads.FullSpread",
        "LowRankSpread": "conveyor.nn.soft.spreads.LowRankSpread",
    },
    "conveyor.nn.summators": {
        "BrokenLineSummator": "conveyor.nn.paper.summators.BrokenLineSummator",
        "LinearSummator": "conveyor.nn.paper.summators.LinearSummator",
    },
    "conveyor.nn.warp": {"WarpConverters": "conveyor.nn.soft.converters.WarpConverters"},
    "conveyor.tables.dates": {"DateSpelling": "conveyor.tables.spellings.dates.DateSpelling"},
    "conveyor.tables.gaps": {"Gaps": "conveyor.tables.spellings.gaps.Gaps"},
    "conveyor.tables.levels": {"LevelSpelling": "conveyor.tables.spellings.levels.LevelSpelling"},
    "conveyor.tables.numbers": {"NumberSpelling": "conveyor.tables.spellings.numbers.NumberSpelling"},
}
# These are packages now, and call `resolver` themselves.
_STILL_THERE = {"conveyor.nn.soft"}


def resolver(module: str) -> Callable[[str], object]:
    """A `__getattr__` that finds the classes which `module` once had."""

    def resolve(name: str) -> object:
        if name not in _MOVES[module]:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, present = _MOVES[module][name].rpartition(".")
        return vars(importlib.import_module(home))[present]

    return resolve


def register() -> None:
    """Let the modules that are gone be imported. None loads anything until a class is asked for."""
    for name in _MOVES.keys() - _STILL_THERE:
        vars(sys.modules.setdefault(name, ModuleType(name)))["__getattr__"] = resolver(name)
