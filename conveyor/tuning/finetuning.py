"""`conveyor.finetune`: training a fitted model by gradient descent on hidden cells."""

import copy
from typing import Any, NamedTuple

import torch
from lightning.pytorch.callbacks import EarlyStopping

from conveyor.model.bare import rows_for, warn_unless_standardised
from conveyor.model.unwrapping import Trainable, unwrap
from conveyor.nn.conveyor import Conveyor
from conveyor.runtime.forking import fork_safe
from conveyor.tuning.data import GapsDataModule, Pattern
from conveyor.tuning.growing import add_neurons, is_stack
from conveyor.tuning.module import SOAP_LEARNING_RATE, ConveyorModule
from conveyor.tuning.soap import has_layers
from conveyor.tuning.training import on_cpu_by_default, train
from conveyor.validation import check_at_least

_GROWN_FACTORS = 24


class _Hyperparameters(NamedTuple):
    epochs: int
    batch_size: int
    learning_rate: float
    synthetic: int


_FOR_STACKS = _Hyperparameters(epochs=32, batch_size=512, learning_rate=0.015, synthetic=20_000)
_FOR_LAYERS = _Hyperparameters(
    epochs=16, batch_size=512, learning_rate=SOAP_LEARNING_RATE, synthetic=150_000
)
# A mixture starts near its best, and costs far more for each row.
_FOR_BLENDS = _Hyperparameters(epochs=8, batch_size=128, learning_rate=0.002, synthetic=0)


@fork_safe
def finetune(
    model: Trainable,
    x: Any,
    *,
    known: Any = None,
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
) -> Trainable:
    """A copy of `model`, trained to predict hidden cells of `x`. It never validates worse than `model`.

    Where an option is None, it suits the method: soft and auto models train briefly and gently.

    Args:
        model: a `Calculator`, a fitted `ConveyorImputer` or a `conveyor.nn.Conveyor`.
        x: (rows, N), with NaN for a gap. For an imputer it is a table as `transform` takes it.
        known: false for further gaps, whatever `x` holds there.
        factors: how many neurons a carleman, linear, quasilinear or soc model is grown to first. None is
            24 for a quasilinear one, and adds none to the others.
        epochs: the most rounds of training, each followed by a validation.
        steps_per_epoch: the steps in a round.
        batch_size: the rows of a step.
        learning_rate: the optimiser's, at its peak.
        hide: the probability that a known cell is hidden, for the pattern "random".
        pattern: "gaps" hides in each row the cells that another row lacks.
        validation: the share of the rows that is kept from training.
        synthetic: how many examples from a teacher join the training rows.
        patience: stop after this many epochs without a better validation.
        seed: the same seed gives the same model.
        progress: show a progress bar.
        trainer: arguments for `lightning.Trainer`, such as devices and strategy, and its `ckpt_path`.

    Example:
        >>> conveyor.finetune(model, x, factors=4, epochs=1, steps_per_epoch=10, synthetic=0)(x).shape
        torch.Size([300, 3])
    """
    check_schedule(epochs, learning_rate, patience, seed)
    calculator, x, wrap = unwrap(model, x, known)
    if isinstance(model, Conveyor):
        warn_unless_standardised(rows_for(model, x))
    seed = int(seed)
    given = (epochs, batch_size, learning_rate, synthetic)
    defaults = (
        _FOR_LAYERS if has_layers(calculator) else _FOR_STACKS if is_stack(calculator) else _FOR_BLENDS
    )
    chosen = _Hyperparameters._make(
        default if value is None else value for value, default in zip(given, defaults, strict=True)
    )
    with on_cpu_by_default():
        data = GapsDataModule(
            calculator,
            x,
            chosen.batch_size,
            steps_per_epoch,
            hide,
            pattern,
            validation,
            chosen.synthetic,
            seed,
        )
    if factors is None:
        factors = (
            max(calculator.factors, _GROWN_FACTORS)
            if calculator.notes["method"] == "quasilinear"
            else calculator.factors
        )

    with torch.inference_mode(False), torch.enable_grad(), on_cpu_by_default():
        tuned = (
            copy.deepcopy(calculator)
            if factors == calculator.factors
            else add_neurons(calculator, x, factors, seed)
        )
        module = ConveyorModule(tuned.train(), chosen.learning_rate, chosen.epochs)
        train(
            module,
            data,
            calculator.device,
            _trainer_options(trainer or {}, chosen.epochs, patience, progress),
        )

    errors = tuned.notes["validation"]
    if errors["after"] < errors["before"]:
        tuned.notes["choice"] += ", fine-tuned"
    else:
        tuned = copy.deepcopy(calculator)
        tuned.notes["validation"] = errors
    tuned.zero_grad()
    # A trainer's `precision` may have cast it.
    tuned.cast(calculator.columns.centre.dtype, calculator.blend.dtype)
    return wrap(tuned.to(calculator.device).train(calculator.training))


def check_schedule(epochs: int | None, learning_rate: float | None, patience: int, seed: int) -> None:
    """Raise unless `finetune` can take these."""
    check_at_least("epochs", epochs, 1)
    check_at_least("learning_rate", learning_rate, 0.0)
    check_at_least("patience", patience, 0)
    check_at_least("seed", seed, 0)


class _EarlyStopping(EarlyStopping):
    """Early stopping that keeps its own patience in a resumed run, where Lightning restores the former."""

    @property
    def state_key(self) -> str:
        return super().state_key.removeprefix("_")

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict | {"patience": self.patience})


def _trainer_options(given: dict[str, Any], epochs: int, patience: int, progress: bool) -> dict[str, Any]:
    """The user's options for the trainer, with early stopping among the callbacks."""
    callbacks = given.get("callbacks") or []
    if not isinstance(callbacks, list | tuple):
        callbacks = [callbacks]
    stopping = _EarlyStopping("val_rmse", patience=patience, strict=False)
    return {
        "max_epochs": epochs,
        "enable_progress_bar": progress,
        **given,
        "callbacks": [*callbacks, stopping],
    }
