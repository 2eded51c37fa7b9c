"""Ending a training run on its best weights, with intervals and thresholds that suit them."""

import copy
import math
import warnings
from typing import Any

import lightning
import torch
from torch import Tensor

from conveyor.fitting.calibration.calibrate import FoldModel, calibrate
from conveyor.fitting.selection.candidates import Holdout
from conveyor.metrics import RMSE
from conveyor.model.calculator import Calculator
from conveyor.nn.base.inputs import RawRows
from conveyor.nn.statistics.calibration import Calibration
from conveyor.tuning.data import GapsDataModule, data_of

# A few validation rows cannot tell errors this close apart, and later weights have settled further.
_AS_GOOD = 1.02


class KeepBest(lightning.Callback):
    """The weights that a run starts from compete too. Its state is saved in checkpoints."""

    def __init__(self) -> None:
        self.errors: list[float] = []
        self.kept = 0
        self.data: GapsDataModule | None = None
        self.first: dict[str, Tensor] = {}
        self.best: dict[str, Tensor] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"errors": self.errors, "kept": self.kept, "first": self.first, "best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self.data = data_of(trainer)
        if self.data is None:
            warnings.warn(
                "Without a GapsDataModule, the best weights are not kept, nor intervals recalibrated.",
                stacklevel=2,
            )
        elif not self.errors:
            self.errors = [validation_error(pl_module.model, self.data)]
            self.first = self.best = copy.deepcopy(pl_module.model.state_dict())

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if self.errors and not trainer.sanity_checking:
            error = float(trainer.callback_metrics["val_rmse"])
            if error < min(self.errors[0], _AS_GOOD * min(self.errors)):
                self.best, self.kept = copy.deepcopy(pl_module.model.state_dict()), len(self.errors)
            self.errors.append(error if math.isfinite(error) else math.inf)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        model, data = pl_module.model, self.data
        if data is None:
            return
        model.load_state_dict(self.first)
        if self.kept:
            before = _measure(model, data)
            model.load_state_dict(self.best)
            model.calibration = _carried_over(model.calibration, before, _measure(model, data))
        model.notes["validation"] = {"before": self.errors[0], "after": self.errors[self.kept]}


@torch.no_grad()
def validation_error(model: Calculator, data: GapsDataModule) -> float:
    questions, answers = data.questions.to(model.device), data.answers.to(model.device)
    asked = RawRows(answers).without(questions.isnan() & ~answers.isnan()) if model.has_cuts else questions
    metric = RMSE(sync_on_compute=False)
    hidden = model.prepare(answers).known > model.prepare(questions).known
    metric.update(
        *(own.cpu() for own in (*(model.prepare(x).values for x in (model(asked), answers)), hidden))
    )
    return float(metric.compute())


@torch.no_grad()
def _measure(model: Calculator, data: GapsDataModule) -> Calibration:
    questions, answers, rows = (
        model.prepare(x.to(model.device)) for x in (data.questions, data.answers, data.held_out)
    )
    hidden = answers.known > questions.known
    return calibrate(
        [FoldModel(model.stages, Holdout(questions, hidden, answers.values[hidden]), rows)],
        model.columns,
        False,
    )


def _carried_over(given: Calibration, before: Calibration, after: Calibration) -> Calibration:
    """`after`, widened by as much as the validation rows flattered the model before the training.

    They do if the closed-form fit saw them, whereas the given calibration comes from rows it had not.
    """
    flattery = (given.std_scale / before.std_scale).clamp_min(1)
    errors = after.rmse * (given.rmse / before.rmse.clamp_min(1e-12)).clamp_min(1)
    scores = (
        (after.score_quantiles + (given.score_quantiles - before.score_quantiles).clamp_min(0))
        .cummax(0)
        .values
    )
    return Calibration(
        errors,
        after.std_scale * flattery,
        after.residual_quantiles * flattery,
        scores,
        given.donors,
        given.contamination,
    )
