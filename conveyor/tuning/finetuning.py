"""`conveyor.finetune`."""

import copy
from typing import Any, NamedTuple

import torch
from lightning.pytorch.callbacks import EarlyStopping

from conveyor.fitting.base.options import check_at_least
from conveyor.model.calculator import Calculator
from conveyor.tuning.data import GapsDataModule, Pattern
from conveyor.tuning.growing import add_neurons, is_stack
from conveyor.tuning.module import ConveyorModule
from conveyor.tuning.training import train

_GROWN_FACTORS = 24


class _Regime(NamedTuple):
    epochs: int
    batch_size: int
    learning_rate: float
    synthetic: int


_FOR_STACKS = _Regime(32, 512, 0.015, 20_000)
# A soft curve starts near its best, and costs far more for each row.
_FOR_BLENDS = _Regime(8, 128, 0.002, 0)


def finetune(
    model: Calculator,
    x: Any,
    *,
    factors: int | None = None,
    epochs: int | None = None,
    steps_per_epoch: int = 50,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    hide: float = 0.12,
    pattern: Pattern = "random",
    validation: float = 0.1,
    synthetic: int | None = None,
    patience: int = 14,
    seed: int = 0,
    progress: bool = False,
    trainer: dict[str, Any] | None = None,
) -> Calculator:
    """A copy of `model`, trained to predict hidden cells of `x`. It never validates worse than `model`.

    Where an option is None, it suits the method: soft and auto models train briefly and gently.

    Args:
        x: (rows, n), with NaN for a gap.
        factors: how many neurons a linear, quasilinear or soc model is grown to first. None is 24 for
            a quasilinear one, and adds none to the others.
        epochs: the most rounds of training, each followed by a validation.
        steps_per_epoch: the steps in a round.
        batch_size: the rows of a step.
        learning_rate: Adam's, at its peak.
        hide: the chance that a known cell is hidden, for the pattern "random".
        pattern: "gaps" hides in each row the cells that another row lacks.
        validation: the share of the rows that is kept from training.
        synthetic: how many partly redrawn copies of the training rows join them.
        patience: stop after so many epochs without a better validation.
        seed: the same seed gives the same model.
        progress: show a progress bar.
        trainer: arguments for `lightning.Trainer`, such as devices and strategy.
    """
    check_at_least("epochs", epochs, 1)
    check_at_least("learning_rate", learning_rate, 0.0)
    seed = int(seed)
    asked = (epochs, batch_size, learning_rate, synthetic)
    usual = _FOR_STACKS if is_stack(model) else _FOR_BLENDS
    regime = _Regime._make(other if own is None else own for own, other in zip(asked, usual, strict=True))
    data = GapsDataModule(
        model, x, regime.batch_size, steps_per_epoch, hide, pattern, validation, regime.synthetic, seed
    )
    if factors is None and model.notes["method"] == "quasilinear":
        factors = max(model.factors, _GROWN_FACTORS)
    device = model.device
    options: dict[str, Any] = {"max_epochs": regime.epochs, "enable_progress_bar": progress} | (
        trainer or {}
    )
    given = options.get("callbacks") or []
    stopping = EarlyStopping("val_rmse", patience=patience, strict=False)
    options["callbacks"] = [*(given if isinstance(given, list | tuple) else [given]), stopping]
    with torch.inference_mode(False), torch.enable_grad():
        as_it_is = factors is None or factors == model.factors
        tuned = copy.deepcopy(model) if as_it_is else add_neurons(model, x, factors or 0, seed)
        module = ConveyorModule(tuned.train(), regime.learning_rate, regime.epochs)
        train(module, data, device, options)
    outcome = tuned.notes["validation"]
    if outcome["after"] < outcome["before"]:
        tuned.notes["choice"] += ", fine-tuned"
    else:
        tuned = copy.deepcopy(model)
        tuned.notes["validation"] = outcome
    tuned.zero_grad()
    return tuned.to(device).train(model.training)
