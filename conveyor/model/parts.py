"""A model whose structure is a part of its `state_dict`."""

import json
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from conveyor.model.migration import rename_state
from conveyor.nn.base.module import FORMAT_VERSION, SerializableModule, build, describe
from conveyor.nn.dense import conveyor  # noqa: F401 (A saved model may name its parts.)
from conveyor.nn.preprocessing.columns import Columns


class Stored(SerializableModule):
    """An empty one, which has no `columns`, takes on the structure that is loaded into it."""

    columns: Columns
    notes: dict[str, Any]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A precision matrix does not survive 16 bits, so `.half()` on a parent stops at float32 here.
        def at_least_float32(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            narrow = moved.dtype in (torch.float16, torch.bfloat16)
            return tensor.to(moved.device, torch.float32) if narrow else moved

        return super()._apply(at_least_float32, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        text = json.dumps({"version": FORMAT_VERSION, "model": describe(self)})
        destination[prefix + "structure"] = torch.tensor(
            list(text.encode()), dtype=torch.uint8, device="cpu"
        )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if prefix + "structure" in state_dict:
            saved = json.loads(bytes(state_dict.pop(prefix + "structure").tolist()))
            refuse_newer(saved["version"])
            if saved["version"] < 3:
                saved["model"] = rename_state(saved["model"], state_dict, prefix, prefix)
            self.notes = saved["model"]["arguments"]["notes"]["plain"]
            # Where the structure already fits, the parameters that an optimiser holds must stay.
            if describe(hollow := build(saved["model"])) != describe(self):
                self._rebuild(hollow, state_dict, prefix)
        elif self.columns is None:
            missing_keys = args[2]
            missing_keys.append(prefix + "structure")
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _rebuild(self, hollow: SerializableModule, state_dict: Any, prefix: str) -> None:
        """Take on `hollow`'s parts, for the loading to fill. The dtype, device and freezing stay."""
        if absent := hollow.state_dict(prefix=prefix).keys() - state_dict.keys() - {prefix + "structure"}:
            raise RuntimeError(f"The state_dict lacks {', '.join(sorted(absent))}. Load it whole.")
        like = state_dict[prefix + "columns.centre"] if self.columns is None else self.columns.centre
        trainable = self.columns is None or any(own.requires_grad for own in self.parameters())
        hollow.to(like.dtype).to_empty(device=like.device).requires_grad_(trainable)
        self._modules.update(hollow._modules)


def refuse_newer(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The model has format version {version}, which is newer than the {FORMAT_VERSION} "
            "that this Conveyor reads. Upgrade neural-conveyor."
        )
