"""Target encoding for large categories: levels whose rows are alike get points near each other.

A level's point is the other columns' means over its rows, shrunk by empirical Bayes and reduced by PCA.
"""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Standardised
from conveyor.fitting.base.folds import FOLDS, fold_of
from conveyor.fitting.base.regression import with_fixed_signs
from conveyor.fitting.base.rows import ChunkedData
from conveyor.model.preprocessing.coding import Coding

_MAX_FEATURES = 4
# An axis is kept if its singular value is at least this share of the first.
_MIN_RELATIVE_SINGULAR_VALUE = 0.2
# As a target, a category with more levels is reduced to this many random projections.
_SKETCH_SIZE = 24


def embed_levels(
    rows: Standardised[ChunkedData],
    coding: Coding,
    priors: Sequence[Tensor],
    categories: Sequence[int],
    seed: int,
) -> dict[int, Tensor]:
    """These categories' points (FOLDS + 1, levels, k): without each fold, and with all folds.

    Args:
        coding: the table's, as yet without an encoding of its levels.
        priors: the shares of the levels, for each of the table's categories.
    """
    if not categories:
        return {}
    sizes = [len(prior) for prior in priors]
    generator = torch.Generator().manual_seed(seed)
    sketches = [_sketch(prior, generator) for prior in priors]

    def sums_by_level(chunk: Batch, row_numbers: Tensor) -> list[Tensor]:
        """The targets' counts, sums and squares, as (FOLDS · levels, 3 · targets) by category."""
        numbers = coding.encode(chunk)
        one_hots = coding.one_hot(chunk).split(sizes, 1)
        has_level = [one_hot.sum(1, True).round() for one_hot in one_hots]
        sketched = [*map(torch.matmul, one_hots, sketches)]
        targets = torch.cat([numbers.values, *sketched], 1)
        known = torch.cat([numbers.known, *map(Tensor.expand_as, has_level, sketched)], 1)
        terms = torch.cat([known, targets, targets.square()], 1)
        fold = fold_of(row_numbers, seed)
        sums = []
        for c in categories:
            zeros = terms.new_zeros(FOLDS * sizes[c], terms.shape[1])
            sums.append(zeros.index_add(0, fold * sizes[c] + one_hots[c].argmax(1), terms * has_level[c]))
        return sums

    first_target = [*accumulate([coding.n_numbers, *(sketch.shape[1] for sketch in sketches)])]
    embeddings = {}
    for c, totals in zip(categories, rows.sum_numbered(sums_by_level), strict=True):
        statistics = totals.unflatten(0, (FOLDS, -1)).unflatten(2, (3, -1)).movedim(2, 0).clone()
        # A category is no target of its own.
        statistics[..., first_target[c] : first_target[c + 1]] = 0
        embeddings[c] = _principal_components(_shrunk_means(statistics), priors[c])
    return embeddings


def _sketch(prior: Tensor, generator: torch.Generator) -> Tensor:
    """Centred points (levels, few) of about unit length, so that a category counts as one number."""
    if len(prior) <= _SKETCH_SIZE:
        points = torch.ones_like(prior).diag()
    else:
        normal = torch.randn(len(prior), _SKETCH_SIZE, generator=generator, dtype=prior.dtype, device="cpu")
        points = normal.to(prior.device) / _SKETCH_SIZE**0.5
    return points - prior @ points


def _shrunk_means(statistics: Tensor) -> Tensor:
    """The targets' centred means by level (FOLDS + 1, levels, targets), in a one-way random-effects model.

    Args:
        statistics: (3, FOLDS, levels, targets): the counts, sums and sums of squares of the known targets.
    """
    counts, sums, squares = statistics
    n_cells = counts.sum((0, 1)).clamp_min(1)
    mean = sums.sum((0, 1)) / n_cells
    variance = squares.sum((0, 1)) / n_cells - mean.square()
    sums = sums - counts * mean

    level_counts = counts.sum(0)
    n_levels = (level_counts > 0).sum(0)
    between_squares = (sums.sum(0).square() / level_counts.clamp_min(1)).sum(0)
    within = (n_cells * variance - between_squares) / (n_cells - n_levels).clamp_min(1)
    within = torch.where(n_cells > n_levels, within, variance).maximum(1e-3 * variance).clamp_min(1e-12)
    between = ((between_squares - n_levels * within) / n_cells).maximum(1e-3 * within)

    means = _leave_each_fold_out(sums) / (_leave_each_fold_out(counts) + within / between)
    # A target that the level all but determines counts for more, up to a point.
    return means * (variance / (within + 0.1 * variance)).clamp_min(0).sqrt()


def _leave_each_fold_out(by_fold: Tensor) -> Tensor:
    """Sums (FOLDS + 1, ...) over all folds but one, and then over all."""
    return torch.cat([by_fold.sum(0) - by_fold, by_fold.sum(0, True)])


def _principal_components(means: Tensor, prior: Tensor) -> Tensor:
    """The means along the main axes of those over all folds, with a total variance of one."""
    _, singular_values, axes = torch.linalg.svd(means[-1] * prior.sqrt()[:, None], full_matrices=False)
    is_strong = singular_values[:_MAX_FEATURES] > _MIN_RELATIVE_SINGULAR_VALUE * singular_values[0]
    k = max(1, int(is_strong.sum()))
    return means @ with_fixed_signs(axes[:k]).T / singular_values[:k].norm().clamp_min(1e-6)
