"""The features that layers read, which have more dummies for categories than their teacher's."""

import torch
from torch import Tensor

from conveyor.fitting.columns.decoder import with_dummies
from conveyor.model.preprocessing.coding import Coding, IdentityCoding
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.preprocessing.levels import TargetEncoding

# A category gets dummies only if the teacher's RMSE is below this share of that of its levels' frequencies.
_MAX_RELATIVE_ERROR = 0.9


def coding_for_layers(
    coding: IdentityCoding, columns: Columns, rmse: Tensor, max_features: int
) -> IdentityCoding:
    """A teacher's coding, in which the predictable categories get a feature for each level, smallest first.

    A few coordinates for a category are enough for a teacher, whose trees then correct each level's logit.
    Layers have no trees.

    Args:
        rmse: (n,), the teacher's.
        max_features: the features grow to no more than this.
    """
    levels = coding.levels
    if not isinstance(coding, Coding) or not isinstance(levels, TargetEncoding):
        return coding
    level_columns = coding.order[coding.n_numbers :]
    squares = levels.sum_by_category(torch.stack([rmse, columns.stats.std])[:, level_columns].square())
    is_predictable = squares[0] < _MAX_RELATIVE_ERROR**2 * squares[1]
    further_features = levels.level_category.bincount() - 1 - levels.feature_category.bincount()

    chosen = []
    room = max(0, max_features - coding.n_features)
    for category in further_features.argsort(stable=True).tolist():
        if is_predictable[category] and further_features[category] <= room:
            chosen.append(category)
            room -= int(further_features[category])
    return coding.with_levels(with_dummies(levels, chosen))
