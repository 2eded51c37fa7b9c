"""A whole fit, as a sequence of named steps."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Raw
from conveyor.fitting.base.config import ColumnSpec, FitConfig, Progress
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.columns.bounds import read_bounds
from conveyor.fitting.columns.coding import needs_log
from conveyor.fitting.columns.covariance import Covariance
from conveyor.fitting.columns.exact_relation import Relation
from conveyor.fitting.columns.relations import find_relations, relations_module, with_given
from conveyor.fitting.cross_fitting import CrossFitResult, cross_fit
from conveyor.fitting.layers.students import refuse_too_many_features
from conveyor.fitting.panel.smoother import PanelSample
from conveyor.fitting.preparation import (
    EncodedTable,
    RawTable,
    complete_censored,
    draw_sample,
    encode_table,
    fit_columns,
    logarithmic_columns,
    mask_suspect_cells,
    random_subset,
)
from conveyor.fitting.selection.search import select_model
from conveyor.fitting.selection.selection import Selection
from conveyor.model.calculator import Calculator
from conveyor.model.preprocessing.columns import Columns, ColumnStats
from conveyor.model.statistics.trend import Trend


def assemble(
    rows: Raw[ChunkedData],
    spec: ColumnSpec,
    config: FitConfig,
    panel: PanelSample | None,
    progress: Progress,
) -> Calculator:
    """Fit every part of a model. All but the mixtures and the trees are float64.

    Steps that decide something run on the sample, in the first process alone. The others add up statistics
    over all the rows of all processes.
    """
    on_rank_zero = rows.process_group.on_rank_zero

    bounds = read_bounds(spec.bounds, rows)
    table = draw_sample(rows, config)
    table = complete_censored(table, bounds, spec, config)
    panel = _complete_censored(panel, table)
    table = mask_suspect_cells(table, spec, config)
    panel = _mask_gross_outliers(panel, table)

    logarithmic = logarithmic_columns(table, spec, config)
    columns = fit_columns(table, bounds, logarithmic, spec, config)
    relations, trend = on_rank_zero(lambda: _describe_linearly(table, columns, spec, config))
    relations = with_given(relations, spec.relations, rows.width)
    progress()

    encoded = encode_table(table, columns, logarithmic, spec, config)
    if config.has_layers:
        refuse_too_many_features(encoded.rows.width)
    selection = _select(encoded, columns, config.for_selection(), progress)
    blend = selection.refit(encoded.rows, table.n_rows, progress)
    fitted = on_rank_zero(
        lambda: cross_fit(
            selection, blend, encoded.sample, encoded.codings, columns, config, panel, progress
        )
    )

    return Calculator(
        columns=columns,
        blend=fitted.parts.blend,
        calibration=fitted.calibration,
        notes=_notes(fitted, relations, spec.names) | ({"robust": True} if config.robust else {}),
        coding=fitted.parts.coding.stored(),
        trees=fitted.parts.trees,
        relations=relations_module(relations, _errors_in_units(fitted, columns), logarithmic),
        bounds=bounds.module() if config.is_soft and spec.bounds is not None else None,
        smoother=fitted.smoother,
        trend=trend,
        repair_parameters=config.repair_parameters,
    )


def _complete_censored(panel: PanelSample | None, table: RawTable) -> PanelSample | None:
    """A panel's own sample with its censored gaps drawn, as the table's are.

    From the known cells alone, a smoother would learn that no cell lies beyond the limit.
    """
    if panel is None or table.complete is None:
        return panel
    rows = Batch.from_nan(panel.x)._replace(box=panel.censoring)
    return panel._replace(x=table.complete(rows, panel.row_numbers.to(panel.x.device)).with_nan())


def _mask_gross_outliers(panel: PanelSample | None, table: RawTable) -> PanelSample | None:
    """A panel's own sample without its gross outliers, if the table was filtered."""
    if panel is None or table.unfiltered is None:
        return panel
    return panel.without_gross_outliers(needs_log(table.sample))


def _describe_linearly(
    table: RawTable, columns: Columns, spec: ColumnSpec, config: FitConfig
) -> tuple[list[Relation], Trend | None]:
    """The exact linear relations and the linear trend, among the cells that were really observed."""
    observed = table.sample.hide(table.original_gaps)
    covariance = (
        None if config.is_unregularised else Covariance.estimate(observed, columns, config.mixture_dtype)
    )
    if covariance is None:
        return [], None if config.is_unregularised else Trend.flat(columns.centre)
    relations = []
    if spec.finds_relations:
        further_columns = [column for compound in config.compounds for column in compound[1:]]
        relations = find_relations(observed, columns, covariance, spec.dtype, further_columns)
    # A linear model extrapolates by itself, and needs no trend for its fills.
    moves_fills = config.method != "linear" and bool(columns.clip_range.isinf().any())
    return relations, covariance.trend(columns, observed.rows, moves_fills=moves_fills)


def _select(table: EncodedTable, columns: Columns, config: FitConfig, progress: Progress) -> Selection:
    """Model selection on a subset of the sample."""
    sample = table.sample
    stats = _widened_where_unbounded(table.codings.feature_stats(table.rows, columns), table, columns)
    subset = random_subset(sample.encoded, config.preset.racing_size(table.rows.width))
    return table.rows.process_group.on_rank_zero(
        lambda: select_model(
            sample.encoded.take(subset),
            sample.fold[subset],
            stats,
            table.codings.variable,
            config,
            progress,
        )
    )


def _widened_where_unbounded(stats: ColumnStats, table: EncodedTable, columns: Columns) -> ColumnStats:
    """The features' statistics, with room beyond the observed range where the user's bounds allow fills."""
    feature_columns = table.codings.whole.feature_columns(len(columns.active))
    below, above = columns.select_active(columns.clip_range.isinf())[:, feature_columns]
    span = stats.maximum - stats.minimum
    return stats._replace(minimum=stats.minimum - below * span, maximum=stats.maximum + above * span)


def _errors_in_units(fitted: CrossFitResult, columns: Columns) -> Raw[Tensor]:
    """Each column's expected error (N,), never zero, by which a relation shares out a correction."""
    rmse = fitted.calibration.rmse.to(columns.scale.device)
    return columns.scatter_active(rmse).clamp_min(1e-3) * columns.scale


def _notes(
    fitted: CrossFitResult, relations: Sequence[Relation], names: list[str] | None
) -> dict[str, Any]:
    """The model's `notes`."""
    notes = dict(fitted.notes)
    trees = fitted.parts.trees
    if names is not None:
        notes["names"] = names
    if trees:
        n_trees = sum(len(module.roots) for module in trees)
        n_columns = sum(len(module.target_features.unique()) for module in trees)
        noun = "column" if n_columns == 1 else "columns"
        notes["choice"] += f"; {n_trees:,} boosted trees for {n_columns} {noun}"
    notes["findings"] = [f"{relation.text(names)}, which fills and draws keep" for relation in relations]
    return notes
