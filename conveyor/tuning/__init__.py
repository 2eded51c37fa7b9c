"""Training by autograd, on Lightning: fine-tuning a model, and distilling it into Carleman layers."""

from conveyor.extras import require

require("lightning", "train")

from conveyor.tuning.data import GapsDataModule  # noqa: E402
from conveyor.tuning.distilling import distil  # noqa: E402
from conveyor.tuning.finetuning import finetune  # noqa: E402
from conveyor.tuning.growing import add_neurons  # noqa: E402
from conveyor.tuning.module import ConveyorModule  # noqa: E402

__all__ = ["ConveyorModule", "GapsDataModule", "add_neurons", "distil", "finetune"]
