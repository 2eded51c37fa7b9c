"""Rows as values and a mask, and how they are cut into chunks of a good size."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

Footprint = Callable[[int], int]
"""How many numbers a computation holds at once for one row with so many gaps."""


class Batch(NamedTuple):
    """Rows with gaps. No NaN gets in here.

    Attributes:
        values: (rows, n), zero in the gaps.
        known: (rows, n), one in a known cell and zero in a gap, in the dtype of `values`.
        box: (rows, 2, n), the lower and upper a priori limits of the gaps, if there are any.
        slots: (rows, G), columns among which all of a row's gaps lie. None stands for all n.
    """

    values: Tensor
    known: Tensor
    box: Tensor | None = None
    slots: Tensor | None = None

    @classmethod
    def of(cls, x: Tensor) -> "Batch":
        """The batch of a (rows, n) table with NaN for a gap."""
        if is_traced(x) or x.requires_grad:
            return cls(x.nan_to_num(0.0), (x == x).to(x.dtype))
        # Without the detour through booleans, the comparison is vectorised.
        return cls(x.nan_to_num(0.0), torch.eq(x, x, out=torch.empty_like(x)))

    @property
    def rows(self) -> int:
        return self.values.shape[0]

    def take(self, index: Tensor | slice) -> "Batch":
        return Batch(self.values[index], self.known[index], None if self.box is None else self.box[index])

    def to(self, device: torch.device) -> "Batch":
        return Batch(*(None if field is None else field.to(device) for field in self))  # type: ignore[arg-type]

    def hide(self, cells: Tensor) -> "Batch":
        """These rows with more gaps, at a boolean mask that broadcasts to (rows, n)."""
        return Batch(self.values.masked_fill(cells, 0), self.known.masked_fill(cells, 0), self.box)

    def minus(self, point: Tensor) -> "Batch":
        """What §3 passes to the next neuron: a_j - f_j(t) for the known j, and the box moved along."""
        values = torch.addcmul(self.values, self.known, point, value=-1)
        box = None if self.box is None else self.box - point[:, None]
        return Batch(values, self.known, box, self.slots)


def is_traced(x: Tensor) -> bool:
    """Whether `x` has no values to branch on: under compile or export, or on the meta device."""
    return torch.compiler.is_compiling() or x.is_meta


def chunk_rows(numbers_per_row: int, device: torch.device) -> int:
    """How many rows to work on at once: what stays in a CPU's cache, or keeps a GPU busy."""
    budget = 2**21 if device.type == "cpu" else 2**26
    return max(16, budget // numbers_per_row)


def split(batch: Batch, footprint: Footprint, by_gaps: bool) -> Iterator[tuple[Tensor | slice, Batch]]:
    """Chunks of a batch, each with the rows that it holds.

    With `by_gaps`, rows of like gap count share a chunk and their `slots` are set, so that a solve
    over a row's gaps has the size of its gap count and not of the table's width.
    """
    device, width = batch.values.device, batch.values.shape[1]
    # glibc returns a chunk's memory to the system and faults it back in for the next, which doubles
    # the time, until it has once seen a larger block freed. This block is never touched.
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")
    if not by_gaps:
        step = chunk_rows(footprint(width), device)
        for start in range(0, batch.rows, step):
            yield slice(start, start + step), batch.take(slice(start, start + step))
        return
    gaps = (width - batch.known.sum(1)).long().clamp_min(1)
    if batch.rows == 1:
        yield slice(1), batch._replace(slots=batch.known.topk(int(gaps), largest=False).indices)
        return
    gaps, order = gaps.sort(descending=True, stable=True)
    start = 0
    for most, count in _groups(gaps, footprint, chunk_rows(16, device)):
        pieces = -(-count // chunk_rows(footprint(most), device))
        for index in order[start : start + count].tensor_split(pieces):
            chunk = batch.take(index)
            yield index, chunk._replace(slots=chunk.known.topk(most, largest=False).indices)
        start += count


def _groups(gaps: Tensor, footprint: Footprint, overhead: int) -> list[list[int]]:
    """[gap count, rows] for falling gap counts. Rows join the last group if padding them costs less."""
    groups: list[list[int]] = []
    for most, count in torch.stack(gaps.unique_consecutive(return_counts=True), 1).tolist():
        if groups and count * (footprint(groups[-1][0]) - footprint(most)) < overhead:
            groups[-1][1] += count
        else:
            groups.append([most, count])
    return groups


def in_chunks(
    function: Callable[[Batch], Tensor], batch: Batch, footprint: Footprint, by_gaps: bool
) -> Tensor:
    """Apply a row-by-row function chunk by chunk, and put the results back in the rows' order."""
    if is_traced(batch.values) or batch.rows == 0:
        return function(batch)
    indexes, results = [], []
    for index, chunk in split(batch, footprint, by_gaps):
        indexes.append(index)
        results.append(function(chunk))
    result = results[0] if len(results) == 1 else torch.cat(results)
    if isinstance(indexes[0], Tensor):
        order = torch.cat(indexes)  # type: ignore[arg-type]
        return torch.empty_like(result).index_copy(0, order, result)
    return result
