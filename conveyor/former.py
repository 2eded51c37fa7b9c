"""The names that stored classes had in earlier releases, so that their files and pickles still open.

A pickle names each class by its module. `MOVED_CLASSES` maps such paths to today's, and `register` and
`attach` let Python's unpickler find them.
"""

import importlib
import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TypeVar

T = TypeVar("T")

# Each former module's classes, as {former name: today's path}. All paths are below `conveyor`.
MOVED_CLASSES = {
    "nn.bases": {
        "Carleman": "nn.paper.bases.Carleman",
        "Hats": "nn.paper.bases.Hats",
        "Polynomial": "nn.paper.bases.Polynomial",
        "Spline": "nn.paper.bases.Spline",
    },
    "nn.bounds": {"Bounds": "model.constraints.bounds.Bounds"},
    "nn.calculator": {"Calculator": "model.calculator.Calculator", "Repair": "model.calculator.Repair"},
    "nn.calibration": {"Calibration": "model.statistics.calibration.Calibration"},
    "nn.coding": {"Coding": "model.preprocessing.coding.Coding"},
    "nn.columns": {"Columns": "model.preprocessing.columns.Columns"},
    "nn.converters": {
        "CurveConverters": "nn.paper.converters.CurveConverters",
        "LineConverters": "nn.paper.converters.LinearConverters",
    },
    "nn.donors": {"Donors": "model.statistics.donors.Donors"},
    "nn.levels": {
        "Indicators": "model.preprocessing.levels.OneHotEncoding",
        "Levels": "model.preprocessing.levels.TargetEncoding",
    },
    "nn.neuron": {"Conveyor": "nn.conveyor.Conveyor"},
    "nn.paper.converters": {"LineConverters": "nn.paper.converters.LinearConverters"},
    "nn.paper.neuron": {"PaperNeuron": "nn.paper.neurons.PaperNeuron"},
    "nn.relations": {"Relations": "model.constraints.relations.Relations"},
    "nn.repair.tails": {"Tails": "model.statistics.tails.ParetoTails"},
    "nn.repair.usual": {"Sparse": "model.statistics.zero_inflation.ZeroInflation"},
    "nn.soft": {
        "SoftNeuron": "nn.mixture.neuron.MixtureNeuron",
        "SoftSummator": "nn.mixture.summator.MixtureSummator",
    },
    "nn.soft.spreads": {
        "FullSpread": "nn.mixture.full_covariance.FullCovariance",
        "LowRankSpread": "nn.mixture.low_rank_covariance.LowRankCovariance",
    },
    "nn.sparse": {"Sparse": "model.statistics.zero_inflation.ZeroInflation"},
    "nn.spreads": {
        "FullSpread": "nn.mixture.full_covariance.FullCovariance",
        "LowRankSpread": "nn.mixture.low_rank_covariance.LowRankCovariance",
    },
    "nn.summators": {
        "BrokenLineSummator": "nn.paper.summators.BrokenLineSummator",
        "LinearSummator": "nn.paper.summators.LinearSummator",
    },
    "nn.trees.neurons": {"TreeNeurons": "model.trees.boosted.BoostedTrees"},
    "nn.units.neighbours": {"Neighbours": "model.panel.smoother.PanelSmoother"},
    "nn.warp": {"WarpConverters": "nn.mixture.converters.WarpConverters"},
    "tables.codec": {
        "Codec": "tables.schema.encoder.TableEncoder",
        "Field": "tables.schema.encoder.Field",
        "Keys": "tables.schema.encoder.Keys",
    },
    "tables.column": {"Column": "model.column.Column"},
    "tables.dates": {"DateSpelling": "tables.schema.formats.dates.DateFormat"},
    "tables.gaps": {"Gaps": "tables.schema.formats.gaps.GapMarkers"},
    "tables.levels": {"LevelSpelling": "tables.schema.formats.levels.LevelFormat"},
    "tables.numbers": {"NumberSpelling": "tables.schema.formats.numbers.NumberFormat"},
    "tables.spellings.dates": {"DateSpelling": "tables.schema.formats.dates.DateFormat"},
    "tables.spellings.gaps": {"Gaps": "tables.schema.formats.gaps.GapMarkers"},
    "tables.spellings.levels": {"LevelSpelling": "tables.schema.formats.levels.LevelFormat"},
    "tables.spellings.numbers": {"NumberSpelling": "tables.schema.formats.numbers.NumberFormat"},
    "tuning.keeping": {"KeepBest": "tuning.best_weights.KeepBest"},
    # The modules of format 3.
    "nn.blend": {"Blend": "model.blend.Blend"},
    "nn.constraints.bounds": {"Bounds": "model.constraints.bounds.Bounds"},
    "nn.constraints.relations": {"Relations": "model.constraints.relations.Relations"},
    "nn.dense.conveyor": {"DenseConveyor": "model.dense.conveyor.DenseConveyor"},
    "nn.dense.neuron": {
        "WideSummator": "model.dense.neuron.WideSummator",
        "WideConverters": "model.dense.neuron.WideConverters",
        "DenseNeuron": "model.dense.neuron.DenseNeuron",
    },
    "nn.panel.smoother": {"PanelSmoother": "model.panel.smoother.PanelSmoother"},
    "nn.preprocessing.coding": {"Coding": "model.preprocessing.coding.Coding"},
    "nn.preprocessing.columns": {"Columns": "model.preprocessing.columns.Columns"},
    "nn.preprocessing.levels": {
        "OneHotEncoding": "model.preprocessing.levels.OneHotEncoding",
        "TargetEncoding": "model.preprocessing.levels.TargetEncoding",
    },
    "nn.soft.converters": {"WarpConverters": "nn.mixture.converters.WarpConverters"},
    "nn.soft.full_covariance": {"FullCovariance": "nn.mixture.full_covariance.FullCovariance"},
    "nn.soft.low_rank_covariance": {
        "LowRankCovariance": "nn.mixture.low_rank_covariance.LowRankCovariance"
    },
    "nn.soft.neuron": {"SoftNeuron": "nn.mixture.neuron.MixtureNeuron"},
    "nn.soft.summator": {"SoftSummator": "nn.mixture.summator.MixtureSummator"},
    "nn.statistics.calibration": {"Calibration": "model.statistics.calibration.Calibration"},
    "nn.statistics.donors": {"Donors": "model.statistics.donors.Donors"},
    "nn.statistics.tails": {"ParetoTails": "model.statistics.tails.ParetoTails"},
    "nn.statistics.trend": {"Trend": "model.statistics.trend.Trend"},
    "nn.statistics.zero_inflation": {"ZeroInflation": "model.statistics.zero_inflation.ZeroInflation"},
    "nn.trees.boosted": {"BoostedTrees": "model.trees.boosted.BoostedTrees"},
    "uncertainty.scores.parameters": {
        "RepairParameters": "model.uncertainty.scores.parameters.RepairParameters"
    },
}

# These modules still exist, but have lost or renamed a class.
_SURVIVING_MODULES = {"nn.neuron", "nn.paper.converters"}

_SURVIVING_PACKAGES = {"nn", "nn.paper", "tables", "tuning"}

# The class names in saved structures that changed with format 4.
RENAMED_IN_FORMAT_4 = {"SoftNeuron": "MixtureNeuron", "SoftSummator": "MixtureSummator"}

# Those that changed with format 3.
RENAMED_IN_FORMAT_3 = {
    "Sparse": "ZeroInflation",
    "Tails": "ParetoTails",
    "Neighbours": "PanelSmoother",
    "FullSpread": "FullCovariance",
    "LowRankSpread": "LowRankCovariance",
    "LineConverters": "LinearConverters",
    "TreeNeurons": "BoostedTrees",
    "Levels": "TargetEncoding",
    "Indicators": "OneHotEncoding",
    "Neuron": "PaperNeuron",
}

# The attributes that format 3 renamed, by each class's present name, as {former name: today's name}.
RENAMED_ATTRIBUTES = {
    "Calculator": {"neighbours": "smoother"},
    "Blend": {"guide": "variance_model"},
    "Columns": {"limits": "clip_range", "bounds": "box", "sparse": "zero_inflation"},
    "ZeroInflation": {"grades": "frequent_values", "lift": "mean_excess"},
    "ParetoTails": {
        "knee": "asinh_scale",
        "spread": "std",
        "surprises": "excess_outlier_rate",
        "graded": "is_discrete",
    },
    "Calibration": {
        "errors": "rmse",
        "widening": "std_scale",
        "misses": "residual_quantiles",
        "scores": "score_quantiles",
        "wrong_share": "contamination",
    },
    "Donors": {"cells": "pool", "linked": "regressors", "doubt": "std_error"},
    "Bounds": {"cuts": "censoring", "fences": "hard_bounds", "cutting": "is_censored"},
    "Relations": {"blur": "tolerance"},
    "Coding": {"logarithms": "log_parameters", "indicators": "indicator_scaling"},
    "OneHotEncoding": {"owners": "level_category"},
    "TargetEncoding": {
        "owners": "level_category",
        "holders": "feature_category",
        "points": "embedding",
        "shares": "priors",
        "falloff": "exponents",
    },
    "PanelSmoother": {"spreads": "std_weights", "linked": "regressors", "voices": "column_weights"},
    "BoostedTrees": {
        "gates": "target_features",
        "table": "leaf_values",
        "targets": "leaf_outputs",
        "damping": "mixing_weights",
        "error_left": "error_ratio",
        "coordinates": "n_features",
        "categories": "n_categories",
    },
    "MixtureSummator": {"nodes": "means", "spread": "covariance", "tails": "df"},
    "WideSummator": {"relays": "recurrent_weights", "middle": "bias"},
    "ConveyorImputer": {"_codec": "_encoder"},
    "TableEncoder": {"habits": "conventions"},
}


def renamed(class_name: str, attributes: Mapping[str, T]) -> dict[str, T]:
    """A stored object's attributes under today's names, in the same order."""
    names = RENAMED_ATTRIBUTES.get(class_name, {})
    return {names.get(name, name): value for name, value in attributes.items()}


def _resolver(module: str) -> Callable[[str], object]:
    """A module-level `__getattr__` that finds the classes which `module` once had."""

    def resolve(name: str) -> object:
        if name not in MOVED_CLASSES.get(module, {}):
            raise AttributeError(f"module 'conveyor.{module}' has no attribute {name!r}")
        home, _, class_name = MOVED_CLASSES[module][name].rpartition(".")
        return vars(importlib.import_module(f"conveyor.{home}"))[class_name]

    return resolve


def register() -> None:
    """Make the modules that are gone importable. None loads anything until a class is asked for."""
    gone = MOVED_CLASSES.keys() - _SURVIVING_MODULES
    packages = {module.rsplit(".", depth)[0] for module in gone for depth in (1, 2)}
    for module in gone | packages - _SURVIVING_PACKAGES:
        name = f"conveyor.{module}"
        vars(sys.modules.setdefault(name, ModuleType(name)))["__getattr__"] = _resolver(module)


def attach() -> None:
    """Let the surviving modules, all of which lie in `conveyor.nn`, resolve their former classes."""
    for module in _SURVIVING_MODULES:
        vars(importlib.import_module(f"conveyor.{module}"))["__getattr__"] = _resolver(module)
