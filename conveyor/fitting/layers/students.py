"""The method "carleman": layers that learn from a teacher, as many as real rows show to be enough."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Standardised
from conveyor.exceptions import OptionError
from conveyor.fitting.base.config import FitConfig, Progress
from conveyor.fitting.base.folds import FOLDS
from conveyor.fitting.base.holdout import Holdout, missing_together
from conveyor.fitting.layers.coding import coding_for_layers
from conveyor.fitting.layers.solver import LayerSolver
from conveyor.fitting.layers.teacher import Teacher, example_count
from conveyor.model.blend import Blend
from conveyor.model.predictors.build import RowParts
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.calibration import Calibration
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.layers import DEFAULT_SHRINKAGE, DEFAULT_WIDTH, MAX_FULL_FEATURES, CarlemanLayer
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.nn.neuron import points_of

# A fifth layer gains about 0.3%, and costs a fifth more time in every fill.
_MAX_LAYERS = 4
_LAYERS_WITHOUT_VALIDATION = 1
# Layers are enough if no further ones lower the error by more than this share. A tolerance a third as large
# gains 0.1% in error on average, and doubles the layers of many frames.
_TOLERANCE = 0.003
# The fit's time grows steeply with the features, and further dummies gain little.
_MAX_FEATURES_WITH_DUMMIES = 128
# The examples of all the folds together, as a share of those of the final layers.
_FOLDS_SHARE = 0.5
# Each fold costs a stack of layers, so further folds are used only while fewer rows than this are held out.
_ENOUGH_HELD_OUT_ROWS = 250
_MIN_FOLDS = 2
# With fewer, a fold's layers are so much worse than the final ones that 60% intervals cover 66%.
_MIN_EXAMPLES = 2500


class TeacherFold(NamedTuple):
    """A teacher that has not seen some rows.

    Attributes:
        rows: those that it has seen.
        holdout: the others, with cells held out.
    """

    parts: RowParts
    rows: Standardised[Batch]
    holdout: Holdout


class Students(NamedTuple):
    """The final layers, those of each fold, and the model's notes on them."""

    final: RowParts
    folds: list[RowParts]
    notes: dict[str, Any]


def n_student_folds(n_rows: int) -> int:
    """In how many of a table's folds layers are fitted, at most."""
    return max(_MIN_FOLDS, math.ceil(FOLDS * _ENOUGH_HELD_OUT_ROWS / max(1, n_rows)))


def refuse_too_many_features(n_features: int) -> None:
    """Raise if the closed form, whose cost is of fourth order in the features, would take too long."""
    if n_features > MAX_FULL_FEATURES:
        raise OptionError(
            f"Carleman layers are fitted in closed form to at most {MAX_FULL_FEATURES} features, and this "
            f"table has {n_features}. Use the default method, whose cost is linear in the columns. "
            "conveyor.distil can then turn that model into layers."
        )


def describe_layers(depth: int, width: int) -> str:
    """Some layers in words, for the summary."""
    return f"{depth} Carleman layer{'' if depth == 1 else 's'} of {width} neurons"


def fit_students(
    teacher: RowParts,
    folds: Sequence[TeacherFold],
    rows: Standardised[Batch],
    calibration: Calibration,
    columns: Columns,
    config: FitConfig,
    progress: Progress,
) -> Students:
    """Choose the number of layers by cross-validation, and then fit them to all the rows.

    Args:
        calibration: the teacher's.
    """
    generator = torch.Generator().manual_seed(config.seed)
    variable = missing_together(columns, config.compounds)
    shrinkage = DEFAULT_SHRINKAGE if config.shrinkage is None else config.shrinkage
    width = config.options.width or round(DEFAULT_WIDTH * min(config.preset.size_factor, 1) ** 0.5)

    def student(parts: RowParts, rows: Batch, share: float) -> _Student:
        coding = coding_for_layers(parts.coding, columns, calibration.rmse, _MAX_FEATURES_WITH_DUMMIES)
        its_teacher = Teacher.of(parts, calibration, columns, rows, variable)
        variance_model = its_teacher.variance_model(coding, generator)
        count = example_count(rows.rows, its_teacher.n_variables, variance_model.in_features)
        count = max(_MIN_EXAMPLES, round(share * config.preset.size_factor * count))
        examples = its_teacher.examples(count, generator)
        solver = LayerSolver(examples.encoded(coding), generator)
        return _Student(coding, variance_model, solver.grow(width, shrinkage))

    in_folds = [student(fold.parts, fold.rows, _FOLDS_SHARE / len(folds)) for fold in folds]
    errors = _validation_curve(in_folds, folds, columns, config.factors or _MAX_LAYERS)
    depth = config.factors or _fewest_sufficient(errors)
    progress()

    final = student(teacher, rows, 1).parts(depth, config)
    progress()
    notes = {
        "method": config.method,
        "choice": describe_layers(depth, width),
        "trials": [{"name": "carleman", "unit": "factors", "errors": _by_depth(errors)}],
    }
    return Students(final, [each.parts(depth, config) for each in in_folds], notes)


class _Student:
    """A stack of layers that grows on demand."""

    def __init__(
        self, coding: IdentityCoding, variance_model: MixtureNeuron, layers: Iterator[CarlemanLayer]
    ) -> None:
        self.coding = coding
        self.variance_model = variance_model
        self._fitted: list[CarlemanLayer] = []
        self._unfitted = layers

    def layers(self) -> Iterator[CarlemanLayer]:
        """All its layers, of which the next is fitted only when it is asked for."""
        yield from self._fitted
        for layer in self._unfitted:
            self._fitted.append(layer)
            yield layer

    def fills(self, batch: Standardised[Batch]) -> Iterator[Standardised[Tensor]]:
        """The fills of some rows after each layer."""
        encoded = self.coding.encode(batch).cast(torch.float32)
        total = torch.zeros_like(encoded.values)
        for layer in self.layers():
            total = total + points_of(layer, encoded.minus(total), total)
            yield self.coding.decode(total.to(batch.values.dtype))

    def parts(self, depth: int, config: FitConfig) -> RowParts:
        """A model of the first layers."""
        conveyor = Conveyor(islice(self.layers(), depth))
        blend = Blend.of_one(conveyor, self.variance_model)
        return RowParts(blend.to(config.mixture_dtype), self.coding)


def _validation_curve(
    students: Sequence[_Student], folds: Sequence[TeacherFold], columns: Columns, depth: int
) -> list[float]:
    """The RMSE on the held-out cells after each layer. It is empty if no cell is held out."""
    holdouts = [fold.holdout for fold in folds]
    if not any(len(holdout.targets) for holdout in holdouts):
        return []
    limits = columns.standardise_values(columns.clip_range)
    curve: list[float] = []
    by_fold = [student.fills(holdout.inputs) for student, holdout in zip(students, holdouts, strict=True)]
    for fills in islice(zip(*by_fold, strict=True), depth):
        errors = [
            holdout.errors(each.clamp(*limits)) for holdout, each in zip(holdouts, fills, strict=True)
        ]
        curve.append(float(torch.cat(errors).square().mean().sqrt()))
    return curve


def _fewest_sufficient(errors: Sequence[float]) -> int:
    """The paper's minimum sufficiency: the fewest layers that do about as well as any number."""
    if not errors:
        return _LAYERS_WITHOUT_VALIDATION
    good_enough = (1 + _TOLERANCE) * min(errors)
    return next(depth for depth, error in enumerate(errors, 1) if error <= good_enough)


def _by_depth(errors: Sequence[float]) -> dict[str, float]:
    return {str(depth): round(error, 4) for depth, error in enumerate(errors, 1)}
