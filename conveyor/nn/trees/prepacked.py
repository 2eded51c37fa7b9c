"""Tree neurons as the kernel takes them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from conveyor.kernels.trees import walk
from conveyor.nn.base.module import check_consistent
from conveyor.nn.runtime.prepack_cache import array

if TYPE_CHECKING:
    from conveyor.nn.trees.boosted import BoostedTrees


class PrepackedTrees:
    """It holds copies, so that nothing can change an index after it was checked."""

    def __init__(self, trees: "BoostedTrees") -> None:
        self.dtype, self.width, self.categories = (
            trees.leaf_values.dtype,
            trees.n_features,
            trees.n_categories,
        )
        self.scores = len(trees.error_ratio)
        self.trees: tuple[Any, ...] = (
            *(
                array(own).astype(np.int32)
                for own in (trees.roots, trees.target_features, trees.nodes, trees.leaf_outputs)
            ),
            array(trees.sets).astype(np.uint8),
            *(array(own).copy() for own in (trees.thresholds, trees.leaf_values, trees.mixing_weights)),
            trees.depth,
        )
        self.cost = len(trees.roots) * trees.depth + trees.n_features

    def corrections(
        self, values: np.ndarray, known: np.ndarray, points: np.ndarray, codes: np.ndarray
    ) -> np.ndarray:
        check_consistent(points.shape == values.shape and codes.shape == (len(values), self.categories))
        corrections = np.zeros((len(values), self.scores), values.dtype)
        walk.correct(*self.trees, values, known, points, codes, corrections)  # type: ignore[call-arg]
        return corrections
