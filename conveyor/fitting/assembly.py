"""The steps of a fit: screen, survey the columns, choose and examine on a sample, fit on everything."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from conveyor.fitting.base.rows import FOLDS, ChunkedData, fold_of
from conveyor.fitting.columns.bounds import ParsedBounds, read_bounds
from conveyor.fitting.columns.censoring import censored, fit_tobit
from conveyor.fitting.columns.coding import fit_codings, needs_log
from conveyor.fitting.columns.marginals import fit_pareto_tails
from conveyor.fitting.columns.relations import as_part, find_relations
from conveyor.fitting.columns.statistics import ColumnSpec, fit_column_stats, variables_of, warn_of_shape
from conveyor.fitting.cross_fitting import Sample, cross_fit
from conveyor.fitting.panel.smoother import PanelSample
from conveyor.fitting.robust.prefilter import prefilter
from conveyor.fitting.selection.selection import FitConfig, choose
from conveyor.model.calculator import Calculator
from conveyor.nn.base.batch import Batch
from conveyor.nn.trees.boosted import BoostedTrees

_FEWEST_TO_SCREEN = 12
_CELLS_FOR_TAILS = 50_000


def assemble(
    raw: ChunkedData,
    given: ColumnSpec,
    config: FitConfig,
    panel: PanelSample | None,
    advance: Callable[[], Any],
) -> Calculator:
    """
    Args:
        raw: rows in the user's units.
        advance: called after each piece of work.
    """
    process_group, preset, seed, dirty = raw.process_group, config.preset, config.seed, None
    bounded = read_bounds(given.bounds, raw)
    sample, numbers, total = raw.sample(preset.tree_sample_size(raw.width), seed)
    if total == 0:
        raise ValueError("The table has no rows. Give at least one.")
    gaps = sample.known == 0
    raw, sample, skewed = _completed(raw, sample, numbers, bounded, given, config)
    if config.robust and total >= _FEWEST_TO_SCREEN:
        dirty = sample
        raw, sample = _cleaned(raw, sample, total, given.categories, config)
        panel = panel and panel.without_gross_errors(needs_log(sample))
    wide = (needs_log(sample) | skewed) & (
        config.is_soft and config.options.warp is not False and given.scale is None
    )
    limits = bounded.fences if config.is_soft else bounded.given
    columns = fit_column_stats(
        raw, given, config.options.offset, not config.as_printed, wide, limits, not config.is_soft
    )
    relations = process_group.on_rank_zero(
        lambda: [] if config.as_printed else find_relations(sample.hide(gaps), columns, given.dtype)
    )
    advance()

    rows = raw.map(columns.standardise)
    warn_of_shape(rows, columns, given.names)
    sample, dirty = columns.standardise(sample), dirty and columns.standardise(dirty)
    some = _evenly(sample.values, _CELLS_FOR_TAILS // raw.width + 1000)
    columns.tails = fit_pareto_tails(
        sample.take(some), (dirty or sample).take(some), columns, columns.select_active(wide)
    )
    codings = fit_codings(rows, sample, columns, columns.select_active(wide), seed)
    rows = rows.map_numbered(lambda block, own: _informative(codings.encode(block, fold_of(own, seed))))
    profile, kept = codings.profile(rows, columns), sample.known.any(1)
    # Of a handful of rows, none can be spared.
    fold = fold_of(numbers[kept], seed) if kept.sum() >= FOLDS else torch.full_like(numbers[kept], -1)
    sample = sample.take(kept)
    studied = Sample(sample, codings.encode(sample, fold), dirty and dirty.take(kept), fold, numbers[kept])

    some = _evenly(fold, preset.sample_size(rows.width))
    plan = process_group.on_rank_zero(
        lambda: choose(studied.inside.take(some), fold[some], profile, codings.variable, config, advance)
    )
    coding, trees, calibration, neighbours = process_group.on_rank_zero(
        lambda: cross_fit(plan, studied, codings, columns, config, panel, advance)
    )
    blend = plan.refit(rows, total, advance)

    notes: dict[str, Any] = plan.notes | ({} if given.names is None else {"names": given.names})
    notes["choice"] += _of_trees(trees)
    notes["findings"] = [f"{own.text(given.names)}, which fills and draws keep" for own in relations]
    errors = columns.scatter_active(calibration.rmse.to(rows.device)).clamp_min(1e-3) * columns.scale
    bounds = bounded.part() if config.is_soft and given.bounds is not None else None
    kept_relations = as_part(relations, errors, wide)
    return Calculator(
        columns, blend, calibration, notes, coding.part(), trees, kept_relations, bounds, neighbours
    )


def _completed(
    raw: ChunkedData,
    sample: Batch,
    numbers: Tensor,
    bounded: ParsedBounds,
    given: ColumnSpec,
    config: FitConfig,
) -> tuple[ChunkedData, Batch, Tensor]:
    """All rows and their sample with the censored gaps drawn, and the columns (N,) drawn as lognormal."""
    if not config.is_soft:
        bounded = bounded._replace(censoring=torch.zeros_like(bounded.censoring))
    cut, skewed = censored(bounded.boxed(sample)).any(0), torch.zeros_like(bounded.censoring)
    if not cut.any():
        return raw if sample.box is None else raw.map(_unboxed), _unboxed(sample), skewed
    variable = variables_of(given.categories, raw.width).to(raw.device)
    is_number, seed = variable.bincount()[variable] == 1, config.seed
    tobit = raw.process_group.on_rank_zero(lambda: fit_tobit(bounded.boxed(sample), is_number, seed)).to(
        raw.device
    )
    skewed[tobit.columns] = tobit.logarithmic

    def complete(rows: Batch, numbers: Tensor) -> Batch:
        return tobit.completed(bounded.boxed(rows), numbers, seed)

    return raw.map_numbered(complete), complete(sample, numbers), skewed & cut


def _unboxed(rows: Batch) -> Batch:
    return rows._replace(box=None)


def _of_trees(trees: list[BoostedTrees]) -> str:
    count, helped = (
        sum(len(own.roots) for own in trees),
        sum(len(own.target_features.unique()) for own in trees),
    )
    return f"; {count:,} tree neurons for {helped} column{'s' * (helped > 1)}" if trees else ""


def _evenly(rows: Tensor, most: int) -> Tensor:
    """The indexes of at most so many of the rows, from all over."""
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")
    return order[:most].sort().values.to(rows.device)


def _informative(batch: Batch) -> Batch:
    return batch.take(batch.known.any(1))


def _cleaned(
    raw: ChunkedData, sample: Batch, total: int, categories: Sequence[Sequence[int]], config: FitConfig
) -> tuple[ChunkedData, Batch]:
    """All rows and their sample, with the suspect cells made gaps."""
    process_group, some = raw.process_group, _evenly(sample.values, config.preset.sample_size(raw.width))
    suspects, sieve = process_group.on_rank_zero(
        lambda: prefilter(sample.take(some), categories, config.seed)
    )
    if len(some) < total:
        sieve = sieve.to(raw.device)
        return raw.map(sieve.sifted), sieve.sifted(sample)
    sample = sample.hide(suspects.to(raw.device))
    return ChunkedData([sample.take(slice(None if process_group.rank == 0 else 0))], process_group), sample
