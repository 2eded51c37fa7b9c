"""Running Lightning inside a library call: quietly, anywhere, and ending as Python would."""

import signal
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from conveyor.quiet import quiet


def train(
    module: lightning.LightningModule,
    data: lightning.LightningDataModule,
    device: torch.device,
    options: dict[str, Any],
) -> None:
    """Fit a module with a `lightning.Trainer` of these options, by default on this one device."""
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
    interrupt_handler = signal.getsignal(signal.SIGINT)
    with quiet("lightning.pytorch", "lightning.fabric", "lightning"):
        trainer = lightning.Trainer(**options)
        try:
            trainer.fit(module, datamodule=data)
        except SIGTERMException:  # Its status would be 0.
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as error:
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            # Lightning has turned Ctrl-C into status 1, and has left the next one ignored.
            signal.signal(signal.SIGINT, interrupt_handler)
            raise KeyboardInterrupt from None
