"""Running Lightning inside a library call: quietly, anywhere, and ending as Python would."""

import contextlib
import os
import signal
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from conveyor.exceptions import ModelError
from conveyor.quiet import quiet

LIGHTNING_LOGGERS = ("lightning.pytorch", "lightning.fabric", "lightning")


def train(
    module: lightning.LightningModule,
    data: lightning.LightningDataModule,
    device: torch.device,
    options: dict[str, Any],
) -> None:
    """Fit a module, by default on this one device.

    Args:
        options: the arguments of `lightning.Trainer`, and a `ckpt_path` to resume from.
    """
    options = dict(options)
    checkpoint = options.pop("ckpt_path", None)
    # Lightning would end in a traceback on a damaged one.
    read_checkpoint(checkpoint)
    interrupt_handler = signal.getsignal(signal.SIGINT)
    # Lightning makes its own counters and seeds on the default device, and reads them on the host.
    with quiet(*LIGHTNING_LOGGERS), on_cpu_by_default():
        trainer = build_trainer(device, options)
        try:
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
        except SIGTERMException:  # Its status would be 0.
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as error:
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            # Lightning has turned Ctrl-C into status 1, and has left the next one ignored.
            signal.signal(signal.SIGINT, interrupt_handler)
            raise KeyboardInterrupt from None


def read_checkpoint(path: str | os.PathLike[str] | None) -> dict[str, Any] | None:
    """A checkpoint's contents, or None unless it is a local file. Nothing in it is run as code."""
    if path is None or not os.path.isfile(path):
        return None
    try:
        checkpoint: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
        checkpoint["state_dict"].keys()
    # What torch raises depends on where the file was cut.
    except Exception as error:
        raise ModelError(
            f"{path} is damaged, or is not a checkpoint. Restore it from a copy, or delete it to "
            "repeat that training from its start."
        ) from error
    return checkpoint


def on_cpu_by_default() -> contextlib.AbstractContextManager[Any]:
    """A context in which the CPU is the default device. It slows every operation, so only where needed."""
    return contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


def build_trainer(device: torch.device, options: dict[str, Any]) -> lightning.Trainer:
    """A trainer that writes and prints nothing, unless the options say otherwise."""
    options = {
        "accelerator": device.type,
        "devices": [device.index] if device.type == "cuda" else 1,
        "logger": False,
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    } | options
    is_single_device = options["devices"] in (1, [device.index])
    if is_single_device and options.keys().isdisjoint({"strategy", "num_nodes", "plugins"}):
        # Inside a SLURM job of several tasks, Lightning would refuse a single device.
        options["plugins"] = [LightningEnvironment()]
    return lightning.Trainer(**options)
