"""Cutting rows into chunks of a good size for the plain torch form."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch

MemoryPerRow = Callable[[int], int]
"""How many numbers a computation holds at once for one row with so many gaps."""


def chunk_rows(numbers_per_row: int, device: torch.device) -> int:
    """How many rows to work on at once: what stays in a CPU's cache, or keeps a GPU busy."""
    budget = 2**21 if device.type == "cpu" else 2**26
    return max(16, budget // numbers_per_row)


def split(
    batch: Batch, memory_per_row: MemoryPerRow, by_gaps: bool = False
) -> Iterator[tuple[Tensor, Batch]]:
    """Chunks of a batch, each with the numbers of the rows that it holds.

    With `by_gaps`, rows of like gap count share a chunk and their `slots` are set, so that a solve
    over a row's gaps has the size of its gap count and not of the table's width.
    """
    device, width = batch.values.device, batch.values.shape[1]
    if not by_gaps:
        step, order = chunk_rows(memory_per_row(width), device), torch.arange(batch.rows, device=device)
        for start in range(0, batch.rows, step):
            yield order[start : start + step], batch.take(slice(start, start + step))
        return
    gaps, order = (width - batch.known.sum(1)).long().clamp_min(1).sort(descending=True, stable=True)
    start = 0
    for most, count in _groups(gaps, memory_per_row, chunk_rows(16, device)):
        pieces = -(-count // chunk_rows(memory_per_row(most), device))
        for index in order[start : start + count].tensor_split(pieces):
            chunk = batch.take(index)
            yield index, chunk._replace(slots=chunk.known.topk(most, largest=False).indices)
        start += count


def _groups(gaps: Tensor, memory_per_row: MemoryPerRow, overhead: int) -> list[list[int]]:
    """[gap count, rows] for falling gap counts. Rows join the last group if padding them costs less."""
    groups: list[list[int]] = []
    for most, count in torch.stack(gaps.unique_consecutive(return_counts=True), 1).tolist():
        if groups and count * (memory_per_row(groups[-1][0]) - memory_per_row(most)) < overhead:
            groups[-1][1] += count
        else:
            groups.append([most, count])
    return groups


def in_chunks(
    function: Callable[[Tensor | slice, Batch], Tensor],
    batch: Batch,
    memory_per_row: MemoryPerRow,
    by_gaps: bool,
) -> Tensor:
    """Apply a function to each chunk's row numbers and rows, and put the results back in order."""
    if batch.rows == 0 or batch.slots is not None:
        return function(slice(None), batch)
    indexes, chunks = zip(*split(batch, memory_per_row, by_gaps), strict=True)
    results = torch.cat([*map(function, indexes, chunks)])
    return torch.empty_like(results).index_copy(0, torch.cat(indexes), results) if by_gaps else results
