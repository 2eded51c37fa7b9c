"""Interpreting the user's `bounds`: which only clip the fills, and which say that the gaps are censored."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Raw
from conveyor.exceptions import OptionError
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.columns.statistics import per_column
from conveyor.model.constraints.bounds import Bounds

# A column's gaps are drawn for the fit if less than this share of its known cells lie within its bounds.
_MAX_SHARE_WITHIN = 0.5


class ParsedBounds(NamedTuple):
    """The bounds beside a table's known cells. All but the last are (2, N), with NaN for an open side.

    Attributes:
        given: the bounds. Where one lies beyond all the known cells, the other side is filled in too.
        censoring: those of them that exclude some of the known cells' values.
        closed: `given`, with the known cells' range on its open sides.
        lies_elsewhere: (N,), the columns whose gaps lie mostly elsewhere than their known cells.
    """

    given: Raw[Tensor]
    censoring: Raw[Tensor]
    closed: Raw[Tensor]
    lies_elsewhere: Tensor

    @property
    def hard_bounds(self) -> Raw[Tensor]:
        """The bounds that only clip."""
        return self.given.masked_fill(~self.censoring.isnan(), torch.nan)

    def module(self) -> Bounds:
        is_censored = bool(self.censoring.isfinite().any())
        return Bounds(_nan_to_infinity(self.censoring), _nan_to_infinity(self.hard_bounds), is_censored)

    def with_box(self, rows: Raw[Batch]) -> Raw[Batch]:
        """The rows with a box for the gaps that lie elsewhere. A row's own box counts unless it is NaN."""
        default = _nan_to_infinity(self.closed.masked_fill(~self.lies_elsewhere, torch.nan)).expand(
            rows.rows, -1, -1
        )
        return rows._replace(
            box=default if rows.box is None else torch.where(rows.box.isnan(), default, rows.box)
        )


def read_bounds(bounds: Any, rows: Raw[ChunkedData]) -> ParsedBounds:
    """Check the argument `bounds`, and compare it with the known cells."""
    if bounds is None:
        none = torch.full((2, rows.width), torch.nan, dtype=torch.float64, device=rows.device)
        return ParsedBounds(none, none, none, lies_elsewhere=none[0].isfinite())
    minimum, maximum = rows.extremes()
    low, high = _checked_sides(bounds, like=minimum)

    has_cells = minimum <= maximum
    all_below = has_cells & (high <= minimum) & (high < maximum)
    all_above = has_cells & (low >= maximum) & (low > minimum)
    # Below a positive detection limit, values are still positive.
    low = torch.where(all_below & low.isnan(), torch.where(high > 0, 0, -torch.inf), low)
    high = torch.where(all_above & high.isnan(), torch.inf, high)
    given = torch.stack([low, high])
    censors = (torch.stack([low > minimum, high < maximum]) & has_cells) | all_below | all_above

    def count_cells(chunk: Batch) -> list[Tensor]:
        is_outside = (chunk.values < low) | (chunk.values > high)
        return [chunk.known.sum(0), (chunk.known * ~is_outside).sum(0)]

    n_known, n_within = rows.sum(count_cells)
    return ParsedBounds(
        given=given,
        censoring=given.masked_fill(~censors, torch.nan),
        closed=torch.where(given.isnan(), torch.stack([minimum, maximum]), given),
        lies_elsewhere=(n_within < _MAX_SHARE_WITHIN * n_known) | all_below | all_above,
    )


def _checked_sides(bounds: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise OptionError("bounds must be a pair (low, high), each a number or one per column.")
    low, high = (per_column("each side of bounds", side, like) for side in bounds)
    is_empty = (low > high) | low.isposinf() | high.isneginf()
    if is_empty.any():
        raise OptionError(
            f"bounds leave no room in columns {is_empty.nonzero()[:, 0].tolist()}. "
            "Give them as (low, high)."
        )
    return low, high


def _nan_to_infinity(bounds: Tensor) -> Tensor:
    return torch.where(bounds.isnan(), bounds.new_tensor([[-torch.inf], [torch.inf]]), bounds)
