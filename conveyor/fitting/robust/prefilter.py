"""`robust=True`: cross-fitted outlier removal, which hides the wrong cells from the fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Raw, Standardised
from conveyor.fitting.base.config import ColumnSpec
from conveyor.fitting.base.folds import fold_of
from conveyor.fitting.base.greedy import grow
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.columns.coding import fit_codings, needs_log
from conveyor.fitting.columns.statistics import fit_column_stats, variables_of
from conveyor.fitting.mixture.presets import ROUGH_RANK, mixture_solvers
from conveyor.fitting.robust import exemptions
from conveyor.model.blend import Blend
from conveyor.model.predictors.build import RowParts, build_predictor
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.uncertainty.scores.decisions import estimate_contamination
from conveyor.model.uncertainty.scores.error_patterns import find_gross_outliers, find_sentinels
from conveyor.model.uncertainty.scores.parameters import RepairParameters
from conveyor.model.uncertainty.scores.scorer import CellScorer

_COMPONENTS_BY_ROUND = (1, 4, 16)
_N_FOLDS = 3
# Below this contamination, it takes a higher score to keep a cell from the fit.
_HIGH_CONTAMINATION = 0.05


class _RoughModel(NamedTuple):
    """Quick, uncalibrated mixtures that score cells."""

    parts: RowParts
    columns: Columns
    parameters: RepairParameters

    def scores(self, rows: Standardised[Batch]) -> Tensor:
        std_scale = torch.ones_like(self.columns.stats.std)
        rmse = torch.zeros_like(std_scale)
        return CellScorer(build_predictor(self.parts), self.columns, std_scale, rmse, self.parameters)(rows)

    def to(self, device: torch.device) -> "_RoughModel":
        parts = RowParts(self.parts.blend.to(device), self.parts.coding.to(device))
        return _RoughModel(parts, self.columns.to(device), self.parameters)


class OutlierFilter(NamedTuple):
    """What a sample has taught of which cells to keep from the fit.

    Attributes:
        exempt_levels: as `exemptions.often_suspect_levels` gives them.
        exempt_values: as `exemptions.recurring_suspect_values` gives them.
        variable: (N,), as for `Columns`, but with the levels that the sample lacks.
    """

    model: _RoughModel
    threshold: float
    exempt_levels: Tensor
    exempt_values: list[tuple[int, float]]
    variable: Tensor

    def to(self, device: torch.device) -> "OutlierFilter":
        return self._replace(
            model=self.model.to(device),
            exempt_levels=self.exempt_levels.to(device),
            variable=self.variable.to(device),
        )

    def flags(self, rows: Standardised[Batch], scores: Tensor) -> Tensor:
        """A mask (rows, n) of the cells that are suspect, and not exempt."""
        columns = self.model.columns
        is_exempt = (exemptions.level_indicators(rows, columns) * self.exempt_levels[:, None]).sum(0) > 0
        flags = (scores > self.threshold) & ~_whole_variables(is_exempt, columns.variable)
        for column, value in self.exempt_values:
            flags[:, column] &= rows.values[:, column] != value
        return flags

    def apply(self, block: Raw[Batch]) -> Raw[Batch]:
        """The rows with those cells made gaps.

        A level that the sample lacks cannot be scored, and stays.
        """
        columns = self.model.columns
        rows = columns.standardise(block)
        flags = columns.scatter_active(self.flags(rows, self.model.scores(rows)))
        is_new = (
            (block.values != columns.centre) & (block.known > 0) & ~columns.scatter_active(rows.known > 0)
        )
        return block.hide(_whole_variables(flags, self.variable) & ~_whole_variables(is_new, self.variable))


def prefilter(
    sample: Raw[Batch], categories: Sequence[Sequence[int]], parameters: RepairParameters, seed: int
) -> tuple[Tensor, OutlierFilter]:
    """A mask (rows, N) of a sample's suspect cells, and a filter for more rows.

    Scoring and refitting alternate, with finer mixtures in each round. No row is scored by a mixture that
    was fitted on it, since a fine one would bend towards a wrong cell and then find it sound.
    """
    x = sample.with_nan()
    logarithmic = needs_log(sample)
    gross_outliers = find_gross_outliers(x, logarithmic)
    columns = fit_column_stats(
        ChunkedData([sample.hide(gross_outliers)]),
        ColumnSpec(categories=categories),
        centred=True,
        clipped=True,
        logarithmic=logarithmic,
    )
    rows = columns.standardise(sample)
    is_gross = columns.select_active(gross_outliers)
    is_sentinel = columns.select_active(find_sentinels(x))
    is_monotone = columns.select_active(exemptions.monotone_cells(x) & ~gross_outliers)
    variable = variables_of(categories, x.shape[1]).to(x.device)
    # Rough models deserve less trust in their levels' probabilities than a calibrated one.
    parameters = replace(parameters, min_level_distrust=5e-3, min_level_probability=5e-4, level_floor=0.0)

    generator = torch.Generator().manual_seed(seed)
    flags = is_gross
    for n_components in _COMPONENTS_BY_ROUND:
        scores, model = _out_of_fold_scores(
            rows,
            flags,
            columns,
            columns.select_active(logarithmic),
            parameters,
            n_components,
            seed,
            generator,
        )
        contamination = float(estimate_contamination(scores, rows.known > 0, columns))
        threshold = parameters.suspect_score + max(0, math.log(_HIGH_CONTAMINATION / contamination))
        exempt_levels = exemptions.often_suspect_levels(scores > threshold, rows, columns)
        outlier_filter = OutlierFilter(model, threshold, exempt_levels, [], variable)
        suspects = outlier_filter.flags(rows, scores)
        exempt_values = exemptions.recurring_suspect_values(suspects & ~is_gross, rows)
        outlier_filter = outlier_filter._replace(exempt_values=exempt_values)
        flags = (outlier_filter.flags(rows, scores) & ~is_monotone) | (suspects & is_gross) | is_sentinel

    is_modelled = columns.scatter_active(torch.ones_like(flags))
    return torch.where(is_modelled, columns.scatter_active(flags), gross_outliers), outlier_filter


def _out_of_fold_scores(
    rows: Standardised[Batch],
    flags: Tensor,
    columns: Columns,
    logarithmic: Tensor,
    parameters: RepairParameters,
    n_components: int,
    seed: int,
    generator: torch.Generator,
) -> tuple[Tensor, _RoughModel]:
    """The scores (rows, n) by mixtures fitted without the flagged cells, and the last such model."""
    device = rows.values.device
    cleaned = rows.hide(flags)
    codings = fit_codings(ChunkedData([cleaned]), cleaned, columns, logarithmic, seed)
    encoded = codings.encode(cleaned, fold_of(torch.arange(rows.rows, device=device), seed))
    stats = codings.feature_stats(ChunkedData([encoded]), columns)
    solvers = mixture_solvers(
        encoded, stats, NeuronOptions(), shrinkage=None, size_factor=1, seed=seed + n_components
    )
    # One plain mixture and one warped.
    solvers = [solver.with_rank_at_most(ROUGH_RANK) for solver in solvers[:2]]
    solvers = [replace(s, max_components=min(n_components, s.max_components), steps=3) for s in solvers]

    scores = torch.zeros_like(rows.values)
    fold = torch.randperm(rows.rows, generator=generator, device="cpu").to(device) % _N_FOLDS
    for k in range(_N_FOLDS):
        train = ChunkedData([encoded.take(fold != k)])
        # Of each solver, the finest mixture and the one with a quarter of its components.
        mixtures = [mixture for solver in solvers for mixture in [*grow(train, solver, 1)][::-2][:2]]
        blend = Blend(mixtures, scores.new_zeros(len(mixtures), train.width), None)
        model = _RoughModel(RowParts(blend, codings.whole), columns, parameters)
        scores[fold == k] = model.scores(rows.take(fold == k))
    return scores, model


def _whole_variables(cells: Tensor, variable: Tensor) -> Tensor:
    """A mask with all the columns of each variable that has one of these cells."""
    return torch.zeros_like(cells, dtype=torch.int32).index_add(1, variable, cells.int())[:, variable] > 0
