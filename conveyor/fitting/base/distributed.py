"""The collective operations of a fit that several processes share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar, cast

import torch
from torch import Tensor

if TYPE_CHECKING:
    from lightning.fabric import Fabric

T = TypeVar("T")


class ProcessGroup:
    """The processes of a fit, which may be only one. All must make the same calls in the same order."""

    def __init__(self, fabric: "Fabric | None" = None) -> None:
        self.fabric = fabric if fabric is not None and fabric.world_size > 1 else None
        self.rank = self.fabric.global_rank if self.fabric else 0

    def sum(self, tensors: list[Tensor]) -> list[Tensor]:
        """Add tensors of one dtype over the processes, in one all-reduce."""
        if self.fabric is None:
            return tensors
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        flat = cast(Tensor, self.fabric.all_reduce(flat, reduce_op="sum")).to(flat.device)
        pieces = flat.split([tensor.numel() for tensor in tensors])
        return [piece.view(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]

    def gather(self, tensor: Tensor) -> Tensor:
        """Every process's tensor, stacked in the order of the ranks."""
        if self.fabric is None:
            return tensor[None]
        # Fabric's all_gather calls a deprecated function, and warns.
        stacked = tensor.new_zeros(self.fabric.world_size, *tensor.shape)
        stacked[self.rank] = tensor
        return self.sum([stacked])[0]

    def on_rank_zero(self, decision: Callable[[], T]) -> T:
        """Run `decision` in rank 0 and broadcast it, so that rounding cannot make the ranks disagree."""
        if self.fabric is None:
            return decision()
        return self.fabric.broadcast(decision() if self.rank == 0 else None, 0)  # type: ignore[return-value]
