"""The first passes over a table: each column's centre, allowance and range, and what to warn of."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.columns.marginals import fit_zero_inflation
from conveyor.nn.base.batch import Batch
from conveyor.nn.preprocessing.columns import Columns


class ColumnSpec(NamedTuple):
    """What the user says of the columns, as for `fit`, and the dtype that the model will be kept in."""

    dtype: torch.dtype = torch.float64
    scale: Any = None
    bounds: Any = None
    categories: Sequence[Sequence[int]] = ()
    names: list[str] | None = None


def fit_column_stats(
    raw: ChunkedData,
    told: ColumnSpec,
    centred: bool,
    clipped: bool,
    from_zero: Tensor,
    bounds: Tensor | None = None,
    projected: bool = False,
) -> Columns:
    """Describe the columns of rows in the user's units.

    Args:
        centred: false for a model through the origin.
        clipped: whether fills are kept in the observed range on the sides that have no bound.
        from_zero: (N,), columns whose small cells a centre would round away.
        bounds: (2, N), with NaN for an open side.
        projected: whether they enter the neurons' projection, and do not only limit the fills.
    """
    dtype, scale, categories = told.dtype, told.scale, told.categories
    least, most = raw.extremes(lambda block: (block.values, block.known > 0))
    empty = least.isinf()
    least, most = least.masked_fill(empty, 0), most.masked_fill(empty, 0)
    span = torch.where(most > least, most - least, 1)

    def sums(chunk: Batch) -> list[Tensor]:
        share = (chunk.values - least) / span * chunk.known
        return [chunk.known.sum(0), share.sum(0), ((share > 0) & (share < 1)).sum(0).double()]

    counts, shares, between = raw.sum(sums)
    mean = least + span * shares / counts.clamp_min(1)
    (squares,) = raw.sum(lambda c: [((c.values - mean) / span * c.known).square().sum(0)])
    deviation = span * (squares / counts.clamp_min(1)).sqrt()

    variable = variables_of(categories, raw.width).to(raw.device)
    is_level = variable.bincount()[variable] > 1
    # On one scale, a category's squared errors add up to its Brier score.
    allowance = torch.where(deviation > 0, torch.where(is_level, span, deviation), 1)
    if scale is not None:
        given = per_column("scale", scale, allowance)
        if (given <= 0).any() or given.isinf().any():
            raise ValueError("scale must be positive and finite in every column.")
        allowance = torch.where(given.isnan(), allowance, given)

    modelled = most > least if centred else ~empty
    active = (modelled if modelled.any() else ~modelled).nonzero()[:, 0]
    centre = mean if centred else torch.zeros_like(mean)
    centre, allowance = centre.masked_fill(from_zero, 0).to(dtype).double(), allowance.to(dtype).double()
    profile = torch.stack([least - centre, most - centre, mean - centre, deviation]) / allowance
    profile[3] = torch.where(profile[3] > 0, profile[3], 1)

    unlimited = torch.stack([torch.full_like(mean, -torch.inf), torch.full_like(mean, torch.inf)])
    limits, box = torch.stack([least, most]) if clipped else unlimited, None
    if bounds is not None:
        limits, box = (torch.where(bounds.isnan(), other, bounds) for other in (limits, unlimited))
        limits = limits.clamp(box[0], box[1])
        box = box if projected and box.isfinite().any() else None

    same = variable[active, None] == variable[active]
    sample, *_ = raw.sample(min(5000, max(1000, 2**21 // raw.width)), 0)
    standard = ((sample.values - centre) / allowance).masked_fill(sample.known == 0, torch.nan)
    is_binary = (between == 0) & (most > least)
    sparse = fit_zero_inflation(standard[:, active], profile[:, active], is_binary[active])
    return Columns(
        centre, allowance, limits, box, counts.long(), active,
        profile[:, active], same.long().argmax(1), sparse,
    )  # fmt: skip


def per_column(name: str, value: Any, like: Tensor) -> Tensor:
    """One number or one per column as (n,), with NaN for None."""
    try:
        array = np.array(value.detach().cpu().tolist() if isinstance(value, Tensor) else value, float)
        return torch.from_numpy(np.broadcast_to(array, like.shape).copy()).to(like.device)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be one number, or one for each of the {len(like)} columns, not {value!r}."
        ) from None


def variables_of(categories: Sequence[Sequence[int]], width: int) -> Tensor:
    columns = [column for levels in categories for column in levels]
    if len(set(columns)) < len(columns) or not set(columns) <= set(range(width)):
        raise ValueError(f"categories must be disjoint lists of columns from 0 to {width - 1}.")
    variable = torch.arange(width, device="cpu")
    for levels in filter(len, categories):
        variable[list(levels)] = min(levels)
    return variable


def warn_of_shape(rows: ChunkedData, columns: Columns, names: Sequence[Any] | None) -> None:
    """Warn of empty columns, and of blocks of columns that no standardised row connects."""

    def named(indexes: Tensor) -> list[Any]:
        return list(dict.fromkeys(names[i] if names else i for i in indexes.tolist()))

    if empty := named((columns.counts == 0).nonzero()[:, 0]):
        warnings.warn(
            f"Columns {empty} are empty. They keep their place, but nothing can be learnt of them: "
            "their gaps get 0, or the nearest bound.",
            stacklevel=3,
        )
    firsts = columns.variable.unique()
    (together,) = rows.sum(lambda chunk: [chunk.known[:, firsts].T @ chunk.known[:, firsts]])
    count, labels = connected_components(together.cpu().numpy() > 0)
    seen, active = together.diagonal().cpu() > 0, columns.active[firsts].cpu()
    blocks = [named(active[torch.from_numpy(labels == k) & seen]) for k in range(count)]
    if len(blocks := [block for block in blocks if block]) > 1:
        warnings.warn(
            f"The table falls into {len(blocks)} unconnected blocks of columns: "
            f"{', '.join(map(str, blocks))}. No row is known in two of them, so fills across blocks "
            "are guesses. Fit each block alone, or add rows that span them.",
            stacklevel=3,
        )
