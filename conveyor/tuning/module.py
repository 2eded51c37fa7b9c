"""The LightningModule: predict hidden cells, keep the curves smooth, end on the best weights."""

from typing import Any

import lightning
import torch
from torch import Tensor

from conveyor.fitting.paper.quasilinear import roughness
from conveyor.metrics import MAE, RMSE
from conveyor.model.calculator import Calculator
from conveyor.nn.base.inputs import RawRows
from conveyor.nn.paper.converters import CurveConverters
from conveyor.nn.runtime.precision import full_precision
from conveyor.tuning.best_weights import KeepBest
from conveyor.tuning.data import Pair


class ConveyorModule(lightning.LightningModule):
    """Minimises, in units of the allowances,

        mean over hidden cells of (fill - truth)²  +  Σ_curves α ∫ |f''|² / known cells of the fit

    It logs `val_rmse` and `val_mae`. When training ends, `model` has the weights that validated
    best, which may be those that it came with, and is calibrated anew.

    Args:
        model: trained in place. None is for `load_from_checkpoint`, which rebuilds it.
        learning_rate: Adam's, at its peak.
        epochs: over which the rate falls to a twentieth.
    """

    def __init__(
        self, model: Calculator | None = None, learning_rate: float = 0.01, epochs: int = 32
    ) -> None:
        super().__init__()
        self.learning_rate, self.epochs = float(learning_rate), int(epochs)
        self.save_hyperparameters({"learning_rate": self.learning_rate, "epochs": self.epochs})
        self.model = Calculator() if model is None else model
        self.val_rmse, self.val_mae = RMSE(), MAE()

    def forward(self, x: Tensor) -> Tensor:
        return self.model(x)

    def on_fit_start(self) -> None:
        self.curves = [
            (part, part.smoothing * roughness(part.basis, len(part.middle)).to(part.coefficients))
            for part in self.model.modules()
            if isinstance(part, CurveConverters) and part.smoothing > 0
        ]

    def penalty(self) -> Tensor:
        terms = [(part.coefficients * (matrix @ part.coefficients)).sum() for part, matrix in self.curves]
        return sum(terms) / self.model.columns.counts.sum()

    def _answer(self, pair: Pair, clipped: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The standardised fills, the truth and the mask of the hidden cells."""
        questions, answers = map(self.model.prepare, pair)
        fills = self.model.stages.fills(questions)
        if clipped:
            fills = self.model.prepare(self.model.constraints.merge(RawRows(pair[0]), fills)).values
        return fills, answers.values, answers.known > questions.known

    def training_step(self, pair: Pair, index: int) -> Tensor:
        with full_precision(self.device):
            fills, truth, hidden = self._answer(pair, clipped=False)
            return ((fills - truth).square() * hidden).sum() / hidden.sum().clamp_min(1) + self.penalty()

    def validation_step(self, pair: Pair, index: int) -> None:
        with full_precision(self.device):
            answer = self._answer(pair, clipped=True)
        for name, metric in (("val_rmse", self.val_rmse), ("val_mae", self.val_mae)):
            metric.update(*answer)
            self.log(name, metric, prog_bar=True)

    def configure_callbacks(self) -> lightning.Callback:
        return KeepBest()

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not parameters:
            raise ValueError("The model is frozen. Call model.requires_grad_() before fine-tuning.")
        optimiser = torch.optim.Adam(parameters, self.learning_rate, fused=self.device.type == "cpu")
        falling = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.05, self.epochs)
        return {"optimizer": optimiser, "lr_scheduler": falling}

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        # A row with little known can lie far out along a curve, and would throw everything off.
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)
