"""The collective operations of a fit that several processes share."""

import io
import pickle
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import torch
from torch import Tensor, nn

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
        if self.rank == 0:
            decided = decision()
            self.fabric.broadcast(_Packer.pack(decided), 0)
            return decided
        return cast(T, _Unpacker.unpack(self.fabric.broadcast(None, 0), self.fabric.device))


class _Packer(pickle.Pickler):
    """Pickles an object apart from its accelerator's tensors, which would stay on the sender's device."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.tensors: dict[int, Tensor] = {}

    @classmethod
    def pack(cls, value: object) -> tuple[bytes, dict[int, Tensor]]:
        """The pickle, and CPU copies of the tensors that it names."""
        file = io.BytesIO()
        packer = cls(file)
        packer.dump(value)
        return file.getvalue(), {key: _moved(tensor, "cpu") for key, tensor in packer.tensors.items()}

    def persistent_id(self, value: object) -> int | None:
        if not isinstance(value, Tensor) or value.is_cpu:
            return None
        self.tensors[id(value)] = value
        return id(value)


class _Unpacker(pickle.Unpickler):
    """Undoes `_Packer`, with the accelerator's tensors on the receiver's device."""

    tensors: dict[int, Tensor]

    @classmethod
    def unpack(cls, packed: Any, device: torch.device) -> Any:
        pickled, tensors = packed
        unpacker = cls(io.BytesIO(pickled))
        unpacker.tensors = {key: _moved(tensor, device) for key, tensor in tensors.items()}
        return unpacker.load()

    def persistent_load(self, key: int) -> Tensor:
        return self.tensors[key]


def _moved(tensor: Tensor, device: torch.device | str) -> Tensor:
    """A tensor's copy on a device. That of a parameter is a parameter."""
    copy = tensor.detach().to(device)
    return nn.Parameter(copy, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else copy
