"""A fitted model as the first layer of a network."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from conveyor.model.calculator import Calculator


class FeatureLayer(nn.Module):
    """Fills rows, standardises them, and appends the mask of their gaps.

        features = [(model(x) - mean) / deviation,  1 for each of the table's columns that was a gap]

    `x` is (..., N) in the user's units, and the features are (..., `out_features`). They have torch's
    default dtype until the layer is cast, whatever that of `x`. A constant column gives zeros.

    Args:
        model: is copied, and the copy is frozen. `requires_grad_()` makes it trainable.
        first_columns: of each of the table's columns among the N. A category has several.
    """

    output_like: Tensor

    def __init__(self, model: Calculator, first_columns: Sequence[int]) -> None:
        super().__init__()
        self.model = copy.deepcopy(model).requires_grad_(False)
        self.first_columns = list(first_columns)
        self.in_features = len(model.columns.centre)
        self.out_features = self.in_features + len(self.first_columns)
        # The model keeps float64 where it needs it, so this tensor follows the network's dtype instead.
        self.register_buffer("output_like", torch.zeros(1, device=model.device), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        columns = self.model.columns
        stats = columns.stats
        standardised = (columns.standardise_values(self.model(x)) - stats.mean) / stats.std
        gaps = x.isnan()
        # Indexing by a list would copy it to the device, and wait for that.
        parts = (
            columns.scatter_active(standardised),
            *(gaps[..., run] for run in _runs(self.first_columns)),
        )
        return torch.cat([part.to(self.output_like.dtype) for part in parts], -1)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"


def _runs(indices: Sequence[int]) -> list[slice]:
    """Rising indices as slices of consecutive ones."""
    runs: list[slice] = []
    for index in indices:
        start = runs.pop().start if runs and runs[-1].stop == index else index
        runs.append(slice(start, index + 1))
    return runs
