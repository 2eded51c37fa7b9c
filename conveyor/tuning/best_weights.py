"""Ending a training run on its best weights, with a calibration that suits them."""

import copy
import math
import warnings
from typing import Any

import lightning
import torch
from torch import Tensor

from conveyor.core.batch import RawRows
from conveyor.core.module import evaluating
from conveyor.exceptions import AccuracyWarning
from conveyor.fitting.base.holdout import Holdout
from conveyor.fitting.calibration.calibrate import calibrate
from conveyor.fitting.calibration.residuals import FoldModel
from conveyor.metrics import RMSE
from conveyor.model import operations
from conveyor.model.bare import is_bare
from conveyor.model.calculator import Calculator
from conveyor.model.statistics.calibration import Calibration
from conveyor.model.steps import is_censored, steps_of
from conveyor.nn.conveyor import Conveyor
from conveyor.tuning.data import GapsDataModule, data_module_of

# A few validation rows cannot tell errors this close apart, and later weights have settled further.
_TOLERATED_ERROR_RATIO = 1.02


class KeepBest(lightning.Callback):
    """Restores the weights that validated best, which may be the initial ones, and recalibrates the model.

    Its attributes are saved in checkpoints.

    Attributes:
        errors: the validation RMSE before the training, and after each epoch.
        kept: the index among those of the best weights.
        first, best: the initial and the best `state_dict`.
    """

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
        self.data = data_module_of(trainer)
        if self.data is None:
            warnings.warn(
                "Without a GapsDataModule, the best weights are not kept, nor intervals recalibrated.",
                AccuracyWarning,
                stacklevel=2,
            )
        elif not self.errors:
            self.errors = [validation_error(pl_module.calculator(self.data.rows), self.data)]
            self.first = copy.deepcopy(pl_module.model.state_dict())
            self.best = self.first

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if not self.errors or trainer.sanity_checking:
            return
        assert self.data is not None
        # A barebones trainer logs nothing.
        logged = trainer.callback_metrics.get("val_rmse")
        calculator = pl_module.calculator(self.data.rows)
        error = validation_error(calculator, self.data) if logged is None else float(logged)
        if error < min(self.errors[0], _TOLERATED_ERROR_RATIO * min(self.errors)):
            self.best = copy.deepcopy(pl_module.model.state_dict())
            self.kept = len(self.errors)
        self.errors.append(error if math.isfinite(error) else math.inf)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if self.data is not None:
            self._restore_best(pl_module.model, self.data)

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        # A run that is resumed after its last epoch neither starts nor ends any training.
        if self.data is None and self.errors and (data := data_module_of(trainer)) is not None:
            self._restore_best(pl_module.model, data)

    def _restore_best(self, model: Calculator | Conveyor[Any], data: GapsDataModule) -> None:
        if isinstance(model, Conveyor):
            model.load_state_dict(self.best)
            return
        model.load_state_dict(self.first)
        if self.kept and (is_bare(model) or not data.n_real):
            # Neither a bare conveyor nor a teacher's fills tell anything of intervals.
            model.load_state_dict(self.best)
        elif self.kept:
            before = _calibrate_on_validation(model, data)
            model.load_state_dict(self.best)
            after = _calibrate_on_validation(model, data)
            model.calibration = _corrected_for_optimism(after, model.calibration, before)
        model.notes["validation"] = {"before": self.errors[0], "after": self.errors[self.kept]}


@torch.no_grad()
def validation_error(model: Calculator, data: GapsDataModule) -> float:
    """The RMSE, in allowances, of the model's fills of the cells that the validation rows hide."""
    inputs = data.validation_inputs.to(model.device)
    targets = data.validation_targets.to(model.device)
    with evaluating(model):
        if is_censored(model):
            hidden = inputs.isnan() & ~targets.isnan()
            filled = operations.fill(model, RawRows(targets).hide_uncensored(hidden))
        else:
            filled = model(inputs)
    to_batch = model.columns.to_batch
    truth = to_batch(targets)
    hidden = truth.known > to_batch(inputs).known
    metric = RMSE(sync_on_compute=False)
    metric.update(to_batch(filled).values.cpu(), truth.values.cpu(), hidden.cpu())
    return float(metric.compute())


@torch.no_grad()
def _calibrate_on_validation(model: Calculator, data: GapsDataModule) -> Calibration:
    to_batch = model.columns.to_batch
    inputs = to_batch(data.validation_inputs.to(model.device))
    targets = to_batch(data.validation_targets.to(model.device))
    hidden = targets.known > inputs.known
    holdout = Holdout(inputs, hidden, targets.values[hidden])
    fold_model = FoldModel(
        steps_of(model).predictor, holdout, to_batch(data.validation_rows.to(model.device))
    )
    return calibrate([fold_model], model.columns, model.repair_parameters, contaminated=False)


def _corrected_for_optimism(tuned: Calibration, fitted: Calibration, before: Calibration) -> Calibration:
    """The tuned weights' calibration, widened by as much as the validation rows are too kind to the model.

    They are if the closed-form fit has seen them.

    Args:
        tuned, before: measured on the validation rows, after the training and before it.
        fitted: the closed-form fit's own calibration, which is out of fold.
    """
    std_optimism = (fitted.std_scale / before.std_scale).clamp_min(1)
    rmse_optimism = (fitted.rmse / before.rmse.clamp_min(1e-12)).clamp_min(1)
    score_optimism = (fitted.score_quantiles - before.score_quantiles).clamp_min(0)
    return Calibration(
        rmse=tuned.rmse * rmse_optimism,
        std_scale=tuned.std_scale * std_optimism,
        residual_quantiles=tuned.residual_quantiles * std_optimism,
        score_quantiles=(tuned.score_quantiles + score_optimism).cummax(0).values,
        donors=fitted.donors,
        contamination=fitted.contamination,
    )
