"""Upgrading what was stored in an earlier format to the current one.

Format 3 renamed classes and attributes, as `conveyor.former` lists, and added the repair parameters.
Format 4 renamed two classes.
"""

from typing import Any

from torch import nn

from conveyor import former
from conveyor.nn.neuron import Neuron
from conveyor.nn.paper.converters import CurveConverters, converters_class
from conveyor.nn.paper.neurons import PaperNeuron, neuron_class

_RATIOS = (10.0, 100.0, 1000.0, 2.54, 2.2046, 3.2808, 1.6093, 12.0, 60.0)

# The constants of release 0.2.0, which its models must go on using. Never change them.
_FORMAT_2_REPAIR: dict[str, Any] = {
    "suspect_score": 2.5,
    "max_suspects": 12,
    "readmission_rounds": 3,
    "level_priority": 1000.0,
    "error_width": 3.0,
    "max_tree_error_ratio": 0.85,
    "min_tree_error_ratio": 0.1,
    "extreme_spans": 5.0,
    "extreme_log_ratio": 50.0,
    "min_level_distrust": 5e-4,
    "min_level_probability": 1e-4,
    "min_wrong_level_probability": 0.02,
    "level_floor": 0.01,
    "min_outlier_rate": 1e-4,
    "outlier_rate_per_unseen_cell": 0.5,
    "outlier_rate_if_noisy": 0.01,
    "outlier_rate_if_discrete": 0.3,
    "outlier_rate_if_unpredictable": 0.1,
    "exact_relative_error": 0.4,
    "leaning_weight": 0.5,
    "odd_row_weight": 0.3,
    "odd_score": 4.0,
    "odd_share": 0.04,
    "unit_errors": [
        *([factor, 0.0] for ratio in _RATIOS for factor in (ratio, 1 / ratio)),
        [1.8, 32.0],
        [1 / 1.8, -32 / 1.8],
    ],
    "unit_error_share": 0.01,
    "unit_error_precision": 0.2,
    "gross_error_share": 0.007,
    "sentinel_log_ratio": 12.0,
    "sentinel_margin": 0.25,
    "small_error": 0.7,
    "small_error_penalty": 4.0,
    "large_error_bonus": 0.7,
    "amount_penalty": 1.0,
    "replace_probability": 0.9,
    "suspect_probability": 0.2,
    "certain_score": 100.0,
    "recent_years": 3.0,
    "impossible_time_spans": 50.0,
}
_FORMAT_1_REPAIR = _FORMAT_2_REPAIR | {
    "min_level_distrust": 5e-3,
    "min_level_probability": 5e-4,
    "level_floor": 0.0,
}


def former_repair_parameters(has_tails: bool) -> dict[str, Any]:
    """The constants of a model that stored none. Its tails tell which release fitted it."""
    return _FORMAT_2_REPAIR if has_tails else _FORMAT_1_REPAIR


def upgrade_state_dict(
    structure: dict[str, Any], version: int, tensors: dict[str, Any], prefix: str
) -> dict[str, Any]:
    """A calculator's structure in the current format. The keys of its `tensors` are renamed in place."""
    structure = _with_classes_of_format_4(structure)
    if version >= 3:
        return structure
    structure = _renamed(structure, tensors, prefix, prefix)
    arguments = structure["arguments"]
    has_tails = "part" in arguments["columns"]["arguments"].get("tails", {})
    arguments["repair_parameters"] = {"plain": former_repair_parameters(has_tails)}
    return structure


def _with_classes_of_format_4(structure: Any) -> Any:
    if isinstance(structure, list):
        return [*map(_with_classes_of_format_4, structure)]
    if "part" not in structure:
        return structure
    return {
        "part": former.RENAMED_IN_FORMAT_4.get(structure["part"], structure["part"]),
        "arguments": {
            name: _with_classes_of_format_4(part) for name, part in structure["arguments"].items()
        },
    }


def _renamed(structure: Any, tensors: dict[str, Any], old_prefix: str, new_prefix: str) -> Any:
    """A piece of a structure under today's names. Its tensors move from one prefix to the other."""
    if isinstance(structure, list):
        return [
            _renamed(item, tensors, f"{old_prefix}{index}.", f"{new_prefix}{index}.")
            for index, item in enumerate(structure)
        ]
    old_key = old_prefix.removesuffix(".")
    if "shape" in structure and old_key in tensors:
        tensors[new_prefix.removesuffix(".")] = tensors.pop(old_key)
    if "part" not in structure:
        return structure
    class_name = former.RENAMED_IN_FORMAT_3.get(structure["part"], structure["part"])
    new_names = former.RENAMED_ATTRIBUTES.get(class_name, {})
    arguments = {}
    for old_name, value in structure["arguments"].items():
        new_name = new_names.get(old_name, old_name)
        arguments[new_name] = _renamed(
            value, tensors, f"{old_prefix}{old_name}.", f"{new_prefix}{new_name}."
        )
    return {"part": class_name, "arguments": arguments}


def upgrade_unpickled_neurons(model: nn.Module) -> None:
    """Give the paper's neurons of an old pickle the public classes that a new fit would give them."""
    for module in reversed(list(model.modules())):
        if type(module) is CurveConverters:
            module.__class__ = converters_class(module.basis)
        elif type(module) in (Neuron, PaperNeuron):
            module.__class__ = neuron_class(module.summator, module.converters)  # type: ignore[arg-type]
