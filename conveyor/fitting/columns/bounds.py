"""What the user's `bounds` mean beside the known cells."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.columns.statistics import per_column
from conveyor.nn.base.batch import Batch
from conveyor.nn.constraints.bounds import Bounds

# Gaps are taken as censored where less than this share of a column's known cells lie within its bounds.
_FEW_WITHIN = 0.5


class ParsedBounds(NamedTuple):
    """All but the last are (2, N), with NaN for a side that has none.

    Attributes:
        given: the bounds. Where one lies beyond all the known cells, the other side is settled too.
        cuts: those of them that cut into the known cells' range, or lie beyond it.
        reach: `given`, with the known cells' range on its open sides.
        censoring: (N,), the columns whose gaps lie mostly elsewhere than their known cells.
    """

    given: Tensor
    cuts: Tensor
    reach: Tensor
    censoring: Tensor

    @property
    def fences(self) -> Tensor:
        return self.given.masked_fill(~self.cuts.isnan(), torch.nan)

    def part(self) -> Bounds:
        return Bounds(unlimited(self.cuts), unlimited(self.fences), bool(self.cuts.isfinite().any()))

    def boxed(self, rows: Batch) -> Batch:
        """Rows with a box for each censored gap. One that a row has already counts, unless it is NaN."""
        usual = unlimited(self.reach.masked_fill(~self.censoring, torch.nan)).expand(rows.rows, -1, -1)
        return rows._replace(
            box=usual if rows.box is None else torch.where(rows.box.isnan(), usual, rows.box)
        )


def unlimited(box: Tensor) -> Tensor:
    """(2, N) with infinities for its NaN."""
    return torch.where(box.isnan(), box.new_tensor([[-torch.inf], [torch.inf]]), box)


def read_bounds(bounds: Any, raw: ChunkedData) -> ParsedBounds:
    if bounds is None:
        none = torch.full((2, raw.width), torch.nan, dtype=torch.float64, device=raw.device)
        return ParsedBounds(none, none, none, none[0].isfinite())
    least, most = raw.extremes(lambda block: (block.values, block.known > 0))
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError("bounds must be a pair (low, high), each a number or one per column.")
    low, high = (per_column("each side of bounds", side, least) for side in bounds)
    if (crossed := (low > high) | low.isposinf() | high.isneginf()).any():
        columns = crossed.nonzero()[:, 0].tolist()
        raise ValueError(f"bounds leave no room in columns {columns}. Give them as (low, high).")
    seen = least <= most
    below, above = seen & (high <= least) & (high < most), seen & (low >= most) & (low > least)
    low = torch.where(below & low.isnan(), torch.where(high > 0, 0, -torch.inf), low)
    high = torch.where(above & high.isnan(), torch.inf, high)
    given, cutting = (
        torch.stack([low, high]),
        torch.stack([low > least, high < most]) & seen | below | above,
    )

    def counts(chunk: Batch) -> list[Tensor]:
        outside = (chunk.values < low) | (chunk.values > high)
        return [chunk.known.sum(0), (chunk.known * ~outside).sum(0)]

    known, within = raw.sum(counts)
    reach = torch.where(given.isnan(), torch.stack([least, most]), given)
    censoring = (within < _FEW_WITHIN * known) | below | above
    return ParsedBounds(given, given.masked_fill(~cutting, torch.nan), reach, censoring)
