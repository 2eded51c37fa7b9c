"""The rows of a fit, wherever they are: in memory, on disk, or shared among processes."""

import functools
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from itertools import starmap
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.fitting.base.distributed import ProcessGroup
from conveyor.runtime.chunks import MemoryPerRow, split
from conveyor.runtime.dispatch import add_elementwise


class _CachedBatch(NamedTuple):
    offset: int
    has_box: bool
    device: torch.device


class DiskCache:
    """Batches in a temporary file that has no name, and so cannot be left behind."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._entries: list[_CachedBatch] = []
        for batch in batches:
            self._entries.append(
                _CachedBatch(self._file.tell(), batch.box is not None, batch.values.device)
            )
            for tensor in (batch.values, batch.known.bool(), batch.box):
                if tensor is not None:
                    np.save(self._file, tensor.cpu().contiguous().numpy())

    def __iter__(self) -> Iterator[Batch]:
        for entry in self._entries:
            self._file.seek(entry.offset)
            values = self._read_tensor()
            known = self._read_tensor().to(values.dtype)
            box = self._read_tensor() if entry.has_box else None
            yield Batch(values, known, box).to(entry.device)

    def _read_tensor(self) -> Tensor:
        return torch.from_numpy(np.load(self._file))


class ChunkedData:
    """This process's share of a table, over which a fit can pass again and again.

    Args:
        blocks: the share. An empty one still has a block, of no rows, which tells the width.
    """

    def __init__(self, blocks: list[Batch] | DiskCache, process_group: ProcessGroup | None = None) -> None:
        self.blocks = blocks
        self.process_group = process_group or ProcessGroup()
        first = next(iter(blocks))
        self.width = first.values.shape[1]
        self.device = first.values.device
        self._has_box = first.box is not None

    def map(self, function: Callable[[Batch], Batch]) -> "ChunkedData":
        """These rows changed block by block, and kept where these are kept."""
        return self._with_blocks(map(function, self.blocks))

    def map_numbered(self, function: Callable[[Batch, Tensor], Batch]) -> "ChunkedData":
        """Like `map`, for a function that also takes the rows' numbers."""
        return self._with_blocks(starmap(function, self._numbered_blocks()))

    def sum(
        self, statistics: Callable[[Batch], list[Tensor]], memory_per_row: MemoryPerRow | None = None
    ) -> list[Tensor]:
        """The sums of some statistics over all chunks in all processes."""
        totals: list[Tensor] = []
        for block in self.blocks:
            for _, chunk in split(block, memory_per_row or (lambda gaps: 2 * self.width)):
                terms = statistics(chunk)
                totals = add_elementwise(totals, terms) if totals else terms
        if not totals:
            # A process without rows must still take part, with zeros of the right shapes.
            blank = torch.zeros(1, self.width, dtype=torch.float64, device=self.device)
            totals = [torch.zeros_like(term) for term in statistics(Batch(blank, blank))]
        return self.process_group.sum(totals)

    def sum_numbered(self, statistics: Callable[[Batch, Tensor], list[Tensor]]) -> list[Tensor]:
        """Like `sum`, for statistics that also take the rows' numbers."""
        return self.process_group.sum(
            functools.reduce(add_elementwise, starmap(statistics, self._numbered_blocks()))
        )

    def extremes(
        self, function: Callable[[Batch], tuple[Tensor, Tensor]] | None = None
    ) -> tuple[Tensor, Tensor]:
        """The minima and maxima (k,) of a function's values (rows, k) where its mask is true.

        Without a function, those of the known cells. Where there is no value, they are ∞ and -∞.
        """
        maxima: list[Tensor] = []
        for block in self.blocks:
            values, mask = (block.values, block.known > 0) if function is None else function(block)
            # The minimum is the negated maximum of the negated values.
            both_signs = torch.stack([-values, values], 1).masked_fill(~mask[:, None], -torch.inf)
            floor = both_signs.new_full((1, *both_signs.shape[1:]), -torch.inf)
            maxima = [torch.cat([both_signs, *maxima, floor]).amax(0, True)]
        negated_minimum, maximum = self.process_group.gather(maxima[0][0]).amax(0)
        return -negated_minimum, maximum

    def sample(self, size: int, seed: int) -> tuple[Batch, Tensor, int]:
        """At most `size` random rows, their numbers, and the count of all rows.

        Every process gets the same rows, however the table is cut up.
        """
        n_rows, start = self._count_rows()
        picks = np.sort(np.random.default_rng(seed).choice(n_rows, min(size, n_rows), replace=False))
        has_box = bool(
            self.process_group.gather(torch.tensor(int(self._has_box), device=self.device)).any()
        )

        # Each process writes its own rows into zeros, so that a sum gathers them.
        fields = torch.zeros(
            len(picks), 4 if has_box else 2, self.width, dtype=torch.float64, device=self.device
        )
        for block in self.blocks:
            first, stop = np.searchsorted(picks, [start, start + block.rows])
            taken = block.take(torch.from_numpy(picks[first:stop] - start).to(self.device))
            fields[first:stop, 0] = taken.values
            fields[first:stop, 1] = taken.known
            if taken.box is not None:
                fields[first:stop, 2:] = taken.box
            start += block.rows
        (fields,) = self.process_group.sum([fields])
        rows = Batch(
            fields[:, 0].contiguous(), fields[:, 1].contiguous(), fields[:, 2:] if has_box else None
        )
        return rows, torch.from_numpy(picks).to(self.device), n_rows

    def _numbered_blocks(self) -> Iterator[tuple[Batch, Tensor]]:
        """Each block with its rows' numbers, which count through the shares in the order of the ranks."""
        _, start = self._count_rows()
        for block in self.blocks:
            yield block, torch.arange(start, start + block.rows, device=self.device)
            start += block.rows

    def _count_rows(self) -> tuple[int, int]:
        """The number of all rows, and of those in the processes before this one."""
        local_count = torch.tensor(sum(block.rows for block in self.blocks), device=self.device)
        counts = self.process_group.gather(local_count).tolist()
        return sum(counts), sum(counts[: self.process_group.rank])

    def _with_blocks(self, blocks: Iterable[Batch]) -> "ChunkedData":
        stored = DiskCache(blocks) if isinstance(self.blocks, DiskCache) else list(blocks)
        return ChunkedData(stored, self.process_group)
