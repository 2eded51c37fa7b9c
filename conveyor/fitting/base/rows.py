"""The rows of a fit, wherever they are: in memory, spooled to disk, or shared among processes."""

import functools
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, starmap
from typing import Any

import numpy as np
import torch
from torch import Tensor

from conveyor.fitting.base.distributed import ProcessGroup
from conveyor.nn.base.batch import Batch
from conveyor.nn.base.inputs import RawRows, as_table, is_stream, refuse_infinity
from conveyor.nn.runtime.chunks import MemoryPerRow, split
from conveyor.nn.runtime.dispatch import added

_BLOCK_CELLS = 2**19

FOLDS = 5


def fold_of(numbers: Tensor, seed: int) -> Tensor:
    """The fold of the rows with these numbers. Each five rows in turn have one of each fold."""
    mixed = (numbers // FOLDS + seed % 2**20) * 40503 % 1000003
    return (numbers + mixed * mixed // 1009) % FOLDS


def uniform_by_row(numbers: Tensor, width: int, seed: int) -> Tensor:
    """Uniform numbers (rows, width) that depend only on the rows' numbers, by the mixer of SplitMix64."""
    cells = numbers.cpu().numpy().astype(np.uint64)[:, None] * np.uint64(width) + np.arange(
        width, dtype=np.uint64
    )
    mixed = (cells + np.uint64(seed * 2**40 % 2**64 + 1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    return torch.from_numpy((mixed >> np.uint64(11)) / 2.0**53).to(numbers.device)


class DiskCache:
    """Batches in a temporary file that has no name, and so cannot be left behind."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.places: list[tuple[int, bool, torch.device]] = []
        for batch in batches:
            self.places.append((self.file.tell(), batch.box is not None, batch.values.device))
            for field in (batch.values, batch.known.bool(), batch.box):
                if field is not None:
                    np.save(self.file, field.cpu().contiguous().numpy())

    def __iter__(self) -> Iterator[Batch]:
        for offset, boxed, device in self.places:
            self.file.seek(offset)
            values, known, *box = (torch.from_numpy(np.load(self.file)) for _ in range(2 + boxed))
            yield Batch(values, known.to(values.dtype), *box).to(device)


class ChunkedData:
    """This process's share of a table, which can be passed over again and again.

    Args:
        blocks: the share. An empty one still has a block, of no rows, which tells the width.
    """

    def __init__(self, blocks: list[Batch] | DiskCache, process_group: ProcessGroup | None = None) -> None:
        self.blocks, self.process_group = blocks, process_group or ProcessGroup()
        first = next(iter(blocks)).values
        self.width, self.device = first.shape[1], first.device

    def numbered(self) -> Iterator[tuple[Batch, Tensor]]:
        """Each block with its rows' numbers, which count through the shares in the order of the ranks."""
        start = self._counts()[1]
        for block in self.blocks:
            yield block, torch.arange(start, start := start + block.rows, device=self.device)

    def _counts(self) -> tuple[int, int]:
        """The number of all rows, and of those in the processes before this one."""
        own = torch.tensor(sum(block.rows for block in self.blocks), device=self.device)
        counts = self.process_group.gather(own).tolist()
        return sum(counts), sum(counts[: self.process_group.rank])

    def sum_numbered(self, statistics: Callable[[Batch, Tensor], list[Tensor]]) -> list[Tensor]:
        """Like `sum`, for statistics that also take the rows' numbers."""
        return self.process_group.sum(functools.reduce(added, starmap(statistics, self.numbered())))

    def map_numbered(self, function: Callable[[Batch, Tensor], Batch]) -> "ChunkedData":
        return self._kept(starmap(function, self.numbered()))

    def _kept(self, blocks: Iterable[Batch]) -> "ChunkedData":
        return ChunkedData(
            DiskCache(blocks) if isinstance(self.blocks, DiskCache) else list(blocks), self.process_group
        )

    def map(self, function: Callable[[Batch], Batch]) -> "ChunkedData":
        """These rows changed block by block, and kept where these are kept."""
        return self._kept(map(function, self.blocks))

    def sum(
        self,
        statistics: Callable[[Batch], list[Tensor]],
        memory_per_row: MemoryPerRow | None = None,
    ) -> list[Tensor]:
        """Add up the statistics of all chunks in all processes."""
        totals: list[Tensor] = []
        for block in self.blocks:
            for _, chunk in split(block, memory_per_row or (lambda gaps: 2 * self.width)):
                terms = statistics(chunk)
                totals = added(totals, terms) if totals else terms
        if not totals:
            blank = torch.zeros(1, self.width, dtype=torch.float64, device=self.device)
            totals = [torch.zeros_like(term) for term in statistics(Batch(blank, blank))]
        return self.process_group.sum(totals)

    def extremes(self, function: Callable[[Batch], tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """The least and greatest (k,) of `function`'s values (rows, k) where its mask is true."""
        tops: list[Tensor] = []
        for block in self.blocks:
            values, mask = function(block)
            both = torch.stack([-values, values], 1).masked_fill(~mask[:, None], -torch.inf)
            tops = [torch.cat([both, *tops, both.new_full((1, *both.shape[1:]), -torch.inf)]).amax(0, True)]
        negated, greatest = self.process_group.gather(tops[0][0]).amax(0)
        return -negated, greatest

    def sample(self, size: int, seed: int) -> tuple[Batch, Tensor, int]:
        """At most `size` rows, the same in every process; their numbers; and the count of all rows.

        How a table is cut up has no effect.
        """
        total, start = self._counts()
        picks = np.sort(np.random.default_rng(seed).choice(total, min(size, total), replace=False))
        boxed = any(block.box is not None for block in islice(self.blocks, 1))
        boxed = bool(self.process_group.gather(torch.tensor(int(boxed), device=self.device)).any())
        fields = torch.zeros(len(picks), 2 + 2 * boxed, self.width, dtype=torch.float64, device=self.device)
        for block in self.blocks:
            first, last = np.searchsorted(picks, [start, start + block.rows])
            taken = block.take(torch.from_numpy(picks[first:last] - start).to(self.device))
            fields[first:last, 0], fields[first:last, 1] = taken.values, taken.known
            if taken.box is not None:
                fields[first:last, 2:] = taken.box
            start += block.rows
        (fields,) = self.process_group.sum([fields])
        rows = Batch(fields[:, 0].contiguous(), fields[:, 1].contiguous(), fields[:, 2:] if boxed else None)
        return rows, torch.from_numpy(picks).to(self.device), total


def read(x: Any, process_group: ProcessGroup) -> tuple[ChunkedData, Tensor]:
    """Rows in the user's units, and an empty tensor of the table's dtype and device.

    Args:
        x: a table, or an iterable of its chunks, which is read once and spooled. If one chunk is
            `RawRows` and has cuts, all must be. They become the rows' boxes.
    """
    streamed = is_stream(x)
    like = torch.empty(0, 0, dtype=torch.float64, device="cpu")

    def blocks() -> Iterator[Batch]:
        nonlocal like
        seen = 0
        for i, chunk in enumerate(x if streamed else [x]):
            chunk, cuts, _ = chunk if isinstance(chunk, RawRows) else RawRows(chunk)
            chunk = as_table(chunk, torch.float64).detach()
            if chunk.ndim != 2 or chunk.shape[1] == 0:
                raise ValueError(
                    f"Expected a table of shape (rows, columns), not {tuple(chunk.shape)}. "
                    "Reshape it: x.reshape(-1, 1) is one column, x.reshape(1, -1) one row."
                )
            if i and chunk.shape[1] != like.shape[1]:
                raise ValueError(
                    f"Chunk {i} has {chunk.shape[1]} columns, but the first had {like.shape[1]}."
                )
            refuse_infinity(chunk, seen)
            seen += len(chunk)
            like = chunk.new_empty(0, chunk.shape[1])
            device = "cpu" if chunk.device.type == "mps" else chunk.device  # MPS has no float64.
            size = max(1, _BLOCK_CELLS // chunk.shape[1])
            for k, block in enumerate(chunk.split(size)):
                box = None if cuts is None else cuts[k * size : (k + 1) * size].to(device).double()
                yield Batch.of(block.to(device).double().contiguous())._replace(box=box)

    stored = DiskCache(blocks()) if streamed else list(blocks())
    mine = [like.shape[1], like.dtype == torch.float64]
    shares = process_group.gather(torch.tensor(mine, dtype=torch.int64, device="cpu")).tolist()
    widths = {width for width, _ in shares if width}
    if len(widths) > 1:
        raise ValueError(f"The processes' shards differ in width: {sorted(widths)} columns.")
    if not widths:
        raise ValueError("The table has no rows. Give at least one.")
    if like.shape[1] == 0:
        width, double = max(shares)
        device = process_group.fabric.device if process_group.fabric else "cpu"
        like = torch.empty(0, width, dtype=torch.float64 if double else torch.float32, device=device)
        stored = [Batch.of(like.double())]
    return ChunkedData(stored, process_group), like.to(torch.promote_types(like.dtype, torch.float32))
