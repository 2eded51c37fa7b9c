"""`conveyor.distil`."""

import copy
import warnings
from typing import Any

import torch

from conveyor.fitting.base.options import NeuronOptions, check_at_least
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.calibration.calibrate import FoldModel, calibrate
from conveyor.fitting.selection.candidates import Holdout
from conveyor.fitting.selection.effort import soft_solvers
from conveyor.model.calculator import Calculator
from conveyor.nn.base.batch import Batch
from conveyor.nn.blend import Blend
from conveyor.nn.predictors.boosted import Stages
from conveyor.nn.preprocessing.coding import IdentityCoding
from conveyor.nn.soft.neuron import SoftNeuron
from conveyor.tuning.distilling.data import DistillationData, Teacher
from conveyor.tuning.distilling.student import Student, untrained
from conveyor.tuning.training import train

_FEWEST_ROWS, _MOST_ROWS = 5, 30_000
_HELD_OUT, _MOST_HELD_OUT = 0.05, 1000
_EXAMINED_ROWS = 1000
_BATCH_SIZE = 512
_MUCH_WORSE = 1.2


def distil(
    model: Calculator,
    x: Any,
    *,
    factors: int = 4,
    dimensions: int = 64,
    steps: int = 3000,
    seed: int = 0,
    progress: bool = False,
    trainer: dict[str, Any] | None = None,
) -> Calculator:
    """A float32 calculator of dense Carleman neurons that fills about as `model` does.

    Its `notes["distillation"]` has its error and the teacher's on rows of `x` that it was not shown.

    Args:
        x: (rows, n), with NaN for a gap: the rows of the fit, or others like them.
        factors, dimensions: the number of neurons, and the width of each.
        steps: of the training.
        seed: the same seed gives the same model.
        progress: show a progress bar.
        trainer: arguments for `lightning.Trainer`, such as devices and strategy.
    """
    for name, value, least in (
        ("factors", factors, 1),
        ("dimensions", dimensions, 1),
        ("steps", steps, 1),
        ("seed", seed, 0),
    ):
        check_at_least(name, value, least)
    if model.smoother:
        warnings.warn("The student sees single rows, and does not use their units or times.", stacklevel=2)
    generator = torch.Generator().manual_seed(int(seed))
    with torch.inference_mode(False), torch.no_grad():
        model = copy.deepcopy(model).float().requires_grad_(False)
        teacher, held_out = _teacher(model, x, generator)
        coding = model.coding.with_indicators() if model.coding else IdentityCoding()
        width = coding.encode(held_out).values.shape[1]
        conveyor = untrained(width, factors, dimensions, generator)
        with torch.enable_grad():
            options = {"max_epochs": 1, "enable_progress_bar": progress}
            lessons = DistillationData(teacher, coding, steps, _BATCH_SIZE, int(seed))
            train(
                Student(conveyor, copy.deepcopy(coding.levels), steps),
                lessons,
                model.device,
                options | (trainer or {}),
            )
        conveyor.to(model.deviation).zero_grad()
        rows = next(teacher.drawn(_EXAMINED_ROWS, generator))
        whole = Batch(rows, torch.ones_like(rows))
        stages = Stages(coding, Blend([conveyor], rows.new_zeros(1, width), _guide(coding.encode(whole))))
        calibration = calibrate([FoldModel(stages, _quiz(teacher, generator), whole)], model.columns, False)
        # Draws show nothing of how dirty the table is.
        calibration.contamination = model.calibration.contamination
        notes: dict[str, Any] = model.notes | {
            "method": "dense",
            "distillation": _compared(stages, model, held_out, generator),
        }
    errors = notes["distillation"]
    notes["choice"] = (
        f"{factors} dense neurons of {dimensions} dimensions, whose error on held-out rows is "
        f"{errors['student']:.3g} beside their teacher's {errors['teacher']:.3g}"
    )
    if errors["student"] > _MUCH_WORSE * max(errors["teacher"], errors["expected"]):
        advice = "That is much worse. Try more steps, dimensions or factors, or keep the teacher."
        warnings.warn(f"Distilling gave {notes['choice']}. {advice}", stacklevel=2)
    return Calculator(
        model.columns, stages.blend, calibration, notes, coding.part(), (), model.relations, model.bounds
    )


def _teacher(model: Calculator, x: Any, generator: torch.Generator) -> tuple[Teacher, Batch]:
    """The teacher with most of the rows, and the others."""
    rows = model.checked(x).detach().reshape(-1, len(model.deviation))
    rows = rows[~rows.isnan().all(1)]
    if len(rows) < _FEWEST_ROWS:
        raise ValueError(
            f"Distilling needs at least {_FEWEST_ROWS} rows with known cells, not {len(rows)}."
        )
    order = torch.randperm(len(rows), generator=generator, device="cpu")[:_MOST_ROWS]
    rows, count = rows[order].to(model.deviation), min(max(2, round(_HELD_OUT * len(rows))), _MOST_HELD_OUT)
    whole, real = model.prepare(model.sample(rows[count:], 1, generator)[0]), model.prepare(rows)
    return Teacher(model, whole.values, real.known[count:] == 0), real.take(slice(count))


def _guide(rows: Batch) -> SoftNeuron:
    """A joint linear neuron of whole rows, which tells the student's spread."""
    x = rows.values.cpu().double()
    whole = Batch(x, torch.ones_like(x))
    profile = torch.stack([x.amin(0), x.amax(0), x.mean(0), x.std(0).clamp_min(0.1)])
    solvers = soft_solvers(whole, profile, NeuronOptions(warp=False, nodes=1), 1e-3, 1, 0)
    return (
        next(solvers[1 if solvers[0].rank else 0](ChunkedData([whole])))
        .to(rows.values.dtype)
        .to(rows.values.device)
    )


def _quiz(teacher: Teacher, generator: torch.Generator) -> Holdout:
    """The teacher has seen the real answers, and has passed them on. So these are its draws instead."""
    rows = Batch(teacher.rows, torch.ones_like(teacher.rows)).hide(teacher.gaps).take(slice(_EXAMINED_ROWS))
    holdout = Holdout.on(rows, teacher.model.columns.variable, 2**21 // rows.values.shape[1], generator)
    answers = teacher.redrawn(holdout.batch, generator)[holdout.cells]
    return Holdout(holdout.batch, holdout.cells, answers)


def _compared(
    student: Stages, teacher: Calculator, rows: Batch, generator: torch.Generator
) -> dict[str, float]:
    """Both RMSEs in allowances, and what the teacher's own fit expects of rows that are new to it too."""
    holdout = Holdout.on(rows, teacher.columns.variable, 2**21 // rows.values.shape[1], generator)
    errors = {
        name: holdout.errors(own.fills(holdout.batch))
        for name, own in (("student", student), ("teacher", teacher.stages))
    }
    errors["expected"] = teacher.calibration.rmse[holdout.columns]
    return {name: float(own.square().mean().sqrt()) for name, own in errors.items()}
