"""`conveyor.distil`: knowledge distillation of any model into Carleman layers."""

import copy
import warnings
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import torch

from conveyor.core.batch import Batch
from conveyor.core.units import Standardised
from conveyor.exceptions import AccuracyWarning, ArgumentTypeError, OptionWarning
from conveyor.fitting.calibration.calibrate import calibrate
from conveyor.fitting.calibration.residuals import FoldModel
from conveyor.fitting.layers.coding import coding_for_layers
from conveyor.fitting.layers.solver import LayerSolver
from conveyor.fitting.layers.students import describe_layers
from conveyor.fitting.layers.teacher import Teacher, example_count
from conveyor.fitting.recalibration import hold_out
from conveyor.model.blend import Blend
from conveyor.model.calculator import Calculator
from conveyor.model.operations import rows_with_known_cells
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.statistics.calibration import Calibration
from conveyor.model.steps import steps_of
from conveyor.model.unwrapping import Imputer, unwrap
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.layers import DEFAULT_SHRINKAGE, MAX_FULL_FEATURES, CarlemanLayer, new_parts
from conveyor.runtime.forking import fork_safe
from conveyor.tuning.data import GapsDataModule
from conveyor.tuning.module import ConveyorModule
from conveyor.tuning.training import on_cpu_by_default, read_checkpoint, train
from conveyor.validation import check_at_least

Fitted = TypeVar("Fitted", bound=Calculator | Imputer)

_MAX_ROWS = 30_000
_TEST_SHARE = 0.05
_CALIBRATION_ROWS = 1000
_BATCH_SIZE = 512
_MAX_EXAMPLES = 300_000
_LEARNING_RATE = 0.005
# An epoch is only the time between a run's checkpoints and between the lines of its log.
_STEPS_PER_EPOCH = 100
# A student whose error is this many times its teacher's gets a warning.
_MAX_ERROR_RATIO = 1.2


class _Size(NamedTuple):
    depth: int
    width: int


@fork_safe
def distil(
    model: Fitted,
    x: Any,
    *,
    known: Any = None,
    factors: int = 4,
    dimensions: int = 64,
    steps: int = 2000,
    seed: int = 0,
    progress: bool = False,
    trainer: dict[str, Any] | None = None,
) -> Fitted:
    """A float32 calculator of Carleman layers that fills about as `model` does.

    The layers are fitted in closed form to rows that `model` varies and fills, and are then trained on
    more of them. The student's `notes["distillation"]` has its error and the teacher's on rows of `x` that
    it was not shown.

    Args:
        model: a `Calculator`, or a fitted `ConveyorImputer`, which gives a new imputer.
        x: the rows of the fit, or others like them: (rows, N) with NaN for a gap, or an imputer's table.
        known: false for further gaps, whatever `x` holds there.
        factors, dimensions: the number of layers, and the width of each.
        steps: of the training.
        seed: the same seed gives the same model.
        progress: show a progress bar.
        trainer: arguments for `lightning.Trainer`, such as devices and strategy, and its `ckpt_path`.

    Example:
        >>> student = conveyor.distil(model, x, factors=1, dimensions=8, steps=50)
        >>> student(x).isnan().any()
        tensor(False)
    """
    check_student(factors, dimensions, steps, seed)
    if isinstance(model, Conveyor):
        raise ArgumentTypeError(
            "A teacher draws rows, so it must be calibrated. Give conveyor.calibrate(net, x)."
        )
    calculator, x, wrap = unwrap(model, x, known)
    if calculator.smoother is not None:
        message = "The student sees single rows, and does not use their groups or times."
        warnings.warn(message, OptionWarning, stacklevel=3)
    trainer_options = _without_former_checkpoint({"enable_progress_bar": progress} | (trainer or {}))

    with torch.inference_mode(False), torch.no_grad(), on_cpu_by_default():
        teacher = copy.deepcopy(calculator).float().requires_grad_(False)
        student = _distil(teacher, x, _Size(factors, dimensions), steps, int(seed), trainer_options)

    errors = student.notes["distillation"]
    student.notes["choice"] = (
        f"{describe_layers(factors, dimensions)}, whose error on held-out rows is "
        f"{errors['student']:.3g} beside their teacher's {errors['teacher']:.3g}"
    )
    if errors["student"] > _MAX_ERROR_RATIO * max(errors["teacher"], errors["expected"]):
        advice = "That is much worse. Try more steps, dimensions or factors, or keep the teacher."
        warnings.warn(f"Distilling gave {student.notes['choice']}. {advice}", AccuracyWarning, stacklevel=3)
    return wrap(student)


def check_student(factors: int, dimensions: int, steps: int, seed: int) -> None:
    """Raise unless `distil` can take these."""
    check_at_least("factors", factors, 1)
    check_at_least("dimensions", dimensions, 1)
    check_at_least("steps", steps, 1)
    check_at_least("seed", seed, 0)


def _without_former_checkpoint(options: dict[str, Any]) -> dict[str, Any]:
    """The trainer's options, without a checkpoint of a student of format 3, which had other layers."""
    path = options.get("ckpt_path")
    checkpoint = read_checkpoint(path)
    if checkpoint is None or not any(key.startswith("conveyor.") for key in checkpoint["state_dict"]):
        return options
    message = f"{path} is of an earlier release's student, which had other layers. Distilling starts anew."
    warnings.warn(message, OptionWarning, stacklevel=4)
    return options | {"ckpt_path": None}


def _distil(
    model: Calculator, x: Any, size: _Size, steps: int, seed: int, trainer_options: dict[str, Any]
) -> Calculator:
    generator = torch.Generator().manual_seed(seed)
    rows = rows_with_known_cells(model, x, "Distilling")
    rows = rows[torch.randperm(len(rows), generator=generator)[:_MAX_ROWS]]
    epochs = -(-steps // _STEPS_PER_EPOCH)
    n_examples = min(_MAX_EXAMPLES, steps * _BATCH_SIZE)
    data = GapsDataModule(
        model,
        rows,
        _BATCH_SIZE,
        -(-steps // epochs),
        validation=_TEST_SHARE,
        synthetic=n_examples,
        seed=seed,
        teacher=model,
    )
    teacher = Teacher.of_model(model, data.train_rows)

    student = _first_student(model, teacher, size, generator)
    with torch.enable_grad():
        module = ConveyorModule(student, _LEARNING_RATE, epochs)
        # With `max_steps`, Lightning would resume in the middle of the epoch that it had finished.
        train(module, data, model.device, {"max_epochs": epochs} | trainer_options)
    student.cast(model.columns.centre.dtype, torch.float32).to(model.device).zero_grad()

    student.calibration = _calibrate(student, teacher, generator)
    test_rows = model.columns.to_batch(data.validation_rows.to(model.device))
    errors = _test_errors(student, model, test_rows, generator)
    student.notes = model.notes | {"method": "dense", "distillation": errors}
    return student


def _first_student(
    model: Calculator, teacher: Teacher, size: _Size, generator: torch.Generator
) -> Calculator:
    """The student before any training, with the teacher's calibration."""
    coding = model.coding or IdentityCoding()
    coding = coding_for_layers(coding, model.columns, model.calibration.rmse, MAX_FULL_FEATURES)
    variance_model = teacher.variance_model(coding, generator)
    conveyor = Conveyor(_first_layers(teacher, coding, variance_model.in_features, size, generator))
    return Calculator(
        columns=model.columns,
        blend=Blend.of_one(conveyor, variance_model),
        calibration=model.calibration,
        notes=model.notes | {"method": "dense"},
        coding=coding.stored(),
        relations=model.relations,
        bounds=model.bounds,
        trend=model.trend,
        repair_parameters=model.repair_parameters,
    )


def _first_layers(
    teacher: Teacher,
    coding: IdentityCoding,
    n_features: int,
    size: _Size,
    generator: torch.Generator,
) -> list[CarlemanLayer]:
    """Layers fitted in closed form, or new ones where the features are too many for that."""
    like = teacher.rows.values.float()
    if n_features > MAX_FULL_FEATURES:
        parts = (
            new_parts(n_features, size.width, DEFAULT_SHRINKAGE, like, generator) for _ in range(size.depth)
        )
        return [CarlemanLayer.from_weights(*each) for each in parts]
    examples = teacher.examples(
        example_count(teacher.rows.rows, teacher.n_variables, n_features), generator
    ).encoded(coding)
    # MPS has no float64, which the solves need.
    solver = LayerSolver(examples.to(torch.device("cpu") if like.is_mps else like.device), generator)
    return [
        layer.to(like.device) for layer in islice(solver.grow(size.width, DEFAULT_SHRINKAGE), size.depth)
    ]


def _calibrate(student: Calculator, teacher: Teacher, generator: torch.Generator) -> Calibration:
    """The student's calibration. Its errors are measured against the teacher's draws.

    The teacher has seen the real values and has passed them on, so errors against those would be too small.
    """
    holdout = hold_out(student, teacher.rows.take(slice(_CALIBRATION_ROWS)), generator)
    holdout = holdout._replace(targets=teacher.draw(holdout.inputs, generator)[holdout.mask])
    rows = Batch.complete(teacher.new_rows(_CALIBRATION_ROWS, generator))
    fold_model = FoldModel(steps_of(student).predictor, holdout, rows)
    calibration = calibrate([fold_model], student.columns, student.repair_parameters, contaminated=False)
    # Draws show nothing of how many of the table's cells are wrong.
    calibration.contamination = teacher.calibration.contamination
    return calibration


def _test_errors(
    student: Calculator, teacher: Calculator, rows: Standardised[Batch], generator: torch.Generator
) -> dict[str, float]:
    """Both models' RMSE in allowances, and what the teacher's calibration expects of new rows."""
    holdout = hold_out(teacher, rows, generator)
    errors = {
        "student": holdout.errors(steps_of(student).predictor.predict_mean(holdout.inputs)),
        "teacher": holdout.errors(steps_of(teacher).predictor.predict_mean(holdout.inputs)),
        "expected": teacher.calibration.rmse[holdout.columns],
    }
    return {name: float(cells.square().mean().sqrt()) for name, cells in errors.items()}
