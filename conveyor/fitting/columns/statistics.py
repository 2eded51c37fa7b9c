"""The first passes over a table: each column's centre, scale and range, and warnings about its shape."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Raw, Standardised
from conveyor.exceptions import DataWarning, OptionError
from conveyor.fitting.base.config import ColumnSpec
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.columns.marginals import fit_zero_inflation
from conveyor.model.preprocessing.columns import Columns, ColumnStats


class _Summary(NamedTuple):
    """The statistics of all N columns, which are zero for an empty one, and their counts of known cells."""

    stats: Raw[ColumnStats]
    counts: Tensor
    is_binary: Tensor


def fit_column_stats(
    rows: Raw[ChunkedData],
    spec: ColumnSpec,
    *,
    centred: bool | Tensor,
    clipped: bool,
    logarithmic: Tensor,
    bounds: Raw[Tensor] | None = None,
    projected: bool = False,
) -> Columns:
    """The `Columns` of a table, as yet without their tails.

    Args:
        centred: false for a model through the origin. A centre (N,) is taken as it is, for neurons that
            exist already, and then every column is modelled.
        clipped: whether fills are kept in the observed range on the sides that have no bound.
        logarithmic: (N,), the columns that stay uncentred, since a centre would round their small cells
            away.
        bounds: (2, N), with NaN for an open side.
        projected: whether the bounds enter the neurons' projection, and do not only clip the fills.
    """
    stats, counts, is_binary = _summarise(rows)
    variable = variables_of(spec.categories, rows.width).to(rows.device)
    if isinstance(centred, Tensor):
        centre = centred
        is_modelled = torch.ones_like(is_binary)
    else:
        centre = stats.mean.masked_fill(logarithmic, 0) if centred else torch.zeros_like(stats.mean)
        is_modelled = stats.maximum > stats.minimum if centred else counts > 0
    active = (is_modelled if is_modelled.any() else ~is_modelled).nonzero()[:, 0]

    # Both are rounded as the model will keep them.
    centre = centre.to(spec.dtype).double()
    scale = _choose_scale(stats, variable, spec.scale).to(spec.dtype).double()
    standardised = ColumnStats(
        minimum=(stats.minimum - centre) / scale,
        maximum=(stats.maximum - centre) / scale,
        mean=(stats.mean - centre) / scale,
        std=torch.where(stats.std > 0, stats.std / scale, 1),
    ).take(active)

    clip_range, box = _limits(stats, bounds, clipped=clipped)
    sample, *_ = rows.sample(min(5000, max(1000, 2**21 // rows.width)), seed=0)
    standardised_sample = ((sample.with_nan() - centre) / scale)[:, active]
    return Columns(
        centre=centre,
        scale=scale,
        clip_range=clip_range,
        box=box if projected and box.isfinite().any() else None,
        counts=counts.long(),
        active=active,
        profile=torch.stack(standardised),
        variable=first_occurrences(variable[active]),
        zero_inflation=fit_zero_inflation(standardised_sample, standardised, is_binary[active]),
    )


def _summarise(rows: Raw[ChunkedData]) -> _Summary:
    """Three passes. The sums are of cells that were scaled to their range, so that none can overflow."""
    minimum, maximum = rows.extremes()
    is_empty = minimum.isinf()
    minimum = minimum.masked_fill(is_empty, 0)
    maximum = maximum.masked_fill(is_empty, 0)
    span = torch.where(maximum > minimum, maximum - minimum, 1)

    def sums_in_range(chunk: Batch) -> list[Tensor]:
        scaled = (chunk.values - minimum) / span * chunk.known
        return [chunk.known.sum(0), scaled.sum(0), ((scaled > 0) & (scaled < 1)).sum(0).double()]

    counts, sums, n_inner_values = rows.sum(sums_in_range)
    mean = minimum + span * sums / counts.clamp_min(1)
    (squares,) = rows.sum(lambda chunk: [((chunk.values - mean) / span * chunk.known).square().sum(0)])
    std = span * (squares / counts.clamp_min(1)).sqrt()
    return _Summary(
        ColumnStats(minimum, maximum, mean, std), counts, (n_inner_values == 0) & (maximum > minimum)
    )


def _choose_scale(stats: Raw[ColumnStats], variable: Tensor, given: Any) -> Tensor:
    """Each column's allowance (N,): as given, or else its standard deviation."""
    is_level = variable.bincount()[variable] > 1
    # On one scale, a category's squared errors add up to its Brier score.
    default = torch.where(stats.std > 0, torch.where(is_level, stats.maximum - stats.minimum, stats.std), 1)
    if given is None:
        return default
    scale = per_column("scale", given, default)
    if (scale <= 0).any() or scale.isinf().any():
        raise OptionError("scale must be positive and finite in every column.")
    return torch.where(scale.isnan(), default, scale)


def _limits(stats: Raw[ColumnStats], bounds: Tensor | None, *, clipped: bool) -> tuple[Tensor, Tensor]:
    """The range that fills are clipped to, and the bounds with infinite open sides. Each is (2, N)."""
    infinity = torch.full_like(stats.mean, torch.inf)
    whole_line = torch.stack([-infinity, infinity])
    default = torch.stack([stats.minimum, stats.maximum]) if clipped else whole_line
    if bounds is None:
        return default, whole_line
    box = torch.where(bounds.isnan(), whole_line, bounds)
    return torch.where(bounds.isnan(), default, bounds).clamp(*box), box


def per_column(name: str, value: Any, like: Tensor) -> Tensor:
    """An option that is one number or one for each column, as (N,), with NaN for None."""
    try:
        array = np.array(value.detach().cpu().tolist() if isinstance(value, Tensor) else value, float)
        return torch.from_numpy(np.broadcast_to(array, like.shape).copy()).to(like.device)
    except (TypeError, ValueError):
        raise OptionError(
            f"{name} must be one number, or one for each of the {len(like)} columns, not {value!r}."
        ) from None


def variables_of(categories: Sequence[Sequence[int]], width: int) -> Tensor:
    """For each of the N columns, the first column of its category, or the column itself."""
    columns = [column for levels in categories for column in levels]
    if len(set(columns)) < len(columns) or not set(columns) <= set(range(width)):
        raise OptionError(f"categories must be disjoint lists of columns from 0 to {width - 1}.")
    variable = torch.arange(width, device="cpu")
    for levels in filter(len, categories):
        variable[list(levels)] = min(levels)
    return variable


def first_occurrences(labels: Tensor) -> Tensor:
    """For each of some labels, the index at which it first occurs."""
    _, first, label_index = np.unique(labels.cpu().numpy(), return_index=True, return_inverse=True)
    return torch.from_numpy(first[label_index]).to(labels)


def warn_of_shape(rows: Standardised[ChunkedData], columns: Columns, names: Sequence[Any] | None) -> None:
    """Warn of empty columns, and of blocks of columns that no row connects."""

    def named(indices: Tensor) -> list[Any]:
        return list(dict.fromkeys(names[j] if names else j for j in indices.tolist()))

    empty = named((columns.counts == 0).nonzero()[:, 0])
    if empty:
        warnings.warn(
            f"Columns {empty} are empty. They keep their place, but nothing can be learnt of them: "
            "their gaps get 0, or the nearest bound.",
            DataWarning,
            stacklevel=3,
        )
    blocks = [named(block) for block in _connected_blocks(rows, columns)]
    if len(blocks) > 1:
        warnings.warn(
            f"The table falls into {len(blocks)} unconnected blocks of columns: "
            f"{', '.join(map(str, blocks))}. No row is known in two of them, so fills across blocks "
            "are guesses. Fit each block alone, or add rows that span them.",
            DataWarning,
            stacklevel=3,
        )


def _connected_blocks(rows: Standardised[ChunkedData], columns: Columns) -> list[Tensor]:
    """The table's columns by connected component, where two variables are linked if some row has both."""
    first_columns = columns.variable.unique()
    labels = torch.arange(len(first_columns), device=rows.device)

    def least_label_of_row(block: Batch) -> tuple[Tensor, Tensor]:
        known = block.known[:, first_columns] > 0
        least = labels.where(known, len(labels)).amin(1, True)
        return least.double().expand_as(known), known

    # Label propagation: a variable takes the least label in any of its rows, and then that label's label.
    while True:
        least, _ = rows.extremes(least_label_of_row)
        has_cells = least.isfinite()
        new_labels = labels.where(~has_cells, least).long()
        new_labels = new_labels[new_labels]
        is_final = new_labels.equal(labels) or len(new_labels[has_cells].unique()) < 2
        labels = new_labels
        if is_final:
            break
    table_columns = columns.active[first_columns]
    return [table_columns[(labels == label) & has_cells] for label in labels[has_cells].unique()]
