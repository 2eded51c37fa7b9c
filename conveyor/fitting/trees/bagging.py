"""Bagged, gradient-boosted trees for every variable that they help."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from conveyor.fitting.columns.coding import FoldCodings
from conveyor.fitting.trees.binning import Bins
from conveyor.fitting.trees.boosting import Forest, boost, fit_random_forest, tolerated_loss
from conveyor.fitting.trees.flattening import VariableTrees, to_module
from conveyor.fitting.trees.grower import Grower
from conveyor.fitting.trees.losses import CrossEntropy, SquaredError
from conveyor.fitting.trees.out_of_fold import HeldOutCells, OutOfFold
from conveyor.fitting.trees.params import MANY_CELLS, boosting_params, category_params, forest_params
from conveyor.kernels.threads import shared
from conveyor.model.trees.boosted import BoostedTrees

# With more features, a forest for each column would take most of a fit's time.
_MAX_FEATURES_FOR_FORESTS = 100


@dataclass(frozen=True)
class BaggedTrees:
    """The trees of all variables, in bags. Each bag has rows of its own that it has not seen."""

    of_numbers: list[VariableTrees]
    of_categories: list[VariableTrees]
    bins: Bins
    n_outputs: int

    def modules(self, bags: Sequence[int]) -> list[BoostedTrees]:
        """The mean of these bags, as up to two modules: for the numbers, and for the categories."""
        kinds = (self.of_numbers, self.of_categories)
        return [to_module(variables, bags, self.bins, self.n_outputs) for variables in kinds if variables]


def fit_bagged_trees(
    data: OutOfFold,
    codings: FoldCodings,
    level_codes: Tensor,
    held_out: list[Tensor],
    size_factor: float,
    seed: int,
) -> BaggedTrees:
    """Fit the variables' trees, on `torch.get_num_threads()` threads.

    Args:
        level_codes: (rows, C), those of the data's rows.
        held_out: for each bag, a mask of the rows that it must not learn from.
    """
    fitter = _VariableFitter(data, codings, level_codes, held_out, size_factor, seed)
    # Columns that were given as one category, but are not one-hot, get no trees.
    numbers = [
        cells for cells in data.by_variable if cells.span.stop == cells.span.start + 1 <= fitter.n_numbers
    ]
    numbers = [cells for cells in numbers if len(cells.rows) > 0]
    threads = torch.get_num_threads()
    of_numbers = shared(fitter.fit_number, numbers, threads)
    of_categories = shared(fitter.fit_category, range(len(fitter.n_levels)), threads)
    n_outputs = fitter.n_numbers + sum(fitter.n_levels)
    return BaggedTrees([*filter(None, of_numbers)], [*filter(None, of_categories)], fitter.bins, n_outputs)


class _VariableFitter:
    """What the variables share. Its methods give None for a variable that trees do not help."""

    def __init__(
        self,
        data: OutOfFold,
        codings: FoldCodings,
        level_codes: Tensor,
        held_out: list[Tensor],
        size_factor: float,
        seed: int,
    ) -> None:
        self.data = data
        self.codings = codings
        self.device = level_codes.device
        self.level_codes = level_codes.cpu().numpy().astype(int)
        self.held_out = [mask.cpu().numpy() for mask in held_out]
        self.size_factor = size_factor
        self.seed = seed

        levels = codings.whole.levels
        n_rows, d = data.truth.shape
        self.n_levels: list[int] = levels.level_category.bincount().tolist() if levels else []
        self.n_numbers = d - (len(levels.feature_categories()) if levels else 0)
        self.categories = [cells for cells in data.by_variable if cells.span.start >= self.n_numbers]
        max_bins = 255 if n_rows > MANY_CELLS else 48
        self.bins = Bins(data, self.n_numbers, self.level_codes, self.n_levels, max_bins)

    def fit_number(self, cells: HeldOutCells) -> VariableTrees | None:
        """A random forest if the cells are few, and then boosting on what is left."""
        j = cells.span.start
        fills, truth = (features[:, 0].numpy() for features in self.data.fills_and_truth(cells))
        n_bags = len(self.held_out)
        binned, held_out, rng = self._inputs_of(cells)
        params = boosting_params(len(fills), self.size_factor)
        grower = Grower(binned, self.bins, held_out, params, rng)
        if not grower.has_enough_data:
            return None

        forest = Forest.empty(fills, n_bags)
        if len(fills) <= MANY_CELLS and self.bins.n_filled <= _MAX_FEATURES_FOR_FORESTS:
            # The forest is to err in other ways than the conveyors, so it does not see their fill.
            forest_grower = Grower(
                binned, self.bins, held_out, forest_params(self.size_factor, n_bags), rng, excluded=[j]
            )
            forest = fit_random_forest(forest_grower, fills, truth, j)
        losses = [SquaredError(truth - bag_fills, j, params) for bag_fills in forest.fills]
        boosted = boost(grower, losses, tolerated_loss(fills, truth))
        bags = [first + second for first, second in zip(forest.bags, boosted.bags, strict=True)]
        if not bags[0]:
            return None
        error_without_trees = np.square(grower.on_held_out([truth - fills] * n_bags)).sum()
        error_ratio = _error_ratio(boosted.squared_error, error_without_trees)
        return VariableTrees(j, slice(j, j + 1), bags, error_ratio, forest.mixing_weight)

    def fit_category(self, c: int) -> VariableTrees | None:
        """Boosting on the logits of category number c."""
        cells = self.categories[c]
        if len(cells.rows) == 0:
            return None
        binned, held_out, rng = self._inputs_of(cells)
        params = category_params(len(cells.rows), self.size_factor, self.n_levels[c])
        grower = Grower(binned, self.bins, held_out, params, rng)
        if not grower.has_enough_data:
            return None

        first_level = sum(self.n_levels[:c])
        first_output = self.n_numbers + first_level
        logits = self._curve_logits(cells, slice(first_level, first_level + self.n_levels[c]))
        truth = self.level_codes[cells.rows, c] - 1
        losses = [CrossEntropy(logits.numpy(), truth, first_output, params) for _ in held_out]
        error_without_trees = sum(
            float(losses[0].squared_errors(indices).sum()) for indices in grower.held_out_cells
        )
        boosted = boost(grower, losses)
        if not boosted.bags[0]:
            return None
        outputs = slice(first_output, first_output + self.n_levels[c])
        return VariableTrees(
            cells.span.start,
            outputs,
            boosted.bags,
            _error_ratio(boosted.squared_error, error_without_trees),
        )

    def _inputs_of(self, cells: HeldOutCells) -> tuple[np.ndarray, list[np.ndarray], np.random.Generator]:
        """A variable's binned features, its cells' held-out masks by bag, and a generator of its own."""
        rng = np.random.default_rng([self.seed, cells.span.start])
        return self.bins.binned[cells.copies], [mask[cells.rows] for mask in self.held_out], rng

    def _curve_logits(self, cells: HeldOutCells, levels: slice) -> Tensor:
        """The logits (cells, levels) of the conveyors' fills, each by the decoder of its row's fold."""
        fills = torch.from_numpy(self.data.filled[cells.copies, self.n_numbers :]).double()
        logits = fills.new_empty(len(fills), levels.stop - levels.start)
        for k, coding in enumerate(self.codings.folds):
            assert coding.levels is not None
            in_fold = torch.from_numpy(self.data.fold[cells.rows] == k)
            logits[in_fold] = coding.levels.logits(fills[in_fold].to(self.device), levels).cpu()
        return logits


def _error_ratio(with_trees: float, without_trees: float) -> float:
    """The ratio of two RMSEs, from sums of squared errors. The conveyors alone may leave no error."""
    if without_trees <= 0:
        return 1.0
    return float(min(max(with_trees / without_trees, 0), 1) ** 0.5)
