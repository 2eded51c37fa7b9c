"""`conveyor.distil`: knowledge distillation of any model into a dense network."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Encoded, Standardised
from conveyor.exceptions import AccuracyWarning, OptionWarning
from conveyor.fitting.base.holdout import Holdout, hold_out_cells
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.calibration.calibrate import calibrate
from conveyor.fitting.calibration.residuals import FoldModel
from conveyor.fitting.mixture.presets import variance_model_solver
from conveyor.model.blend import Blend
from conveyor.model.calculator import Calculator
from conveyor.model.dense.conveyor import DenseConveyor
from conveyor.model.predictors.base import Predictor
from conveyor.model.predictors.build import RowParts, build_predictor
from conveyor.model.preprocessing.coding import IdentityCoding
from conveyor.model.preprocessing.columns import ColumnStats
from conveyor.model.statistics.calibration import Calibration
from conveyor.model.steps import steps_of
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.runtime.forking import fork_safe
from conveyor.tuning.data import rows_with_known_cells
from conveyor.tuning.distilling.data import DistillationData
from conveyor.tuning.distilling.student import Student, untrained_conveyor
from conveyor.tuning.distilling.teacher import Teacher
from conveyor.tuning.imputers import Trainable, unwrap
from conveyor.tuning.training import train
from conveyor.validation import check_at_least

_MAX_ROWS = 30_000
_TEST_SHARE = 0.05
_MAX_TEST_ROWS = 1000
_CALIBRATION_ROWS = 1000
_MAX_HOLDOUT_CELLS = 2**21
_BATCH_SIZE = 512
# A student whose error is this many times its teacher's gets a warning.
_MAX_ERROR_RATIO = 1.2


@fork_safe
def distil(
    model: Trainable,
    x: Any,
    *,
    factors: int = 4,
    dimensions: int = 64,
    steps: int = 3000,
    seed: int = 0,
    progress: bool = False,
    trainer: dict[str, Any] | None = None,
) -> Trainable:
    """A float32 calculator of dense Carleman neurons that fills about as `model` does.

    Its `notes["distillation"]` has its error and the teacher's on rows of `x` that it was not shown.

    Args:
        model: a `Calculator`, or a fitted `ConveyorImputer`, which gives a new imputer.
        x: the rows of the fit, or others like them: (rows, N) with NaN for a gap, or an imputer's table.
        factors, dimensions: the number of neurons, and the width of each.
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
    calculator, x, wrap = unwrap(model, x)
    trainer_options = {"enable_progress_bar": progress} | (trainer or {})
    return wrap(_distil(calculator, x, factors, dimensions, steps, int(seed), trainer_options))


def check_student(factors: int, dimensions: int, steps: int, seed: int) -> None:
    """Raise unless `distil` can take these."""
    check_at_least("factors", factors, 1)
    check_at_least("dimensions", dimensions, 1)
    check_at_least("steps", steps, 1)
    check_at_least("seed", seed, 0)


def _distil(
    model: Calculator,
    x: Any,
    factors: int,
    dimensions: int,
    steps: int,
    seed: int,
    trainer_options: dict[str, Any],
) -> Calculator:
    if model.smoother is not None:
        message = "The student sees single rows, and does not use their groups or times."
        warnings.warn(message, OptionWarning, stacklevel=4)
    generator = torch.Generator().manual_seed(seed)

    with torch.inference_mode(False), torch.no_grad():
        model = copy.deepcopy(model).float().requires_grad_(False)
        teacher, test_rows = _split_rows(model, x, generator)
        coding = model.coding.with_one_hot_levels() if model.coding else IdentityCoding()
        width = coding.encode(test_rows).values.shape[1]
        conveyor = untrained_conveyor(width, factors, dimensions, generator)
        _train(conveyor, DistillationData(teacher, coding, steps, _BATCH_SIZE, seed), trainer_options)

        rows = Batch.complete(next(teacher.new_rows(_CALIBRATION_ROWS, generator)))
        blend = Blend([conveyor], rows.values.new_zeros(1, width), _fit_variance_model(coding.encode(rows)))
        student = build_predictor(RowParts(blend, coding))
        calibration = _calibrate(student, teacher, rows, generator)
        errors = _test_errors(student, model, test_rows, generator)

    choice = (
        f"{factors} dense neurons of {dimensions} dimensions, whose error on held-out rows is "
        f"{errors['student']:.3g} beside their teacher's {errors['teacher']:.3g}"
    )
    if errors["student"] > _MAX_ERROR_RATIO * max(errors["teacher"], errors["expected"]):
        advice = "That is much worse. Try more steps, dimensions or factors, or keep the teacher."
        warnings.warn(f"Distilling gave {choice}. {advice}", AccuracyWarning, stacklevel=4)
    return Calculator(
        columns=model.columns,
        blend=blend,
        calibration=calibration,
        notes=model.notes | {"method": "dense", "distillation": errors, "choice": choice},
        coding=coding.stored(),
        relations=model.relations,
        bounds=model.bounds,
        trend=model.trend,
        repair_parameters=model.repair_parameters,
    )


def _split_rows(
    model: Calculator, x: Any, generator: torch.Generator
) -> tuple[Teacher, Standardised[Batch]]:
    """The teacher with most of the rows, and the test rows, which the student never sees."""
    rows = rows_with_known_cells(model, x, "Distilling")
    n_test = min(max(2, round(_TEST_SHARE * len(rows))), _MAX_TEST_ROWS)
    order = torch.randperm(len(rows), generator=generator, device="cpu")[:_MAX_ROWS]
    rows = rows[order].to(model.columns.centre)
    batch = model.columns.to_batch(rows)
    (drawn,) = model.sample(rows[n_test:], 1, generator)
    teacher = Teacher(model, model.columns.to_batch(drawn).values, gaps=batch.known[n_test:] == 0)
    return teacher, batch.take(slice(n_test))


def _train(conveyor: DenseConveyor, data: DistillationData, trainer_options: dict[str, Any]) -> None:
    model = data.teacher.model
    with torch.enable_grad():
        train(
            Student(conveyor, copy.deepcopy(data.coding.levels), data.steps),
            data,
            model.device,
            # With `max_steps`, Lightning would resume in the middle of the epoch that it had finished.
            {"max_epochs": data.epochs} | trainer_options,
        )
    conveyor.to(model.columns.centre).zero_grad()


def _fit_variance_model(rows: Encoded[Batch]) -> MixtureNeuron:
    """A joint linear neuron for complete rows, which tells the variances of the student's fills."""
    x = rows.values.cpu().double()
    batch = Batch.complete(x)
    stats = ColumnStats(x.amin(0), x.amax(0), x.mean(0), x.std(0).clamp_min(0.1))
    solver = variance_model_solver(batch, stats, shrinkage=1e-3, size_factor=1, seed=0)
    return next(solver(ChunkedData([batch]))).to(rows.values.dtype).to(rows.values.device)


def _hold_out(rows: Standardised[Batch], variable: Tensor, generator: torch.Generator) -> Holdout:
    return hold_out_cells(rows, variable, _MAX_HOLDOUT_CELLS // len(variable), generator)


def _calibrate(
    student: Predictor, teacher: Teacher, rows: Standardised[Batch], generator: torch.Generator
) -> Calibration:
    """The student's calibration. Its errors are measured against the teacher's draws.

    The teacher has seen the real values and has passed them on, so errors against those would be too small.
    """
    model = teacher.model
    real_rows = Batch.complete(teacher.rows).hide(teacher.gaps).take(slice(_CALIBRATION_ROWS))
    holdout = _hold_out(real_rows, model.columns.variable, generator)
    holdout = holdout._replace(targets=teacher.draw_gaps(holdout.inputs, generator)[holdout.mask])
    fold_model = FoldModel(student, holdout, rows)
    calibration = calibrate([fold_model], model.columns, model.repair_parameters, contaminated=False)
    # Draws show nothing of how many of the table's cells are wrong.
    calibration.contamination = model.calibration.contamination
    return calibration


def _test_errors(
    student: Predictor, teacher: Calculator, rows: Standardised[Batch], generator: torch.Generator
) -> dict[str, float]:
    """Both models' RMSE in allowances, and what the teacher's calibration expects of new rows."""
    holdout = _hold_out(rows, teacher.columns.variable, generator)
    errors = {
        "student": holdout.errors(student.predict_mean(holdout.inputs)),
        "teacher": holdout.errors(steps_of(teacher).predictor.predict_mean(holdout.inputs)),
        "expected": teacher.calibration.rmse[holdout.columns],
    }
    return {name: float(cells.square().mean().sqrt()) for name, cells in errors.items()}
