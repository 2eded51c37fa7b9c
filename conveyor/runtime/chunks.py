"""Cutting rows into chunks of a good size for the torch form of a module."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from conveyor.core.batch import Batch

MemoryPerRow = Callable[[int], int]
"""Maps a row's number of gaps to the count of numbers that a computation holds at once for it."""

# The numbers in a chunk: what stays in a CPU's cache, and what keeps an accelerator busy.
_CPU_CHUNK_NUMBERS = 2**21
_ACCELERATOR_CHUNK_NUMBERS = 2**26
_MIN_CHUNK_ROWS = 16


def chunk_rows(numbers_per_row: int, device: torch.device) -> int:
    """How many rows to work on at once."""
    numbers = _CPU_CHUNK_NUMBERS if device.type == "cpu" else _ACCELERATOR_CHUNK_NUMBERS
    return max(_MIN_CHUNK_ROWS, numbers // numbers_per_row)


def split(batch: Batch, memory_per_row: MemoryPerRow) -> Iterator[tuple[slice, Batch]]:
    """Consecutive chunks of a batch, each with the rows that it holds."""
    size = chunk_rows(memory_per_row(batch.values.shape[1]), batch.values.device)
    for start in range(0, batch.rows, size):
        rows = slice(start, start + size)
        yield rows, batch.take(rows)


def split_by_gaps(batch: Batch, memory_per_row: MemoryPerRow) -> Iterator[tuple[Tensor, Batch]]:
    """Chunks of rows with similar numbers of gaps, each with the indices of its rows.

    Their `slots` are set, so that a solve has the size of a row's gaps and not of the table's width.
    """
    device = batch.values.device
    gap_counts = (batch.values.shape[1] - batch.known.sum(1)).long().clamp_min(1)
    gap_counts, order = gap_counts.sort(descending=True, stable=True)
    start = 0
    for bucket in _buckets(gap_counts, memory_per_row, chunk_overhead=chunk_rows(16, device)):
        n_chunks = -(-bucket.rows // chunk_rows(memory_per_row(bucket.max_gaps), device))
        for index in order[start : start + bucket.rows].tensor_split(n_chunks):
            chunk = batch.take(index)
            yield index, chunk._replace(slots=chunk.known.topk(bucket.max_gaps, largest=False).indices)
        start += bucket.rows


@dataclass
class _Bucket:
    """Rows that are all padded to one number of gaps."""

    max_gaps: int
    rows: int


def _buckets(gap_counts: Tensor, memory_per_row: MemoryPerRow, chunk_overhead: int) -> list[_Bucket]:
    """Buckets for falling gap counts. Rows join the last one if padding them costs less than a new one."""
    buckets: list[_Bucket] = []
    for gaps, rows in torch.stack(gap_counts.unique_consecutive(return_counts=True), 1).tolist():
        if (
            buckets
            and rows * (memory_per_row(buckets[-1].max_gaps) - memory_per_row(gaps)) < chunk_overhead
        ):
            buckets[-1].rows += rows
        else:
            buckets.append(_Bucket(gaps, rows))
    return buckets


def map_chunks(
    function: Callable[[Tensor | slice, Batch], Tensor],
    batch: Batch,
    memory_per_row: MemoryPerRow,
    *,
    by_gaps: bool,
) -> Tensor:
    """Apply a function to each chunk's row indices and rows, and put the results back in order."""
    if batch.rows == 0 or batch.slots is not None:
        return function(slice(None), batch)
    if not by_gaps:
        results = [function(rows, chunk) for rows, chunk in split(batch, memory_per_row)]
        return results[0] if len(results) == 1 else torch.cat(results)
    indices, chunks = zip(*split_by_gaps(batch, memory_per_row), strict=True)
    sorted_results = torch.cat([*map(function, indices, chunks)])
    return torch.empty_like(sorted_results).index_copy(0, torch.cat(indices), sorted_results)
