"""Finding a table's coding: which columns need their logarithm, and where each level lies."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.fitting.base.rows import FOLDS, ChunkedData, fold_of
from conveyor.nn.base.batch import Batch
from conveyor.nn.preprocessing.coding import Coding, IdentityCoding
from conveyor.nn.preprocessing.columns import Columns
from conveyor.nn.preprocessing.levels import TAILS, TargetEncoding

MOST_INDICATORS = 6
_MOST_COORDINATES = 4
_SKETCH = 24
"""What another category's levels are reduced to, for telling this one's apart."""


def needs_log(sample: Batch) -> Tensor:
    """Which columns (N,) of rows in the user's units are positive and span orders of magnitude."""
    known, x = sample.known > 0, sample.values
    positive = x.masked_fill(~known | (x <= 0), torch.nan)
    if sample.rows == 0:
        return known.any(0)
    low, middle, high = positive.nanquantile(x.new_tensor([0.05, 0.5, 0.95]), 0)
    count = (x > 0).sum(0)
    skewed = (high > 50 * low) & (positive.nanmean(0) > 1.6 * middle)
    return skewed & (x >= 0).all(0) & (count >= 0.8 * known.sum(0)) & (count >= 8)


@dataclass(frozen=True)
class FoldCodings:
    """A table's coding, and one for each fold of its rows whose levels were placed without that fold.

    A level lies at its rows' mean. Curves fitted on such points would read each row's own cells off them.
    """

    whole: IdentityCoding
    folds: Sequence[IdentityCoding]
    variable: Tensor
    """(d,), the first coordinate of each one's variable."""

    def encode(self, batch: Batch, fold: Tensor) -> Batch:
        """Rows of the fit, each by the coding of its fold."""
        inside = self.whole.encode(batch)
        if self.folds[0] is self.whole:
            return inside
        for k, coding in enumerate(self.folds):
            inside.values[fold == k] = coding.encode(batch.take(fold == k)).values
        return inside

    def profile(self, inside: ChunkedData, columns: Columns) -> Tensor:
        """That of `Columns`, for the coordinates."""
        if self.whole.part() is None:
            return columns.profile
        least, most = inside.extremes(lambda block: (block.values, block.known > 0))
        counts, sums, squares = inside.sum(
            lambda c: [c.known.sum(0), c.values.sum(0), c.values.square().sum(0)]
        )
        mean = sums / counts.clamp_min(1)
        deviation = (squares / counts.clamp_min(1) - mean.square()).clamp_min(1e-4).sqrt()
        return torch.stack([least.minimum(mean), most.maximum(mean), mean, deviation])

    def refit_decoder(self, fills: Sequence[Sequence[Tensor]]) -> "FoldCodings":
        """With each category's levels told apart as its coordinates' fills on hidden cells suggest.

        Args:
            fills: for each category, the fills and the true coordinates, each (cells, k).
        """

        def anew(coding: IdentityCoding) -> IdentityCoding:
            if (part := coding.part()) is None or not isinstance(old := part.levels, TargetEncoding):
                return coding
            points = [
                old.embedding[old.level_category == c][:, old.feature_category == c]
                for c in range(old.count)
            ]
            shares = old.priors.split([len(own) for own in points])
            return part.with_levels(_levels(points, shares, fills))

        whole = anew(self.whole)
        return FoldCodings(
            whole, [whole if own is self.whole else anew(own) for own in self.folds], self.variable
        )


def fit_codings(
    rows: ChunkedData, sample: Batch, columns: Columns, logarithmic: Tensor, seed: int
) -> FoldCodings:
    """
    Args:
        rows, sample: standardised.
        logarithmic: (n,), the columns to take by their logarithm. Their centre must be zero.
    """
    categories = _categories(columns)
    if not categories and not logarithmic.any():
        return FoldCodings(plain := IdentityCoding(), [plain] * FOLDS, columns.variable)
    is_level = torch.zeros_like(logarithmic)
    for own in categories:
        is_level[own] = True
    numbers = (~is_level).nonzero()[:, 0]
    order, (least, most, mean, _) = torch.cat([numbers, *categories]), columns.profile
    levels = order[len(numbers) :]
    logarithms = _logarithms(sample.values[:, numbers], sample.known[:, numbers], logarithmic[numbers])
    bare = Coding(order, logarithms, torch.stack([least, most - least])[:, levels], None)
    # Columns that were given as one category, and are none, are still hidden together.
    variable = (
        (columns.variable[numbers, None] == columns.variable[numbers]).long().argmax(1)
        if len(numbers)
        else numbers
    )
    if not categories:
        return FoldCodings(bare, [bare] * FOLDS, variable)

    shares = [((mean - least) / (most - least))[own] for own in categories]
    many = [c for c, own in enumerate(categories) if len(own) > MOST_INDICATORS]
    placed = dict(zip(many, _placements(rows, bare, shares, many, seed), strict=True)) if many else {}

    def coding(fold: int) -> Coding:
        points = [
            placed[c][fold] if c in placed else (own.new_ones(len(own)).diag() - own)[:, 1:]
            for c, own in enumerate(shares)
        ]
        return bare.with_levels(_levels(points, shares, None))

    whole = coding(FOLDS)
    assert whole.levels is not None
    holders = whole.levels.coordinates
    variable = torch.cat([variable, len(numbers) + torch.searchsorted(holders, holders)])
    return FoldCodings(whole, [coding(k) if many else whole for k in range(FOLDS)], variable)


def _categories(columns: Columns) -> list[Tensor]:
    """The columns of each category in which every known row has exactly one level."""
    least, most, mean, _ = columns.profile
    shares = torch.where(columns.is_binary, (mean - least) / (most - least), torch.nan)
    variables, sizes = columns.variable.unique(return_counts=True)
    groups = [(columns.variable == own).nonzero()[:, 0] for own in variables[sizes > 1]]
    return [own for own in groups if abs(float(shares[own].sum()) - 1) < 1e-6]


def _logarithms(values: Tensor, known: Tensor, wanted: Tensor) -> Tensor:
    """The knee lies below the least positive cell, or on it where there are zeros to keep near."""
    smallest = torch.cat(
        [values.masked_fill(values <= 0, torch.inf), torch.full_like(values[:1], torch.inf)]
    ).amin(0)
    wanted = wanted & smallest.isfinite()
    knee = torch.where(wanted, torch.where(((values == 0) & (known > 0)).any(0), smallest, smallest / 8), 1)
    shares, inside = known / known.sum(0).clamp_min(1), (values / knee).asinh()
    shift = (inside * shares).sum(0)
    gain = ((inside - shift).square() * shares).sum(0).sqrt().clamp_min(1e-3)
    return torch.stack([knee * wanted, shift * wanted, torch.where(wanted, gain, 1)])


def _placements(
    rows: ChunkedData, bare: Coding, shares: list[Tensor], many: list[int], seed: int
) -> list[Tensor]:
    """For each category of `many`, its levels' points (FOLDS + 1, K, k): less each fold, and with all."""
    sizes, generator = [len(own) for own in shares], torch.Generator().manual_seed(seed)
    sketches = [_sketch(own, generator) for own in shares]

    def sums(chunk: Batch, numbers: Tensor) -> list[Tensor]:
        inside, hot = bare.encode(chunk), bare.one_hot(chunk).split(sizes, 1)
        present = [own.sum(1, True).round() for own in hot]
        sketched = [*map(torch.matmul, hot, sketches)]
        cells = torch.cat([inside.values, *sketched], 1)
        known = torch.cat([inside.known, *map(Tensor.expand_as, present, sketched)], 1)
        terms, results = torch.cat([known, cells, cells.square()], 1), []
        for c in many:
            blank = terms.new_zeros(FOLDS * sizes[c], terms.shape[1])
            place = fold_of(numbers, seed) * sizes[c] + hot[c].argmax(1)
            results.append(blank.index_add(0, place, terms * present[c]))
        return results

    starts, placements = [*accumulate([bare.numbers, *(own.shape[1] for own in sketches)])], []
    for c, totals in zip(many, rows.sum_numbered(sums), strict=True):
        by_fold = totals.unflatten(0, (FOLDS, -1)).unflatten(2, (3, -1)).movedim(2, 0).clone()
        by_fold[..., starts[c] : starts[c + 1]] = 0
        placements.append(_placed(by_fold, shares[c]))
    return placements


def _sketch(shares: Tensor, generator: torch.Generator) -> Tensor:
    """Centred points (K, few) for levels, so that a category says as much as a number does."""
    points = shares.new_ones(len(shares)).diag()
    if len(shares) > _SKETCH:
        drawn = torch.randn(len(shares), _SKETCH, generator=generator, dtype=shares.dtype, device="cpu")
        points = drawn.to(shares.device) / _SKETCH**0.5
    return points - shares @ points


def _placed(totals: Tensor, shares: Tensor) -> Tensor:
    """The other columns' means by level, shrunk as far as noise explains them, along their main axes.

    Args:
        totals: (3, FOLDS, K, columns): the counts, sums and squares of the other columns' known cells.
    """
    counts, sums, squares = totals
    cells = counts.sum((0, 1)).clamp_min(1)
    mean = sums.sum((0, 1)) / cells
    sums, variance = sums - counts * mean, squares.sum((0, 1)) / cells - mean.square()
    by_level, levels = counts.sum(0), (counts.sum(0) > 0).sum(0)
    between = (sums.sum(0).square() / by_level.clamp_min(1)).sum(0)
    within = torch.where(
        cells > levels, (cells * variance - between) / (cells - levels).clamp_min(1), variance
    )
    within = within.maximum(1e-3 * variance).clamp_min(1e-12)
    signal = ((between - levels * within) / cells).maximum(1e-3 * within)
    counts, sums = (torch.cat([own.sum(0) - own, own.sum(0, True)]) for own in (counts, sums))
    # A column that the level all but settles counts for more, up to a point.
    means = sums / (counts + within / signal) * (variance / (within + 0.1 * variance)).clamp_min(0).sqrt()
    _, strengths, axes = torch.linalg.svd(means[-1] * shares.sqrt()[:, None], full_matrices=False)
    kept = max(1, int((strengths[:_MOST_COORDINATES] > 0.2 * strengths[0]).sum()))
    # An axis's sign is up to the library, and must not be up to rounding.
    lean = axes[:kept] @ torch.arange(1, axes.shape[1] + 1, dtype=axes.dtype, device=axes.device).sin()
    return means @ (axes[:kept].T * torch.where(lean < 0, -1, 1)) / strengths[:kept].norm().clamp_min(1e-6)


class _Readout(NamedTuple):
    """One category's share of the arguments of `TargetEncoding`."""

    whitening: Tensor
    readout: Tensor
    offsets: Tensor
    falloff: Tensor


def _of_indicators(shares: Tensor) -> _Readout:
    identity = shares.new_ones(len(shares) - 1).diag()
    return _Readout(0 * identity, torch.cat([-identity.sum(1, True), identity], 1), shares, 0 * shares)


def _of_points(points: Tensor, shares: Tensor, filled: Tensor, true: Tensor) -> _Readout:
    """Fits filled = true A + noise. A few pseudo-cells stand for a fill that is half right."""
    prior = 2 * (points.T * shares) @ points + 1e-6 * points.new_ones(points.shape[1]).diag()
    slope = torch.linalg.solve(true.T @ true + prior, true.T @ filled + prior / 2)
    misses = filled - true @ slope
    noise = (misses.T @ misses + prior / 4) / (len(true) + 2)
    whitening = torch.linalg.cholesky(noise * (TAILS - 2) / TAILS).inverse().T
    centres, falloff = points @ slope @ whitening, torch.full_like(shares, (TAILS + len(slope)) / 2)
    return _Readout(whitening, -2 * whitening @ centres.T, centres.square().sum(1), falloff)


def _levels(
    points: Sequence[Tensor], shares: Sequence[Tensor], fills: Sequence[Sequence[Tensor]] | None
) -> TargetEncoding:
    """The `TargetEncoding` of categories whose levels lie at `points`, each (K, k)."""
    fills = fills or [(own[:0], own[:0]) for own in points]
    readouts = [
        _of_indicators(share) if len(own) <= MOST_INDICATORS else _of_points(own, share, *pair)
        for own, share, pair in zip(points, shares, fills, strict=True)
    ]
    whitening, readout, offsets, falloff = zip(*readouts, strict=True)
    owners, holders = (
        torch.tensor([c for c, own in enumerate(points) for _ in range(own.shape[axis])], device="cpu")
        for axis in (0, 1)
    )
    return TargetEncoding(
        owners, holders, torch.block_diag(*points), torch.block_diag(*whitening),
        torch.block_diag(*readout), torch.cat(offsets), torch.cat([*shares]), torch.cat(falloff),
        len(points),
    ).to(shares[0].device)  # fmt: skip
