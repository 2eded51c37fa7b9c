"""The LightningModule for fine-tuning and distilling."""

import math
from typing import Any, NamedTuple

import lightning
import torch
from torch import Tensor

from conveyor.core.batch import RawRows
from conveyor.core.units import Standardised
from conveyor.exceptions import OptionError
from conveyor.fitting.paper.quasilinear import roughness
from conveyor.metrics import MAE, RMSE
from conveyor.model.bare import as_calculator
from conveyor.model.calculator import Calculator
from conveyor.model.steps import steps_of
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.paper.converters import CurveConverters
from conveyor.runtime.precision import full_precision
from conveyor.tuning.best_weights import KeepBest
from conveyor.tuning.data import Pair
from conveyor.tuning.soap import Soap, has_layers, parameter_groups

SOAP_LEARNING_RATE = 0.002
_ADAM_LEARNING_RATE = 0.01
_FINAL_RATE_SHARE = 0.05
# SOAP's first steps have no estimate of the curvature, and would undo a closed-form fit.
_WARM_UP_STEPS = 50
_DECAY_SLOPE = 1.4
_LEAST_RATE_SHARE = 0.005
_USUAL_STEPS_PER_EPOCH = 50
# A row with little known can lie far out along a curve, and its gradient would throw everything off.
_MAX_GRADIENT_NORM = 1.0


class _HiddenCells(NamedTuple):
    """The fills and the truth of some rows, and the mask of the cells that were hidden.

    Each is (rows, n).
    """

    fills: Standardised[Tensor]
    truth: Standardised[Tensor]
    mask: Tensor


class ConveyorModule(lightning.LightningModule):
    """Trains a model to predict hidden cells, with a roughness penalty on the paper's curves.

        loss = mean over hidden cells of (fill - target)²  +  Σ_curves α ∫ |f''|² / known cells of the fit

    The cells are in units of their allowances. It logs `train_loss`, `val_rmse` and `val_mae`. When
    training ends, `model` has the weights that validated best, which may be those that it came with, and a
    calculator is calibrated anew. The optimiser is Adam, and SOAP for a model with Carleman layers.

    Args:
        model: a `Calculator` or a `conveyor.nn.Conveyor`, which is trained in place. None is for
            `load_from_checkpoint`, which rebuilds a calculator. Give that method a conveyor as `model=`.
        learning_rate: at its peak. None is 0.01 for Adam, and 0.002 for SOAP.
        epochs: over which the rate falls.

    Example:
        >>> import lightning
        >>> module = conveyor.tuning.ConveyorModule(model, learning_rate=0.01, epochs=1)
        >>> trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True)
        >>> trainer.fit(module, conveyor.tuning.GapsDataModule(model, x, steps_per_epoch=5, synthetic=0))
        >>> trainer.global_step
        5
    """

    def __init__(
        self,
        model: Calculator | Conveyor[Any] | None = None,
        learning_rate: float | None = None,
        epochs: int = 32,
    ) -> None:
        super().__init__()
        if learning_rate is None:
            learning_rate = (
                SOAP_LEARNING_RATE if model is not None and has_layers(model) else _ADAM_LEARNING_RATE
            )
        self.learning_rate = float(learning_rate)
        self.epochs = int(epochs)
        self.save_hyperparameters({"learning_rate": self.learning_rate, "epochs": self.epochs})
        self.model: Any = Calculator() if model is None else model
        self.val_rmse = RMSE()
        self.val_mae = MAE()
        # In a list, a conveyor's calculator is no submodule, and so stays out of checkpoints.
        self._calculators: list[Calculator] = []

    def forward(self, x: Tensor) -> Tensor:
        return self.model(x)

    def setup(self, stage: str) -> None:
        # The model may have moved to another device since.
        self._calculators.clear()

    def on_fit_start(self) -> None:
        self._penalty_matrices = [
            (curve, curve.smoothing * roughness(curve.basis, curve.dimensions).to(curve.coefficients))
            for curve in self.model.modules()
            if isinstance(curve, CurveConverters) and curve.smoothing > 0
        ]

    def calculator(self, rows: Tensor) -> Calculator:
        """The model as a calculator. One that stands in for a conveyor counts the cells of the table."""
        if isinstance(self.model, Calculator):
            return self.model
        if not self._calculators:
            table = getattr(getattr(self._trainer, "datamodule", None), "rows", rows)
            self._calculators.append(as_calculator(self.model, table))
        return self._calculators[0]

    def penalty(self) -> Tensor:
        """The second term of the loss."""
        terms = [
            (curve.coefficients * (matrix @ curve.coefficients)).sum()
            for curve, matrix in self._penalty_matrices
        ]
        (calculator,) = self._calculators or [self.model]
        return sum(terms) / calculator.columns.counts.sum()

    def _predict_hidden(self, pair: Pair, *, constrained: bool) -> _HiddenCells:
        """Predict without censoring, since a hidden cell was measured. Clipping would stop the gradient."""
        inputs, targets = pair
        columns, predictor, constraints, _ = steps_of(self.calculator(inputs))
        batch = columns.to_batch(inputs)
        truth = columns.to_batch(targets)
        fills = predictor.predict_mean(batch)
        if constrained:
            fills = columns.to_batch(constraints.fill(RawRows(inputs), fills)).values
        return _HiddenCells(fills, truth.values, truth.known > batch.known)

    def training_step(self, pair: Pair, index: int) -> Tensor:
        with full_precision(self.device):
            fills, truth, mask = self._predict_hidden(pair, constrained=False)
            mean_square = ((fills - truth).square() * mask).sum() / mask.sum().clamp_min(1)
            loss = mean_square + self.penalty()
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def validation_step(self, pair: Pair, index: int) -> None:
        with full_precision(self.device):
            cells = self._predict_hidden(pair, constrained=True)
        for name, metric in (("val_rmse", self.val_rmse), ("val_mae", self.val_mae)):
            metric.update(*cells)
            self.log(name, metric, prog_bar=True)

    def configure_callbacks(self) -> lightning.Callback:
        return KeepBest()

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not parameters:
            raise OptionError("The model is frozen. Call model.requires_grad_() before fine-tuning.")
        if has_layers(self.model):
            soap = Soap(parameter_groups(self.model), self.learning_rate)
            trapezoid = torch.optim.lr_scheduler.LambdaLR(soap, self._trapezoid)
            return {"optimizer": soap, "lr_scheduler": {"scheduler": trapezoid, "interval": "step"}}
        # Elsewhere Adam chooses its own form, which False would forbid.
        fused = True if self.device.type == "cpu" else None
        adam = torch.optim.Adam(parameters, self.learning_rate, fused=fused)
        decay = torch.optim.lr_scheduler.LinearLR(adam, 1, _FINAL_RATE_SHARE, self.epochs)
        return {"optimizer": adam, "lr_scheduler": decay}

    def _trapezoid(self, step: int) -> float:
        """SOAP's share of the peak rate: a short warm-up, a plateau, and a linear decay."""
        batches = self.trainer.num_training_batches
        steps = self.epochs * (batches if 0 < batches < math.inf else _USUAL_STEPS_PER_EPOCH)
        warm_up = (step + 1) / _WARM_UP_STEPS
        decay = _DECAY_SLOPE * (1 - step / steps)
        return min(warm_up, 1, max(decay, _LEAST_RATE_SHARE))

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), _MAX_GRADIENT_NORM)
