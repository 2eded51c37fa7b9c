"""The options of a run's Lightning trainers: the config's own, with the run's log and checkpoints."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_type_hints

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, Logger

from conveyor.cli.runs.folder import RunFolder
from conveyor.exceptions import OptionError
from conveyor.extras import require
from conveyor.quiet import quiet
from conveyor.tuning.training import LIGHTNING_LOGGERS, build_trainer

_LOGGED = ("train_loss", "val_rmse", "val_mae")


class LastEpoch(ModelCheckpoint):
    """Keeps the latest epoch in one file. Its own class lets it stand beside a user's `ModelCheckpoint`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path.parent, path.stem, enable_version_counter=False)


def trainer_options(
    step: str, given: dict[str, Any] | None, folder: RunFolder, loggers: Sequence[Logger]
) -> dict[str, Any]:
    """The arguments of a step's trainer, with the classes that the config names made into objects.

    Args:
        loggers: those that the config names for this step, or for the whole run.
    """
    others = {key: value for key, value in (given or {}).items() if key != "logger"}
    options = {"default_root_dir": str(folder.path)} | instantiate(others)
    if options.get("barebones"):
        return options
    own_logger = CSVLogger(folder.logs, name=step, flush_logs_every_n_steps=1)
    options["logger"] = False if (given or {}).get("logger") is False else [*loggers, own_logger]
    if options.setdefault("enable_checkpointing", True):
        options["callbacks"] = [*as_list(options.get("callbacks")), LastEpoch(folder.checkpoint_of(step))]
    return options


def check_trainer(step: str, given: dict[str, Any] | None, folder: RunFolder, device: str) -> None:
    """Raise unless Lightning takes these options, and the callbacks watch metrics that the step logs."""
    try:
        with quiet(*LIGHTNING_LOGGERS):
            options = trainer_options(step, given, folder, [])
            options.pop("ckpt_path", None)
            build_trainer(torch.device(device), options)
    # A named class may raise anything.
    except Exception as error:
        raise OptionError(f"The config cannot be used. In {step}.trainer: {error}") from None
    for callback in as_list(options.get("callbacks")):
        monitor = getattr(callback, "monitor", None)
        if monitor not in (None, "step", "epoch", *_LOGGED):
            raise OptionError(
                f"The config cannot be used. In {step}.trainer: {type(callback).__name__} watches "
                f"{monitor}, which is not logged. Choose from {', '.join(_LOGGED)}."
            )


def instantiate(given: dict[str, Any]) -> dict[str, Any]:
    """The options, with each `class_path` and its `init_args` replaced by the object."""
    named = {key: value for key, value in given.items() if any(map(_names_a_class, as_list(value)))}
    if not named:
        return dict(given)
    parser = require("jsonargparse", "train").ArgumentParser(exit_on_error=False)
    hints = get_type_hints(lightning.Trainer.__init__)
    for key in named.keys() & hints.keys():
        parser.add_argument(f"--{key}", type=hints[key])
    with quiet():
        objects = parser.instantiate_classes(parser.parse_object(named))
    return given | {key: objects[key] for key in named}


def _names_a_class(value: Any) -> bool:
    # The config's parser makes a namespace of one that stands in a list.
    return isinstance(value, dict | Namespace) and "class_path" in value


def as_list(value: Any) -> list[Any]:
    if value is None or isinstance(value, bool):
        return []
    return list(value) if isinstance(value, list | tuple) else [value]
