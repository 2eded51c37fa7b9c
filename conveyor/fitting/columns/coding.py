"""Fitting a table's `Coding`: which columns are log-transformed, and how its categories are encoded."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Encoded, Raw, Standardised
from conveyor.fitting.base.folds import FOLDS
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.columns.decoder import MAX_DUMMY_LEVELS, DecoderData, build_encoding, dummy_points
from conveyor.fitting.columns.statistics import first_occurrences
from conveyor.fitting.columns.target_encoding import embed_levels
from conveyor.model.preprocessing.coding import Coding, IdentityCoding
from conveyor.model.preprocessing.columns import Columns, ColumnStats
from conveyor.model.preprocessing.levels import TargetEncoding

# A column is log-transformed if its positive cells span orders of magnitude and are skewed. The span is the
# ratio of their 95% and 5% quantiles. Nearly all of the column's cells must be positive.
_MIN_QUANTILE_RATIO = 50
_MIN_MEAN_TO_MEDIAN = 1.6
_MIN_POSITIVE_SHARE = 0.8
_MIN_POSITIVE_CELLS = 8


def needs_log(sample: Raw[Batch]) -> Tensor:
    """A mask (N,) of the columns that are never negative and span orders of magnitude."""
    x = sample.values
    is_known = sample.known > 0
    if sample.rows == 0:
        return is_known.any(0)
    positive = x.masked_fill(~is_known | (x <= 0), torch.nan)
    low, median, high = positive.nanquantile(x.new_tensor([0.05, 0.5, 0.95]), 0)
    is_skewed = (high > _MIN_QUANTILE_RATIO * low) & (positive.nanmean(0) > _MIN_MEAN_TO_MEDIAN * median)
    n_positive = (x > 0).sum(0)
    is_mostly_positive = (n_positive >= _MIN_POSITIVE_SHARE * is_known.sum(0)) & (
        n_positive >= _MIN_POSITIVE_CELLS
    )
    return is_skewed & is_mostly_positive & (x >= 0).all(0)


@dataclass(frozen=True)
class FoldCodings:
    """A table's coding, and one for each fold of its rows whose target encoding has not seen that fold.

    A level is embedded at the mean of its rows. Without cross-fitting, that would leak each row's own
    cells.

    Attributes:
        variable: (d,), the first feature of each feature's variable.
    """

    whole: IdentityCoding
    folds: Sequence[IdentityCoding]
    variable: Tensor

    @property
    def depends_on_fold(self) -> bool:
        """Whether any category is target-encoded, so that the folds have codings of their own."""
        return self.folds[0] is not self.whole

    def encode(self, batch: Standardised[Batch], fold: Tensor) -> Encoded[Batch]:
        """Rows of the fit, each by the coding of its fold."""
        encoded = self.whole.encode(batch)
        if self.depends_on_fold:
            for k, coding in enumerate(self.folds):
                encoded.values[fold == k] = coding.encode(batch.take(fold == k)).values
        return encoded

    def feature_stats(self, rows: Encoded[ChunkedData], columns: Columns) -> Encoded[ColumnStats]:
        """The summary statistics of the features."""
        if self.whole.stored() is None:
            return columns.stats
        minimum, maximum = rows.extremes()
        counts, sums, squares = rows.sum(
            lambda chunk: [chunk.known.sum(0), chunk.values.sum(0), chunk.values.square().sum(0)]
        )
        mean = sums / counts.clamp_min(1)
        std = (squares / counts.clamp_min(1) - mean.square()).clamp_min(1e-4).sqrt()
        return ColumnStats(minimum.minimum(mean), maximum.maximum(mean), mean, std)

    def refit_decoder(self, data: Sequence[DecoderData]) -> "FoldCodings":
        """The codings, with each category's decoder fitted to fills of its features in held-out cells."""
        whole = _with_decoder(self.whole, data)
        folds = (
            [_with_decoder(coding, data) for coding in self.folds]
            if self.depends_on_fold
            else [whole] * FOLDS
        )
        return FoldCodings(whole, folds, self.variable)


def _with_decoder(coding: IdentityCoding, data: Sequence[DecoderData]) -> IdentityCoding:
    levels = coding.levels
    if not isinstance(coding, Coding) or not isinstance(levels, TargetEncoding):
        return coding
    points = [
        levels.embedding[levels.level_category == c][:, levels.feature_category == c]
        for c in range(levels.count)
    ]
    priors = levels.priors.split([len(category_points) for category_points in points])
    return coding.with_levels(build_encoding(points, priors, data))


def fit_codings(
    rows: Standardised[ChunkedData],
    sample: Standardised[Batch],
    columns: Columns,
    logarithmic: Tensor,
    seed: int,
) -> FoldCodings:
    """The codings of a table.

    `logarithmic` (n,) marks the columns to transform, whose centre must be zero.
    """
    categories = _find_categories(columns)
    if not categories and not logarithmic.any():
        identity = IdentityCoding()
        return FoldCodings(identity, [identity] * FOLDS, columns.variable)

    is_number = torch.ones_like(logarithmic)
    for levels in categories:
        is_number[levels] = False
    numbers = is_number.nonzero()[:, 0]
    order = torch.cat([numbers, *categories])
    stats = columns.stats
    log_parameters = _log_parameters(
        Batch(sample.values[:, numbers], sample.known[:, numbers]), logarithmic[numbers]
    )
    indicator_scaling = torch.stack([stats.minimum, stats.maximum - stats.minimum])[
        :, order[len(numbers) :]
    ]
    without_levels = Coding(order, log_parameters, indicator_scaling, None)
    # Columns that were given as one category, but are not one-hot, are still hidden together.
    variable = first_occurrences(columns.variable[numbers])
    if not categories:
        return FoldCodings(without_levels, [without_levels] * FOLDS, variable)

    priors = [_share_of_ones(stats)[levels] for levels in categories]
    large = [c for c, levels in enumerate(categories) if len(levels) > MAX_DUMMY_LEVELS]
    embeddings = embed_levels(rows, without_levels, priors, large, seed)

    def coding_without(fold: int) -> Coding:
        points = [
            embeddings[c][fold] if c in embeddings else dummy_points(prior)
            for c, prior in enumerate(priors)
        ]
        return without_levels.with_levels(build_encoding(points, priors, None))

    whole = coding_without(FOLDS)
    assert whole.levels is not None
    feature_category = whole.levels.feature_categories()
    variable = torch.cat([variable, len(numbers) + torch.searchsorted(feature_category, feature_category)])
    return FoldCodings(whole, [coding_without(k) if large else whole for k in range(FOLDS)], variable)


def _share_of_ones(stats: ColumnStats) -> Tensor:
    """For a column of two values, the share of the cells that have the greater."""
    return (stats.mean - stats.minimum) / (stats.maximum - stats.minimum)


def _find_categories(columns: Columns) -> list[Tensor]:
    """The columns of each variable that is one-hot: every known row has exactly one of its levels."""
    shares = torch.where(columns.is_binary, _share_of_ones(columns.stats), torch.nan)
    variables, sizes = columns.variable.unique(return_counts=True)
    candidates = [(columns.variable == variable).nonzero()[:, 0] for variable in variables[sizes > 1]]
    return [levels for levels in candidates if abs(float(shares[levels].sum()) - 1) < 1e-6]


def _log_parameters(numbers: Standardised[Batch], logarithmic: Tensor) -> Tensor:
    """The `log_parameters` (3, p) of a `Coding`.

    The asinh's scale is an eighth of the least positive cell. In a column with zeros it is that cell
    itself, so that the zeros stay near the other values.
    """
    x = numbers.values
    least_positive = torch.cat([x.masked_fill(x <= 0, torch.inf), torch.full_like(x[:1], torch.inf)]).amin(
        0
    )
    logarithmic = logarithmic & least_positive.isfinite()
    has_zeros = ((x == 0) & (numbers.known > 0)).any(0)
    scale = torch.where(logarithmic, torch.where(has_zeros, least_positive, least_positive / 8), 1)
    weights = numbers.known / numbers.known.sum(0).clamp_min(1)
    z = (x / scale).asinh()
    shift = (z * weights).sum(0)
    gain = ((z - shift).square() * weights).sum(0).sqrt().clamp_min(1e-3)
    return torch.stack([scale * logarithmic, shift * logarithmic, torch.where(logarithmic, gain, 1)])
