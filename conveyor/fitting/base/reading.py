"""Reading what the user passes to `fit`: one table, or a stream of its chunks."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from conveyor.core.batch import Batch, RawRows
from conveyor.core.inputs import as_table, is_stream, refuse_infinity
from conveyor.core.units import Raw
from conveyor.exceptions import DataError
from conveyor.fitting.base.distributed import ProcessGroup
from conveyor.fitting.base.rows import ChunkedData, DiskCache

_BLOCK_CELLS = 2**19


def read_table(x: Any, process_group: ProcessGroup) -> tuple[Raw[ChunkedData], Tensor]:
    """The rows in float64, and an empty tensor with the dtype and the device that the model is to have.

    Args:
        x: a table, or an iterable of its chunks, which is read once and kept on disk, unless it lists
            `RawRows`. If one chunk has censoring, all must. It becomes the rows' box.
    """
    reader = _BlockReader()
    chunks = x if is_stream(x) else [x]
    is_in_memory = not is_stream(x) or (
        isinstance(x, list) and all(isinstance(chunk, RawRows) for chunk in x)
    )
    blocks = list(reader.blocks(chunks)) if is_in_memory else DiskCache(reader.blocks(chunks))
    like = reader.like

    local = torch.tensor([like.shape[1], like.dtype == torch.float64], dtype=torch.int64, device="cpu")
    shards = process_group.gather(local).tolist()
    widths = {width for width, _ in shards if width}
    if len(widths) > 1:
        raise DataError(f"The processes' shards differ in width: {sorted(widths)} columns.")
    if not widths:
        raise DataError("The table has no rows. Give at least one.")
    if like.shape[1] == 0:
        # This process got no chunk at all, so it takes the width and the dtype from another.
        width, is_double = max(shards)
        device = process_group.fabric.device if process_group.fabric else "cpu"
        like = torch.empty(0, width, dtype=torch.float64 if is_double else torch.float32, device=device)
        blocks = [Batch.from_nan(like.double())]
    return ChunkedData(blocks, process_group), like.to(torch.promote_types(like.dtype, torch.float32))


class _BlockReader:
    """Checks chunks, and cuts them into blocks.

    Attributes:
        like: an empty tensor with the last chunk's width, dtype and device. Before any, its width is zero.
    """

    def __init__(self) -> None:
        self.like = torch.empty(0, 0, dtype=torch.float64, device="cpu")

    def blocks(self, chunks: Iterable[Any]) -> Iterator[Batch]:
        n_rows = 0
        for index, chunk in enumerate(chunks):
            rows = chunk if isinstance(chunk, RawRows) else RawRows(chunk)
            rows = rows._replace(x=as_table(rows.x, torch.float64).detach())
            self._check_shape(rows.x, index)
            refuse_infinity(rows.x, n_rows)
            n_rows += len(rows.x)
            self.like = rows.x.new_empty(0, rows.x.shape[1])
            yield from _split_into_blocks(rows)

    def _check_shape(self, x: Tensor, index: int) -> None:
        if x.ndim > 2:
            raise DataError(
                f"Expected a table of shape (rows, columns), not {tuple(x.shape)}. For windows "
                "(batch, time, columns), add sequences=True. If the rows are independent, give "
                "x.reshape(-1, x.shape[-1])."
            )
        if x.ndim != 2 or x.shape[1] == 0:
            raise DataError(
                f"Expected a table of shape (rows, columns), not {tuple(x.shape)}. "
                "Reshape it: x.reshape(-1, 1) is one column, x.reshape(1, -1) one row."
            )
        if index > 0 and x.shape[1] != self.like.shape[1]:
            raise DataError(
                f"Chunk {index} has {x.shape[1]} columns, but the first had {self.like.shape[1]}."
            )


def _split_into_blocks(rows: RawRows) -> Iterator[Batch]:
    """At least one block, in float64."""
    # MPS has no float64.
    device = "cpu" if rows.x.device.type == "mps" else rows.x.device
    size = max(1, _BLOCK_CELLS // rows.x.shape[1])
    for start in range(0, max(1, len(rows.x)), size):
        x, censoring, _ = rows.take(slice(start, start + size))
        box = None if censoring is None else censoring.to(device).double()
        yield Batch.from_nan(x.to(device).double().contiguous())._replace(box=box)
