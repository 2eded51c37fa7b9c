"""Tree neurons for every variable that they help."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from conveyor.fitting.columns.coding import MOST_INDICATORS, FoldCodings
from conveyor.fitting.trees.binning import Bins, Tree
from conveyor.fitting.trees.boosting import Grower, TreeParams, boost, fit_random_forest
from conveyor.fitting.trees.losses import CrossEntropy, SquaredError
from conveyor.fitting.trees.out_of_fold import HeldOutCells, OutOfFold
from conveyor.kernels.threads import shared
from conveyor.kernels.trees.grow import DEPTH
from conveyor.nn.trees.boosted import BoostedTrees

MANY_CELLS = 10_000
# Beyond this, a forest for each column would take most of a fit's time.
_MANY_COORDINATES = 100


def _for_numbers(cells: int, size_factor: float) -> TreeParams:
    few = TreeParams(
        leaves=12, depth=6, least=5, rate=0.1, ridge=5, features=0.5, cells=0.8,
        rounds=int(300 * size_factor), patience=12, price=1e-4 / size_factor,
    )  # fmt: skip
    return few if cells <= MANY_CELLS else replace(few, leaves=63, depth=12, least=20, rate=0.15, cells=1)


def _for_forests(cells: int, size_factor: float, bags: int) -> TreeParams:
    trees = math.ceil(30 * size_factor / bags) if cells <= MANY_CELLS else 0
    return TreeParams(
        leaves=32, depth=10, least=2, rate=1, ridge=0.1, features=0.4, cells=0.6,
        rounds=trees, patience=0, price=2e-4 * bags / (size_factor or 1),
    )  # fmt: skip


def _for_levels(cells: int, size_factor: float, levels: int) -> TreeParams:
    number = _for_numbers(cells, size_factor)
    if cells > MANY_CELLS:
        return replace(number, least=10, rate=0.3, ridge=0.5)
    # Each of many levels has few rows, which only small leaves and bold steps can tell.
    if levels > MOST_INDICATORS:
        return replace(number, leaves=24, depth=10, least=1, rate=0.4, ridge=0.3, price=0.4 * number.price)
    return replace(number, leaves=8, rate=0.2, ridge=1, features=0.7, price=0.4 * number.price)


class _Target(NamedTuple):
    """A variable's trees by bag, and what `BoostedTrees` keeps of it."""

    gate: int
    scores: slice
    bags: list[list[Tree]]
    error_left: float
    damping: float = 0


@dataclass(frozen=True)
class BaggedTrees:
    """The trees of all variables, in bags. Each bag has rows of its own that it has not seen."""

    targets: list[list[_Target]]
    bins: Bins
    numbers: int
    scores: int

    def neurons(self, bags: Sequence[int]) -> list[BoostedTrees]:
        """The mean of these bags: a stack for the numbers, and one for the categories."""
        return [self._stack(own, bags) for own in self.targets if own]

    def _stack(self, targets: list[_Target], bags: Sequence[int]) -> BoostedTrees:
        trees = [tree for own in targets for k in bags for tree in own.bags[k]]
        gates = [own.gate for own in targets for k in bags for _ in own.bags[k]]
        flat, error_left, damping = self.bins.flattened(trees), np.ones(self.scores), np.zeros(self.numbers)
        for target in targets:
            error_left[target.scores], damping[target.scores] = target.error_left, target.damping
        arrays = flat._asdict() | {
            "target_features": np.array(gates, np.int32),
            "leaf_values": flat.table / len(bags),
        }
        del arrays["table"]
        arrays["leaf_outputs"] = arrays.pop("targets")
        arrays |= {"error_ratio": error_left, "mixing_weights": damping}
        return BoostedTrees(
            **{name: torch.from_numpy(own) for name, own in arrays.items()},
            n_features=self.bins.coordinates,
            n_categories=len(self.bins.sizes) - self.bins.first_set,
            depth=max(int(tree.nodes[:, DEPTH].max()) for tree in trees),
        )


def _error_left(after: float, before: float) -> float:
    """From squared errors with the trees and without. The curves alone may leave none."""
    return min(max(after / before, 0), 1) ** 0.5 if before > 0 else 1.0


def fit_bagged_trees(
    lessons: OutOfFold,
    codings: FoldCodings,
    codes: Tensor,
    unseen: list[Tensor],
    size_factor: float,
    seed: int,
) -> BaggedTrees:
    """
    Args:
        codes: (rows, C), those of the lessons' rows.
        unseen: for each bag, a mask of the rows that it must not learn from.
    """
    levels, (rows, d) = codings.whole.levels, lessons.truth.shape
    sizes = levels.level_category.bincount().tolist() if levels else []
    numbers, all_codes = d - (len(levels.coordinates) if levels else 0), codes.cpu().numpy().astype(int)
    bins = Bins(lessons, numbers, all_codes, sizes, 255 if rows > MANY_CELLS else 48)
    held_out, bags = [own.cpu().numpy() for own in unseen], len(unseen)
    categories = [lesson for lesson in lessons.each if lesson.span.start >= numbers]
    starts = (numbers + np.cumsum([0, *sizes])).tolist()

    def growers(lesson: HeldOutCells) -> Callable[..., Grower]:
        masks, rng = (
            [mask[lesson.rows] for mask in held_out],
            np.random.default_rng([seed, lesson.span.start]),
        )
        return partial(Grower, bins.of(lesson), bins, masks, rng=rng)

    def number(lesson: HeldOutCells) -> _Target | None:
        fills, truth = (own[:, 0].numpy() for own in lessons.fills_and_truth(lesson))
        j, regime, of = lesson.span.start, _for_numbers(len(fills), size_factor), growers(lesson)
        if not (grower := of(regime)).is_able:
            return None
        forest = fit_random_forest(
            of(_for_forests(len(fills), size_factor * (d <= _MANY_COORDINATES), bags), barred=[j]),
            fills,
            truth,
            j,
        )
        losses = [SquaredError(truth - own, j, regime.rate, regime.ridge) for own in forest.fills]
        boosted, before = boost(grower, losses), np.square(grower.held_out([truth - fills] * bags)).sum()
        trees = [first + then for first, then in zip(forest.bags, boosted.bags, strict=True)]
        if not trees[0]:
            return None
        return _Target(j, slice(j, j + 1), trees, _error_left(boosted.squares, before), forest.share)

    def category(c: int) -> _Target | None:
        lesson, own = categories[c], slice(starts[c] - numbers, starts[c + 1] - numbers)
        regime = _for_levels(len(lesson.rows), size_factor, sizes[c])
        if not (grower := growers(lesson)(regime)).is_able:
            return None
        fills = torch.from_numpy(lessons.filled[lesson.copies, numbers:]).double()
        logits = fills.new_empty(len(fills), sizes[c])
        for k, coding in enumerate(codings.folds):
            mask = torch.from_numpy(lessons.fold[lesson.rows] == k)
            assert coding.levels is not None
            logits[mask] = coding.levels.logits(fills[mask].to(codes.device), own).cpu()
        truth = all_codes[lesson.rows, c] - 1
        losses = [CrossEntropy(logits, truth, starts[c], regime.rate, regime.ridge) for _ in range(bags)]
        before = sum(float(losses[0].squares(cells).sum()) for cells in grower.checks)
        trees, after = boost(grower, losses)
        if not trees[0]:
            return None
        return _Target(
            lesson.span.start, slice(starts[c], starts[c + 1]), trees, _error_left(after, before)
        )

    # Columns that were given as one category, and are none, get no trees.
    singles = [own for own in lessons.each if own.span.stop == own.span.start + 1 <= numbers]
    threads = torch.get_num_threads()
    found = (shared(number, singles, threads), shared(category, range(len(sizes)), threads))
    return BaggedTrees([[own for own in kind if own] for kind in found], bins, numbers, starts[-1])
