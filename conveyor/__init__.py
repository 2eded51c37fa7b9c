"""Fill the gaps in a table, repair its wrong cells, and do both for new rows."""

import importlib
from typing import TYPE_CHECKING, Any

from conveyor import exceptions as exceptions
from conveyor import former

if TYPE_CHECKING:
    from conveyor.exporting.export import export
    from conveyor.fitting.fit import fit
    from conveyor.fitting.fit_neurons import fit_neurons
    from conveyor.fitting.recalibration import calibrate
    from conveyor.imputer import ConveyorImputer
    from conveyor.inference.batches import fill_batches
    from conveyor.model.calculator import Calculator, Repair
    from conveyor.model.layer import FeatureLayer
    from conveyor.pooling import pool
    from conveyor.storage import load, save
    from conveyor.tuning import distil, finetune

__version__ = "0.4.0"
__all__ = [
    "Calculator",
    "ConveyorImputer",
    "FeatureLayer",
    "Repair",
    "calibrate",
    "distil",
    "export",
    "fill_batches",
    "finetune",
    "fit",
    "fit_neurons",
    "load",
    "pool",
    "save",
]

# Each name is imported on first use: `conveyor --help` must not wait for torch, nor `fit` for Lightning.
_MODULE_OF = {
    "Calculator": "model.calculator",
    "ConveyorImputer": "imputer",
    "FeatureLayer": "model.layer",
    "Repair": "model.calculator",
    "calibrate": "fitting.recalibration",
    "distil": "tuning",
    "export": "exporting.export",
    "fill_batches": "inference.batches",
    "finetune": "tuning",
    "fit": "fitting.fit",
    "fit_neurons": "fitting.fit_neurons",
    "load": "storage",
    "pool": "pooling",
    "save": "storage",
}
_PUBLIC_SUBMODULES = ("metrics", "nn", "plots", "tuning")

former.register()


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF and name not in _PUBLIC_SUBMODULES:
        raise AttributeError(f"module 'conveyor' has no attribute {name!r}")
    try:
        module = importlib.import_module(f"conveyor.{_MODULE_OF.get(name, name)}")
    except AttributeError as error:
        # Python would report this as "cannot import name", and hide the cause.
        raise ImportError(f"conveyor.{name} cannot be imported: {error}") from error
    return module if name in _PUBLIC_SUBMODULES else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "nn"})
