"""Fill the gaps in a table, repair its wrong cells, and do both for new rows."""

import importlib
from typing import TYPE_CHECKING, Any

from conveyor import exceptions as exceptions
from conveyor import former

if TYPE_CHECKING:
    from conveyor.exporting import export
    from conveyor.fitting.fit import fit
    from conveyor.imputer import ConveyorImputer
    from conveyor.inference import fill_batches
    from conveyor.model.calculator import Calculator, Repair
    from conveyor.storage import load, save
    from conveyor.tuning import distil, finetune

__version__ = "0.2.0"
__all__ = [
    "Calculator",
    "ConveyorImputer",
    "Repair",
    "distil",
    "export",
    "fill_batches",
    "finetune",
    "fit",
    "load",
    "save",
]

# Each name is imported on first use: `conveyor --help` must not wait for torch, nor `fit` for Lightning.
_HOMES = {
    "Calculator": "model.calculator",
    "ConveyorImputer": "imputer",
    "Repair": "model.calculator",
    "distil": "tuning",
    "export": "exporting",
    "fill_batches": "inference",
    "finetune": "tuning",
    "fit": "fitting.fit",
    "load": "storage",
    "save": "storage",
}

former.register()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"conveyor.{_HOMES[name]}"), name)
    if name in ("metrics", "plots", "tuning"):
        return importlib.import_module(f"conveyor.{name}")
    raise AttributeError(f"module 'conveyor' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
